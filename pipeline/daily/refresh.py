"""Finds the days whose hourly series per district are out of date. Finding none takes no heavy import."""

from datetime import date

from pipeline.console import progress
from pipeline.days import batches
from pipeline.ingest.site_span import result_days
from pipeline.lake import LakeWriter, digest
from pipeline.site.folder import Site

_SERIES = ("district_hours", "node_use", "completeness", "group_inputs")
_SERIES_FROM = ("sensor_hours", "scada", "use_read", "use_filled", "known_volumes")
# Rough counts of the numbers that a day holds in memory, and a bound on them.
_CELLS_PER_METER = 72
_CELLS_PER_SENSOR = 2000
_CELLS_AT_ONCE = 100_000_000


def refresh_series(site: Site, lake: LakeWriter, last: date | None = None) -> None:
    """Bring the hourly series per district up to date, up to the day `last`."""
    days = result_days(lake) if site.settings.sensor else []
    for name in _SERIES:
        lake.replace_days(name, set(lake.days(name)).difference(days), None)
    facts, sources = lake.state.districts, [lake.digests(name) for name in _SERIES_FROM]
    shape = digest(
        lake.digests("meter_places"),
        [
            (n, d.inflows, d.outflows, d.tanks, d.loggers, facts[n]["tank_volumes"])
            for n, d in site.settings.district.items()
        ],
        sorted((name, group["districts"], group["sensors"]) for name, group in lake.state.groups.items()),
    )
    now = {str(day): digest(shape, [source.get(str(day)) for source in sources]) for day in days}
    done = {day: key for day, key in lake.state.series_keys.items() if day in now}
    stale = [day for day in days if done.get(str(day)) != now[str(day)] and day <= (last or date.max)]
    if stale:
        from pipeline.daily.series import update_series

        meters = sum(district["meters"] for district in facts.values())
        cells = _CELLS_PER_METER * meters + _CELLS_PER_SENSOR * len(site.settings.sensor)
        with progress("Adding up districts", len(stale)) as advance:
            for batch in batches(stale, _CELLS_AT_ONCE, dict.fromkeys(stale, cells)):
                update_series(site, lake, batch)
                done |= {str(day): now[str(day)] for day in batch}
                advance(len(batch))
    lake.state.series_keys = done
