"""Changing the lake: only the files whose days differ are written again."""

from __future__ import annotations

import shutil
import uuid
from bisect import bisect
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.console import log, progress
from pipeline.days import batches, day_start_s
from pipeline.lake.files import WHOLE, Days, Part, added_up, checksum, flush, patiently
from pipeline.lake.housekeeping import tidy
from pipeline.lake.locks import READERS
from pipeline.lake.manifest import Contents, Manifest, keep_copy, read_manifest, remove_copy, write_manifest
from pipeline.lake.reader import Lake, explained
from pipeline.lake.sql import digest, digest_sql, empty, literal, parquet_scan, quoted, split_by_time
from pipeline.site.folder import Site
from pipeline.workers import threaded
from schemas.errors import BusyError, LakeError
from schemas.tables import TABLES
from schemas.tables.base import Table

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa
    from duckdb import DuckDBPyConnection

_ROWS_PER_FILE = 500_000  # days of one year share a file up to this size: few files, yet a quick rewrite
# For `replace_districts`. Judgement: two row groups, as smaller files would swell the manifest.
DISTRICT_FILE_ROWS = 245_760
# A block of meters is read by whole row groups. Small groups waste less of that, and large ones compress better.
_ROW_GROUPS_PER_FILE = 32
_FEWEST_GROUP_ROWS = 2**14
_MOST_GROUP_ROWS = 2**16
_MOST_DICTIONARY_VALUES = 2**13  # holds a row group's ids; DuckDB then gives up early on one of measured values


