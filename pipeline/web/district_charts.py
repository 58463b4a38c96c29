"""A district's charts, for pages other than its own."""

from datetime import date

from pipeline.report.district_page import add_night
from pipeline.report.recent import read_period
from pipeline.report.window import Window
from pipeline.web.district_period import last_balance_day, narrowed_to
from pipeline.web.events import read_marks
from pipeline.web.web_page import WebPage


def add_night_chart(page: WebPage, name: str, first: date, last: date) -> None:
    """Minimum night flow against its expected band, with the district's events."""
    visit, window = page.visit, Window.of_days(first, last, page.visit.lake.timezone)
    lake, spans = narrowed_to(visit, name, window)
    recent = visit.kept(
        ("nights", name, first, last),
        lambda: read_period(visit.published, lake, window, last_balance_day(visit) or last, spans),
    )
    page.uses("zoom.css")
    before, page.window = page.window, window.marked(read_marks(page, window, name, ()))
    add_night(page, visit.locale, name, recent, ())
    page.window = before
