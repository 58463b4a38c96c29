"""A table's readings as arrays, and the rows that are none."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.readers.columns.fields import Field
from pipeline.readers.columns.header import malformed_rows, row_text
from pipeline.readers.columns.layout import Channel, Layout, fields_of
from pipeline.readers.columns.quality_flags import flagged_rows
from pipeline.readers.columns.time_columns import TimeColumns, read_stamps
from pipeline.readers.grid import Grid, NarrowInts
from pipeline.readers.notation.date_order import Dates
from pipeline.readers.notation.numbers import Numbers
from pipeline.readers.notation.timestamps import NO_TIME
from pipeline.readers.rows.ids import NO_ID, UNKNOWN_ID, Ids, id_codes_of
from pipeline.readers.rows.other_rows import cut_short, notes_and_headers
from schemas.errors import InputError
from schemas.settings.source import Source
from twin.arrays import Flags, Floats, Ints

_FREQUENCY_ROWS = 2_000_000  # enough to hold a few hours of the largest site
_MOST_AMBIGUOUS_DAYS = 100  # Judgement: a file of more days shows their order by a day after the 12th
_READS_PER_DAY = 2  # a meter with so many is read more often than monthly


@dataclass(frozen=True)
class Fault:
    """Rows of a `Part` that are rejected for one reason."""

    reason: str
    rows: Ints
    text: pa.Array


@dataclass(frozen=True)
class Part:
    """The readings of one channel, with an entry for every row of its table."""

    ids: NarrowInts  # places in the file's `Ids`, or negative
    micros: Ints
    zoned: Flags
    values: Floats  # NaN for a row that gives no reading
    lines: NarrowInts
    faults: list[Fault]

    @property
    def has_readings(self) -> bool:
        return not np.isnan(self.values).all()


def read_dates(grid: Grid, layout: Layout, source: Source) -> dict[object, Dates]:
    """Each of a table's times, by `when_key`."""
    found = {}
    for channel in layout.channels:
        if when_key(channel.when) not in found:
            stamps, codes = read_stamps(channel.when, source.stamp)
            frequent = source.kind == "scada" or isinstance(channel.when.clock, str)
            if stamps.undecided.any() and not frequent:
                frequent = _several_a_day(channel, stamps.fields, codes)
            found[when_key(channel.when)] = Dates(grid, stamps, codes, channel.when.date.name, frequent)
    return found


def when_key(when: TimeColumns) -> object:
    """Equal for the channels that share their times, which are then parsed once."""
    return when.date.index, when.clock if isinstance(when.clock, str) else None


def _several_a_day(channel: Channel, fields: NarrowInts, codes: NarrowInts) -> bool:
    """Whether ids have several rows for each date. The date's fields and the id are packed into one number."""
    first = codes[:_FREQUENCY_ROWS]
    days = (fields[0].astype(np.int64) * 10**8 + fields[1].astype(np.int64) * 10**4 + fields[2])[first]
    if len(pc.unique(days)) > _MOST_AMBIGUOUS_DAYS:
        return False
    if isinstance(channel.id, Field):
        days += channel.id.column.distinct[1][: len(first)].astype(np.int64) * 10**12
    return len(first) >= _READS_PER_DAY * len(pc.unique(days))


