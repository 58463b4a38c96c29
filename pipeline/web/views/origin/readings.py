"""The page on one sensor or meter: the files that its readings came from, and each reading with its line."""

import pandas as pd

from pipeline.report.origin.readings import Kind, files_of, raw_readings, reported_ids
from pipeline.web.pages.forms import hidden
from pipeline.web.pages.listing import Listing, ListingPage, as_written, chosen_period, link, period_form
from pipeline.web.pages.web_page import part
from pipeline.web.visits.visit import NotFoundError, Visit, address


def show_readings(visit: Visit) -> ListingPage:
    site, lake, locale = visit.published, visit.lake, visit.locale
    kind: Kind = "sensor" if visit.choice("kind", ("sensor", "meter")) == "sensor" else "meter"
    name, district = visit.values.get("id", ""), visit.values.get("district", "")
    if not (name in site.settings.sensor if kind == "sensor" else _is_meter(visit, name)):
        raise NotFoundError(locale.text("trace.no_such", name=name))
    first, last = chosen_period(visit)
    page = ListingPage(visit, locale.text("trace.readings_of", name=name), locale.span(first, last), section="data")
    page.add(period_form(visit, first, last, *hidden(kind=kind, id=name, district=district)))
    chart = address("/series", kind=kind, id=name, district=district, from_=first, to=last)
    page.add(part("frame.buttons", [(locale.text("trace.chart"), chart)]))
    readings = raw_readings(site, lake, kind, name, first, last)
    if readings.empty:
        page.note(locale.text("trace.no_readings"))
        return page
    _add_files(page, files_of(readings))
    listing = Listing(page, "readings", locale.text("trace.readings"))
    page.paragraph(locale.text(f"trace.about_{kind}_readings"))
    rows = [
        (
            time,
            as_written(value, visit),
            site.settings.sensor[name].on(time.date()).unit if kind == "sensor" else "m³",
            link(file, address("/file", id=file_id)),
            line,
            locale.text("reason.superseded") if is_replaced else "",
        )
        for time, value, file_id, file, line, is_replaced in readings.iloc[listing.shown(len(readings))].itertuples(
            False
        )
    ]
    keys = ("trace.time", "common.value", "common.unit", "common.file", "trace.line", "common.detail")
    page.table([locale.text(key) for key in keys], rows, style="listed")
    return page


def _is_meter(visit: Visit, meter_id: str) -> bool:
    registered = f"FROM {visit.lake.table('meter_places')} WHERE meter_id = ? LIMIT 1"
    return bool(visit.lake.rows(registered, [meter_id]) or reported_ids(visit.lake, meter_id))


def _add_files(page: ListingPage, files: pd.DataFrame) -> None:
    locale = page.visit.locale
    listing = Listing(page, "files", locale.text("trace.files"))
    page.paragraph(locale.text("trace.about_files"))
    shown = files.iloc[listing.shown(len(files))].itertuples(index=False)
    rows = [(link(file, address("/file", id=file_id)), *cells) for file_id, file, *cells in shown]
    keys = ("common.file", "trace.readings", "trace.replaced", "trace.first_line", "trace.last_line")
    page.table([locale.text(key) for key in (*keys, "data.start", "data.end")], rows, style="files")
