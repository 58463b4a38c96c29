"""Text to dates and clock times.

Texts are grouped by shape, which is the text with every digit as 0. A pattern finds the fields of each shape once, and
their digits are then read for the whole group as an array.
"""

import re
from dataclasses import dataclass
from functools import lru_cache
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pipeline.readers import words
from pipeline.readers.grid import NarrowInts, mask
from pipeline.readers.notation.months import month_of
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Ints

NO_TIME = np.iinfo(np.int64).min
SECOND_US = 10**6
HOUR_US = HOUR_S * SECOND_US
DAY_US = 24 * HOUR_US
EXCEL_EPOCH_DAYS = 25569  # 1970-01-01 as a spreadsheet's serial number
ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}  # where the year, month and day stand

# Abbreviations with one meaning. CST and IST have several.
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
_ZONE_HOURS |= {"eet": 2, "eest": 3, "brt": -3, "edt": -4, "est": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
_WEEKDAY = r"(?:[^\W\d_]{2,10}(?:-feira)?\.?,? +)??"
# The patterns match shapes, so 0 stands for any digit. Groups a, b and c are fields whose order is undecided.
_DATES = (
    r"(?P<year>0000)(?P<mark>[-/. ])(?P<month>00?)(?P=mark)(?P<day>00?)",
    r"(?P<a>00?)(?P<mark>[-/. ]) ?(?P<b>00?)(?P=mark) ?(?P<c>0000|00)",
    # A last field of one digit, as in 25-5-3. With points and no clock, that is more likely a version.
    r"(?P<a>00)(?P<mark>[-/]|\.(?=.*:))(?P<b>00?)(?P=mark)(?P<c>0)",
    rf"(?P<day>00?)(?:st|nd|rd|th|er)?(?: de |[-/. ]*){_NAME}(?: de |[-/, ]*)(?P<year>0000|00)",
    rf"{_NAME}[-/ ]*(?P<day>00?)(?:st|nd|rd|th)?[-/, ]+(?P<year>0000|00)",
    rf"(?P<year>0000)[-/ ]{_NAME}[-/ ](?P<day>00?)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)(?=[T _-])",
)
_CLOCK = (
    r"(?P<hour>00?)(?:(?:[:.h]|(?P<dash>-)|(?<=00)(?=00))(?P<minute>00|0(?!0))"
    r"(?:(?:(?(dash)-|[:.])|(?=00))(?P<second>00?)"
    r"(?:[.,:](?P<fraction>0{1,6})0*)?)?)?(?: ?(?:h|uhr))? ?(?:(?P<half>[ap])\.? ?m\.?)?"
)
_ZONE = (
    rf" ?(?P<zone>{'|'.join(_ZONE_HOURS)})? ?"
    r"(?:(?P<sign>[-+])(?P<offset_hour>00?)(?::?(?P<offset_minute>00))?)?(?:\[[\w/+-]+\]| utc)?"
)
_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for date in _DATES
    for pattern in (rf"{_WEEKDAY}{date}(?:(?:T|[ ,_:-]+){_CLOCK}{_ZONE})?", rf"(?=00?:){_CLOCK},? +{date}")
]
_COMPACT = re.compile(r"(?P<year>0000)(?P<month>00)(?P<day>00)(?:(?P<hour>00)(?:(?P<minute>00)(?P<second>00)?)?)?")
_NUMERIC = re.compile(r"(0{5}|0{8,14}|0{16}|0{19})(?:[.,](0+))?")
_CLOCK_ALONE = re.compile(rf"(?=.*[:hm.]){_CLOCK}(?:{_ZONE}| ?[-–] ?00?:00)", re.IGNORECASE)
_ZEROS = str.maketrans("123456789", "0" * 9)
_MAX_LENGTH = 64  # no date is longer, and the patterns are spared a long text
_CENTURY_PIVOT = 70  # the year 69 is 2069, and 70 is 1970
_YEARS = (1900, 2200)  # Judgement: these years, and those outside them, are a program's empty date or a slip
_MAX_OFFSET_MINUTES = 14 * 60  # no zone is further from UTC
SERIAL_DIGITS = 5  # of a spreadsheet's serial number, from 1927 to 2173
_SERIAL_DECIMALS = 12  # more than these are finer than a microsecond


