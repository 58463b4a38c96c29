"""A balance on a page: headline figures, the IWA blocks and the indicators."""

from functools import partial
from math import isnan

from pipeline.daily.periods.balance import PeriodBalance
from pipeline.report.drawing.markup import part
from pipeline.report.drawing.page import Figure, Page
from pipeline.report.figures.balances import Balances
from pipeline.report.locale import Locale, Quantity

# Fields of `PeriodBalance`, in the order of the workbook's columns.
INDICATORS: dict[str, Quantity] = {
    "ili": "plain",
    "uarl_m3": "volume",
    "real_losses_l_per_connection_day": "per_connection",
    "real_losses_m3_per_km_day": "per_mains",
    "apparent_losses_l_per_connection_day": "per_connection",
    "non_revenue_pct": "percent",
    "background_losses_m3": "volume",
    "recoverable_losses_m3": "volume",
    "real_losses_cost": "cost",
    "apparent_losses_cost": "cost",
    "mains_km": "mains",
    "connections": "plain",
    "pressure_m": "pressure",
    "hours_under_pressure": "plain",
}
# Judgement: real losses are called rough where a 95% bound is further from them than this share of them.
_ROUGH_SHARE = 0.3
_LEAST_SHOWN_M3 = 1e-3  # Judgement: less than a litre of exports or storage is rounding, and gets no block
# In the order of an indented list, which is how a phone shows them.
BLOCKS = (
    *("system_input", "exported", "storage_change", "supplied", "authorised"),
    *("billed", "billed_metered", "billed_unmetered", "unbilled", "unbilled_metered", "unbilled_unmetered"),
    *("water_losses", "apparent_losses", "real_losses", "revenue", "non_revenue"),
)


def add_headline(page: Page, locale: Locale, balances: Balances, row: PeriodBalance, alerts: Figure) -> None:
    """Daily means, and a warning where they would look surer than they are."""
    page.figures([alerts, *_daily_means(locale, balances, row)])
    real_m3, limit_m3 = row.real_losses_m3, row.real_losses_limit95_m3
    warnings = []
    if row.days and row.missing_days:
        warnings.append(locale.text("balance.means_missing", days=locale.count(row.missing_days)))
    if "use_implausible" in row.notes:
        warnings.append(locale.text("note.use_implausible"))
    elif real_m3 < 0:
        warnings.append(locale.text("note.negative_losses"))
    elif real_m3 > 0 and limit_m3 > _ROUGH_SHARE * real_m3:
        losses = locale.amount(
            balances.per_day(row, "real_losses_m3"), "daily", balances.bounds_per_day(row, "real_losses")
        )
        warnings.append(locale.text("balance.rough", losses=losses, source=_largest_uncertainty(locale, row)))
    if warnings:
        page.note(" ".join(warnings))


def _largest_uncertainty(locale: Locale, row: PeriodBalance) -> str:
    """The diagnoses or an unconfirmed read, where they make up most of the distance to a bound."""
    if max(row.doubt_below_m3, row.doubt_above_m3) > row.real_losses_limit95_m3 / 2:
        is_of_a_read = "read_unconfirmed" in row.notes and "input_in_doubt" not in row.notes
        return locale.code("source", "unconfirmed_read") if is_of_a_read else locale.text("diagnosis.source")
    return locale.code("source", row.largest_uncertainty)


def _daily_means(locale: Locale, balances: Balances, row: PeriodBalance) -> list[Figure]:
    real_m3 = balances.per_day(row, "real_losses_m3")
    if not row.days:
        return [locale.figure("term.real_losses", real_m3, "daily", locale.text("overview.no_balance"))]
    recoverable_m3, supplied_m3 = balances.per_day(row, "recoverable_losses_m3"), balances.per_day(row, "supplied_m3")
    worth = locale.text("figure.needs_size") if isnan(recoverable_m3) else ""
    has_cost = not isnan(balances.per_day(row, "real_losses_cost"))
    if recoverable_m3 > 0 and real_m3 > 0 and has_cost:
        # Each DMA has its own cost per m3.
        cost_per_day = sum(
            share * district.real_losses_cost / district.real_losses_m3 * district.recoverable_losses_m3 / district.days
            for district, share in balances.shares(row)
            if district.real_losses_m3 > 0
        )
        worth = locale.text("figure.worth", cost=locale.amount(cost_per_day, "cost"))
    spread = locale.spread(real_m3, "daily", balances.bounds_per_day(row, "real_losses"))
    bounds = spread and locale.text("figure.bounds", spread=spread, unit=locale.unit("daily"))
    non_revenue = locale.number(
        balances.per_day(row, "non_revenue_m3"), "daily", balances.bounds_per_day(row, "non_revenue")
    )
    supplied = locale.text("figure.of_supplied", volume=non_revenue, supplied=locale.amount(supplied_m3, "daily"))
    return [
        locale.figure("term.real_losses", real_m3, "daily", bounds),
        locale.figure("figure.recoverable", recoverable_m3, "daily", worth),
        locale.figure("term.non_revenue", row.non_revenue_pct, "percent", supplied),
        locale.figure("indicator.ili", row.ili, "plain", ili_remark(locale, row)),
    ]


