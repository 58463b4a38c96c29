"""One district's data for a window, read at the cost of one district."""

from datetime import date

from pipeline.daily.facts import groups_on
from pipeline.daily.nesting import district_spans
from pipeline.lake import Lake
from pipeline.lake.narrowed import NarrowedLake
from pipeline.report.district_page import add_night
from pipeline.report.recent import Recent, last_with_balance, read_period
from pipeline.report.window import Window
from pipeline.web.events import read_marks
from pipeline.web.visit import Visit
from pipeline.web.web_page import WebPage


def last_balance_day(visit: Visit) -> date | None:
    """Of the site."""
    return visit.kept("last_with_balance", lambda: last_with_balance(visit.lake))


def read_district(visit: Visit, name: str, window: Window) -> tuple[Lake, Recent]:
    """The lake that this gives has the district, those within it, and the sensors that may lie in it."""
    spans = district_spans(visit.published, window.first, window.last)
    names = {name, *(span.district for span in spans if name in span.zones)}
    own = (span.settings for span in spans if span.district == name)
    tags = {tag for dma in own for tag in (*dma.inflows, *dma.outflows, *dma.tanks, *dma.loggers)}
    latest = last_balance_day(visit) or window.last
    groups = groups_on(visit.lake, min(window.last, latest)) or visit.lake.state.groups
    tags.update(*(group["sensors"] for group in groups.values() if name in group["districts"]))
    lake = NarrowedLake(visit.lake, sorted(names), sorted(tags))
    return lake, read_period(visit.published, lake, window, latest, [span for span in spans if span.district in names])


def add_night_chart(page: WebPage, name: str, first: date, last: date) -> None:
    """Minimum night flow against its expected band, with the district's events."""
    window = Window.of_days(first, last, page.visit.lake.timezone)
    page.uses("zoom.css")
    before, page.window = page.window, window.marked(read_marks(page, window, name, ()))
    add_night(page, page.visit.locale, name, read_district(page.visit, name, window)[1], ())
    page.window = before