class LakeWriter(Lake):
    """Sees its own changes at once. Others see them after `commit`."""

    def __init__(self, site: Site, scratch: Path, manifest: Manifest) -> None:
        super().__init__(site, scratch, manifest)
        self._uncommitted: list[Path] = []  # files that this writer made, and that no manifest has listed
        self._committed = Contents(self._listed(), self.state)
        self._was_minor = False  # this writer's last commit

    @property
    def workspace(self) -> DuckDBPyConnection:
        """Where the readers, which know no lake, leave a file's rows for ingest to validate and store."""
        return self._con

    def replace(self, name: str, rows: str | pa.Table | pd.DataFrame) -> bool:
        """Make `rows`, a SELECT or a table in memory, the whole of an unsplit table. True if that changed it."""
        table = TABLES[name]
        if _is_empty(rows):
            had_rows, self._parts[name] = bool(self._parts[name]), []
            return had_rows
        with self._typed(table, rows) as source:
            count, hashed = self.rows(f"SELECT count(*), {digest_sql(table.names)} FROM {source}")[0]
            if self.digests(name).get(WHOLE) == (hashed if count else None):
                return False
            self._parts[name] = [self._write(table, source, {WHOLE: (count, hashed)})] if count else []
        return True

    def replace_pieces(self, name: str, pieces: Iterable[pa.Table]) -> None:
        """`replace` for a table that need not fit in memory. Its rows keep their order."""
        from pipeline.lake.arrow import write_rows

        table = TABLES[name]
        with self._new_file(table, WHOLE) as (pending, file):
            write_rows(pending, table, pieces)
            count, hashed = self.rows(f"SELECT count(*), {digest_sql(table.names)} FROM {parquet_scan([pending])}")[0]
        if self.digests(name).get(WHOLE) != hashed:
            self._parts[name] = [self._part(table, file, {WHOLE: (count, hashed)})] if count else []

    def replace_days(
        self, name: str, days: Iterable[date], rows: str | pa.Table | pd.DataFrame | None, *, sort: bool = True
    ) -> set[date]:
        """Make `rows` all that the table holds on `days`; rows of other days are ignored. Gives the days changed.

        A table of meters need not `sort` a SELECT that gives a few runs of rows, each in the order of their ids.
        """
        table, wanted = TABLES[name], sorted(set(days))
        if not wanted or (_is_empty(rows) and self.digests(name).keys().isdisjoint(map(str, wanted))):
            return set()
        with self._typed(table, f"FROM {empty(name)}" if rows is None else rows) as source:
            found = self.rows(
                f"SELECT {self._day_sql(table, wanted)} AS d, count(*), {digest_sql(table.names)} FROM {source} "
                f"WHERE {self._on(table, wanted)} GROUP BY d"
            )
            new = {str(day): (count, hashed) for day, count, hashed in found}
            old = self.digests(name)
            changed = {str(day) for day in wanted if old.get(str(day)) != new.get(str(day), (0, None))[1]}
            for year in sorted({day[:4] for day in changed}):
                days_changed = {day for day in changed if day.startswith(year)}
                added = {day: new[day] for day in days_changed & set(new)}
                in_memory = rows if hasattr(rows, "schema") else None
                self._rewrite_year(table, year, days_changed, added, source, in_memory, sort)
        return {date.fromisoformat(day) for day in changed}

    def replace_districts(self, name: str, day: date, districts: Collection[str], rows: str) -> None:
        """Make `rows`, which are all of this day and these districts, all that the table holds of them.

        The day is stored in files by ranges of districts' names. Only those that may hold one of these are rewritten.
        """
        table, old, untouched = TABLES[name], list[Part](), list[str]()
        for part in self._parts_within(name, day, day):
            if (names := part.get("districts")) and not any(names[0] <= one <= names[1] for one in districts):
                untouched.append(names[0])
            else:
                old.append(part)
        others = f"district NOT IN (SELECT unnest([{', '.join(map(literal, districts))}]::VARCHAR[]))"
        kept = f"FROM {self._scan(table, old)} WHERE {self._on(table, [day])} AND {others}"
        with self._typed(table, f"{kept} UNION ALL BY NAME ({rows})") as source:
            sql = f"SELECT district, count(*), {digest_sql(table.names)} FROM {source} GROUP BY 1 ORDER BY 1"
            entries = {district: (count, hashed) for district, count, hashed in self.rows(sql)}
            if added_up(entries.values()) == added_up(part["days"][str(day)] for part in old):
                return
            new = []
            for own in _district_ranges(entries, sorted(untouched)):
                within = f"(FROM {source} WHERE district BETWEEN {literal(own[0])} AND {literal(own[-1])})"
                new.append(self._write(table, within, {str(day): added_up(entries[one] for one in own)}))
                new[-1]["districts"] = [own[0], own[-1]]
        if any(len(part["days"]) > 1 for part in old):
            self.replace_days(name, [day], None)  # the day was small, and its one file holds others too
        parts = [part for part in self._parts[name] if part not in old]
        self._parts[name] = sorted(parts + new, key=lambda part: part["file"])

    def clear(self, name: str) -> None:
        self._parts[name] = []

    def unlist(self, name: str, part: Part) -> None:
        """Take a file out of its table without reading it."""
        self._parts[name] = [other for other in self._parts[name] if other != part]

    def migrate(self) -> None:
        """Bring a lake of format 1 to format 2: each file's rows are verified, and it gets a checksum."""

        def migrated(name: str, part: Part) -> Part:
            (path,) = self._verified(name, [part])
            return {**part, "checksum": checksum(path), "columns": digest(self.columns_of(path))}

        self._parts |= {
            name: [part if "checksum" in part else migrated(name, part) for part in parts]
            for name, parts in self._parts.items()
        }

    def commit(self, *, is_minor: bool = False) -> None:
        """Publish all changes at once. With none, no file is touched.

        Of minor commits in a row only the last keeps its copy, so that they do not push out those kept for repair.
        """
        if self._committed.differ_from(self._listed(), self.state):
            self._uncommitted.clear()  # first, as a commit that fails may yet have taken effect
            self.manifest = write_manifest(self.folder, self._listed(), self.state.to_json(), self.manifest.commit + 1)
            if is_minor and self._was_minor:
                remove_copy(self.folder, self.manifest.commit - 1)
            self._committed, self._was_minor = Contents(self._listed(), self.state), is_minor

    def __exit__(self, error: object = None, *_: object) -> None:
        """A writer that fails gives back the room that it took itself, and touches nothing else."""
        super().__exit__(error)
        for path in self._uncommitted if error else ():
            with suppress(OSError):
                path.unlink()

    def _rewrite_year(
        self, table: Table, year: str, changed: set[str], new: Days, source: str, in_memory: pa.Table | None, sort: bool
    ) -> None:
        """Replace the year's files that hold a `changed` day. `new` are those of the days that still have rows."""
        of_year = [part for part in self._parts[table.name] if part["file"].startswith(year)]
        old = [part for part in of_year if not changed.isdisjoint(part["days"])]
        holds_a_day_per_row = any(column.type == "DOUBLE[]" for column in table.columns)
        most_rows = _ROWS_PER_FILE // 24 if holds_a_day_per_row else _ROWS_PER_FILE
        # New days join the file before them while it has room.
        before = [part for part in of_year if max(part["days"]) < min(changed)][-1:]
        if before and new and "districts" not in before[0] and _rows(before[0]["days"]) + new[min(new)][0] <= most_rows:
            old += before
        kept = {day: entry for part in old for day, entry in part["days"].items() if day not in changed}
        files: list[Days] = []
        for day, entry in sorted((kept | new).items()):
            if not files or _rows(files[-1]) + entry[0] > most_rows:
                files.append({})
            files[-1][day] = entry
        parts = [part for part in self._parts[table.name] if part not in old]
        fresh = [days for days in files if in_memory is not None and kept.keys().isdisjoint(days)]
        parts += threaded(lambda days: self._write_from_memory(table, in_memory, days), fresh)
        for days in (days for days in files if days not in fresh):
            selects = [
                f"FROM {origin} WHERE {self._on(table, map(date.fromisoformat, chosen))}"
                for origin, chosen in ((self._scan(table, old), days.keys() & kept), (source, days.keys() & new))
                if chosen
            ]
            parts.append(self._write(table, f"({' UNION ALL '.join(selects)})", days, sort))
        self._parts[table.name] = sorted(parts, key=lambda part: part["file"])

    def _write(self, table: Table, source: str, days: Days, sort: bool = True) -> Part:
        order, options = "", "FORMAT parquet, COMPRESSION zstd, COMPRESSION_LEVEL 1, PARQUET_VERSION v2"
        if table.by_meter:
            order = f'ORDER BY meter_id, "{table.split_by}"' if sort else ""
            group_rows = min(max(_rows(days) // _ROW_GROUPS_PER_FILE, _FEWEST_GROUP_ROWS), _MOST_GROUP_ROWS)
            # To keep a union's exact order DuckDB would hold all its rows. Neighbours stay together without that.
            options += f", ROW_GROUP_SIZE {group_rows}, PRESERVE_ORDER {sort}"
        else:
            options += f", DICTIONARY_SIZE_LIMIT {_MOST_DICTIONARY_VALUES}"
        with self._new_file(table, min(days)) as (pending, file):
            self._con.execute(f"COPY (FROM {source} {order}) TO {literal(pending)} ({options}, USE_TMP_FILE false)")
        return self._part(table, file, days)

    def _write_from_memory(self, table: Table, rows: pa.Table, days: Days) -> Part:
        from pipeline.lake.arrow import rows_on, write_rows

        with self._new_file(table, min(days)) as (pending, file):
            chosen = rows_on(rows, table, list(map(date.fromisoformat, days)), self.timezone)
            write_rows(pending, table, chosen)
        return self._part(table, file, days)

    @contextmanager
    def _new_file(self, table: Table, first_day: str) -> Iterator[tuple[Path, str]]:
        """A path to write, and the name that the file has once it is whole."""
        path = self.folder / table.name / f"{first_day}.{uuid.uuid4().hex[:12]}.parquet"
        path.parent.mkdir(exist_ok=True)
        pending = path.with_suffix(".tmp")
        self._uncommitted += [pending, path]
        yield pending, path.name
        flush(pending)
        patiently(lambda: pending.replace(path))

    def _part(self, table: Table, file: str, days: Days) -> Part:
        """The entry of a file that was just written."""
        self._sound.add(file)
        return Part(
            file=file, days=days, checksum=checksum(self.folder / table.name / file), columns=digest(table.names)
        )

    @contextmanager
    def _typed(self, table: Table, rows: str | pa.Table | pd.DataFrame) -> Iterator[str]:
        """SQL for `rows` with the declared columns and types. NaN becomes null."""
        if not isinstance(rows, str):
            self._con.register("_rows", rows)
        casts = []
        for column in table.columns:
            cast = f"{quoted(column.name)}::{column.type}"
            value = f"nullif({cast}, 'NaN')" if column.type == "DOUBLE" else cast  # in DuckDB, NaN equals NaN
            casts.append(f"{value} AS {quoted(column.name)}")
        try:
            yield f"(SELECT {', '.join(casts)} FROM {f'({rows})' if isinstance(rows, str) else '_rows'})"
        finally:
            self._con.unregister("_rows")

    def _on(self, table: Table, days: Iterable[date]) -> str:
        return f"({' OR '.join(self._between(table, run[0], run[-1]) for run in batches(days, 0, {}))})"

    def _day_sql(self, table: Table, days: Sequence[date]) -> str:
        """A binary search over the days' starts, which is many times quicker than a cast through the time zone."""
        if not split_by_time(table):
            return f'"{table.split_by}"'
        if len(days) == 1:
            return f"DATE '{days[0]}'"
        half = len(days) // 2
        before, after = self._day_sql(table, days[:half]), self._day_sql(table, days[half:])
        return f'if("{table.split_by}" < to_timestamp({day_start_s(days[half], self.timezone)}), {before}, {after})'

    def _listed(self) -> dict[str, list[Part]]:
        return {name: parts for name, parts in self._parts.items() if parts}


@contextmanager
def write_lake(site: Site, most_wait_s: float | None = None) -> Iterator[LakeWriter]:
    """Open the lake for writing, after any other writer has finished. Commits and tidies up unless the block raises."""
    with writers_turn(site.lake, most_wait_s) as scratch:
        with LakeWriter(site, scratch, read_manifest(site.lake)) as lake, explained(site.lake):
            for name, part in lake.parts():
                if not (site.lake / name / part["file"]).exists():
                    raise LakeError(lake.fault(name, part))
            lake.migrate()
            if lake.manifest.stored:
                keep_copy(site.lake, lake.manifest)
            else:
                lake.state.timezone = lake.timezone
            lake.commit()
            yield lake
            lake.commit()
        tidy(site.lake, lake.manifest.tables)


@contextmanager
def writers_turn(folder: Path, most_wait_s: float | None = None) -> Iterator[Path]:
    """Gives an empty folder for scratch files. Waits for any other writer, and raises BusyError after `most_wait_s`."""
    from filelock import FileLock, Timeout

    folder.mkdir(exist_ok=True)
    if not (folder / READERS).exists():
        (folder / READERS).touch()
    lock, scratch = FileLock(folder / ".writer"), folder / ".scratch"
    try:
        lock.acquire(timeout=most_wait_s or 1)
    except Timeout:
        if most_wait_s:
            raise BusyError(f"Another run is writing {folder}. Try again when it has finished.") from None
        log.info("Another run is writing %s. Waiting for it.", folder)
        with progress("Waiting for another run", 1):
            lock.acquire()
    try:
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir()
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        lock.release()


def _district_ranges(entries: dict[str, tuple[int, str]], untouched: list[str]) -> list[list[str]]:
    """The districts of each new file. None reaches across a file that stays: `untouched` has a name in each."""
    ranges: list[list[str]] = []
    room = 0
    for district, (rows, _) in entries.items():
        if not ranges or rows > room or bisect(untouched, district) != bisect(untouched, ranges[-1][0]):
            ranges.append([])
            room = DISTRICT_FILE_ROWS
        ranges[-1].append(district)
        room -= rows
    return ranges


def _is_empty(rows: str | pa.Table | pd.DataFrame | None) -> bool:
    """Known without a query. Most runs have no rows for most tables."""
    return rows is None or (not isinstance(rows, str) and not len(rows))


def _rows(days: Days) -> int:
    return sum(rows for rows, _ in days.values())