def ili_remark(locale: Locale, row: PeriodBalance) -> str:
    if isnan(row.ili):
        return locale.text("figure.needs_size")
    if row.ili < 0:
        return locale.text("note.negative_losses")
    return locale.text("figure.band", band=row.ili_band) if row.ili_valid else locale.text("figure.ili_invalid")


def missing_text(locale: Locale, balances: Balances, row: PeriodBalance) -> str:
    """Empty where the period is whole."""
    if not row.missing_days:
        return ""
    key = "balance.missing_whole" if row is balances.whole and len(balances.districts) > 1 else "balance.missing"
    return locale.text(key, missing=locale.count(row.missing_days), total=locale.count(balances.due_days(row)))


def add_balance(page: Page, locale: Locale, balances: Balances, row: PeriodBalance) -> None:
    """`balances` must have its details."""
    if not row.days:
        page.note(locale.text("balance.none"))
        return
    if missing := missing_text(locale, balances, row):
        page.note(missing)
    blocks = _iwa_blocks(locale, row, balances.origins[row.district])
    origin_of = partial(page.origin_address, row.district, balances.first, balances.last)
    page.add(part("iwa", [(name, page.linked(label, origin_of(name)), *rest) for name, label, *rest in blocks]))
    header = [locale.text(key) for key in ("closing.figure", "common.value", "common.detail")]
    page.offer(header, [block[1:] for block in blocks])
    page.paragraph(" ".join(_remarks(locale, row, balances.note_days[row.district])))
    indicators = _known_indicators(locale, row)
    page.add(part("facts", indicators))
    page.offer(header, indicators)


def _iwa_blocks(locale: Locale, row: PeriodBalance, origins: dict[str, str]) -> list[tuple[str, str, str, str]]:
    """Each block's name, label, volume and origin."""
    blocks: list[tuple[str, str, str, str]] = []
    for name in BLOCKS:
        term = row.terms["billed" if name == "revenue" else name]
        is_optional = name in ("exported", "storage_change")
        if not is_optional or abs(term.volume_m3) > _LEAST_SHOWN_M3:
            value = locale.amount(
                term.volume_m3, "volume", term.spread_m3 if term.volume_m3 or term.limit95_m3 else None
            )
            origin = origins.get(name)
            shows_origin = origin and (term.volume_m3 or origin == "assumed")
            blocks.append(
                (name, locale.text(f"term.{name}"), value, locale.code("origin", origin) if shows_origin else "")
            )
    return blocks


def _remarks(locale: Locale, row: PeriodBalance, note_days: dict[str, int]) -> list[str]:
    sentences = [locale.text("balance.limits", unit=locale.unit("volume"), status=locale.code("status", row.status))]
    if not isnan(row.gap_m3):
        top_down, night = row.real_losses_top_down_m3, row.real_losses_night_flow_m3
        volumes_m3 = {"top_down": top_down, "night": night, "residual": row.gap_m3}
        sentences.append(
            locale.text("balance.estimates", **{key: locale.amount(m3, "volume") for key, m3 in volumes_m3.items()})
        )
    if row.largest_uncertainty is not None:
        sentences.append(locale.text("balance.largest", source=_largest_uncertainty(locale, row)))
    if "no_meter_reads" in note_days:
        sentences.append(locale.text("note.no_meter_reads"))
    if row.real_losses_m3 < 0:
        sentences.append(locale.text("note.negative_losses"))
    return sentences


def _known_indicators(locale: Locale, row: PeriodBalance) -> list[tuple[str, str, str]]:
    """Each one's label, value and remark."""
    return [
        (
            locale.text(f"indicator.{name}"),
            locale.count(value) if name == "connections" else locale.amount(value, quantity),
            ili_remark(locale, row) if name == "ili" else "",
        )
        for name, quantity in INDICATORS.items()
        if not isnan(value := getattr(row, name)) and (name != "hours_under_pressure" or round(value, 1) < 24)
    ]
