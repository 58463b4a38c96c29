"""Whether 03/04/2025 is in March or April, from all that a file shows."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.readers.grid import Grid, NarrowInts, mask
from pipeline.readers.notation.timestamps import NO_TIME, ORDERS, Stamps
from schemas.errors import InputError
from twin.arrays import Ints

ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_STATED = {
    "dmy": r"\b(dd?|jj|tt|gg)\W?mm?\W?(yy|aa|jj)",
    "mdy": r"\bmm?\W?dd?\W?(yy|aa)",
    "ymd": r"\b(yy|aa|jj)+\W?mm\W?(dd|jj|tt|gg)\b",
}
_NAMED_DATE = re.compile(r"(?<!\d)(20\d\d)([-_./]?)(0[1-9]|1[0-2])(?:\2([0-3]\d)|(?!\d))")
_NEARLY_ALL_SHARE = 0.9  # Judgement: an order that reads this share of what the best one reads is still a candidate
_RUN_STEP_DAYS = 7  # Judgement: days follow each other across a missing week; the wrong order makes steps of a month
_RUN_SHARE = 0.5  # Judgement: of the steps, which must be that short
_LAST_MONTH = 12  # a greater number can only be a day
_SWAPPED_SPAN_RATIO = 2  # Judgement: swapping back must shorten the file's span by more than this factor
_TYPO_SHARE = 0.01  # Judgement: fewer dates than this in another order are rejected one by one
_RECENT_DAYS = 5 * 365  # Judgement: readings are seldom older
_AHEAD_DAYS = 366  # Judgement: and no clock is further ahead
_NAME_SLACK_DAYS = 3  # an export is named after its first day, its last, or the day it was made


class AmbiguousDatesError(InputError):
    """The dates fit more than one order."""


@dataclass(frozen=True)
class Dates:
    """A table's column of dates."""

    grid: Grid
    stamps: Stamps
    codes: NarrowInts  # each row's entry in `stamps`
    header: str
    frequent: bool  # whether it is known to be read more often than monthly
    weights: Ints | None = None  # how many rows of the table each row here stands for, if not one

    @property
    def rows_by_entry(self) -> Ints:
        return np.bincount(self.codes, self.weights, len(self.stamps.undecided)).astype(np.int64)

    def place(self, entry: int) -> str:
        line = self.grid.lines[int((self.codes == entry).argmax())]
        return f"{self.grid.label}, line {line}: '{self.stamps.text[entry].as_py()}'"


def condensed(pieces: Sequence[Dates]) -> Dates:
    """The pieces of a column, with a row for each date at its first line. That is all that `choose_order` needs."""
    import pandas as pd

    def joined(name: str) -> Any:
        return np.concatenate([getattr(piece.stamps, name) for piece in pieces], axis=-1)

    fields, undecided, clock_us, one_digit = map(joined, ("fields", "undecided", "clock_us", "one_digit"))
    first_lines = [np.zeros(len(piece.stamps.undecided), np.int64) for piece in pieces]
    for piece, lines in zip(pieces, first_lines, strict=True):
        lines[piece.codes[::-1]] = piece.grid.lines[::-1]  # of several assignments the last one stands
    keys = {f"key {n}": key for n, key in enumerate([*fields, *one_digit, undecided, clock_us == NO_TIME])}
    counts = {"rows": np.concatenate([piece.rows_by_entry for piece in pieces]), "line": np.concatenate(first_lines)}
    entries = pd.DataFrame({**keys, **counts})
    dates = entries[entries["rows"] > 0].sort_values("line").reset_index().groupby(list(keys), sort=False)
    kept = dates["index"].first().to_numpy()
    text = pa.concat_arrays([piece.stamps.text for piece in pieces]).take(kept)
    stamps = Stamps(text, fields[:, kept], undecided[kept], clock_us[kept], joined("zoned")[kept], one_digit[:, kept])
    grid = replace(pieces[0].grid, columns=[], lines=counts["line"][kept], field_counts=None)
    frequent = any(piece.frequent for piece in pieces)
    return Dates(grid, stamps, np.arange(len(kept)), pieces[0].header, frequent, dates["rows"].sum().to_numpy())


