"""One sensor, customer meter, node or link, over any period."""

from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.routes.routing import view
from pipeline.web.timelines.events import add_events, read_marks
from pipeline.web.timelines.series import KINDS, add_series
from pipeline.web.timelines.zoom import add_controls, chosen_window, extent_of, period_values
from pipeline.web.visits.visit import NotFoundError, Visit, address
from schemas.tables.readings import CONSUMPTION_LAYERS

# For each kind, the tables whose days it may have, and the days shown at first. Each day of a link must be solved.
_TABLES = {"sensor": ["scada"], "meter": CONSUMPTION_LAYERS, "node": ["node_results"], "link": ["node_results"]}
_DEFAULT_DAYS = {"sensor": 7, "meter": 30, "node": 7, "link": 1}


def show(visit: Visit) -> WebPage:
    locale, lake = visit.locale, visit.lake
    kind, subject = visit.choice("kind", KINDS), visit.values.get("id", "")
    if not subject:
        raise NotFoundError(locale.text("series.no_id"))
    district = visit.district("district") if visit.text("district") or kind == "link" else ""
    extent = extent_of([day for name in _TABLES[kind] for day in lake.days(name)], lake.timezone)
    window = chosen_window(visit, extent, _DEFAULT_DAYS[kind])
    page = WebPage(visit, locale.text(f"series.{kind}", id=subject))
    if district:
        links = [
            (
                f"{locale.text('common.district')} {district}",
                address("/district", name=district, **period_values(window)),
            ),
            (locale.text("district_view.map"), address("/map", district=district, day=min(window.last, extent.last))),
        ]
        page.add(part("frame.buttons", links))
    resolution: str = window.resolution
    if kind != "sensor" and resolution != "days":
        resolution = "finest"
    add_controls(page, window, extent, resolution)
    window = window.marked(read_marks(page, window, district, [subject] if kind in ("sensor", "meter") else []))
    add_series(page, kind, subject, district, window)
    add_events(page, window)
    return page


ROUTES = [view("/series", show)]
