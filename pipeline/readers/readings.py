"""A file of sensor samples or meter reads, into the temporary tables `readings` and `rejected`."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import duckdb
import numpy as np

from pipeline.console import log
from pipeline.memory import give_back_memory
from pipeline.readers.columns.fields import Field, Tags
from pipeline.readers.columns.found_tables import FoundTable, TableFinder
from pipeline.readers.columns.named_ids import RegisteredIds
from pipeline.readers.columns.periods import stated_spans_s
from pipeline.readers.formats.detect import open_grids
from pipeline.readers.formats.green_button import in_unit
from pipeline.readers.grid import Grid, LongGrid
from pipeline.readers.notation.date_order import AmbiguousDatesError, Dates, choose_order
from pipeline.readers.notation.numbers import MarkEvidence, read_numbers
from pipeline.readers.notation.unit_names import Mention
from pipeline.readers.rows.cross_checks import cross_check
from pipeline.readers.rows.extract import Part, extract, read_dates, refuse_if_unread
from pipeline.readers.rows.ids import Ids
from pipeline.readers.rows.long_tables import SurveyedTable
from pipeline.readers.rows.pieces import Pieces, Rows, joined
from pipeline.readers.rows.stated_clock import StatedClock, stated_clock
from pipeline.readers.rows.stated_units import check_units, stated_units
from pipeline.readers.rows.subtotals import count_once
from pipeline.readers.rows.temp_tables import write_tables
from pipeline.readers.rows.utc_times import utc_pieces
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

    pieces: Pieces
    clocks: list[StatedClock]  # of each table
    readings: Readings
    id_column: str = ""  # its name, in a long table

    @property
    def rows(self) -> Rows:
        return self.pieces.whole()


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
    pieces, readings = read_rows(path, source, timezone, sensors, registered)
    write_tables(con, pieces)
    return readings


def read_rows(
    path: Path, source: Source, timezone: str, sensors: Collection[str], registered: Callable[[], tuple[str, ...]]
) -> tuple[Pieces, Readings]:
    """`read_readings`, for a caller that writes the tables itself."""
    with open_grids(path, source.sheet, [*sensors, *_HEADER_WORDS]) as (grids, long_grids):
        if long_grids:
            found = _Interpreter(str(path), source, sensors, registered).long_tables(long_grids)
        else:
            found = interpret(grids, str(path), source, sensors, registered)
        grids.clear()
        if found.pieces.row_count > _MANY_ROWS:
            give_back_memory()  # the text, now let go, is several times the size of the readings
        return _pieces_in_utc(found, source, timezone, declared=source.timezone is not None)


def interpret(
    grids: list[Grid],
    label: str,
    source: Source,
    sensors: Collection[str],
    registered: Callable[[], tuple[str, ...]] = tuple,
    units: dict[str, Mention] | None = None,
) -> StampedRows:
    """The readings in the tables of one file. The units that they state are added to `units`, by id."""
    return _Interpreter(label, source, sensors, registered).whole_tables(grids, units)


class _Interpreter:
    """Reads the tables of one file, whole or in pieces."""

    def __init__(
        self, label: str, source: Source, sensors: Collection[str], registered: Callable[[], tuple[str, ...]]
    ) -> None:
        self._label, self._source, self._sensors = label, source, sensors
        tags = Tags(sensors if source.kind == "scada" else ())
        self._finder = TableFinder(source, tags, RegisteredIds(registered))
        self._ids = Ids(tags if source.kind == "scada" else None)
        self._warnings: list[str] = []
        self._descriptions: list[str] = []  # of each table
        self._clocks: list[StatedClock] = []
        self._lines_before = 0  # of the tables that are done

    def whole_tables(self, grids: list[Grid], units: dict[str, Mention] | None) -> StampedRows:
        source, ids = self._source, self._ids
        found = [table for grid in _of_reading(grids, source) if (table := self._finder.find([grid]))]
        tables, self._warnings = self._finder.chosen(found, self._label)
        dates = [read_dates(table.grid, table.layout, source) for table in tables]
        parts: list[list[Part]] = []
        spans_s: list[Floats | None] = []
        for table, own_dates, order in zip(tables, dates, self._date_orders(dates), strict=True):
            grid, layout = table.grid, table.layout
            own, mark = self._extract(table, own_dates, order)
            self._descriptions.append(table.describe(mark, order))
            if layout.channels:
                refuse_if_unread(grid, layout, own)
                self._warnings += cross_check(grid, layout, source, own, ids.names, self._sensors)
                if units is not None:
                    units |= stated_units(grid, layout, own, ids.names)
                self._clocks.append(stated_clock(grid, layout.channels[0].when))
                parts.append(self._counted_on(own))
                spans_s += self._spans_s(table)
                self._lines_before += int(grid.lines[-1])
        rows = joined([part for own in parts for part in own], ids.names, spans_s)
        _refuse_rival_sheets([table for table in tables if table.layout.channels], parts, rows)
        return self._stamped(Pieces([rows]), tables)

    def long_tables(self, grids: list[LongGrid]) -> StampedRows:
        finder = self._finder
        surveyed = [
            SurveyedTable(first, lambda grid=grid: finder.rows_of(grid.pieces()), self._source)  # type: ignore[misc]
            for grid in grids
            if (first := finder.find(grid.pieces()))
        ]
        first = None  # a piece's memory is let go
        tables, self._warnings = finder.chosen([one.found for one in surveyed], self._label)
        surveyed = [next(one for one in surveyed if one.found is table) for table in tables]
        for one in surveyed:
            one.survey()

        def all_rows() -> Iterator[Rows]:
            for one, order in zip(surveyed, self._date_orders([one.dates for one in surveyed]), strict=True):
                yield from self._long_table(one, order)
            if not self._clocks:
                yield joined([], self._ids.names)

        return self._stamped(Pieces(all_rows()), tables)

    def _long_table(self, table: SurveyedTable, order: str | None) -> Iterator[Rows]:
        source, ids = self._source, self._ids
        ids.unknown |= dict.fromkeys(table.found.layout.unknown)
        mark, last_line, has_readings = None, 0, False
        unread: InputError | None = None
        doubts: list[str] = []  # those of the first piece that gives any, as the others would repeat them
        for piece in table.pieces() if table.found.layout.channels else ():
            grid, layout = piece.grid, piece.layout
            parts, own_mark = self._extract(piece, read_dates(grid, layout, source), order, table.marks)
            if not last_line:
                self._clocks.append(stated_clock(grid, layout.channels[0].when))
            try:
                refuse_if_unread(grid, layout, parts)
            except InputError as error:
                unread = unread or InputError(*error.args)  # without its traceback, which holds the piece
            check = check_units if has_readings else cross_check  # the others judge the table's first readings
            found = check(grid, layout, source, parts, ids.names, self._sensors)
            doubts, mark, last_line = doubts or found, mark or own_mark, int(grid.lines[-1])
            has_readings = has_readings or any(part.has_readings for part in parts)
            yield joined(self._counted_on(parts), ids.names, self._spans_s(piece))
        if unread and not has_readings:
            raise unread
        self._warnings += doubts
        self._descriptions.append(table.found.describe(mark, order))
        self._lines_before += last_line

    def _date_orders(self, dates: list[dict[object, Dates]]) -> Iterator[str | None]:
        """Of each table."""
        shared_order = cache(lambda: choose_order([d for own in dates for d in own.values()], None, _DATE_CURE))
        for own in dates:
            try:
                order = choose_order(list(own.values()), self._source.date_order, _DATE_CURE)
            except AmbiguousDatesError:  # the file's other tables may show it
                order = shared_order()
            yield order

    def _extract(
        self, table: FoundTable, dates: dict[object, Dates], order: str | None, marks: Sequence[MarkEvidence] = ()
    ) -> tuple[list[Part], str | None]:
        """A part for each channel, and the decimal mark."""
        source, grid, layout = self._source, table.grid, table.layout
        self._ids.unknown |= dict.fromkeys(layout.unknown)
        whole = source.reading == "register" and source.factor() < 1  # a register in litres has no fractions
        indices = [channel.value.index for channel in layout.channels]
        numbers, mark = read_numbers(grid, indices, source.decimal, _DECIMAL_CURE, whole, marks)
        if not layout.channels:
            return [], mark
        parts, warnings = extract(grid, layout, numbers, dates, order, self._ids)
        self._warnings += warnings
        return parts, mark

    def _counted_on(self, parts: list[Part]) -> list[Part]:
        """With their lines counted on from those of the tables before."""
        before = self._lines_before
        return [replace(part, lines=part.lines + before) for part in parts] if before else parts

    def _spans_s(self, table: FoundTable) -> list[Floats | None]:
        """Of each channel. A register is read at an instant, and has none."""
        stated = None if self._source.reading == "register" else stated_spans_s(table.grid, table.layout)
        return [stated] * len(table.layout.channels)

    def _stamped(self, pieces: Pieces, tables: list[FoundTable]) -> StampedRows:
        several = f"{len(tables)} tables, their lines counted on from one to the next; " if len(tables) > 1 else ""
        readings = Readings(
            several + self._descriptions[0] if tables else "a header and no rows",
            list(dict.fromkeys(self._warnings + _file_warnings(pieces, self._ids))),
            list(self._ids.unknown),
            any(table.layout.id_from_name for table in tables),
        )
        id_columns = (one.id.name for table in tables for one in table.layout.channels if isinstance(one.id, Field))
        return StampedRows(pieces, self._clocks, readings, next(id_columns, ""))


def _file_warnings(pieces: Pieces, ids: Ids) -> list[str]:
    warnings = []
    if pieces.is_empty:
        warnings.append("it holds no readings" + (" of the site's sensors." if ids.unknown else "."))
    if ids.rounded:
        warnings.append(
            f"a spreadsheet has rounded ids such as '{ids.rounded[0]}', so their rows are rejected. "
            "Use the file as it was first exported."
        )
    return warnings


def in_utc(found: StampedRows, source: Source, timezone: str, *, declared: bool) -> tuple[Rows, Readings]:
    """The rows in UTC, with each period counted once. `declared` says that the clock is known to follow its zone."""
    pieces, readings = _pieces_in_utc(found, source, timezone, declared=declared)
    return pieces.whole(), readings


def _pieces_in_utc(found: StampedRows, source: Source, timezone: str, *, declared: bool) -> tuple[Pieces, Readings]:
    pieces, clock_note, clock_warnings = utc_pieces(found.pieces, found.clocks, source, timezone, declared=declared)
    zone = parse_zone(source.timezone or timezone)
    pieces, note, warnings = count_once(pieces, zone, source.stamp, source.reading == "volume")
    description = found.readings.description + clock_note + note
    warnings = found.readings.warnings + clock_warnings + warnings
    return pieces, replace(found.readings, description=description, warnings=warnings)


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


def _refuse_rival_sheets(tables: list[FoundTable], parts: list[list[Part]], rows: Rows) -> None:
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