def choose_order(columns: Sequence[Dates], given: str | None, cure: str) -> str | None:
    """The order that the columns share, or None if no date depends on it.

    Of the orders that read the dates, each kind of evidence in turn keeps those that it supports, until all that are
    left give the same days. If they never do, raises AmbiguousDatesError, which ends with `cure`. There `{orders}`
    stands for the orders that are left.
    """
    columns = [column for column in columns if column.stamps.undecided.any()]
    if not columns:
        return None
    days = {order: np.concatenate([c.stamps.days(order)[c.stamps.undecided] for c in columns]) for order in ORDERS}
    rows = np.concatenate([column.rows_by_entry[column.stamps.undecided] for column in columns])
    read = {order: int(rows[days[order] != NO_TIME].sum()) for order in ORDERS}
    if not any(read.values()):
        return given
    fitting = [given] if given else _best_fitting(columns, days, read)
    if given and read[given] < _NEARLY_ALL_SHARE * max(read.values()) and max(read.values()) == rows.sum():
        raise InputError(
            f"{_place(columns, int((days[given] == NO_TIME).argmax()))} is not {ORDER_NAMES[given]}, as 'date_order' "
            f"says. Correct the setting: {_offered([order for order in ORDERS if read[order] == rows.sum()])} fits."
        )
    _refuse_mixed(columns, fitting[0], given)
    for supported_orders in (_as_stated, _by_run_of_days, _by_name, _by_punctuation):
        if all(np.array_equal(days[order], days[fitting[0]]) for order in fitting):
            break
        fitting = supported_orders(columns, {order: days[order] for order in fitting}) or fitting
    differing = np.any([days[order] != days[fitting[0]] for order in fitting], axis=0)
    if differing.any():
        at = int(differing.argmax())
        found = [int(days[order][at]) for order in fitting if days[order][at] != NO_TIME]
        options = " or ".join(dict.fromkeys(str(np.datetime64(day, "D")) for day in found))
        raise AmbiguousDatesError(
            f"{_place(columns, at)} may be {options}, and the file does not show which. "
            + cure.format(orders=_offered(fitting)),
            trial={"date_order": fitting[0]},
        )
    for column in columns:
        _refuse_half_converted(column, fitting[0])
    return fitting[0]


def _offered(orders: Sequence[str]) -> str:
    return " or ".join(f'"{order}"' for order in orders)


def _best_fitting(columns: Sequence[Dates], days: dict[str, Ints], read: dict[str, int]) -> list[str]:
    """The orders that read most rows. A typing error such as 31/02/25, a good date year first, must not decide."""
    near = [order for order in ORDERS if read[order] >= _NEARLY_ALL_SHARE * max(read.values())]
    if len(running := _by_run_of_days(columns, {order: days[order] for order in near})) == 1:
        return running
    most = max(read[order] for order in near if order != "ymd" or len(near) == 1)
    return [order for order in near if read[order] >= most]


def _place(columns: Sequence[Dates], at: int) -> str:
    for column in columns:
        entries = np.flatnonzero(column.stamps.undecided)
        if at < len(entries):
            break
        at -= len(entries)
    return column.place(int(entries[at]))


def _refuse_mixed(columns: Sequence[Dates], order: str, given: str | None) -> None:
    for column in columns:
        unread = column.stamps.days(order) == NO_TIME
        if not unread.any():
            continue
        swapped = column.stamps.days("mdy" if order == "dmy" else "dmy")
        misfits = unread & (swapped != NO_TIME)
        rows = column.rows_by_entry
        if rows[misfits].sum() > _TYPO_SHARE * rows.sum():
            reason = (
                "as 'date_order' says. Correct the setting."
                if given
                else "as other dates in the file are. Export all dates in one order."
            )
            raise InputError(f"{column.place(int(misfits.argmax()))} is not {ORDER_NAMES[order]}, {reason}")


