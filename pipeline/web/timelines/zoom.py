"""The period in a view's address, and the controls that change it. They are plain links; zoom.js adds dragging."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime
from zoneinfo import ZoneInfo

from pipeline.days import day_of, day_start_s, shift, today_in
from pipeline.report.drawing.window import Window
from pipeline.report.locale import Locale
from pipeline.web.pages.forms import hidden, period_fields, view_form
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.visits.visit import Visit
from schemas.errors import SettingsError
from schemas.units import DAY_S, HOUR_S, YEARS

_PRESET_DAYS = {"day": 1, "week": 7, "month": 30, "season": 90, "year": 365}
_LEAST_S = 600  # Judgement: to zoom in further than ten minutes shows no more
_MOST_YEARS = 30  # Judgement: longer than any utility's telemetry; a period's hours are all held in memory


def chosen_window(visit: Visit, extent: Window, default_days: int) -> Window:
    """From `from` and `to`. By default it is the last days of `extent`, which is the time that has data."""
    timezone = extent.timezone
    start_s, end_s = _instant_s(visit, "from", timezone), _instant_s(visit, "to", timezone)
    if end_s is None:
        end_s = extent.end_s if start_s is None else max(extent.end_s, start_s + DAY_S)
    if start_s is None:
        since_s = extent.start_s if extent.start_s < end_s else end_s - default_days * DAY_S
        start_s = last_days(Window(since_s, end_s, timezone), default_days).start_s
    if end_s <= start_s:
        raise SettingsError(visit.locale.text("zoom.backwards"))
    if end_s - start_s > _MOST_YEARS * 366 * DAY_S:
        raise SettingsError(visit.locale.text("zoom.too_long", years=_MOST_YEARS))
    return Window(start_s, end_s, timezone)


def last_days(window: Window, days: int) -> Window:
    """The whole of it, if it is shorter."""
    return replace(window, start_s=max(window.start_s, day_start_s(shift(window.last, 1 - days), window.timezone)))


def _instant_s(visit: Visit, key: str, timezone: str) -> int | None:
    """A day alone is its start for `from`, and its end for `to`. A time with no offset is on the site's clock."""
    if not (given := visit.text(key)):
        return None
    with suppress(ValueError):
        time = datetime.fromisoformat(given.replace(" ", "+") if "T" in given else given)  # an unescaped + is a space
        if time.year in YEARS:
            if len(given) <= len("2025-03-30"):
                return day_start_s(shift(time.date(), int(key == "to")), timezone)
            return int((time if time.tzinfo else time.replace(tzinfo=ZoneInfo(timezone))).timestamp())
    raise SettingsError(visit.locale.text("web.not_a_day", given=given))


def extent_of(days: Sequence[date], timezone: str) -> Window:
    """Today, where there are none."""
    today = today_in(timezone)
    return Window.of_days(min(days, default=today), max(days, default=today), timezone)


def period_values(window: Window) -> dict[str, str]:
    """As an address has them."""
    if window.is_whole_days:
        return {"from": str(window.first), "to": str(window.last)}
    start, end = (window.clock(time_s).isoformat(timespec="minutes") for time_s in (window.start_s, window.end_s))
    return {"from": start, "to": end}


def period_text(locale: Locale, window: Window) -> str:
    if window.is_whole_days:
        return locale.span(window.first, window.last)
    start, end = window.clock(window.start_s), window.clock(window.end_s)
    end_day = "" if start.date() == end.date() else f"{locale.day(end)} "
    return f"{locale.day(start)} {start:%H:%M} – {end_day}{end:%H:%M}"


def add_controls(page: WebPage, window: Window, extent: Window, resolution: str) -> None:
    """`resolution` names the words that say what the charts show."""
    visit, locale = page.visit, page.visit.locale
    page.uses("zoom.css", "zoom.js")

    def to(other: Window) -> str:
        """Empty for a move that leads nowhere."""
        values = period_values(other)
        return "" if values == period_values(window) else visit.here(**values, csv=None)

    last = max(min(window.last, extent.last), extent.first)
    presets = {
        name: Window.of_days(shift(last, 1 - days), last, window.timezone) for name, days in _PRESET_DAYS.items()
    }
    moves = {name: to(other) for name, other in _moves(window, extent).items()}
    others = {key: value for key, value in visit.values.items() if key not in ("from", "to", "csv", "done")}
    fields = [*hidden(**others), *period_fields(visit, window.first, window.last)]
    form = view_form(visit.request.url.path, locale.text("zoom.show"), fields)
    addresses = {name: to(other) for name, other in (presets | {"all": extent}).items()}
    page.add(part("zoom.controls", locale, moves, addresses, form, period_text(locale, window), resolution))


def _moves(window: Window, extent: Window) -> dict[str, Window]:
    """None leads further out of `extent` than `window` already is."""
    length_s, middle_s = window.end_s - window.start_s, (window.start_s + window.end_s) // 2
    low_s, high_s = min(extent.start_s, window.start_s), max(extent.end_s, window.end_s)

    def placed(start_s: int, span_s: int) -> Window:
        span_s = min(span_s, high_s - low_s)
        start_s = min(max(start_s, low_s), high_s - span_s)
        if span_s > 2 * DAY_S + HOUR_S or (window.is_whole_days and span_s >= DAY_S - HOUR_S):
            first = day_of(start_s + DAY_S // 2 - HOUR_S, window.timezone)
            return Window.of_days(first, shift(first, round(span_s / DAY_S) - 1), window.timezone)
        return replace(window, start_s=start_s // 60 * 60, end_s=(start_s + span_s) // 60 * 60)

    half_s = max(length_s // 2, min(_LEAST_S, length_s))
    if length_s > 2 * DAY_S + HOUR_S:
        half_s = round(length_s / DAY_S) // 2 * DAY_S
    return {
        "earlier": placed(window.start_s - length_s, length_s),
        "in": placed(middle_s - half_s // 2, half_s),
        "out": placed(middle_s - length_s, 2 * length_s),
        "later": placed(window.end_s, length_s),
    }
