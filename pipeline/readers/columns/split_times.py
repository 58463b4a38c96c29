"""Times spread over columns for year, month, day, hour, minute and AM/PM, joined into a date and a clock."""

from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.readers import words
from pipeline.readers.grid import Column, Grid

_PARTS = {
    "year": "year yyyy ano anno annee jahr",
    "month": "month mes mese mois monat",
    "day": "day dd dia giorno jour tag",
    "hour": "hour hh hr hora ora heure stunde time",
    "minute": "minute min minuto",
    "second": "second sec segundo secondo seconde sekunde",
    "half": "ampm meridiem",
}
_PART_OF = {word: part for part, names in _PARTS.items() for word in names.split()}
_SEARCHED_COLUMNS = 50  # a table's time is among its first columns, however wide it is


def join_split_times(grid: Grid) -> Grid:
    names, columns = list(grid.names or []), list(grid.columns)
    places = {
        _PART_OF.get(words.plain(name).replace(" ", "")): at
        for at, name in enumerate(names[: len(columns)][:_SEARCHED_COLUMNS])
    }

    def holds_digits(part: str) -> bool:
        """'Min' may as well be a minimum, and 'time' a whole date."""
        cells = [cell for cell in columns[places[part]].sample() if cell[0].isdigit()] if part in places else []
        return bool(cells) and all(cell.isdecimal() and len(cell) <= (4 if part == "year" else 2) for cell in cells)

    def holds_month_names() -> bool:
        cells = columns[places["month"]].sample() if "month" in places else []
        return any(words.plain(cell) in words.MONTHS for cell in cells)

    def join(parts: list[str], separator: str) -> None:
        first, *others = (places[part] for part in parts)
        joined = pc.binary_join_element_wise(*(columns[at].text() for at in (first, *others)), separator)
        columns[first] = Column(joined)
        names[first] = " + ".join(names[at] for at in (first, *others))
        for at in others:
            names[at], columns[at] = "", Column(pa.chunked_array([pa.nulls(len(joined), pa.string())]))

    if all(map(holds_digits, ("year", "month", "day"))):
        join(["year", "month", "day"], "-")
    elif holds_digits("year") and holds_month_names() and holds_digits("day"):
        join(["year", "month", "day"], " ")
    elif holds_digits("year") and (holds_digits("month") or holds_month_names()):
        join(["year", "month"], "-")
    if holds_digits("hour") and holds_digits("minute"):
        join(["hour", "minute", *(["second"] if holds_digits("second") else [])], ":")
    if "hour" in places and "half" in places:
        join(["hour", "half"], " ")
    return replace(grid, names=names, columns=columns)
