"""The customer leak list, as rows and as a file for a spreadsheet."""

import csv
import io
from pathlib import Path

from pipeline.alerts.customer_leaks import CustomerLeak, customer_leaks
from pipeline.console import log
from pipeline.ingest.inbox import file_stamp
from pipeline.ingest.site_span import site_span
from pipeline.lake import Lake, digest
from pipeline.readers.register import read_contacts
from pipeline.report.drawing.formats import inert
from pipeline.report.output.files import write_whole
from pipeline.site.folder import Site
from schemas.errors import InputError

CUSTOMER_LIST = "customer-leaks.csv"
FIGURES = ("flow_l_per_h", "since", "lost_m3", "cost", "cost_per_day", "shown_by", "certainty", "alert_id")


def customer_list(site: Site, lake: Lake, *, with_contacts: bool = True) -> tuple[list[str], list[list[object]]]:
    """Its header and rows. Costs are at the present tariff of each meter's district."""
    leaks = customer_leaks(site.settings, lake)
    contacts = _contacts(site, lake, leaks) if with_contacts else {}
    rows: list[list[object]] = []
    if leaks and (span := site_span(lake)):
        settings = site.on(span[1]).settings
        for leak in leaks:
            tariff = settings.district.get(leak.district or "", settings.defaults).tariff_per_m3
            costs = [None if tariff is None else round(tariff * m3, 2) for m3 in (leak.lost_m3, 24 * leak.m3_per_h)]
            rows.append(
                [
                    *(leak.meter_id, *(column.get(leak.meter_id) for column in contacts.values()), leak.district),
                    *(round(1000 * leak.m3_per_h, 1), leak.since, round(leak.lost_m3, 2), *costs),
                    *(("hourly reads", "sure") if leak.alert_id else ("daily reads", "less sure")),
                    leak.alert_id,
                ]
            )
    return ["meter_id", *contacts, "district", *FIGURES], rows


def customer_list_bytes(header: list[str], rows: list[list[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([header, *([inert(cell) for cell in row] for row in rows)])
    return text.getvalue().encode("utf-8-sig", "replace")  # without the mark, Excel garbles accents


def write_customer_list(site: Site, lake: Lake, cache: Path) -> bool:
    """Gives whether there is any leak, and so a file. `cache` spares a city the search when only telemetry is new."""
    path, settings = site.reports / CUSTOMER_LIST, site.settings
    register = site.path(settings.meters) if settings.meters else None
    key = digest(
        [lake.digests(name) for name in ("key_reads", "meter_gaps", "meter_places")],
        lake.rows(f"SELECT sum(hash(one))::VARCHAR FROM {lake.table('alerts')} AS one WHERE kind = 'customer_leak'"),
        settings.model_dump(include={"district", "defaults", "alerts"}),
        file_stamp(register) if register and register.is_file() else None,
        lake.state.derivations,
    )

    def state() -> str:
        return f"{key} {path.stat().st_size if path.is_file() else None}"

    if not cache.is_file() or cache.read_bytes() != state().encode():
        header, rows = customer_list(site, lake)
        if rows:
            write_whole(path, customer_list_bytes(header, rows))
        else:
            path.unlink(missing_ok=True)
        write_whole(cache, state())
    return path.is_file()


def _contacts(site: Site, lake: Lake, leaks: list[CustomerLeak]) -> dict[str, dict[str, str]]:
    """By column and meter. The lake keeps no names or addresses, so they come from the register's file."""
    if not leaks or not site.settings.meters:
        return {}
    try:
        rows = read_contacts(site.path(site.settings.meters))
    except (InputError, OSError) as error:
        log.warning("The customer leak list has no accounts or addresses: %s", error)
        return {}
    rows = rows[rows["meter_id"].isin([leak.meter_id for leak in leaks])]
    if not rows["meter_id"].is_unique:  # a meter that changed hands, whose latest row holds
        latest = lake.rows(f"""SELECT meter_id, arg_max(line, coalesce(first_day, DATE '0001-01-01'))
            FROM {lake.table("register")} GROUP BY meter_id HAVING count(*) > 1""")
        lines = rows["meter_id"].map(dict(latest))
        rows = rows[lines.isna() | (lines == rows["line"])]
    by_meter = rows.drop(columns="line").drop_duplicates().drop_duplicates("meter_id", keep=False).set_index("meter_id")
    return {str(name): {str(meter): text for meter, text in by_meter[name].dropna().items()} for name in by_meter}
