"""Tables that are not readings, such as the register or an audit, with the same tolerance of how they were saved."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.readers import words
from pipeline.readers.columns.header import malformed_rows, row_text, split_header
from pipeline.readers.formats.detect import read_grids
from pipeline.readers.grid import Column, Grid, clean_ids, mask
from pipeline.readers.notation.date_order import Dates, choose_order
from pipeline.readers.notation.numbers import is_missing, read_numbers
from pipeline.readers.notation.timestamps import NO_TIME, parse_stamps
from schemas.errors import InputError, suggestion
from twin.arrays import Flags, Ints

_MOST_MISFITS = 100  # Judgement: with more rows that do not fit the header, the table itself is wrong
_FOOTER_ROWS = 10  # Judgement: totals and notes stand within this many rows of the end
_DATE_SHARE = 0.5  # a column with more of its sample in dates of undecided order helps to decide it
_TOTAL = re.compile(r"(grand )?(totals?|totale|totales|totais|sum|suma|soma|somma|somme|summe|gesamt)( general)?")
_NOTE = re.compile(r"(?i):|\S+ \S+ \S+|\d+ (rows|records|filas|registros|linhas|righe|lignes|zeilen)")
# Billing systems write "no date" as one in the year 9999 or 0.
_OPEN_DATE = re.compile(r"(9999|0000)[-/.]|\d\d?[-/. ]\w+[-/. ](9999|0000)\b|(99991231|00000000)$")
_DECIMAL_CURE = "Write it without a thousands mark or with a fourth decimal, or save the table as xlsx."
_DATE_CURE = "Write dates as 2025-03-30."


@dataclass(frozen=True)
class Parsed:
    values: pd.Series  # missing where the cell is empty, absent or a problem
    problems: dict[int, str]  # by row of the frame: a sentence that names the file, the line and the cure

    def strict(self) -> pd.Series:
        """The values. Raises InputError for the first problem."""
        if self.problems:
            raise InputError(next(iter(self.problems.values())))
        return self.values


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame  # trimmed text or NA for each column that was found, by canonical name, and `line`
    headers: dict[str, str]  # what the file calls them
    ignored: list[str]  # its other columns
    _grid: Grid  # the columns of `headers`, in that order

    @property
    def label(self) -> str:
        return self._grid.label

    def place(self, row: int) -> str:
        return f"{self.label}, line {self._grid.lines[row]}"

    def ids(self, name: str) -> pd.Series:
        """Text without what a spreadsheet adds, such as the .0 of 2296.0."""
        text = self._column(name).text()
        return _series(clean_ids(text))

    def numbers(self, name: str) -> Parsed:
        if name not in self.headers:
            return Parsed(pd.Series(np.nan, self.frame.index), {})
        (column,), _ = read_numbers(self._grid, [list(self.headers).index(name)], None, _DECIMAL_CURE)
        return self._parsed(name, pd.Series(column.values), column.bad, "a number. Write digits only, with no unit.")

    def dates(self, name: str) -> Parsed:
        """Calendar days, as datetime64."""
        text, codes = self._column(name).distinct
        # A day is wanted, so an offset must not move it.
        stamps = parse_stamps(pc.replace_substring_regex(text, r"(:\d\d(?:\.\d+)?) ?(Z|[-+]\d\d(:?\d\d)?)$", r"\1"))
        order = choose_order([self._dates(other) for other in self._date_columns(name)], None, _DATE_CURE)
        days = stamps.days(order or "ymd")
        empty = np.array([_is_no_date(cell) for cell in text.to_pylist()], bool)
        values = pd.Series(days[codes].astype("datetime64[D]").astype("datetime64[s]"))
        return self._parsed(name, values, ((days == NO_TIME) & ~empty)[codes], f"a date. {_DATE_CURE}")

    def booleans(self, name: str) -> Parsed:
        text, codes = self._column(name).distinct
        flags = [words.plain(cell) for cell in clean_ids(text).to_pylist()]
        values = pd.array([flag in words.YES if flag in words.YES | words.NO else None for flag in flags], "boolean")
        bad = values.isna() & ~np.array([is_missing(flag) for flag in flags], bool)
        return self._parsed(name, pd.Series(values[codes]), bad[codes], "yes or no. Write true or false.")

    def _column(self, name: str) -> Column:
        if name not in self.headers:
            return Column(pa.chunked_array([pa.nulls(len(self.frame), pa.string())]))
        return self._grid.columns[list(self.headers).index(name)]

    def _dates(self, name: str) -> Dates:
        text, codes = self._column(name).distinct
        return Dates(self._grid, parse_stamps(text), codes, self.headers.get(name, name), frequent=False)

    def _date_columns(self, name: str) -> list[str]:
        """All dates of a table share one order."""
        return [name, *(other for other in self.headers if other != name and _holds_dates(self._column(other)))]

    def _parsed(self, name: str, values: pd.Series, bad: Flags, wanted: str) -> Parsed:
        rows = np.flatnonzero(bad)
        cells = self._column(name).at(rows).to_pylist()
        problems = {
            row: f"{self.place(row)}: '{cell[:60]}' in '{self.headers[name]}' is not {wanted}"
            for row, cell in zip(rows.tolist(), cells, strict=True)
        }
        return Parsed(values, problems)


def _is_no_date(cell: str) -> bool:
    return is_missing(cell) or bool(_OPEN_DATE.match(cell))


def _holds_dates(column: Column) -> bool:
    sample = [cell for cell in column.sample() if not _is_no_date(cell)]
    return bool(sample) and parse_stamps(pa.array(sample, pa.string())).undecided.mean() > _DATE_SHARE


def _series(text: pa.Array | pa.ChunkedArray) -> pd.Series:
    return pd.Series(pd.array(pc.if_else(pc.equal(text, ""), None, text), "string"))


def _key(name: str) -> str:
    return words.plain(name).replace(" ", "")


def read_table(
    path: Path, columns: Mapping[str, Sequence[str]], required: Collection[str], misfits: list[str] | None = None
) -> Table:
    """`columns` gives each canonical name its synonyms, the likeliest first. Case and punctuation do not count.

    Raises InputError for an unreadable file, a missing required column or a row that does not fit the header.
    With `misfits`, a few such rows are left out, and their messages added to it.
    """
    known = {_key(synonym) for name, synonyms in columns.items() for synonym in (name, *synonyms)}

    def score(row: list[str]) -> int:
        return 2 * sum(_key(cell) in known or _key(words.without_brackets(cell)) in known for cell in row if cell)

    expected = [synonym for synonyms in columns.values() for synonym in synonyms]
    grids = [split_header(grid, score)[0] for grid in read_grids(path, expected=expected) if len(grid.columns)]
    if not grids:
        raise InputError(f"{path} is empty. It needs a header with {', '.join(required or columns)}.")
    found = [_places(grid, columns) for grid in grids]
    merits = [(set(required) <= set(places), len(places)) for places in found]
    best = merits.index(max(merits))
    grid, places, names = grids[best], found[best], grids[best].names or []
    for name in required:
        if name not in places:
            headers = ", ".join(f"'{header[:40]}'" for header in names[:12] if header)
            near = suggestion(name, names)
            raise InputError(
                f"{grid.label}: there is no column '{name}' among {headers}. "
                + (f"{near} Rename it." if near.startswith("Did") else "Add it, or rename the column that holds it.")
            )
    if merits.count(max(merits)) > 1:
        rivals = " and ".join(other.label for other, merit in zip(grids, merits, strict=True) if merit == max(merits))
        raise InputError(f"{rivals} all look like the table. Join them, or keep only one.")
    rows = _data_rows(grid, places)
    fits = ~malformed_rows(grid)[rows]
    rows, unfit = rows[fits], rows[~fits].tolist()
    if unfit:
        if misfits is None or len(unfit) > _MOST_MISFITS or not len(rows):
            raise InputError(_misfit(grid, unfit[0]))
        misfits += [_misfit(grid, row) for row in unfit]
    return _table(grid, places, rows)


def _table(grid: Grid, places: dict[str, int], rows: Ints) -> Table:
    names = grid.names or []
    kept = [
        Column(column.at(rows), None if column.stored is None else column.stored[rows])
        if pa.types.is_string(column.cells.type)
        else Column(column.cells.take(rows))
        for column in (grid.columns[index] for index in places.values())
    ]
    headers_by_name = {name: names[index] for name, index in places.items()}
    frame = pd.DataFrame({name: _series(column.text()) for name, column in zip(places, kept, strict=True)})
    frame["line"] = grid.lines[rows].astype(np.int64)
    body = Grid(grid.label, grid.format, kept, grid.lines[rows], list(headers_by_name.values()), grid.separator)
    ignored = [name for index, name in enumerate(names) if name and index not in places.values()]
    return Table(frame, headers_by_name, ignored, body)


def _places(grid: Grid, columns: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """The index of each column that the table has. Names match as they stand, and then without a unit in brackets."""
    names = (grid.names or [])[: len(grid.columns)]
    places: dict[str, int] = {}
    for keys in ([_key(name) for name in names], [_key(words.without_brackets(name)) for name in names]):
        for name, synonyms in columns.items():
            for synonym in () if name in places else (name, *synonyms):
                found = [i for i, key in enumerate(keys) if key == _key(synonym) and i not in places.values()]
                if len(found) > 1:
                    raise InputError(
                        f"{grid.label}: several columns are named '{names[found[0]]}'. Rename all but one."
                    )
                if found:
                    places[name] = found[0]
                    break
    return places


def _data_rows(grid: Grid, places: dict[str, int]) -> Ints:
    """Without empty rows, comments, units, repeated headers and footers."""
    texts = {index: grid.columns[index].text() for index in places.values()}
    filled = np.zeros(len(grid.lines), int)
    for column in grid.columns:
        filled += mask(pc.not_equal(column.text(), ""))
    keep = filled > 0
    if texts:
        keep &= ~np.all([mask(pc.equal(text, (grid.names or [])[index])) for index, text in texts.items()], axis=0)
    keep &= ~mask(pc.match_substring_regex(grid.columns[0].text(), r"^(# |#$|```)"))
    last = np.flatnonzero(keep)[-_FOOTER_ROWS:]
    for row, cells in reversed(list(zip(last, grid.rows(last), strict=True))):
        opening = next(filter(None, cells))
        set_apart = row > 0 and not filled[row - 1]
        is_lone_text = filled[row] == 1 and len(texts) > 1 and " " in opening and opening[0] not in '{"'
        is_note = is_lone_text and (set_apart or _NOTE.search(opening))
        if not is_note and not _TOTAL.fullmatch(words.plain(opening)):
            break
        keep[row] = False
    first = np.flatnonzero(keep)[:1]
    if len(first) and all(words.is_unit(cell) for cell in grid.rows(first)[0] if cell):
        keep[first] = False
    return np.flatnonzero(keep)


def _misfit(grid: Grid, row: int) -> str:
    return (
        f"{grid.label}, line {grid.lines[row]}: '{row_text(grid, grid.rows(np.array([row]))[0])}' has a stray "
        "quote or more cells than the header. Put quotes round a cell that holds the separator."
    )