def _refuse_half_converted(column: Dates, order: str) -> None:
    """A spreadsheet set to the other order swaps the dates that it can read, and leaves the rest as text."""
    stamps = column.stamps
    days = stamps.days(order)
    converted, left = (days != NO_TIME) & ~stamps.undecided, (days != NO_TIME) & stamps.undecided
    if not converted.any() or stamps.fields[2, converted].max() > _LAST_MONTH:
        return
    if (stamps.fields[ORDERS[order][2], left] <= _LAST_MONTH).any():
        return
    swapped = replace(stamps, fields=stamps.fields[[0, 2, 1]]).days(order)
    span_as_written_days = np.ptp(days[converted | left])
    span_swapped_back_days = np.ptp(np.append(swapped[converted], days[left]))
    if span_swapped_back_days < span_as_written_days / _SWAPPED_SPAN_RATIO:
        raise InputError(
            f"{column.place(int((converted & (swapped != days)).argmax()))} seems to have had its day and month "
            "swapped by a spreadsheet, which left those after the 12th as text. Use the file as it was first exported."
        )


def _as_stated(columns: Sequence[Dates], days: dict[str, Ints]) -> list[str]:
    """A header such as 'Date (DD/MM/YYYY)'."""
    return [order for order in days if any(re.search(_STATED[order], c.header, re.IGNORECASE) for c in columns)]


def _by_run_of_days(columns: Sequence[Dates], days: dict[str, Ints]) -> list[str]:
    """Days that follow each other. One read on each of 01/02, 01/03 and 01/04 may be monthly, and proves nothing."""
    if not all(column.frequent for column in columns):
        return []
    steps = {order: np.diff(np.unique(found[found != NO_TIME])) for order, found in days.items()}
    return [order for order, step in steps.items() if len(step) and (step <= _RUN_STEP_DAYS).mean() >= _RUN_SHARE]


def _by_name(columns: Sequence[Dates], days: dict[str, Ints]) -> list[str]:
    """A date or month in the name of the file or sheet, or above the header. The first that decides counts."""
    for first, last in _named_periods(title for column in columns for title in column.grid.titles):
        near = [order for order, found in days.items() if ((found >= first) & (found <= last)).any()]
        if near:
            return near
    return []


def _named_periods(titles: Iterable[str]) -> Iterable[tuple[int, int]]:
    for title in titles:
        for year, _, month, day in _NAMED_DATE.findall(title):
            first = (date(int(year), int(month), 1) - date(1970, 1, 1)).days
            if day:
                yield first + int(day) - 1 - _NAME_SLACK_DAYS, first + int(day)
            else:
                yield first, first + 30


def _by_punctuation(columns: Sequence[Dates], days: dict[str, Ints]) -> list[str]:
    """Nobody writes the month first with points, and with points or strokes a two-digit year seldom comes first."""

    def all_have(mark: str) -> bool:
        pattern = rf"\d{mark} ?\d\d?{mark} ?\d\d"
        return all(mask(pc.match_substring_regex(c.stamps.text, pattern))[c.stamps.undecided].all() for c in columns)

    if all_have(r"\."):
        usual = [order for order in days if order == "dmy"]
    else:
        usual = [order for order in days if order != "ymd"] if all_have("/") else []
    if usual and "ymd" in days and any(_year_first_is_likelier(days["ymd"], days[order]) for order in usual):
        return [*usual, "ymd"]
    return usual


def _year_first_is_likelier(year_first: Ints, other: Ints) -> bool:
    """25/05/13 is more likely of 2025 than of 2013, and with 25/05/14 beside it two days rather than two years."""
    today = (datetime.now(UTC).date() - date(1970, 1, 1)).days
    year_first, other = year_first[year_first != NO_TIME], other[other != NO_TIME]

    def is_recent(found: Ints) -> bool:
        return bool(((found > today - _RECENT_DAYS) & (found < today + _AHEAD_DAYS)).all())

    return is_recent(year_first) and (not is_recent(other) or bool(np.ptp(year_first) < np.ptp(other)))
