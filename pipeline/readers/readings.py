"""A file of sensor samples or meter reads, into the temporary tables `readings` and `rejected`."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa

from pipeline.console import log
from pipeline.readers.columns.date_columns import unpivot_dates
from pipeline.readers.columns.fields import Field, Tags
from pipeline.readers.columns.header import split_header
from pipeline.readers.columns.layout import Layout, fields_of, find_layout, header_score
from pipeline.readers.columns.named_ids import RegisteredIds
from pipeline.readers.columns.periods import stated_spans_s
from pipeline.readers.columns.row_filter import filter_rows
from pipeline.readers.columns.split_times import join_split_times
from pipeline.readers.formats.detect import read_grids
from pipeline.readers.formats.green_button import in_unit
from pipeline.readers.grid import Grid, NoTableError
from pipeline.readers.notation.clock_changes import Series, to_utc
from pipeline.readers.notation.date_order import ORDER_NAMES, AmbiguousDatesError, choose_order
from pipeline.readers.notation.numbers import MARK_NAMES, read_numbers
from pipeline.readers.notation.timestamps import NO_TIME
from pipeline.readers.notation.unit_names import Mention
from pipeline.readers.rows.cross_checks import cross_check
from pipeline.readers.rows.extract import Part, extract, read_dates
from pipeline.readers.rows.ids import Ids
from pipeline.readers.rows.stated_clock import StatedClock, choose_zone, epochs_are_local, stated_clock
from pipeline.readers.rows.stated_units import stated_units
from pipeline.readers.rows.subtotals import count_once
from pipeline.readers.rows.temp_tables import Rows, joined, write_tables
from schemas.errors import InputError, abridged
from schemas.settings.source import Source, parse_zone
from twin.arrays import Floats

_DATE_CURE = "Set date_order = {orders} in its [[source]]."
_DECIMAL_CURE = 'Set decimal = "." or "," in its [[source]].'
_MANY_ROWS = 100_000  # Judgement: the memory of fewer is better kept for the next file
# Words with accents, by which a file's code page can be told.
_HEADER_WORDS = ("zähler", "unità", "qualité", "qualität", "relevé", "hidrômetro", "presión", "pressão", "m³")


@dataclass(frozen=True)
class Readings:
    description: str  # how the file is read, for `dmatwin check`
    warnings: list[str]
    unknown_ids: list[str]  # columns or ids of a scada file that match no sensor
    id_from_name: bool = False  # whether a name gave the id, so that the same bytes may be another meter's too

    def warn(self, name: str) -> None:
        for warning in self.warnings:
            log.warning("%s", warning if name.rsplit("/", 1)[-1] in warning else f"{name}: {warning}")


@dataclass(frozen=True)
class StampedRows:
    """Readings whose times are still as the file has them."""

    rows: Rows
    clocks: list[StatedClock]  # of each table
    readings: Readings
    id_column: str = ""  # its name, in a long table


@dataclass(frozen=True)
class _Table:
    grid: Grid
    header_line: int | None
    layout: Layout


def read_readings(
    path: Path,
    source: Source,
    timezone: str,
    sensors: Collection[str],
    con: duckdb.DuckDBPyConnection,
    registered: Callable[[], tuple[str, ...]] = tuple,
) -> Readings:
    """Leaves `readings(id, time, value, line)` and `rejected(id, time, line, reason, text)` in `con`.

    Values are in the file's unit, and times as stamped. Raises InputError where reading would mean guessing.
    `registered` gives the register's ids, which tell which meter a file is named after.
    """
    rows, readings = read_rows(path, source, timezone, sensors, registered)
    write_tables(con, rows)
    return readings


def read_rows(
    path: Path, source: Source, timezone: str, sensors: Collection[str], registered: Callable[[], tuple[str, ...]]
) -> tuple[Rows, Readings]:
    """`read_readings`, for a caller that writes the tables itself."""
    found = interpret(
        read_grids(path, source.sheet, [*sensors, *_HEADER_WORDS]), str(path), source, sensors, registered
    )
    if len(found.rows.values) > _MANY_ROWS:
        pa.default_memory_pool().release_unused()  # the text, now let go, is several times the size of the readings
    return in_utc(found, source, timezone, declared=source.timezone is not None)


def interpret(
    grids: list[Grid],
    label: str,
    source: Source,
    sensors: Collection[str],
    registered: Callable[[], tuple[str, ...]] = tuple,
    units: dict[str, Mention] | None = None,
) -> StampedRows:
    """The readings in the tables of one file. The units that they state are added to `units`, by id."""
    tags = Tags(sensors if source.kind == "scada" else ())
    tables, warnings = _find_tables(grids, label, source, tags, RegisteredIds(registered))
    ids = Ids(tags if source.kind == "scada" else None)
    dates = [read_dates(table.grid, table.layout, source) for table in tables]
    shared_order = cache(lambda: choose_order([d for own in dates for d in own.values()], None, _DATE_CURE))
    parts: list[list[Part]] = []
    descriptions = []
    lines_before = 0
    for table, own_dates in zip(tables, dates, strict=True):
        grid, layout = table.grid, table.layout
        ids.unknown |= dict.fromkeys(layout.unknown)
        try:
            order = choose_order(list(own_dates.values()), source.date_order, _DATE_CURE)
        except AmbiguousDatesError:  # the file's other tables may show it
            order = shared_order()
        whole = source.reading == "register" and source.factor() < 1  # a register in litres has no fractions
        indices = [channel.value.index for channel in layout.channels]
        numbers, mark = read_numbers(grid, indices, source.decimal, _DECIMAL_CURE, whole)
        descriptions.append(_describe(table, mark, order))
        if layout.channels:
            own, more = extract(grid, layout, numbers, own_dates, order, ids)
            warnings += more + cross_check(grid, layout, source, own, ids.names, sensors)
            if units is not None:
                units |= stated_units(grid, layout, own, ids.names)
            parts.append([replace(part, lines=part.lines + lines_before) for part in own] if lines_before else own)
            lines_before += int(grid.lines[-1])
    rows = joined([part for own in parts for part in own], ids.names)
    rows = replace(rows, spans_s=_spans_s([table for table in tables if table.layout.channels], source))
    _refuse_rival_sheets([table for table in tables if table.layout.channels], parts, rows)
    warnings += _file_warnings(rows, ids)
    clocks = [stated_clock(table.grid, channel.when) for table in tables for channel in table.layout.channels[:1]]
    several = f"{len(tables)} tables, their lines counted on from one to the next; " if len(tables) > 1 else ""
    description = several + descriptions[0] if tables else "a header and no rows"
    return StampedRows(
        rows,
        clocks,
        Readings(
            description,
            list(dict.fromkeys(warnings)),
            list(ids.unknown),
            any(table.layout.id_from_name for table in tables),
        ),
        next((one.id.name for table in tables for one in table.layout.channels if isinstance(one.id, Field)), ""),
    )


def _spans_s(tables: list[_Table], source: Source) -> Floats | None:
    """Of all the rows of the tables' channels, end to end. A register is read at an instant, and has none."""
    stated = [None if source.reading == "register" else stated_spans_s(table.grid, table.layout) for table in tables]
    if all(spans_s is None for spans_s in stated):
        return None
    return np.concatenate(
        [
            np.full(len(table.grid.lines), np.nan) if spans_s is None else spans_s
            for table, spans_s in zip(tables, stated, strict=True)
            for _ in table.layout.channels
        ]
    )


