"""Finds the days whose hourly series per district are out of date. Finding none takes no heavy import."""

import json
from datetime import date

from pipeline.console import progress
from pipeline.daily.customers import places_keys
from pipeline.daily.facts import groups_on
from pipeline.days import batches, day_range
from pipeline.ingest.site_span import result_days
from pipeline.lake import Lake, LakeWriter, digest
from pipeline.site.folder import Site
from schemas.tables.readings import CONSUMPTION_LAYERS

_SERIES = ("district_hours", "district_use", "node_use", "large_meters", "completeness", "group_inputs")
_SERIES_FROM = ("sensor_hours", "scada", *CONSUMPTION_LAYERS, "peer_weights", "known_volumes")
# Rough counts of the numbers that a day holds in memory, and a bound on them.
_CELLS_PER_NODE = 72
_CELLS_PER_DISTRICT = 5000
_CELLS_PER_SENSOR = 2000
_CELLS_AT_ONCE = 100_000_000


def refresh_series(site: Site, lake: LakeWriter, last: date | None = None) -> None:
    """Bring the hourly series per district up to date, up to the day `last`."""
    days = result_days(lake) if site.settings.sensor else []
    for name in _SERIES:
        lake.replace_days(name, set(lake.days(name)).difference(days), None)
    sources, shapes = [lake.digests(name) for name in _SERIES_FROM], _shapes(site, lake, days)
    places = places_keys(lake, days)
    _refresh_district_days(site, lake, places)
    alerts = site.settings.alerts
    calendar = {day: (alerts.holidays, day in alerts.extra_holidays) for day in days}
    now = {
        str(day): digest(shapes[day], places[day], calendar[day], [source.get(str(day)) for source in sources])
        for day in days
    }
    done = {day: key for day, key in lake.state.series_keys.items() if day in now}
    stale = [day for day in days if done.get(str(day)) != now[str(day)] and day <= (last or date.max)]
    if stale:
        from pipeline.daily.placed_meters import PlacedMeters
        from pipeline.daily.series import update_series

        # A day with no fingerprint, as after an upgrade or a repair, keeps none of its districts' sums.
        lake.replace_days("district_use", [day for day in stale if str(day) not in done], None)
        meters, settings = PlacedMeters(lake, stale[0], stale[-1]), site.settings
        cells = _CELLS_PER_NODE * len(meters.node_ids) + _CELLS_PER_DISTRICT * len(settings.district)
        cells += _CELLS_PER_SENSOR * len(settings.sensor)
        with progress("Adding up districts", len(stale)) as advance:
            for batch in batches(stale, _CELLS_AT_ONCE, dict.fromkeys(stale, cells)):
                update_series(site, lake, meters, batch)
                done |= {str(day): now[str(day)] for day in batch}
                advance(len(batch))
    lake.state.series_keys = done


def _refresh_district_days(site: Site, lake: LakeWriter, places: dict[date, str]) -> None:
    """`places` has every day, so a dated edit of the register leaves the earlier ones alone."""
    settings = site.settings
    facts = digest(
        json.dumps(lake.state.group_spans, sort_keys=True),
        settings.model_dump(exclude_unset=True, include={"district"}),
    )
    done = lake.state.customer_keys if lake.state.district_days_key == facts else {}
    stale = {day for day, key in places.items() if done.get(str(day)) != key}
    with_districts = {day for day in stale if settings.on(day).district}
    gone = set(lake.days("district_days")).difference(places)
    lake.replace_days("district_days", gone | (stale - with_districts), None)
    if with_districts:
        from pipeline.daily.district_days import update_district_days

        for batch in batches(with_districts, 0, {}):
            update_district_days(site, lake, batch)
    lake.state.district_days_key, lake.state.customer_keys = facts, {str(day): key for day, key in places.items()}


def _shapes(site: Site, lake: Lake, days: list[date]) -> dict[date, str]:
    """For each day, a fingerprint of how its sensors and meters add up."""
    shapes, first_names = dict[date, str](), site.settings.first_names
    for first, last, then in site.stretches(days[0], days[-1]) if days else ():
        settings = then.settings
        shape = digest(
            [
                (name, first_names[name], one.inflows, one.outflows, one.tanks, one.loggers, one.contains)
                for name, one in settings.district.items()
            ],
            [tag for tag, sensor in settings.sensor.items() if sensor.drives],
            sorted(
                (name, span["districts"], span["sensors"], sorted((span["watching"] | span["tank_volumes"]).items()))
                for name, span in groups_on(lake, first).items()
            ),
        )
        shapes |= dict.fromkeys(day_range(first, last), shape)
    return shapes
