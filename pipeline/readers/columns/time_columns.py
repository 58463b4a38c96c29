"""A table's times, from one column or from a date, a clock and a zone."""

import re
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.readers import words
from pipeline.readers.columns.fields import Field
from pipeline.readers.columns.layout import TimeColumns
from pipeline.readers.grid import NarrowInts
from pipeline.readers.notation.timestamps import Stamps, parse_stamps
from schemas.units import DAY_S

_SPAN_SAMPLE = 200  # different texts that are searched for spans
_MOST_OFFSETS = 2  # a zone has winter's and summer's; more different ends are the ends of spans
_SHORTEST_EXACT_FRACTION = 7  # characters: a fraction of a day needs five decimals to hold the seconds


def read_stamps(when: TimeColumns, stamp: str) -> tuple[Stamps, NarrowInts]:
    """The different times of a table, each parsed once, and for each row which one it has."""
    text, codes = when.date.column.distinct
    if when.clock is None:
        text = _one_end(text, stamp)
    else:
        text = pa.array([_day(cell) for cell in text.to_pylist()], pa.string())
    if isinstance(when.clock, Field):
        clocks, clock_codes = when.clock.column.distinct
        text, codes = _joined(
            text, codes, _one_end(pa.array(_clocks(clocks.to_pylist()), pa.string()), stamp), clock_codes
        )
    elif when.clock is not None:
        text = pc.binary_join_element_wise(text, _one_end(pa.array([when.clock]), stamp)[0], " ")
    if when.zone is not None:
        zoned = pc.match_substring_regex(text, r":\d\d(\.\d+)? ?(Z|[-+]\d\d(:?\d\d)?)$")
        if not pc.any(zoned).as_py():
            text, codes = _joined(text, codes, *when.zone.column.distinct)
    stamps = parse_stamps(text)
    if any(_says_utc(part.name) for part in when.fields[:2] if part is not when.zone):
        stamps = replace(stamps, zoned=np.ones_like(stamps.zoned))
    return stamps, codes


def _one_end(text: pa.Array, stamp: str) -> pa.Array:
    """Of spans such as 10:00-11:00. After a date, that is an offset from UTC unless the end varies or stands apart."""
    span = r"(^|[ T])(\d\d?:\d\d) ?[-–] ?(\d\d?:\d\d)$"
    first = [found for cell in text[:_SPAN_SAMPLE].to_pylist() if (found := re.search(span, cell))]
    ends_are_few = len({found[3] for found in first}) <= _MOST_OFFSETS
    written_as_offsets = all(found[1] and "- " not in found[0] for found in first)
    if ends_are_few and written_as_offsets:
        return text
    if stamp == "start":
        return pc.replace_substring_regex(text, span, r"\1\2")
    return pc.replace_substring_regex(pc.replace_substring_regex(text, r"[-–] ?0?0:00$", "-24:00"), span, r"\1\3")


def _says_utc(name: str) -> bool:
    return words.has(name, frozenset({"utc"})) and not re.search(r"(?i)utc ?[-+−] ?0?[1-9]", name)


def stated_offset(when: TimeColumns) -> str | None:
    """As in 'Time (UTC+1)' or 'Date Time, GMT-05:00'."""
    names = " ".join(part.name for part in when.fields)
    found = re.search(r"(?i)(?:utc|gmt) ?[-+] ?(?:1[0-4]|0?\d)(?::?[0-5]\d)?(?!\d)", names)
    return found[0] if found else None


def _joined(
    left: pa.Array, left_codes: NarrowInts, right: pa.Array, right_codes: NarrowInts
) -> tuple[pa.Array, NarrowInts]:
    """Two columns, each as its different texts and their codes, side by side in the same form."""
    pairs = pa.array(left_codes.astype(np.int64) * len(right) + right_codes).dictionary_encode()
    first, second = np.divmod(pairs.dictionary.to_numpy(), max(1, len(right)))
    text = pc.binary_join_element_wise(left.take(first), right.take(second), " ")
    return pc.utf8_trim_whitespace(text), pairs.indices.to_numpy()


def _day(cell: str) -> str:
    """A date that stands beside a clock, without the midnight that a spreadsheet adds to it."""
    if serial := re.fullmatch(r"(\d{5})([.,]0+)?", cell):
        return str(date(1899, 12, 30) + timedelta(int(serial[1])))
    return re.sub(r"(?i)[ T](0?0:00(:00(\.0+)?)?|12:00(:00)? ?am)$", "", cell)


def _clocks(cells: list[str]) -> list[str]:
    """Also hours such as 7, digits such as 730, and a spreadsheet's fractions of a day."""
    longest = max((len(cell) for cell in cells if cell.isdecimal()), default=0)
    dotted = all(re.fullmatch(r"\d\d?\.[0-5]\d", cell) for cell in cells if "." in cell)
    fractions = not dotted and any(re.fullmatch(r"0[.,]\d+", cell) for cell in cells)
    clocks = []
    for cell in cells:
        if fractions and re.fullmatch(r"[01]([.,]\d+)?", cell):
            minutes, seconds = divmod(round(float(cell.replace(",", ".")) * DAY_S), 60)
            if len(cell) < _SHORTEST_EXACT_FRACTION:
                minutes, seconds = minutes + (seconds >= 30), 0
            clocks.append(f"{minutes // 60}:{minutes % 60:02}:{seconds:02}")
        elif cell.isdecimal():
            clocks.append(f"{cell}:00" if longest <= 2 else cell.zfill(4 if longest <= 4 else 6))
        else:
            # An empty cell is not midnight.
            clocks.append(re.sub(r"^(1899-12-3\d|1900-01-01)[ T]", "", cell) or "?")
    return clocks