@dataclass(frozen=True)
class Stamps:
    """One entry for each different text."""

    text: pa.Array
    fields: NarrowInts  # three for each date: in the order written where `undecided`, else year, month and day
    undecided: Flags  # whether the order of the fields is yet to be decided
    clock_us: Ints  # since midnight, less any stated offset; NO_TIME for a text that is no time
    zoned: Flags  # whether it states its offset
    one_digit: Flags  # for each of `fields`: whether it is written so, which no year is

    def days(self, order: str) -> Ints:
        """Days since 1970, or NO_TIME."""
        year, month, day = np.where(self.undecided, self.fields[list(ORDERS[order])], self.fields).astype(np.int64)
        year = np.where(year < 100, year + np.where(year < _CENTURY_PIVOT, 2000, 1900), year)
        months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
        days = months.astype("datetime64[D]") + (day - 1)
        valid = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
        valid &= (year > _YEARS[0]) & (year < _YEARS[1]) & (self.clock_us != NO_TIME)
        valid &= ~self.one_digit[ORDERS[order][0]]
        return np.where(valid, days.astype(np.int64), NO_TIME)

    def micros(self, order: str) -> Ints:
        """Since 1970, in UTC where `zoned` and else on the local clock; or NO_TIME."""
        days = self.days(order)
        return np.where(days == NO_TIME, NO_TIME, days * DAY_US + self.clock_us)


def is_date(cell: str) -> bool:
    """Whether a cell is written as a date, with or without a time, or as a month. Bare numbers are not."""
    if len(cell) > _MAX_LENGTH:
        return False
    return _match(normalize("NFKC", cell).translate(_ZEROS)) is not None or month_of(cell) is not None


def is_clock(cell: str) -> bool:
    return len(cell) <= _MAX_LENGTH and bool(_CLOCK_ALONE.fullmatch(normalize("NFKC", cell).translate(_ZEROS)))


def is_numeric_time(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell.translate(_ZEROS)))


def is_epoch(cell: str) -> bool:
    """Whether a cell is a count of seconds, or of their fractions, since 1970."""
    return bool(re.fullmatch(r"(\d{9}|1\d{9}(\d{3}){0,3})([.,]\d+)?", cell))


def is_zone(cell: str) -> bool:
    return bool(re.fullmatch(_ZONE, cell.translate(_ZEROS), re.IGNORECASE))


@lru_cache(maxsize=1024)
def _match(shape: str) -> re.Match[str] | None:
    if "00" in shape:
        for pattern in _PATTERNS:
            found = pattern.fullmatch(shape)
            if found and ("name" not in found.groupdict() or words.plain(found["name"]) in words.MONTHS):
                return found
    return None


def parse_stamps(text: pa.Array) -> Stamps:
    """A text that is no date gets NO_TIME. The order of day and month is left to `date_order`."""
    size = len(text)
    stamps = Stamps(
        text,
        fields=np.zeros((3, size), np.int16),
        undecided=np.zeros(size, bool),
        clock_us=np.full(size, NO_TIME),
        zoned=np.zeros(size, bool),
        one_digit=np.zeros((3, size), bool),
    )
    if not size:
        return stamps
    tidy = pc.if_else(pc.greater(pc.binary_length(text), _MAX_LENGTH), "", text)
    if not mask(pc.string_is_ascii(tidy)).all():
        tidy = pa.array([normalize("NFKC", cell).replace("−", "-") for cell in tidy.to_pylist()], pa.string())
    starts = np.frombuffer(tidy.buffers()[1], np.int32, size + 1)
    data = np.frombuffer(tidy.buffers()[2] or b"", np.uint8)
    zeroed = np.where((data >= ord("0")) & (data <= ord("9")), np.uint8(ord("0")), data)
    shapes = pa.StringArray.from_buffers(size, pa.py_buffer(starts), pa.py_buffer(zeroed)).dictionary_encode()
    codes = shapes.indices.to_numpy()
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for shape, rows in zip(shapes.dictionary.to_pylist(), groups, strict=True):
        group = _Group(shape, data, starts[rows])
        if numeric := _NUMERIC.fullmatch(shape):
            _read_numeric(stamps, rows, group, numeric)
        elif found := _match(shape):
            _read_fields(stamps, rows, group, found)
    return stamps


@dataclass(frozen=True)
class _Group:
    """Texts of one shape: the bytes of all texts, and where each of these starts."""

    shape: str
    data: NDArray[np.uint8]
    starts: NarrowInts

    def digits(self, start: int, end: int) -> Ints:
        """The number that each text has between two positions of the shape."""
        first = len(self.shape[:start].encode())
        number = np.zeros(len(self.starts), np.int64)
        for place in range(first, first + end - start):
            number = number * 10 + (self.data[self.starts + place] - ord("0"))
        return number


