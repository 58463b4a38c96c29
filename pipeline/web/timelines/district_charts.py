"""A district's charts, for pages other than its own."""

from datetime import date

from pipeline.report.drawing.window import Window
from pipeline.report.figures.recent import read_daily
from pipeline.report.sections.flows import add_night
from pipeline.web.pages.web_page import WebPage
from pipeline.web.timelines.events import read_marks


def add_night_chart(page: WebPage, name: str, first: date, last: date) -> None:
    """Minimum night flow against its expected band, with the district's events."""
    visit, window = page.visit, Window.of_days(first, last, page.visit.lake.timezone)
    daily = read_daily(visit.lake.narrowed(district=[name]), first, last)
    page.uses("zoom.css")
    before, page.window = page.window, window.marked(read_marks(page, window, name, ()))
    add_night(page, visit.locale, name, daily, ())
    page.window = before
