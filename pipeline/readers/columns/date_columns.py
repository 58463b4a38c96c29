"""A table with a row for each meter and a column for each date or month, turned into a row for each reading."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.readers import size_caps, words
from pipeline.readers.columns.fields import Field, value_rank
from pipeline.readers.columns.header import is_total, malformed_rows
from pipeline.readers.columns.layout import fields_of
from pipeline.readers.grid import BROKEN_QUOTES, Column, Grid
from pipeline.readers.notation.months import month_of
from pipeline.readers.notation.numbers import is_missing, is_number
from pipeline.readers.notation.timestamps import is_date
from schemas.errors import InputError
from twin.arrays import Floats, Ints

_FEWEST_DATES = 2
_HEADER_ROWS = 30  # Judgement: titles take fewer rows than this
_ROWS_BELOW = 5  # under the header, which must hold numbers and no dates
_LEADING_CELLS = 60  # of a row, which show whether it is such a header
_LONGEST_NAME = 60
_DAY = re.compile(r"(?<!\d)(\d{4}-\d\d-\d\d|\d\d?([-/.])\d\d?\2\d{4}|20\d\d[01]\d[0-3]\d)(?!\d)")
# What may be a month within a longer name, as in use_202501 or Jan 2025 (m3).
_MONTH = re.compile(r"(?<!\d)(20\d\d[-/.M]?\d\d|\d\d?[-/.]20\d\d)(?!\d)|[^\W\d_]{3,10}\.?[-/_ ']?(20)?\d\d(?!\d)")
_NO_YEAR = "????"
_YEAR = words.word_set("year ano anno annee jahr")


def unpivot_dates(grid: Grid) -> Grid:
    """What `under_date_header` gives, as a table with a column of dates."""
    fields = fields_of(grid)
    dated = {item.index: parts for item in fields if (parts := _date_in(item.name))}
    by_quantity: dict[str, list[Field]] = {}  # as with 'Reading Jan 2025' beside 'Use Jan 2025'
    for item in fields:
        if item.index in dated:
            by_quantity.setdefault(dated[item.index][1], []).append(item)
    dates, *others = ([dated[item.index][0] for item in group] for group in by_quantity.values())
    if any(other != dates for other in others):
        raise InputError(
            f"{grid.label}: its columns of dates are named in different ways. Name each by its date alone."
        )
    size_caps.check_shape(grid.label, len(grid.lines) * len(dates), len(fields) - len(dated) + 2)
    kept = [item for item in fields if item.index not in dated and _describes_meter(item)]
    rows = _meter_rows(grid, [item for item in fields if item.index < min(dated)])
    row, place = np.repeat(rows, len(dates)), np.tile(np.arange(len(dates)), len(rows))
    columns = [item.column.take(row) for item in kept]
    columns.append(Column(pa.chunked_array([_dates_of_rows(grid, fields, dates, row, place)])))
    columns += [_end_to_end(group).take(place * len(grid.lines) + row) for group in by_quantity.values()]
    names = [*(item.name for item in kept), "date", *(_value_name(quantity) for quantity in by_quantity)]
    counts = np.where(malformed_rows(grid), BROKEN_QUOTES, len(names))[row]
    form = f"{grid.format}, a column for each of {len(dates)} dates"
    return replace(grid, format=form, columns=columns, names=names, lines=grid.lines[row], field_counts=counts)


def under_date_header(grid: Grid) -> tuple[Grid, int | None] | None:
    """The rows under a header of dates, with their names, and its line. None for a table of any other layout."""
    if not grid.columns:
        return None
    left = replace(grid, columns=grid.columns[:_LEADING_CELLS])
    head = left.rows(np.arange(min(len(grid.lines), _HEADER_ROWS + _ROWS_BELOW)))
    if grid.names is not None:
        return (grid, None) if _is_header(grid.names[:_LEADING_CELLS], head[:_ROWS_BELOW]) else None
    for at, row in enumerate(head[:_HEADER_ROWS]):
        if _is_header(row, head[at + 1 : at + 1 + _ROWS_BELOW]):
            titles = [*grid.titles, *(" ".join(filter(None, above)) for above in head[:at] if any(above))]
            names = grid.rows(np.array([at]))[0]
            return replace(grid.below(at + 1), names=names, titles=titles), int(grid.lines[at])
        if any(map(is_date, row)) and any(map(is_number, row)):  # the rows of another layout have begun
            break
    return None


def _is_header(row: list[str], below: list[list[str]]) -> bool:
    dated = [index for index, name in enumerate(row) if _date_in(name)]
    if len(dated) < _FEWEST_DATES or dated[0] == 0 or any(map(is_number, row[: dated[0]])):
        return False
    cells = [other[index] for other in below for index in dated if index < len(other) and not is_missing(other[index])]
    has_own_times = any(is_date(other[0]) for other in below)  # then 202501 is a meter's number
    numbers = sum(is_number(cell) and not is_date(cell) for cell in cells)
    return not has_own_times and 2 * numbers > len(cells)


def _date_in(name: str) -> tuple[str, str] | None:
    """The date or month in a column's name, and the rest of the name."""
    if len(name) > _LONGEST_NAME:
        return None
    if day := _DAY.search(name):
        return (name, "") if is_date(name) else (day[0], name.replace(day[0], "").strip(" _-"))
    if month := month_of(name):
        return f"{month[0]}-{month[1]:02}", ""
    if is_date(name):
        return name, ""
    for start in range(len(name)):
        starts_word = start == 0 or not name[start - 1].isalnum()
        found = _MONTH.match(name, start) if starts_word else None
        if found and (month := month_of(found[0].replace("_", " "), numeric=True)):
            return f"{month[0]}-{month[1]:02}", name.replace(found[0], "").strip(" _-")
    bare = words.without_brackets(name)
    if number := words.MONTHS.get(words.plain(bare)):
        return f"{_NO_YEAR}-{number:02}", name.removeprefix(bare).strip()
    return None


