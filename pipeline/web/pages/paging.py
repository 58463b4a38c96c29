"""Long lists are shown a page at a time."""

from typing import NamedTuple

from markupsafe import Markup

from pipeline.web.pages.web_page import part
from pipeline.web.visits.visit import Visit

PAGE_ROWS = 50


class Paging(NamedTuple):
    rows: slice
    links: Markup  # to the other pages, if there are any


def paging(visit: Visit, count: int, key: str = "page", anchor: str = "") -> Paging:
    """The page of `count` rows that `key` names in the address. One past the end is the last, as a list may shrink."""
    locale, pages = visit.locale, max(-(-count // PAGE_ROWS), 1)
    number = min(max(int(visit.number(key) or 1), 1), pages)
    rows = slice((number - 1) * PAGE_ROWS, min(number * PAGE_ROWS, count))
    if pages == 1:
        return Paging(rows, Markup())
    turns = {"first": 1, "previous": number - 1, "next": number + 1, "last": pages}
    links = [
        (locale.text(f"listing.{name}"), visit.here(**{key: to}) + anchor)
        for name, to in turns.items()
        if 1 <= to <= pages and to != number
    ]
    start, stop, total = map(locale.count, (rows.start + 1, rows.stop, count))
    return Paging(rows, part("frame.pages", locale.text("listing.rows", start=start, stop=stop, total=total), links))