def extract(
    grid: Grid, layout: Layout, numbers: list[Numbers], dates: dict[object, Dates], order: str | None, ids: Ids
) -> tuple[list[Part], list[str]]:
    """A part for each channel, and warnings.

    A row is rejected for the first of these that applies: malformed_row, bad_time, missing_id, bad_quality, bad_value.
    Empty cells, notes and the rows of unknown sensors are left out without a fault.
    """
    times = {key: (column.stamps.micros(order or "ymd")[column.codes], _zoned(column)) for key, column in dates.items()}
    timed = np.any([micros != NO_TIME for micros, _ in times.values()], axis=0)
    valued = np.any([~np.isnan(column.values) for column in numbers], axis=0)
    skipped = notes_and_headers(grid, layout, timed, valued)
    malformed = (malformed_rows(grid) | cut_short(grid, layout, timed)) & ~skipped
    constants = [channel.id for channel in layout.channels if isinstance(channel.id, str)]
    constant_codes = dict(zip(constants, ids.codes(pa.array(constants, pa.string())), strict=True))
    parts: list[Part] = []
    warnings = []
    flags: dict[int, Flags] = {}  # by column of quality flags, which channels may share
    reported = {key: np.zeros(len(timed), bool) for key in times}
    codes: NarrowInts
    id_codes = None
    for channel, column in zip(layout.channels, numbers, strict=True):
        key = when_key(channel.when)
        micros, zoned = times[key]
        # The rows that may yet give a reading. Each test below takes its own out.
        present = (column.bad | ~np.isnan(column.values)) & ~skipped & ~malformed
        if isinstance(channel.id, str):
            codes = np.full(len(micros), constant_codes[channel.id], np.int32)
            if constant_codes[channel.id] == UNKNOWN_ID:
                ids.unknown[channel.id] = None
        else:
            codes = id_codes = id_codes_of(channel.id, ids, present & timed) if id_codes is None else id_codes
        present &= codes != UNKNOWN_ID
        faults = [] if parts else [_malformed(grid, malformed)]  # reported with the first channel only
        untimed = present & (micros == NO_TIME)
        if (rows := np.flatnonzero(untimed & ~reported[key])).size:  # once for a row of a wide table
            faults.append(Fault("bad_time", rows, dates[key].stamps.text.take(dates[key].codes[rows])))
            reported[key] |= untimed
        present &= ~untimed
        checks = [("missing_id", codes == NO_ID, channel.value)]
        if channel.quality is not None:
            if channel.quality.index not in flags:
                flags[channel.quality.index], warning = flagged_rows(channel.quality)
                warnings += [warning] if warning else []
            checks.append(("bad_quality", flags[channel.quality.index], channel.quality))
        for reason, failed, shown in [*checks, ("bad_value", column.bad, channel.value)]:
            if (rows := np.flatnonzero(present & failed)).size:
                faults.append(Fault(reason, rows, shown.column.at(rows).combine_chunks()))
                present &= ~failed
        column.values[~present] = np.nan
        parts.append(Part(codes, micros, zoned, column.values, grid.lines, [f for f in faults if len(f.rows)]))
    return parts, warnings


def _zoned(dates: Dates) -> Flags:
    zoned = dates.stamps.zoned
    return np.full(len(dates.codes), zoned.any()) if zoned.all() or not zoned.any() else zoned[dates.codes]


def _malformed(grid: Grid, malformed: Flags) -> Fault:
    rows = np.flatnonzero(malformed)
    text = [row_text(grid, row) for row in grid.rows(rows)] if len(rows) else []
    return Fault("malformed_row", rows, pa.array(text, pa.string()))


def refuse_if_unread(grid: Grid, layout: Layout, parts: list[Part]) -> None:
    """A table with no good reading is in a form that is not understood, and quarantine would only hide that."""
    if any(part.has_readings for part in parts):
        return
    unused = [item for item in fields_of(grid) if item.index not in layout.used]
    time_key = "Set 'time_column', or export" if any(item.holds_dates for item in unused) else "Export"
    value_key = "Set 'value_column', or export" if any(item.is_numeric for item in unused) else "Export"
    for channel, part in zip(layout.channels, parts, strict=True):
        for fault in part.faults:
            place = f"{grid.label}, line {grid.lines[fault.rows[0]]}: '{fault.text[0].as_py()[:60]}'"
            if fault.reason == "bad_time":
                raise InputError(
                    f"{place} in {channel.when.date} is not a date, nor is any other cell. "
                    f"{time_key} dates such as 2025-03-30 14:00."
                )
            if fault.reason == "bad_value" and re.search(r"\d", fault.text[0].as_py()):
                raise InputError(
                    f"{place} in {channel.value} is not a number, nor is any other cell. "
                    f"{value_key} the values without units or other text."
                )
