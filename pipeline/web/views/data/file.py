"""One file: how it was read, its checks, what it gave, and its quarantined rows."""

import json

from pipeline.ingest.inbox import reading_key, source_of
from pipeline.report.daily.data_page import FAULT_TIMES, check_text
from pipeline.report.drawing.page import Figure
from pipeline.report.origin.files import FileRow, file_checks, file_faults, file_sensors, read_files
from pipeline.web.pages.listing import Listing, ListingPage, link
from pipeline.web.pages.web_page import part
from pipeline.web.visits.visit import NotFoundError, Visit, address

_ID_DIGITS = 19  # of a BIGINT
# A query or the name of a variable may tell of the database, which is no business of those who read the pages.
_UNSHOWN_KEYS = {"url_env", "query"}


def show_file(visit: Visit) -> ListingPage:
    locale, given = visit.locale, visit.text("id")
    is_id = given.isdecimal() and len(given) <= _ID_DIGITS
    if not (files := read_files(visit.lake, int(given)) if is_id else []):
        raise NotFoundError(locale.text("inbox.no_such"))
    file = files[0]
    page = ListingPage(visit, file.name, locale.span(*file.days) if file.days else "", section="data")
    if file.refusal:
        page.note(file.refusal)
        page.paragraph(locale.text("inbox.refused_cure"))
        page.add(part("frame.buttons", [(locale.text("nav.setup"), "/setup"), (locale.text("nav.runs"), "/runs")]))
        return page
    page.figures(
        [
            Figure(locale.text("trace.readings"), file.rows, "", locale.text(f"inbox.{file.kind}")),
            Figure(locale.text("inbox.rejected"), file.rejected_rows),
            Figure(locale.text("inbox.failed_checks"), file.failed_checks),
        ]
    )
    _add_reading(page, file)
    if checks := file_checks(visit.lake, file):
        page.heading(locale.text("data.validation"))
        rows = [
            (check_text(locale, check), locale.text("inbox.passed" if is_met else "inbox.failed"), detail or "")
            for check, is_met, detail in checks
        ]
        page.table([locale.text(key) for key in ("data.check", "common.status", "common.detail")], rows)
    _add_faults(page, file)
    _add_sensors(page, file)
    return page


def _add_reading(page: ListingPage, file: FileRow) -> None:
    site, locale = page.visit.site, page.visit.locale
    if not (entry := page.visit.lake.state.ingested.get(str(file.file_id))):
        return
    page.heading(locale.text("inbox.how"))
    source = source_of(site, entry)
    is_known = source is not None and reading_key(site, source) == entry["reading"]
    page.paragraph(locale.text("inbox.as_set" if is_known else "inbox.set_otherwise"))
    keys = source.model_dump(mode="json", exclude_defaults=True, exclude=_UNSHOWN_KEYS) if source and is_known else {}
    rows = [
        (key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)) for key, value in keys.items()
    ]
    rows += [(locale.text("inbox.version"), str(locale.count(entry["version"] + 1)))]
    rows += [(locale.text("inbox.copies"), ", ".join(entry["names"][1:]))] * (len(entry["names"]) > 1)
    rows += [(locale.text("inbox.size"), str(locale.count(entry["size"])))] * bool(entry["size"])
    rows += [(locale.text("inbox.hash"), entry["content"])] * bool(entry["size"])
    page.table([locale.text("trace.setting"), locale.text("common.value")], rows)


def _add_faults(page: ListingPage, file: FileRow) -> None:
    lake, locale = page.visit.lake, page.visit.locale
    listing = Listing(page, "faults", locale.text("data.quarantine"))
    lake.temp_table("own_faults", f"FROM {file_faults(lake, file)}")
    ((count,),) = lake.rows("SELECT count(*) FROM own_faults")
    if not count:
        page.paragraph(locale.text("data.clean"))
        return
    shown = listing.shown(count)
    faults = lake.rows(f"""SELECT line, reason, "rows", subject, {FAULT_TIMES}, detail FROM own_faults
        ORDER BY line, time, subject, reason LIMIT {shown.stop - shown.start} OFFSET {shown.start}""")
    keys = ("trace.line", "data.reason", "data.fault_rows", "data.subject", "data.start", "data.end", "common.detail")
    rows = [(line, locale.code("reason", reason), *cells) for line, reason, *cells in faults]
    page.table([locale.text(key) for key in keys], rows, style="wide")


def _add_sensors(page: ListingPage, file: FileRow) -> None:
    """Meters are not listed, as one file of a city holds hundreds of thousands."""
    visit, locale = page.visit, page.visit.locale
    if not file.days or not (sensors := file_sensors(visit.lake, file)):
        return
    listing = Listing(page, "sensors", locale.text("inbox.gave"))
    known, (first, last) = visit.published.settings.sensor, file.days
    rows = [
        (link(tag, address("/origin/readings", id=tag, from_=first, to=last)), *cells, known[tag].on(first).unit)
        if tag in known
        else (tag, *cells, None)
        for tag, *cells in sensors[listing.shown(len(sensors))]
    ]
    keys = ("common.sensor", "trace.readings", "data.start", "data.end", "inbox.lowest", "inbox.highest", "common.unit")
    page.table([locale.text(key) for key in keys], rows, style="listed")
