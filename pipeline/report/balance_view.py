"""A balance on a page: headline figures, the IWA blocks and the indicators."""

from pipeline.report.balances import Balances, Row
from pipeline.report.locale import Locale, Quantity
from pipeline.report.markup import part
from pipeline.report.page import Figure, Page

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
}
_ROUGH = 0.3  # the limit of real losses, as a share of them
# In the order of an indented list, which is how a phone shows them.
_BLOCKS = (
    *("system_input", "exported", "storage_change", "supplied", "authorised"),
    *("billed", "billed_metered", "billed_unmetered", "unbilled", "unbilled_metered", "unbilled_unmetered"),
    *("water_losses", "apparent_losses", "real_losses", "revenue", "non_revenue"),
)


def add_headline(page: Page, say: Locale, balances: Balances, row: Row, alerts: Figure) -> None:
    """Daily means, and a warning where they would look surer than they are."""
    page.figures([alerts, *_daily_means(say, balances, row)])
    real_m3, limit_m3 = row["real_losses_m3"], row["real_losses_limit95_m3"]
    warnings = (
        [say("balance.means_missing", days=say.count(row["missing_days"]))]
        if row["days"] and row["missing_days"]
        else []
    )
    if "use_implausible" in row["notes"]:
        warnings.append(say("note.use_implausible"))
    elif real_m3 < 0:
        warnings.append(say("note.negative_losses"))
    elif real_m3 > 0 and limit_m3 > _ROUGH * real_m3:
        source = say.code("source", row["largest_uncertainty"])
        warnings.append(say("balance.rough", share=say.count(100 * limit_m3 / real_m3), source=source))
    if warnings:
        page.note(" ".join(warnings))


def _daily_means(say: Locale, balances: Balances, row: Row) -> list[Figure]:
    real_m3, recoverable_m3, cost, supplied_m3 = (
        balances.per_day(row, column)
        for column in ("real_losses_m3", "recoverable_losses_m3", "real_losses_cost", "supplied_m3")
    )
    if not row["days"]:
        return [say.figure("term.real_losses", real_m3, "daily", say("overview.no_balance"))]
    worth = say("figure.needs_size") if recoverable_m3 != recoverable_m3 else ""
    if recoverable_m3 > 0 and real_m3 > 0 and cost == cost:
        parts = [each for each in (balances.districts.values() if row is balances.whole else [row]) if each["days"]]
        value = sum(
            each["real_losses_cost"] / each["real_losses_m3"] * each["recoverable_losses_m3"] / each["days"]
            for each in parts
            if each["real_losses_m3"] > 0
        )
        worth = say("figure.worth", cost=say.amount(value, "cost"))
    limit = say.amount(balances.limit_per_day(row, "real_losses"), "daily")
    unpaid = say.number(balances.per_day(row, "non_revenue_m3"), "daily", balances.limit_per_day(row, "non_revenue"))
    supplied = say("figure.of_supplied", volume=unpaid, supplied=say.amount(supplied_m3, "daily"))
    return [
        say.figure("term.real_losses", real_m3, "daily", say("figure.limit", limit=limit)),
        say.figure("figure.recoverable", recoverable_m3, "daily", worth),
        say.figure("term.non_revenue", row["non_revenue_pct"], "percent", supplied),
        say.figure("indicator.ili", row["ili"], "plain", ili_remark(say, row)),
    ]


def ili_remark(say: Locale, row: Row) -> str:
    if row["ili"] != row["ili"]:
        return say("figure.needs_size")
    if row["ili"] < 0:
        return say("note.negative_losses")
    return say("figure.band", band=row["ili_band"]) if row["ili_valid"] else say("figure.ili_invalid")


def missing_text(say: Locale, balances: Balances, row: Row) -> str:
    """Empty where the period is whole."""
    if not row["missing_days"]:
        return ""
    districts = len(balances.districts) if row is balances.whole else 1
    key = "balance.missing_whole" if districts > 1 else "balance.missing"
    return say(key, missing=say.count(row["missing_days"]), total=say.count(balances.days * districts))


def add_balance(page: Page, say: Locale, balances: Balances, row: Row) -> None:
    """`balances` must have its details."""
    if not row["days"]:
        page.note(say("balance.none"))
        return
    if missing := missing_text(say, balances, row):
        page.note(missing)
    blocks = []
    for term in _BLOCKS:
        column = "billed" if term == "revenue" else term
        volume_m3, limit_m3 = row[f"{column}_m3"], row[f"{column}_limit95_m3"]
        if term not in ("exported", "storage_change") or abs(volume_m3) > 1e-3:
            value = say.amount(volume_m3, "volume", limit_m3 if volume_m3 or limit_m3 else None)
            origin = row["origins"].get(term)
            telling = origin and (volume_m3 or origin == "assumed")
            blocks.append((term, say(f"term.{term}"), value, say.code("origin", origin) if telling else ""))
    page.add(part("iwa", blocks))
    sentences = [say("balance.limits", unit=say.unit("volume"), status=say.code("status", row["status"]))]
    if row["gap_m3"] == row["gap_m3"]:
        columns = {"top_down": "real_losses_top_down_m3", "night": "real_losses_night_flow_m3", "gap": "gap_m3"}
        sentences.append(say("balance.estimates", **{key: say.amount(row[c], "volume") for key, c in columns.items()}))
    if isinstance(row["largest_uncertainty"], str):
        sentences.append(say("balance.largest", source=say.code("source", row["largest_uncertainty"])))
    sentences += [say("note.no_meter_reads")] * ("no_meter_reads" in row["note_days"])
    sentences += [say("note.negative_losses")] * (row["real_losses_m3"] < 0)
    page.paragraph(" ".join(sentences))
    known = [
        (
            say(f"indicator.{column}"),
            say.count(row[column]) if column == "connections" else say.amount(row[column], quantity),
            ili_remark(say, row) if column == "ili" else "",
        )
        for column, quantity in INDICATORS.items()
        if row[column] == row[column]
    ]
    page.add(part("facts", known))
