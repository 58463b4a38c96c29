"""The ranking, with what a browser needs to sort and search it, and as a file for a spreadsheet."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from math import isnan

from markupsafe import Markup
from starlette.responses import Response

from pipeline.report.daily.ranking import Ranked, ranking_table
from pipeline.report.locale import Locale, Quantity
from pipeline.web.pages.downloads import attachment, csv_bytes
from pipeline.web.pages.web_page import part
from pipeline.web.views.morning.week import read_week
from pipeline.web.visits.visit import NotFoundError, Visit, address

# The table's columns, as the address names them, each with the direction in which it is first sorted.
SORTS = {"name": "asc", "rank": "asc", "recoverable": "desc", "real": "desc", "night": "desc", "change": "desc"}
_DECIMALS = 3  # a litre


def district_address(name: str) -> str:
    return address("/district", name=name)


def asked_order(visit: Visit) -> tuple[str, str]:
    """The column and the direction."""
    column = visit.choice("sort", list(dict.fromkeys(["rank", *SORTS])))
    return column, visit.choice("order", list(dict.fromkeys([SORTS[column], "asc", "desc"])))


def ranked_list(locale: Locale, ranking: Sequence[Ranked]) -> Markup:
    rows = [
        {"keys": keys, "terms": _search_terms(locale, one)}
        for one, keys in zip(ranking, _sort_keys(ranking), strict=True)
    ]
    table = ranking_table(locale, ranking, district_address, has_filter=False)
    return part("morning.ranked_list", locale, table, {"columns": list(SORTS.items()), "rows": rows})


def download(visit: Visit) -> Response:
    """The rows that the search leaves, in the order of the page."""
    locale, week = visit.locale, read_week(visit)
    if week.recent is None or not week.ranking:
        raise NotFoundError(locale.text("morning.no_balance"))
    (column, direction), query = asked_order(visit), _folded(visit.text("q"))
    keys = [one[column] for one in _sort_keys(week.ranking)]
    sign = 1 if direction == "asc" else -1
    order = sorted(range(len(keys)), key=lambda n: (keys[n] is None, sign * (keys[n] or 0)))
    span = {locale.text("data.start"): week.recent.week.first, locale.text("data.end"): week.recent.last}
    rows = [_csv_row(locale, rank, one) | span for rank, one in enumerate(week.ranking, 1)]
    found = [rows[n] for n in order if any(query in term for term in _search_terms(locale, week.ranking[n]))]
    columns = [(title, [row[title] for row in found]) for title in rows[0]]
    return attachment(f"ranking-{week.recent.last}.csv", csv_bytes(columns, locale, visit.lake.timezone))


def _sort_keys(ranking: Sequence[Ranked]) -> list[dict[str, float | None]]:
    """For each row, a number by column. None is unknown, and comes last in either direction."""
    alphabetical = {name: n for n, name in enumerate(sorted((one.name for one in ranking), key=name_order))}
    return [
        {
            "name": alphabetical[one.name],
            "rank": rank,
            "recoverable": _known(one.recoverable_m3_per_day),
            "real": _known(one.real_m3_per_day),
            "night": _known(one.night_m3_per_h),
            "change": _known(one.change_pct),
        }
        for rank, one in enumerate(ranking)
    ]


def name_order(name: str) -> list[str | int]:
    """So that "DMA 9" comes before "DMA 10"."""
    return [int(piece) if n % 2 else piece for n, piece in enumerate(re.split(r"(\d+)", _folded(name)))]


def _search_terms(locale: Locale, one: Ranked) -> list[str]:
    return [_folded(term) for term in (one.name, *_alert_kinds(locale, one))]


def _alert_kinds(locale: Locale, one: Ranked) -> Counter[str]:
    return Counter(locale.code("kind", alert["kind"]) for alert in one.open_alerts)


def _folded(text: str) -> str:
    """Without capitals and accents, as morning.js folds what is typed."""
    return "".join(c for c in unicodedata.normalize("NFD", text.lower()) if not unicodedata.category(c).startswith("M"))


def _known(value: float) -> float | None:
    return None if isnan(value) else round(float(value), _DECIMALS)


def _csv_row(locale: Locale, rank: int, one: Ranked) -> dict[str, object]:
    low_m3, high_m3 = one.real_bounds_m3_per_day
    numbers: list[tuple[str, Quantity, float]] = [
        ("figure.recoverable", "daily", one.recoverable_m3_per_day),
        ("term.real_losses", "daily", one.real_m3_per_day),
        ("morning.low", "daily", low_m3),
        ("morning.high", "daily", high_m3),
        ("indicator.real_losses_l_per_connection_day", "per_connection", one.real_l_per_connection_day),
        ("figure.night_flow", "flow", one.night_m3_per_h),
        ("morning.change", "percent", one.change_pct),
    ]
    remarks = [one.caveat, locale.text("overview.zone") * one.is_zone, locale.text("morning.ended") * one.has_ended]
    return {
        locale.text("morning.rank"): rank,
        locale.text("common.district"): one.name,
        locale.text("figure.open_alerts"): len(one.open_alerts),
        locale.text("morning.kinds"): ", ".join(_alert_kinds(locale, one)),
        **{locale.column(key, unit): _known(locale.convert(value, unit)) for key, unit, value in numbers},
        locale.text("morning.remarks"): " · ".join(filter(None, remarks)),
    }
