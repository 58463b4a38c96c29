"""The customers whose meters show a leak. Their names and addresses are only for users who may act."""

from typing import Any

from starlette.responses import Response

from pipeline.days import shift
from pipeline.report.daily.customer_list import CUSTOMER_LIST, FIGURES, customer_list, customer_list_bytes
from pipeline.web.pages.downloads import attachment
from pipeline.web.pages.listing import Listing, ListingPage, link
from pipeline.web.pages.web_page import part
from pipeline.web.visits.visit import Visit, address

_DAYS_BEFORE = 14  # that a meter's chart shows before its leak began


def _leaks(visit: Visit) -> tuple[list[str], list[list[object]]]:
    may_act = visit.user.may_act
    return visit.kept(("customer_leaks", may_act), lambda: customer_list(visit.site, visit.lake, with_contacts=may_act))


def download_customer_leaks(visit: Visit) -> Response:
    return attachment(CUSTOMER_LIST, customer_list_bytes(*_leaks(visit)))


def show_customer_leaks(visit: Visit) -> ListingPage:
    locale, (header, leaks) = visit.locale, _leaks(visit)
    page = ListingPage(visit, locale.text("customer_leaks.title"), section="alerts")
    if not leaks:
        page.paragraph(locale.text("customer_leaks.none" if visit.lake.days("reads") else "customer_leaks.no_reads"))
        return page
    page.paragraph(locale.text("customer_leaks.about"))
    if not visit.user.may_act:
        page.paragraph(locale.text("customer_leaks.no_contacts"))
    page.add(part("frame.buttons", [(locale.text("customer_leaks.download"), "/customer-leaks.csv")]))
    listing = Listing(page, "leaks", locale.text("customer_leaks.running", count=locale.count(len(leaks))))
    listing.add_search(locale.text("customer_leaks.find"))
    named = slice(len(header) - len(FIGURES))  # the meter, its contacts and its district
    found = [leak for leak in leaks if listing.finds(*(str(cell) for cell in leak[named] if cell))]
    columns = [locale.text("trace.meter"), *header[named][1:-1], locale.text("common.district")]
    columns += [locale.column("customer_leaks.flow", "daily"), locale.text("customer_leaks.since")]
    columns += [locale.column("customer_leaks.lost", "volume"), locale.column("customer_leaks.cost", "cost")]
    rows = [_row(visit, leak) for leak in found[listing.shown(len(found))]]
    page.table([*columns, locale.text("customer_leaks.shown_by")], rows, style="listed")
    return page


def _row(visit: Visit, leak: list[Any]) -> list[object]:
    locale = visit.locale
    meter_id, *contacts, district = leak[: -len(FIGURES)]
    own = dict(zip(FIGURES, leak[-len(FIGURES) :], strict=True))
    chart = address("/series", kind="meter", id=meter_id, district=district, from_=shift(own["since"], -_DAYS_BEFORE))
    shown_by = locale.text("customer_leaks.hourly" if own["alert_id"] else "customer_leaks.daily")
    return [
        *(link(meter_id, chart), *contacts, district),
        *(locale.number(24 * own["flow_l_per_h"] / 1000, "daily"), own["since"]),
        *(locale.number(own["lost_m3"], "volume"), locale.number(own["cost"], "cost")),
        link(shown_by, address("/alert", id=own["alert_id"])) if own["alert_id"] else shown_by,
    ]
