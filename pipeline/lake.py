"""The lake: Parquet files that never change, and one manifest that says which of them are current.

A commit renames a new manifest over the old one, so a reader sees all of a change or none of it, in every table
at once, and a writer that dies leaves only unlisted files, which the next writer removes.
"""

from __future__ import annotations

import hashlib
import json
import re
import shutil
import tempfile
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict

import duckdb

from pipeline.console import log
from pipeline.days import day_start_s, shift
from pipeline.lake_files import (
    FORMAT_VERSION,
    MANIFEST,
    flush,
    read_manifest,
    readers_lock,
    remove_unlisted,
    write_manifest,
)
from pipeline.lake_views import VIEWS
from pipeline.site import Site
from pipeline.workers import threaded
from schemas.errors import LakeError
from schemas.tables import TABLES
from schemas.tables.base import Table

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

_ROWS_PER_FILE = 500_000  # days of one year share a file up to this size: few files, yet a quick rewrite
_MEMORY_LIMIT = "1500MB"
_WHOLE = "all"  # stands for the day in a table that is not split


Days = dict[str, tuple[int, str]]  # each day's rows and a digest of their content


class Part(TypedDict):
    file: str
    days: Days


def literal(value: object) -> str:
    """`value` as a SQL string constant."""
    return "'" + str(value).replace("'", "''") + "'"


def parquet_scan(paths: Sequence[Path], *, filename: bool = False) -> str:
    # DuckDB takes every path as a glob.
    files = ", ".join(literal(re.sub(r"([\[*?])", r"[\1]", str(path))) for path in paths)
    return f"(FROM read_parquet([{files}], hive_partitioning = false, filename = {filename}))"


def empty(name: str) -> str:
    """SQL for a FROM clause: the table's columns and no row."""
    return f"(SELECT {', '.join(f'NULL::{c.type} AS {_quoted(c.name)}' for c in TABLES[name].columns)} LIMIT 0)"


def digest(*parts: object) -> str:
    """A short fingerprint of bytes, or of anything with a stable repr."""
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part if isinstance(part, bytes) else repr(part).encode())
        hashed.update(b"\0")
    return hashed.hexdigest()[:16]


def connect(timezone: str, spill: Path) -> duckdb.DuckDBPyConnection:
    con = duckdb.connect(
        config={"memory_limit": _MEMORY_LIMIT, "temp_directory": str(spill), "autoinstall_known_extensions": False}
    )
    con.execute(f"SET GLOBAL TimeZone = {literal(timezone)}; SET enable_progress_bar = false")
    return con


class Lake:
    """The lake as it stood when it was opened."""

    def __init__(self, site: Site, scratch: Path) -> None:
        self.folder = site.lake
        self.timezone = site.settings.timezone
        self.scratch = scratch
        manifest = read_manifest(self.folder)
        self._parts: dict[str, list[Part]] = defaultdict(list, manifest["tables"])
        self.state: dict[str, Any] = manifest["state"]  # small JSON values, committed with the tables
        self.con = connect(self.timezone, scratch / "spill")

    def table(self, name: str, first: date | None = None, last: date | None = None) -> str:
        """SQL for a FROM clause: the table, cut to the days from `first` to `last`."""
        if name in VIEWS:
            return f"({VIEWS[name](lambda other: self.table(other, first, last))})"
        table = TABLES[name]
        if table.split_by is None:
            return self._scan(table, self._parts[name])
        parts = self._parts_within(name, first, last)
        if all(str(first or date.min) <= day <= str(last or date.max) for part in parts for day in part["days"]):
            return self._scan(table, parts)
        return f"(FROM {self._scan(table, parts)} WHERE {self._between(table, first, last)})"

    def paths(self, name: str, first: date | None = None, last: date | None = None) -> list[Path]:
        """The files that hold the days from `first` to `last`, and perhaps others."""
        return [self.folder / name / part["file"] for part in self._parts_within(name, first, last)]

    def frame(self, sql: str, parameters: Sequence[object] = ()) -> pd.DataFrame:
        return self.con.execute(sql, parameters).df()

    def rows(self, sql: str, parameters: Sequence[object] = ()) -> list[tuple[Any, ...]]:
        return self.con.execute(sql, parameters).fetchall()

    def row_counts(self, name: str) -> dict[date, int]:
        """Rows on each day that has any, in order."""
        counts = {day: rows for part in self._parts[name] for day, (rows, _) in part["days"].items()}
        return {date.fromisoformat(day): counts[day] for day in sorted(counts)}

    def days(self, name: str) -> list[date]:
        return list(self.row_counts(name))

    def digests(self, name: str) -> dict[str, str]:
        """A digest of the rows of each day, by ISO date. It changes when they do."""
        return {day: hashed for part in self._parts[name] for day, (_, hashed) in part["days"].items()}

    def _parts_within(self, name: str, first: date | None, last: date | None) -> list[Part]:
        low, high = str(first or date.min), str(last or date.max)
        return [part for part in self._parts[name] if any(day == _WHOLE or low <= day <= high for day in part["days"])]

    def _scan(self, table: Table, parts: Sequence[Part]) -> str:
        if not parts:
            return empty(table.name)
        return parquet_scan([self.folder / table.name / part["file"] for part in parts])

    def _between(self, table: Table, first: date | None, last: date | None) -> str:
        def bound(day: date) -> str:
            if _split_by_time(table):
                return f"to_timestamp({day_start_s(day, self.timezone)})"
            return f"DATE '{day}'"

        low = f'"{table.split_by}" >= {bound(first)}' if first else "true"
        high = f'"{table.split_by}" < {bound(shift(last, 1))}' if last else "true"
        return f"({low} AND {high})"


