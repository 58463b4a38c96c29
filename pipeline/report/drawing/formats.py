"""Numbers and dates as a reader of each language expects them."""

import math
from datetime import date
from typing import Literal

Language = Literal["en", "es"]

UNKNOWN = "–"
MONTHS = {
    "en": ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"),
    "es": ("ene", "feb", "mar", "abr", "may", "jun", "jul", "ago", "sep", "oct", "nov", "dic"),
}
_MARKS = {"en": str.maketrans({"-": "−"}), "es": str.maketrans({"-": "−", ",": "\u202f", ".": ","})}


def number(value: float | None, language: Language, decimals: int | None = None) -> str:
    """With no `decimals`, three significant digits or the whole number. An unknown value is a dash, never zero."""
    if value is None or not math.isfinite(value):
        return UNKNOWN
    if decimals is None:
        decimals = min(max(2 - math.floor(math.log10(abs(value))), 0), 3) if abs(value) >= 0.0005 else 0
    return f"{value:z,.{decimals}f}".translate(_MARKS[language])


def inert(cell: object) -> object:
    """For a CSV file: text that a spreadsheet would run as a formula gets an apostrophe before it."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def day_text(day: date, language: Language) -> str:
    return f"{day.day} {month_text(day, language)}"


def month_text(day: date, language: Language) -> str:
    return f"{MONTHS[language][day.month - 1]} {day.year}"
