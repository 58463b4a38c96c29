"""Dates that are only a month, as in a table of monthly consumption."""

import re
from unicodedata import normalize

from pipeline.readers import words

_YEAR = r"(?P<year>(?:19|20)\d\d)"
_NUMBER = r"(?P<number>0?[1-9]|1[0-2])"
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"{_YEAR}(?:[-/ ]|-?M){_NUMBER}",
        rf"{_NUMBER}[-/ ]{_YEAR}",
        rf"{_NAME}(?: de |[-/, ]*){_YEAR}",
        rf"{_YEAR}[-/ ]*{_NAME}",
        rf"{_NAME}(?:[-/ ]| ?['’])(?P<year>\d\d)",
    )
]
# These are numbers as well, so they count only in a column that is known to hold the times.
_NUMERIC_FORMS = [
    re.compile(rf"{_YEAR}\.?(?P<number>0[1-9]|1[0-2])"),
    re.compile(rf"{_NUMBER}\.{_YEAR}"),
]
_LONGEST_MONTH = 24  # characters


def month_of(cell: str, *, numeric: bool = False) -> tuple[int, int] | None:
    """The year and month of 2025-03, 03/2025, Mar-25 or marzo de 2025, and with `numeric` of 202503 or 03.2025."""
    if len(cell) > _LONGEST_MONTH:
        return None
    if not numeric and not cell.lstrip("-").strip("0123456789.,"):  # spares every number in a table the search
        return None
    cell = normalize("NFKC", cell)
    for form in _FORMS + _NUMERIC_FORMS if numeric else _FORMS:
        if found := form.fullmatch(cell):
            parts = found.groupdict()
            month = int(parts["number"]) if "number" in parts else words.MONTHS.get(words.plain(parts["name"]))
            if month:
                return int(parts["year"]) + (2000 if len(parts["year"]) == 2 else 0), month
    return None