class LakeWriter(Lake):
    """Sees its own changes at once. Others see them after `commit`."""

    def __init__(self, site: Site, scratch: Path) -> None:
        super().__init__(site, scratch)
        self._committed = self._serialised()
        self.hints: dict[str, Any] = {}  # state that only saves time, and so is not worth a commit of its own

    def replace(self, name: str, rows: str | pa.Table | pd.DataFrame) -> bool:
        """Make `rows`, a SELECT or a table in memory, the whole of an unsplit table. True if that changed it."""
        table = TABLES[name]
        with self._typed(table, rows) as source:
            count, hashed = self.rows(f"SELECT count(*), {_digest_sql(table)} FROM {source}")[0]
            if self.digests(name).get(_WHOLE) == (hashed if count else None):
                return False
            self._parts[name] = [self._write(table, source, {_WHOLE: (count, hashed)})] if count else []
        return True

    def replace_pieces(self, name: str, pieces: Iterable[pa.Table]) -> None:
        """`replace` for a table that need not fit in memory. Its rows keep their order."""
        from pipeline.lake_arrow import write_rows

        table = TABLES[name]
        with self._new_file(table, _WHOLE) as (pending, file):
            write_rows(pending, table, pieces)
            count, hashed = self.rows(f"SELECT count(*), {_digest_sql(table)} FROM {parquet_scan([pending])}")[0]
        if self.digests(name).get(_WHOLE) != hashed:
            self._parts[name] = [Part(file=file, days={_WHOLE: (count, hashed)})] if count else []

    def replace_days(self, name: str, days: Iterable[date], rows: str | pa.Table | pd.DataFrame | None) -> set[date]:
        """Make `rows` all that the table holds on `days`; rows of other days are ignored. Gives the days changed."""
        table, wanted = TABLES[name], sorted(set(days))
        if not wanted:
            return set()
        with self._typed(table, f"FROM {empty(name)}" if rows is None else rows) as source:
            found = self.rows(
                f"SELECT {self._day_sql(table, wanted)} AS d, count(*), {_digest_sql(table)} FROM {source} "
                f"WHERE {self._on(table, wanted)} GROUP BY d"
            )
            new = {str(day): (count, hashed) for day, count, hashed in found}
            old = self.digests(name)
            changed = {str(day) for day in wanted if old.get(str(day)) != new.get(str(day), (0, None))[1]}
            for year in sorted({day[:4] for day in changed}):
                days_changed = {day for day in changed if day.startswith(year)}
                added = {day: new[day] for day in days_changed & set(new)}
                self._rewrite_year(table, year, days_changed, added, source, rows if hasattr(rows, "schema") else None)
        return {date.fromisoformat(day) for day in changed}

    def clear(self, name: str) -> None:
        self._parts[name] = []

    def commit(self) -> None:
        """Publish all changes at once. With none, no file is touched."""
        if self._serialised() == self._committed:
            return
        self.state |= self.hints
        text = self._serialised()
        write_manifest(self.folder, text)
        self._committed = text

    def _rewrite_year(
        self, table: Table, year: str, changed: set[str], new: Days, source: str, in_memory: pa.Table | None
    ) -> None:
        of_year = [part for part in self._parts[table.name] if part["file"].startswith(year)]
        old = [part for part in of_year if not changed.isdisjoint(part["days"])]
        most_rows = _ROWS_PER_FILE // (24 if any(column.type == "DOUBLE[]" for column in table.columns) else 1)
        # New days join the file before them while it has room.
        before = [part for part in of_year if max(part["days"]) < min(changed)][-1:]
        if before and new and _rows(before[0]["days"]) + new[min(new)][0] <= most_rows:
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
            parts.append(self._write(table, f"({' UNION ALL '.join(selects)})", days))
        self._parts[table.name] = sorted(parts, key=lambda part: part["file"])

    def _write(self, table: Table, source: str, days: Days) -> Part:
        order, options = "", "FORMAT parquet, COMPRESSION zstd, COMPRESSION_LEVEL 1, PARQUET_VERSION v2"
        if table.by_meter:
            order = f'ORDER BY meter_id, "{table.split_by}"'
            options += f", ROW_GROUP_SIZE {min(max(_rows(days) // 32, 2**14), 2**16)}"
        with self._new_file(table, min(days)) as (pending, file):
            self.con.execute(f"COPY (FROM {source} {order}) TO {literal(pending)} ({options}, USE_TMP_FILE false)")
        return Part(file=file, days=days)

    def _write_from_memory(self, table: Table, rows: pa.Table, days: Days) -> Part:
        from pipeline.lake_arrow import rows_on, write_rows

        with self._new_file(table, min(days)) as (pending, file):
            chosen = rows_on(rows, str(table.split_by), list(map(date.fromisoformat, days)), self.timezone)
            write_rows(pending, table, chosen)
        return Part(file=file, days=days)

    @contextmanager
    def _new_file(self, table: Table, first_day: str) -> Iterator[tuple[Path, str]]:
        """A path to write, and the name that the file has once it is whole."""
        path = self.folder / table.name / f"{first_day}.{uuid.uuid4().hex[:12]}.parquet"
        path.parent.mkdir(exist_ok=True)
        pending = path.with_suffix(".tmp")
        yield pending, path.name
        flush(pending)
        pending.replace(path)

    @contextmanager
    def _typed(self, table: Table, rows: str | pa.Table | pd.DataFrame) -> Iterator[str]:
        """SQL for `rows` with the declared columns and types. NaN becomes null."""
        if not isinstance(rows, str):
            self.con.register("_rows", rows)
        casts = []
        for column in table.columns:
            cast = f"{_quoted(column.name)}::{column.type}"
            casts.append(
                f"{f'if(isnan({cast}), NULL, {cast})' if column.type == 'DOUBLE' else cast} AS {_quoted(column.name)}"
            )
        try:
            yield f"(SELECT {', '.join(casts)} FROM {f'({rows})' if isinstance(rows, str) else '_rows'})"
        finally:
            self.con.unregister("_rows")

    def _on(self, table: Table, days: Iterable[date]) -> str:
        runs: list[list[date]] = []
        for day in sorted(days):
            if runs and runs[-1][1] == shift(day, -1):
                runs[-1][1] = day
            else:
                runs.append([day, day])
        return f"({' OR '.join(self._between(table, first, last) for first, last in runs)})"

    def _day_sql(self, table: Table, days: Sequence[date]) -> str:
        """A binary search over the days' starts, which is many times quicker than a cast through the time zone."""
        if not _split_by_time(table):
            return f'"{table.split_by}"'
        if len(days) == 1:
            return f"DATE '{days[0]}'"
        half = len(days) // 2
        before, after = self._day_sql(table, days[:half]), self._day_sql(table, days[half:])
        return f'if("{table.split_by}" < to_timestamp({day_start_s(days[half], self.timezone)}), {before}, {after})'

    def _serialised(self) -> str:
        tables = {name: parts for name, parts in self._parts.items() if parts}
        return json.dumps({"format": FORMAT_VERSION, "state": self.state, "tables": tables}, sort_keys=True)


