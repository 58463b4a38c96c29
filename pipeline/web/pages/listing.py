"""Long lists that are searched and shown a page at a time, and the period that a view shows."""

from collections.abc import Iterable, Sequence
from datetime import date

from markupsafe import Markup

from pipeline.days import shift, today_in
from pipeline.ingest.site_span import site_span
from pipeline.report.drawing.page import Numeric
from pipeline.web.pages.downloads import table_columns
from pipeline.web.pages.forms import Field, hidden, period_fields, view_form
from pipeline.web.pages.paging import paging
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.visits.visit import Visit
from schemas.errors import SettingsError

_USUAL_DAYS = 30


def link(label: str, address: str) -> Markup:
    return part("frame.link", label, address)


def as_written(value: float, visit: Visit) -> Numeric:
    """A setting or a raw reading, which is not rounded."""
    return Numeric(f"{value:.12g}".replace(".", "," if visit.locale.language == "es" else ".")).standing_for(value)


def usual_period(visit: Visit, first: date | None = None, last: date | None = None) -> tuple[date, date]:
    """Unless its ends are given, it ends on the last day with a balance, and begins no earlier than the first."""
    days = visit.lake.days("balance") or site_span(visit.lake) or [today_in(visit.lake.timezone)]
    last = last or max(days[-1], first or date.min)
    return first or min(max(shift(last, 1 - _USUAL_DAYS), days[0]), last), last


def chosen_period(visit: Visit) -> tuple[date, date]:
    first, last = usual_period(visit, visit.day("from"), visit.day("to"))
    if first > last:
        raise SettingsError(
            visit.locale.text("listing.reversed", first=visit.locale.day(first), last=visit.locale.day(last))
        )
    return first, last


def period_form(visit: Visit, first: date, last: date, *others: Field) -> Markup:
    fields = [*others, *period_fields(visit, first, last)]
    return view_form(visit.request.url.path, visit.locale.text("listing.show"), fields)


class ListingPage(WebPage):
    """The table that follows `Listing.shown` downloads whole, and not just the rows on the page."""

    def __init__(self, visit: Visit, title: str, subtitle: str = "", *, section: str = "") -> None:
        super().__init__(visit, title, subtitle, section=section)
        self.uses("origin.css")
        self.paged_key = ""  # of the list whose table comes next

    def table(
        self,
        header: Sequence[str],
        rows: Iterable[Sequence[object]],
        decimals: int | Sequence[int | None] | None = None,
        style: str = "",
    ) -> None:
        if self.paged_key and self.paged_key == self.visit.text("csv"):
            given = list(rows)
            self._downloads[self.paged_key] = self._heading, lambda: table_columns(self.visit.locale, header, given)
        else:
            super().table(header, rows, decimals, style)
        self.paged_key = ""

    def offer(self, header: Sequence[str], rows: Iterable[Sequence[object]], name: str = "") -> None:
        if not self.paged_key:
            super().offer(header, rows, name)
            return
        label = self.visit.locale.text("csv.download", name=self._heading)
        self.add(part("origin.download", label, self.visit.here(csv=self.paged_key)))


class Listing:
    """One of a page's lists. `key` names its anchor, its search and its page in the address."""

    def __init__(self, page: ListingPage, key: str, heading: str) -> None:
        self._page, self._visit, self._key = page, page.visit, key
        self.sought = page.visit.text(f"{key}_find")
        page.heading(part("origin.anchored", key, heading))

    def add_search(self, label: str) -> None:
        visit, key = self._visit, self._key
        others = {
            name: value for name, value in visit.values.items() if name not in (f"{key}_find", f"{key}_page", "done")
        }
        fields = [*hidden(**others), Field(f"{key}_find", label, value=self.sought)]
        self._page.add(view_form(f"{visit.request.url.path}#{key}", visit.locale.text("listing.find"), fields))

    def finds(self, *texts: str) -> bool:
        return any(self.sought.casefold() in text.casefold() for text in texts)

    def shown(self, count: int) -> slice:
        """Which of `count` rows to show. It adds the links to the others, so call it just before the table."""
        visit, locale = self._visit, self._visit.locale
        self._page.paged_key = self._key if count else ""
        if visit.text("csv") == self._key:
            return slice(0, count)
        rows, links = paging(visit, count, f"{self._key}_page", f"#{self._key}")
        if links:
            self._page.add(links)
        elif not count and self.sought:
            self._page.paragraph(locale.text("listing.none_found", sought=self.sought))
        return rows
