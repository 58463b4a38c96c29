"""The days on which a district's net flow may step because of what the settings or the register say, and not a leak."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import date
from itertools import pairwise

from pipeline.lake import Lake
from pipeline.site.folder import Stretch
from schemas.settings.sensor import Sensor
from schemas.settings.site import Settings

_BOUNDARY_KEYS = ("inflows", "outflows", "tanks")
_READING_KEYS = ("reading", "unit", "scale", "offset", "exclude", "link", "node", "elevation_m", "area_m2")
# Judgement: of a district's supply. Meters come and go daily, and less is within the detectors' margin.
_MIN_MOVED_SHARE = 0.02


def watched_within(settings: Settings, name: str) -> list[str]:
    """The outermost districts inside a zone that have inflow meters, and so are watched by themselves."""
    return [
        found
        for inner in settings.district[name].contains
        for found in ([inner] if settings.district[inner].inflows else watched_within(settings, inner))
    ]


def reading_of(sensor: Sensor) -> tuple[object, ...]:
    """Values of a sensor are comparable while this stays the same."""
    return tuple(getattr(sensor, key) for key in _READING_KEYS)


def model_of(settings: Settings, name: str) -> str | None:
    return settings.district[name].network or settings.network


def changed_settings(stretches: Sequence[Stretch], names: Sequence[str]) -> dict[str, set[date]]:
    """By district, the days from which its supply, or that of a district within it, is measured otherwise."""
    changed: dict[str, set[date]] = defaultdict(set)
    if len(stretches) > 1:
        bases = [{name: _supply_basis(one.site.settings, name) for name in names} for one in stretches]
        for stretch, (before, after) in zip(stretches[1:], pairwise(bases), strict=True):
            for name in names:
                if before[name] != after[name]:
                    changed[name].add(stretch.first)
    return changed


def _supply_basis(settings: Settings, name: str) -> object:
    if (district := settings.district.get(name)) is None:
        return None
    sensors = [{tag: reading_of(settings.sensor[tag]) for tag in getattr(district, key)} for key in _BOUNDARY_KEYS]
    within = {inner: _supply_basis(settings, inner) for inner in watched_within(settings, name)}
    return sensors, model_of(settings, name), within


def changed_customers(lake: Lake, first: date, last: date) -> dict[str, set[date]]:
    """By district, the days on which meters that joined or left it moved its metered consumption by enough."""
    changed: dict[str, set[date]] = defaultdict(set)
    moved = _moved_m3_per_h(lake, first, last)
    if not moved:
        return changed
    for name, day, supply_m3_per_h in lake.rows(f"""
        SELECT district, time::DATE + 1, avg(abs(supplied_m3_per_h)) FROM {lake.table("district_hours", first, last)}
        WHERE supplied_m3_per_h NOT NULL GROUP BY ALL"""):
        if abs(moved.get((name, day), 0)) > _MIN_MOVED_SHARE * supply_m3_per_h:
            changed[name].add(day)
    return changed


def _moved_m3_per_h(lake: Lake, first: date, last: date) -> Mapping[tuple[str, date], float]:
    """By district and day: the mean flow of its new meters on that day, less that of its lost ones the day before."""
    places = lake.table("meter_places")
    edges = f"""(SELECT meter_id, district, since, sum(sign) AS sign, since - (sum(sign) < 0)::INT AS day,
            bool_or(is_move) AS is_move
        FROM (SELECT meter_id, district, greatest(first_day, installed) AS since, 1 AS sign,
                since = first_day AS is_move, least(last_day, removed) AS until FROM {places} WHERE since <= until
            UNION ALL SELECT meter_id, district, least(last_day, removed) + 1 AS since, -1, since = last_day + 1, NULL
                FROM {places} WHERE greatest(first_day, installed) < since)
        WHERE since > DATE '{first}' AND since <= DATE '{last}' AND district NOT NULL
        GROUP BY meter_id, district, since HAVING sum(sign) <> 0)"""
    moved: dict[tuple[str, date], float] = defaultdict(float)
    if not lake.rows(f"FROM {edges} LIMIT 1"):
        return moved
    hourly = lake.table("meter_days", first, last)
    flows = [f"SELECT district, since, sign * volume_m3 / hours FROM {edges} JOIN {hourly} USING (meter_id, day)"]
    # Those read by hand are only in the large table, which is too slow to search for every meter that is fitted.
    by_hand = f"(FROM {edges} ANTI JOIN {hourly} USING (meter_id, day) WHERE is_move)"
    flows += [
        f"""SELECT district, since, sign * avg(volume_m3) FROM {by_hand} AS moves
        JOIN {lake.table("consumption", day, day)} USING (meter_id) WHERE moves.day = DATE '{day}'
        GROUP BY meter_id, district, since, sign"""
        for (day,) in lake.rows(f"SELECT DISTINCT day FROM {by_hand}")
    ]
    for sql in flows:
        for name, day, m3_per_h in lake.rows(sql):
            moved[name, day] += m3_per_h or 0
    return moved