def _read_fields(stamps: Stamps, rows: Ints, group: _Group, found: re.Match[str]) -> None:
    parts = {name: text for name, text in found.groupdict().items() if text}

    def field(name: str) -> Ints:
        return group.digits(*found.span(name)) if name in parts else np.zeros(len(rows), np.int64)

    if "a" in parts:
        stamps.fields[:, rows] = field("a"), field("b"), field("c")
        stamps.undecided[rows] = True
        stamps.one_digit[:, rows] = [[len(parts[name]) == 1] for name in "abc"]
    else:
        month = field("month") + (words.MONTHS[words.plain(parts["name"])] if "name" in parts else 0)
        stamps.fields[:, rows] = field("year"), month, field("day")
    hour, minute, second = field("hour"), field("minute"), field("second")
    valid = (minute < 60) & (second <= 60) & (hour * HOUR_S + minute * 60 + second <= DAY_S)  # allows 24:00
    year = "c" if "a" in parts else "year"
    if len(parts[year]) == 4:
        valid &= field(year) >= 100  # 0001-01-01 is a program's empty date, not 2001
    if "half" in parts:
        afternoon = parts["half"].lower() == "p"
        valid &= (hour <= 12) | afternoon
        hour = np.where(hour > 12, hour, hour % 12 + 12 * afternoon)
    offset_minutes = (field("offset_hour") * 60 + field("offset_minute")) * (-1 if parts.get("sign") == "-" else 1)
    if "sign" not in parts:
        offset_minutes += 60 * _ZONE_HOURS.get(parts.get("zone", "").lower(), 0)
    valid &= np.abs(offset_minutes) <= _MAX_OFFSET_MINUTES
    clock_us = ((hour * 60 + minute - offset_minutes) * 60 + second) * SECOND_US
    clock_us += field("fraction") * 10 ** (6 - len(parts.get("fraction", "")))
    stamps.clock_us[rows] = np.where(valid, clock_us, NO_TIME)
    stamps.zoned[rows] = "zone" in parts or "sign" in parts


def _read_numeric(stamps: Stamps, rows: Ints, group: _Group, numeric: re.Match[str]) -> None:
    """A spreadsheet's serial number, time since the epoch, or digits such as 202503011030."""
    length, places = len(numeric[1]), min(len(numeric[2] or ""), _SERIAL_DECIMALS)
    fraction = group.digits(length + 1, length + 1 + places) / 10**places
    if length == SERIAL_DIGITS:
        seconds = (group.digits(0, SERIAL_DIGITS) - EXCEL_EPOCH_DAYS + fraction) * DAY_S
        minutes = np.round(seconds / 60) * 60
        rounding_s = DAY_S / 10**places / 2  # 45717.0104 is 00:15, not 00:14:59
        micros = np.round(np.where(np.abs(seconds - minutes) <= rounding_s, minutes, seconds)) * SECOND_US
        _set_instants(stamps, rows, micros.astype(np.int64), zoned=False)
        return
    if length in (9, 10):  # seconds since 1970
        micros = group.digits(0, length) * SECOND_US + np.round(fraction * SECOND_US).astype(np.int64)
        _set_instants(stamps, rows, micros, zoned=True)
    elif length in (13, 16, 19):  # milli-, micro- or nanoseconds since 1970
        _set_instants(stamps, rows, group.digits(0, min(length, 16)) * (1000 if length == 13 else 1), zoned=True)
    if compact := _COMPACT.fullmatch(numeric[1]):
        in_this_century, has_month = group.digits(0, 3) // 10 == 20, group.digits(4, 6) <= 12
        dated = in_this_century & has_month
        if length == 10:  # as seconds since the epoch these would be after 2033
            dated &= group.digits(0, 4) >= 2000
        _read_fields(stamps, rows[dated], _Group(group.shape, group.data, group.starts[dated]), compact)


def _set_instants(stamps: Stamps, rows: Ints, micros: Ints, zoned: bool) -> None:
    days = (micros // DAY_US).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    count = months.astype(np.int64)
    stamps.fields[:, rows] = count // 12 + 1970, count % 12 + 1, (days - months).astype(np.int64) + 1
    stamps.clock_us[rows] = micros % DAY_US
    stamps.zoned[rows] = zoned