def _file_warnings(rows: Rows, ids: Ids) -> list[str]:
    warnings = []
    if np.isnan(rows.values).all() and not rows.faults:
        warnings.append("it holds no readings" + (" of the site's sensors." if ids.unknown else "."))
    if ids.rounded:
        warnings.append(
            f"a spreadsheet has rounded ids such as '{ids.rounded[0]}', so their rows are rejected. "
            "Use the file as it was first exported."
        )
    return warnings


def in_utc(found: StampedRows, source: Source, timezone: str, *, declared: bool) -> tuple[Rows, Readings]:
    """The rows in UTC, with each period counted once. `declared` says that the clock is known to follow its zone."""
    rows, readings = _converted(found, source, timezone, declared=declared)
    rows, note, warnings = count_once(
        rows, parse_zone(source.timezone or timezone), source.stamp, source.reading == "volume"
    )
    description, warnings = readings.description + note, readings.warnings + warnings
    return rows, replace(readings, description=description, warnings=warnings, id_from_name=found.readings.id_from_name)


def _converted(found: StampedRows, source: Source, timezone: str, *, declared: bool) -> tuple[Rows, Readings]:
    rows, readings = found.rows, found.readings
    local_epochs, warnings = epochs_are_local(found.clocks, source, timezone, rows.micros)
    local = (~rows.zoned | local_epochs) & (rows.micros != NO_TIME)
    if not local.any():
        note = "; times state their offset" if rows.zoned.any() else ""
        return rows, replace(readings, description=readings.description + note, warnings=readings.warnings + warnings)
    clock_us = rows.micros if local.all() else np.where(local, rows.micros, NO_TIME)
    series = Series(np.maximum(rows.ids, -1) + 1, clock_us, rows.values)  # rows with no known id form series 0
    zone, doubts = choose_zone(found.clocks, source, timezone, clock_us)
    converted = to_utc(series, zone, registers=source.reading == "register", declared=declared)
    np.copyto(converted.times_us, rows.micros, where=~local)
    description = f"{readings.description}; {converted.note}"
    return replace(rows, micros=converted.times_us), Readings(
        description, readings.warnings + warnings + doubts + converted.warnings, readings.unknown_ids
    )


