"""The report's page on data quality, for any period and with every file."""

from datetime import date

from pipeline.report.daily.data_page import (
    add_completeness,
    add_file_counts,
    add_quarantine,
    add_validation,
    read_quality,
)
from pipeline.report.origin.files import FileRow, read_files
from pipeline.web.pages.listing import Listing, ListingPage, chosen_period, link, period_form
from pipeline.web.pages.web_page import part
from pipeline.web.visits.visit import Visit, address


def show_quality(visit: Visit) -> ListingPage:
    lake, locale = visit.lake, visit.locale
    first, last = chosen_period(visit)
    page = ListingPage(visit, locale.text("common.data"), locale.span(first, last), section="data")
    add_file_counts(page, lake, locale)
    page.add(period_form(visit, first, last))
    if not (files := visit.kept("files", lambda: read_files(lake))):
        page.paragraph(locale.text("inbox.no_files"))
        page.add(part("frame.buttons", [(locale.text("nav.setup"), "/setup"), (locale.text("nav.runs"), "/runs")]))
        return page
    _add_files(page, [file for file in files if file.touches(first, last)])
    _add_completeness(page, first, last)
    add_validation(page, lake, locale)
    add_quarantine(page, lake, locale, locale.text("inbox.quarantined", span=locale.span(first, last)), first, last)
    if any(file.kind == "amr" for file in files):
        page.add(part("frame.buttons", [(locale.text("customer_leaks.title"), "/customer-leaks")]))
    return page


def _add_files(page: ListingPage, files: list[FileRow]) -> None:
    locale = page.visit.locale
    listing = Listing(page, "files", locale.text("trace.files"))
    page.paragraph(locale.text("inbox.about_files"))
    listing.add_search(locale.text("common.file"))
    found = [file for file in files if listing.finds(file.name)]
    rows: list[list[object]] = []
    for file in found[listing.shown(len(found))]:
        name = link(file.name, address("/file", id=file.file_id))
        if file.refusal:
            chip = part("origin.strong", locale.text("inbox.refused"))
            rows.append([part("origin.remarked", name, file.refusal), chip, None, None, None])
        else:
            result = locale.text("inbox.check_failed" if file.failed_checks else "inbox.read")
            rows.append([name, result, file.days and locale.span(*file.days), file.rows, file.rejected_rows])
    keys = ("common.file", "common.status", "data.days", "trace.readings", "inbox.rejected")
    if rows:
        page.table([locale.text(key) for key in keys], rows, style="files")


def _add_completeness(page: ListingPage, first: date, last: date) -> None:
    visit, locale = page.visit, page.visit.locale
    if not (quality := visit.kept(("quality", first, last), lambda: read_quality(visit.lake, first, last))):
        return
    listing = Listing(page, "series", locale.text("data.completeness"))
    page.paragraph(locale.text("data.worst_first", span=locale.span(first, last)))
    listing.add_search(locale.text("trace.sensor_or_district"))
    found = [item for item in quality.values() if listing.finds(item.name)]

    def sensor_link(tag: str) -> str:
        return link(tag, address("/origin/readings", id=tag, from_=first, to=last))

    if shown := found[listing.shown(len(found))]:
        add_completeness(page, visit.published.on(last), locale, shown, with_district=True, sensor_text=sensor_link)
