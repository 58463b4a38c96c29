"""The morning view: what is new, the week's figures, the map and the ranking."""

from collections.abc import Callable
from contextlib import suppress
from datetime import date
from time import time

from markupsafe import Markup
from starlette.responses import RedirectResponse, Response

from pipeline.days import day_of, shift
from pipeline.report.daily.first_seen import first_seen_path, read_first_seen
from pipeline.report.daily.overview import (
    add_consumption,
    add_site_notes,
    add_unranked_alerts,
    add_utility,
    add_week,
    recent_diagnoses,
)
from pipeline.report.figures.recent import Recent
from pipeline.report.sections.alerts import read_alerts
from pipeline.report.sections.diagnoses import add_site_diagnoses
from pipeline.web.maps.frame import map_box, map_response
from pipeline.web.maps.places import district_places
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.views.morning.district_map import map_data
from pipeline.web.views.morning.freshness import published_text, read_freshness, stale_warning
from pipeline.web.views.morning.new_lines import Group, new_groups, unresolved_groups
from pipeline.web.views.morning.ranked_list import asked_order, ranked_list
from pipeline.web.views.morning.week import Week, kept_in_locale, read_week
from pipeline.web.views.morning.whats_new import read_whats_new
from pipeline.web.visits.visit import Visit
from schemas.errors import SettingsError

_EARLIER_STARTS_DAYS = (3, 7, 30)  # Judgement: a weekend, a week off, and a long holiday


def show(visit: Visit) -> WebPage | Response:
    locale, lake = visit.locale, visit.lake
    if not (lake.days("balance") or lake.days("reads")):
        return RedirectResponse("/runs" if visit.site.settings.district else "/setup", 303)
    asked_order(visit)  # the browser sorts, but a wrong address is refused here
    week = read_week(visit)
    page = WebPage(visit, locale.text("nav.morning"), section="morning")
    page.uses("morning.css", "morning.js")
    if (recent := week.recent) is None:
        page.add(part("morning.warning", locale, locale.text("morning.no_balance"), ["setup", "runs"]))
        _add_whats_new(page, week, min(shift(_today(visit), -1), week.first), is_stale=True)
        add_consumption(page, lake, locale)
        add_unranked_alerts(page, locale, None, week.alerts)
        return page

    freshness, today = visit.kept(("morning", "freshness"), lambda: read_freshness(lake, recent.last)), _today(visit)
    page.subtitle = published_text(locale, freshness)
    if warning := stale_warning(locale, freshness, today):
        page.add(part("morning.warning", locale, warning, ["runs", "data"]))
    _add_kept(page, "notes", lambda own: add_site_notes(own, visit.published, lake, locale, week.alerts))
    _add_whats_new(page, week, freshness.default_since(today), is_stale=bool(warning))
    page.heading(locale.text("overview.subtitle", span=locale.span(recent.week.first, recent.last)))
    add_week(page, locale, recent, week.alerts)
    is_on_earth = _add_map(page, week, recent)
    page.add(kept_in_locale(visit, "ranking", lambda: ranked_list(locale, week.ranking)))
    settings_link = page.linked(locale.text("morning.edit_settings"), "/setup")
    add_site_diagnoses(page, locale, recent_diagnoses(recent), settings_link)
    add_unranked_alerts(page, locale, recent, week.alerts)
    add_utility(page, locale, recent)
    return map_response(page, is_on_earth)


def _today(visit: Visit) -> date:
    return day_of(time(), visit.lake.timezone)


def _add_kept(page: WebPage, key: str, fill: Callable[[WebPage], None]) -> None:
    """What `fill` adds to a page, drawn once for all requests."""

    def draw() -> Markup:
        own = WebPage(page.visit, "")
        fill(own)
        return own.body()

    page.add(kept_in_locale(page.visit, key, draw))


def _add_whats_new(page: WebPage, week: Week, default_since: date, *, is_stale: bool) -> None:
    visit, locale, today = page.visit, page.visit.locale, _today(page.visit)
    since = visit.day("since") or default_since
    if since > today:
        raise SettingsError(locale.text("morning.future", day=locale.day(since)))
    new, unresolved = _groups(visit, week, since)
    start = locale.day(since)
    if since == shift(today, -1):
        start = locale.text("morning.yesterday", day=start)
    elif since == default_since:
        start = locale.text("morning.last_day", day=start)
    starts = [(locale.text("morning.latest"), visit.here(since=None), since == default_since)]
    for days in _EARLIER_STARTS_DAYS:
        day = shift(default_since, 1 - days)
        starts.append((locale.text("morning.days", count=days), visit.here(since=day), since == day))
    nothing = locale.text("morning.nothing_but_stale" if is_stale else "morning.nothing")
    page.add(part("morning.whats_new", locale, start, since, today, starts, new, unresolved, nothing))


def _groups(visit: Visit, week: Week, since: date) -> tuple[list[Group], list[Group]]:
    """What is new, and what is older and still unresolved."""
    lake, locale = visit.lake, visit.locale

    def make() -> tuple[list[Group], list[Group]]:
        alerts = week.alerts if since >= week.first else read_alerts(lake, since, locale.settings)
        new, unresolved = read_whats_new(
            lake,
            since,
            [alert for found in alerts.values() for alert in found],
            lake.records(f"FROM {lake.table('diagnoses')}"),
            read_first_seen(visit.site) or {},
        )
        return new_groups(locale, new), unresolved_groups(locale, unresolved)

    noted_ns = 0  # a run writes this record after its last commit to the lake
    with suppress(OSError):
        noted_ns = first_seen_path(visit.site).stat().st_mtime_ns
    return kept_in_locale(visit, ("new", since, noted_ns), make)


def _add_map(page: WebPage, week: Week, recent: Recent) -> bool:
    """Gives whether the map is on the Earth."""
    visit, locale = page.visit, page.visit.locale
    places = district_places(visit, recent.last)
    data = kept_in_locale(
        visit, "map", lambda: map_data(visit.published, locale, recent, week.ranking, places.by_district)
    )
    box = map_box(page, places.is_on_earth, locale.text("morning.map")) if data["places"] else Markup()
    page.uses("morning_map.js")
    page.add(part("morning.district_map", locale, box, data, visit.choice("layer", list(data["layers"]))))
    return places.is_on_earth and bool(box)