def _value_name(quantity: str) -> str:
    return quantity if value_rank(quantity, None) else f"value {quantity}".strip()


def _describes_meter(item: Field) -> bool:
    """A total, a year's consumption or a date of installation would rival the readings' own columns."""
    is_figure = item.is_numeric and (item.named(words.TOTALS) or value_rank(item.name, None) > 0)
    return not is_figure and not item.holds_dates


def _meter_rows(grid: Grid, leading: list[Field]) -> Ints:
    """Without the rows of totals, and the header where it is repeated."""
    is_other = np.zeros(len(grid.lines), bool)
    undecided = np.ones(len(grid.lines), bool)  # a row is judged by its first cell that is not empty
    for item in leading:
        texts, codes = item.column.distinct
        cells = texts.to_pylist()
        flags = [bool(cell) and (cell == item.name or (not cell.isdecimal() and is_total([cell]))) for cell in cells]
        is_other |= undecided & np.array(flags, bool)[codes]
        undecided &= np.array([not cell for cell in cells], bool)[codes]
    return np.flatnonzero(~is_other)


def _dates_of_rows(grid: Grid, fields: list[Field], dates: list[str], row: Ints, place: Ints) -> pa.Array:
    """Months with no year take it from a column of years, or from the one year in the titles or the file's name."""
    if not any(date.startswith(_NO_YEAR) for date in dates):
        return pa.array(dates).take(place)
    column = next((item for item in fields if item.mostly(re.compile(r"20\d\d").fullmatch) and item.named(_YEAR)), None)
    years = set(re.findall(r"(?<!\d)20\d\d(?!\d)", " ".join(grid.titles)))
    is_one_year = dates == sorted(dates) and all(date.startswith(_NO_YEAR) for date in dates)
    if not is_one_year or (column is None and len(years) != 1):
        raise InputError(f"{grid.label}: its columns are months of no stated year. Name them like 2025-03.")
    year = column.column.text().take(row).combine_chunks() if column else years.pop()
    return pc.binary_join_element_wise(year, pa.array([date[len(_NO_YEAR) :] for date in dates]).take(place), "")


def _end_to_end(fields: list[Field]) -> Column:
    cells = pa.chunked_array([chunk for item in fields for chunk in item.column.text().chunks], pa.string())
    numbers = [_stored(item.column) for item in fields]
    return Column(cells, None if all(np.isnan(part).all() for part in numbers) else np.concatenate(numbers))


def _stored(column: Column) -> Floats:
    if pa.types.is_floating(column.cells.type):
        return np.asarray(column.cells.to_numpy(), float)
    return np.full(len(column.cells), np.nan) if column.stored is None else column.stored