@contextmanager
def read_lake(site: Site) -> Iterator[Lake]:
    """Open the lake for reading. It needs no write access, and waits for no run."""
    with readers_lock(site.lake, exclusive=False), tempfile.TemporaryDirectory(prefix="dmatwin-") as scratch:
        lake = Lake(site, Path(scratch))
        with lake.con, _explained(site.lake):
            yield lake


@contextmanager
def write_lake(site: Site) -> Iterator[LakeWriter]:
    """Open the lake for writing, after any other writer has finished. Commits unless the block raises."""
    from filelock import FileLock, Timeout

    site.lake.mkdir(exist_ok=True)
    if not (site.lake / ".readers").exists():
        (site.lake / ".readers").touch()
    lock = FileLock(site.lake / ".writer")
    try:
        lock.acquire(timeout=1)
    except Timeout:
        log.info("Another run is writing %s. Waiting for it.", site.lake)
        lock.acquire()
    with ExitStack() as stack:
        stack.callback(lock.release)
        scratch = site.lake / ".scratch"
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir()
        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        lake = LakeWriter(site, scratch)
        stack.callback(remove_unlisted, site.lake)
        with lake.con, _explained(site.lake):
            if not (site.lake / MANIFEST).exists():
                lake.state["timezone"] = lake.timezone
                lake.commit()
            yield lake
            lake.commit()


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except (duckdb.IOException, duckdb.OutOfMemoryException) as error:
        raise LakeError(
            f"{folder}: {str(error).splitlines()[0]}. What was published is unchanged. Check the free space and "
            "the permissions, or restore a missing file from a backup, and run again."
        ) from None


def _rows(days: Days) -> int:
    return sum(rows for rows, _ in days.values())


def _quoted(name: str) -> str:
    return f'"{name}"'


def _split_by_time(table: Table) -> bool:
    return any(column.name == table.split_by and column.type == "TIMESTAMPTZ" for column in table.columns)


def _digest_sql(table: Table) -> str:
    # The outer hash mixes the columns' hashes, so that changes in two rows cannot cancel in the sum.
    return f"hex(sum(hash(hash({', '.join(map(_quoted, table.names))}))))"
