"""The returns as tables, for a workbook or a page."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pipeline.report.locale import Locale
from pipeline.report.returns import italy, spain, uk, us
from pipeline.report.returns.system import Field, System

# Notes of a balance that put in doubt every figure of a return.
_DOUBTS = ("use_implausible", "negative_losses", "apparent_losses_blank")


class Regulator(NamedTuple):
    fields: Callable[[Locale, System], list[Field]]
    # Keys of its words.
    sheet: str
    title: str
    remark: str = "returns.remark"


REGULATORS = {
    "es": Regulator(spain.fields, "period.annex", "annex.title", "annex.remark"),
    "it": Regulator(italy.fields, "it.sheet", "it.title"),
    "uk": Regulator(uk.fields, "uk.sheet", "uk.title"),
    "us": Regulator(us.fields, "us.sheet", "us.title"),
}


class Return(NamedTuple):
    regulator: Regulator
    header: list[str]
    rows: list[list[object]]


def returns(locale: Locale, system: System, chosen: Sequence[str] | None) -> list[Return]:
    """With no choice, it is annex X with the rows and columns that programs have always found in it."""
    keys = ("annex.field", "common.value", "balance.limit", "common.unit", "annex.basis", "returns.checked")
    header = [locale.text(key) for key in keys]
    if chosen is None:
        rows = [_row(locale, system, field)[:-1] for field in spain.figures(locale, system)]
        return [Return(REGULATORS["es"], header[:-1], rows)]
    doubts: list[list[object]] = [
        [locale.text("returns.warning"), math.nan, math.nan, "", locale.text(f"note.{note}"), ""]
        for note in _DOUBTS
        if note in system.balance.notes.split()
    ]
    return [
        Return(regulator, header, doubts + [_row(locale, system, field) for field in regulator.fields(locale, system)])
        for regulator in (REGULATORS[code] for code in dict.fromkeys(chosen))
    ]


def _row(locale: Locale, system: System, field: Field) -> list[object]:
    checked = locale.text("common.yes" if field.is_checked else "returns.unchecked")
    if lacking := system.lacking(locale, field.needs):
        return [field.label, math.nan, math.nan, field.unit, lacking, checked]
    return [field.label, field.value, field.limit95, field.unit, field.basis, checked]