def _find_tables(
    grids: list[Grid], label: str, source: Source, tags: Tags, registered: RegisteredIds
) -> tuple[list[_Table], list[str]]:
    """The tables that hold readings. Notes and lists beside them in a workbook or archive are passed over."""
    tables, passed = [], []
    warnings: list[str] = []
    score = partial(header_score, source=source, tags=tags)
    has_header = False
    for whole in _of_reading(grids, source):
        grid, line = unpivot_dates(whole) or split_header(whole, score, lambda name: tags.of_header(name) is not None)
        if not any(item.sample for item in fields_of(grid)):
            has_header = has_header or line is not None or whole.names is not None
            continue
        try:
            grid, none_left = filter_rows(grid, source.where) if source.where else (grid, [])
            if none_left:
                warnings, has_header = warnings + none_left, True
                continue
            grid = join_split_times(grid)
            tables.append(_Table(grid, line, find_layout(grid, source, tags, registered)))
            warnings += tables[-1].layout.warnings
        except NoTableError as error:
            passed.append(error)
    if not tables and not has_header:
        raise passed[0] if passed else InputError(f"{label} is empty. Export it again, or remove it.")
    warnings += [f"passed over: {error}" for error in passed]
    has_named_values = any(table.layout.channels and not table.layout.guessed for table in tables)
    if has_named_values:
        others = [table for table in tables if table.layout.guessed and table.grid.sheet and source.kind == "amr"]
        warnings += [f"passed over: {table.grid.label} has no column named like readings." for table in others]
        tables = [table for table in tables if not any(table is other for other in others)]
    return sorted(tables, key=lambda table: not table.layout.channels), warnings


def _of_reading(grids: list[Grid], source: Source) -> list[Grid]:
    """Where a format says what its values are, the tables that hold the source's kind, in its unit."""
    fitting = [grid for grid in grids if grid.reading is None or source.reading in (None, grid.reading)]
    if grids and not fitting:
        raise InputError(
            f"{grids[0].label} holds no {source.reading} of water. "
            f'Set reading = "{grids[0].reading}" in its [[source]].',
            trial={"reading": grids[0].reading},
        )
    return [in_unit(grid, source.unit) if grid.reading and source.unit else grid for grid in fitting]


def _refuse_rival_sheets(tables: list[_Table], parts: list[list[Part]], rows: Rows) -> None:
    """Sheets may continue each other. One that restates another, as in daily means, is not more data."""
    if len(tables) < 2 or not all(table.grid.sheet for table in tables):
        return
    import pandas as pd

    sheets = np.repeat(np.arange(len(tables)), [sum(len(part.values) for part in found) for found in parts])
    books = np.unique([table.grid.label.rpartition(", sheet")[0] for table in tables], return_inverse=True)[1]
    frame = pd.DataFrame(
        {"book": books[sheets], "id": rows.ids, "time": rows.micros, "value": rows.values, "sheet": sheets}
    ).dropna()
    frame = frame.drop_duplicates(["sheet", "id", "time"]).drop_duplicates(["book", "id", "time", "value"])
    rivals = frame[frame.duplicated(["book", "id", "time"], keep=False)]
    if len(rivals):
        names = [f"'{tables[sheet].grid.sheet}'" for sheet in rivals["sheet"].unique()]
        raise InputError(
            f"{tables[rivals['sheet'].iloc[0]].grid.label}: the sheets {abridged(names)} give different values for the "
            "same ids and times. Set 'sheet' to the one to read.",
            trial={"sheet": tables[rivals["sheet"].iloc[0]].grid.sheet},
        )


def _describe(table: _Table, mark: str | None, order: str | None) -> str:
    grid, layout = table.grid, table.layout
    form = [grid.format]
    form += [f"decimal {MARK_NAMES[mark]}"] if mark else []
    form += [f"header on line {table.header_line}"] if table.header_line else []
    columns = [layout.shape]
    if layout.channels:
        when = " and ".join(map(str, layout.channels[0].when.fields))
        columns.append(f"time in {when}" + (f", {ORDER_NAMES[order]}" if order else ""))
    used = layout.used
    if ignored := [item for item in fields_of(grid) if item.index not in used]:
        columns.append(f"ignores {abridged(ignored)}")
    return f"{', '.join(form)}\n{'; '.join(columns)}"
