"""What a map's address chooses: the day, the hour and the thing that is selected."""

import re
from dataclasses import dataclass
from datetime import date, datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from pipeline.days import hour_starts_s, shift, today_in
from pipeline.lake import literal
from pipeline.web.visits.visit import Visit
from schemas.errors import SettingsError

_KINDS = {"node": "node", "pipe": "pipe", "link": "pipe", "logger": "logger", "sensor": "logger", "meter": "meter"}
_USUAL_HOUR = "8"  # Judgement: the morning's peak, when pressures are lowest
_LOOK_BACK_DAYS = 31  # for a solved day. Judgement: an older one would be mistaken for the present


@dataclass(frozen=True)
class Selection:
    kind: str  # `node`, `pipe` for any link, `logger` for any sensor, or `meter`
    id: str

    def __str__(self) -> str:
        return f"{self.kind}:{self.id}"


class Hour(NamedTuple):
    key: str  # in an address: the clock's hour, with a "b" the second time that the clock shows it
    label: str


def chosen_selection(visit: Visit) -> Selection | None:
    if not (given := visit.values.get("select", "")):
        return None
    kind, _, name = given.partition(":")
    if kind not in _KINDS or not name:
        raise SettingsError(visit.locale.text("map.not_a_selection", given=given))
    return Selection(_KINDS[kind], name)


def chosen_day(visit: Visit, district: str | None) -> date:
    """By default the district's last day with a twin, or else the site's last day, within the district's life."""
    if day := visit.day("day"):
        return day
    lake, settings = visit.lake, visit.site.settings
    last = max(lake.days("balance"), default=today_in(settings.timezone))
    if district is None or (own := settings.district.get(district)) is None:
        return last
    last = min(last, own.until or date.max)
    ((solved,),) = lake.rows(f"""SELECT max(day) FROM {lake.table("twin_days", shift(last, -_LOOK_BACK_DAYS), last)}
        WHERE district = {literal(district)} AND solved_hours > 0""")
    if solved is None and district not in settings.on(last).district:
        return own.first_day or last
    return solved or last


def hours_of(day: date, timezone: str) -> list[Hour]:
    """23, 24 or 25. Where the clocks change, each label names its time."""
    times = [datetime.fromtimestamp(at_s, ZoneInfo(timezone)) for at_s in hour_starts_s(day, day, timezone).tolist()]
    pattern = "%H:%M" if len({time.utcoffset() for time in times}) == 1 else "%H:%M %Z"
    return [Hour(f"{time.hour}{'b' * time.fold}", f"{time:{pattern}}") for time in times]


def chosen_hour(visit: Visit, hours: list[Hour]) -> int:
    """Its place among the day's. An hour that the clocks skipped gives the next."""
    given, keys = visit.text("hour") or _USUAL_HOUR, [hour.key for hour in hours]
    if not (found := re.fullmatch(r"([01]?[0-9]|2[0-3])(b?)", given)):
        raise SettingsError(visit.locale.text("map.not_an_hour", given=given))
    clock = int(found[1])
    if (key := f"{clock}{found[2]}") in keys:
        return keys.index(key)
    return next((place for place, key in enumerate(keys) if int(key.rstrip("b")) >= clock), len(keys) - 1)
