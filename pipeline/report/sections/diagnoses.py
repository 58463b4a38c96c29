"""Diagnoses on a page: the suspected fault, its size, its evidence and its cure.

The lake words them in English and metric units. Other reports word them from their kind, subject and size.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from pipeline.report.drawing.charts import Dashed, Line, chart
from pipeline.report.drawing.markup import part
from pipeline.report.drawing.page import Page
from pipeline.report.figures.recent import Row
from pipeline.report.locale import Locale
from schemas.tables.diagnoses import KINDS

# Judgement: more would push the ranking, or a DMA's charts, far down the page.
_MOST_ON_OVERVIEW = 1
_MOST_LISTED = 8
_MOST_ON_DISTRICT = 6
_SHARED_KINDS = ("misplaced_meter", "bulk_meter_bias", "clock_offset")  # one fault has a row in each DMA that shows it
_CURED_IN_SETTINGS = ("bulk_meter_bias", "clock_offset", "under_registration")

Card = dict[str, Any]  # what the template shows of a diagnosis


def _precedence(row: Row) -> tuple[object, ...]:
    """Standing before past, the likeliest before its rivals, and a meter's true DMA before the one that lists it."""
    return (
        *(not row["standing"], not row["likeliest"], KINDS.index(row["kind"])),
        *(-(row["size"] or 0), row["district"], row["subject"], row["first_day"]),
    )


def diagnosis_reasons(locale: Locale, diagnoses: Sequence[Row]) -> list[str]:
    """For the ranking: a line for each kind that stands."""
    subjects: dict[str, list[str]] = {}
    for row in sorted(diagnoses, key=_precedence):
        if row["standing"]:
            subjects.setdefault(row["kind"], []).append(row["subject"])
    return [
        part("reason", part("chip", locale.code("cause", kind), "suspect"), ", ".join(filter(None, names)))
        for kind, names in subjects.items()
    ]


def add_district_diagnoses(page: Page, locale: Locale, diagnoses: Sequence[Row], settings_link: str = "") -> None:
    if diagnoses:
        _add_heading(page, locale)
        shown = sorted(diagnoses, key=_precedence)[:_MOST_ON_DISTRICT]
        _add_cards(page, [_card(locale, row, settings_link) for row in shown])
        _add_count_left(page, locale, len(diagnoses) - _MOST_ON_DISTRICT)


def is_cured_in_settings(row: Row) -> bool:
    return row["kind"] in _CURED_IN_SETTINGS


def distinct_faults(diagnoses: Sequence[Row]) -> list[Row]:
    """One row for each fault, in the order of precedence."""
    faults: dict[tuple[object, ...], Row] = {}
    for row in sorted(diagnoses, key=_precedence):
        where = None if row["kind"] in _SHARED_KINDS else row["district"]
        faults.setdefault((row["kind"], row["subject"], where, row["standing"] or row["last_day"]), row)
    return list(faults.values())


def add_site_diagnoses(page: Page, locale: Locale, diagnoses: Sequence[Row], settings_link: str = "") -> None:
    """The first in full, and a line for each of the next, which links to its DMA's page.

    `settings_link` follows each fault whose cure is an edit of the settings.
    """
    if not (faults := distinct_faults(diagnoses)):
        return

    def in_full(row: Row) -> Card:
        return _card(locale, row, settings_link) | {"address": page.district_address(row["district"])}

    def in_brief(row: Row) -> Card:
        summary = diagnosis_summary(locale, row) | {"address": page.district_address(row["district"])}
        if settings_link and is_cured_in_settings(row):
            summary["finding"] = Markup(" ").join([summary["finding"], settings_link])
        return summary

    shown = faults[: _MOST_ON_OVERVIEW + _MOST_LISTED]
    _add_heading(page, locale)
    _add_cards(page, [*map(in_full, shown[:_MOST_ON_OVERVIEW])], [*map(in_brief, shown[_MOST_ON_OVERVIEW:])])
    _add_count_left(page, locale, len(faults) - len(shown))


def _add_cards(page: Page, full: Sequence[Card], brief: Sequence[Card] = ()) -> None:
    page.add(part("diagnoses", full, brief), [card["plot"] for card in full])


def _add_heading(page: Page, locale: Locale) -> None:
    page.heading(locale.text("diagnosis.heading"))
    page.paragraph(locale.text("diagnosis.remark"))


def _add_count_left(page: Page, locale: Locale, count: int) -> None:
    if count > 0:
        page.paragraph(locale.text("common.more", count=locale.count(count), table="diagnoses"))


def diagnosis_summary(locale: Locale, row: Row) -> Card:
    first, is_standing = row["first_day"], row["standing"]
    sign = "minus" if (row["size"] or 0) < 0 else "plus"
    return {
        "chip": part("chip", locale.code("cause", row["kind"]), "suspect" if is_standing else "past"),
        "district": row["district"],
        "address": "",
        "days": locale.text("alert.since", day=locale.day(first))
        if is_standing
        else locale.span(first, row["last_day"]),
        "finding": locale.text(
            f"finding.{row['kind']}_{sign}", subject=row["subject"] or row["district"], size=_size(locale, row)
        ),
    }


def _card(locale: Locale, row: Row, settings_link: str) -> Card:
    cure, _, lines = (row["cure"] or "").partition("\n\n")
    evidence = (
        [row["evidence"]] if locale.is_as_in_lake else [locale.code("evidence", row["kind"]), _rivals(locale, row)]
    )
    if locale.language != "en":
        cure = locale.code("cure", row["kind"])
    texts = [*evidence, cure, settings_link if is_cured_in_settings(row) else ""]
    return diagnosis_summary(locale, row) | {
        "texts": list(filter(None, texts)),
        "lines": lines,
        "plot": _plot(locale, row),
    }


def _size(locale: Locale, row: Row) -> str:
    size, limit = abs(row["size"]) if row["size"] is not None else None, row["size_limit95"] or None
    if row["size_unit"] == "h":
        return f"{locale.count(size or 0)}\xa0h"
    return locale.amount(size, "percent" if row["size_unit"] == "%" else "flow", limit)


def _rivals(locale: Locale, row: Row) -> str:
    """The lake lists them by kind and subject, as in "bulk_meter_bias FT1, under_registration"."""
    if not row["rivals"]:
        return ""
    causes = re.sub(rf"(?:^|(?<=, ))({'|'.join(KINDS)})\b", lambda kind: locale.code("cause", kind[0]), row["rivals"])
    return locale.text("diagnosis.rivals", causes=causes)


def _plot(locale: Locale, row: Row) -> Markup:
    seen, expected = (
        locale.convert(np.array(row[f"{name}_m3_per_h"] or [], float), "flow") for name in ("seen", "expected")
    )
    series = [
        Line(locale.text("diagnosis.seen"), np.arange(len(seen)), seen, "blue"),
        Dashed(locale.text("diagnosis.expected"), np.arange(len(expected)), expected, "purple"),
    ]
    return chart(locale.text("diagnosis.plot"), series, locale.language, unit=locale.unit("flow"))
