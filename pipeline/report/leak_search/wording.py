"""The sentences about a leak's place that the page, the notification and the files for a phone share."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pipeline.alerts.estimates import Estimate
from pipeline.report.drawing.formats import number
from pipeline.report.locale import Locale

if TYPE_CHECKING:
    from pipeline.location.shutoff import ValveToShut
    from pipeline.report.leak_search.search import Isolation, LeakSearch


def percent(locale: Locale, share: float) -> str:
    """In whole numbers, as a probability is no better known."""
    return f"{'<1' if share < 0.005 else locale.count(100 * share)}\xa0%"


def area_text(locale: Locale, estimate: Estimate) -> str:
    return locale.text(
        "search.area_size" if estimate.area_pipes > 1 else "search.area_of_one",
        pipes=locale.count(estimate.area_pipes),
        length=locale.amount(estimate.area_km, "mains"),
        share=percent(locale, estimate.area_share),
    )


def place_line(locale: Locale, estimate: Estimate) -> str:
    if not estimate.located:
        return locale.text("search.line_not_located", length=locale.amount(estimate.area_km, "mains"))
    return locale.text("search.line", pipe=estimate.best_pipe, area=area_text(locale, estimate))


def rival_text(locale: Locale, estimate: Estimate) -> str:
    if estimate.rival is None:
        return ""
    return locale.text(f"search.rival_{estimate.rival}", subject=estimate.rival_subject)


def pipe_text(locale: Locale, search: LeakSearch, link: int) -> str:
    """Its tag, diameter and length."""
    network = search.network
    sizes = [diameter_text(locale, network.diameter_mm[link]), locale.amount(network.length_m[link], "length")]
    return ", ".join(filter(None, [network.link_tags.get(network.link_ids[link]), *sizes]))


def diameter_text(locale: Locale, diameter_mm: float) -> str:
    diameter = round(locale.convert(float(diameter_mm), "diameter"), 1)
    return f"{number(diameter, locale.language, int(diameter % 1 > 0))}\xa0{locale.unit('diameter')}"


def coordinates_text(search: LeakSearch) -> str:
    """Latitude first and with points, in any language, as a phone's map takes them. Five decimals are about a metre."""
    return "{1:.5f}, {0:.5f}".format(*search.best_lon_lat) if search.best_lon_lat else ""


def valve_text(locale: Locale, valve: ValveToShut) -> str:
    if valve.valve is None:
        return locale.text("search.valve_at", link=valve.link, node=valve.node)
    return valve.valve if valve.kind in ("valve", "pipe") else f"{valve.valve} ({valve.kind.upper()})"


def valve_lines(locale: Locale, isolation: Isolation) -> list[str]:
    plan, lines = isolation.shutoff, []
    for side in ("supply", "cut_off", "closed"):
        if names := [valve_text(locale, valve) for valve in plan.valves if valve.side == side]:
            lines.append(locale.text(f"search.shut_{side}", valves="; ".join(names)))
    if plan.sources:
        lines.append(locale.text("search.shut_source", sources=", ".join(plan.sources)))
    return lines


def customers_text(locale: Locale, isolation: Isolation) -> str:
    plan = isolation.shutoff
    if plan.meters is None:
        return locale.text("search.nodes_affected", count=locale.count(len(plan.nodes)))
    text = locale.text("search.customers_beyond", count=locale.count(len(plan.meters)))
    if isolation.unplaced_meters:
        text += " " + locale.text("search.unplaced", count=locale.count(isolation.unplaced_meters))
    return text
