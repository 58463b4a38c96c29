"""Reading the lake."""

from __future__ import annotations

import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict

import duckdb

from pipeline.days import day_start_s, shift
from pipeline.lake.files import read_manifest, readers_lock
from pipeline.lake.sql import connect, empty, parquet_scan, split_by_time
from pipeline.lake.views import VIEWS
from pipeline.site import Site
from schemas.errors import LakeError
from schemas.tables import TABLES
from schemas.tables.base import Table

if TYPE_CHECKING:
    import pandas as pd

WHOLE = "all"  # stands for the day in a table that is not split


Days = dict[str, tuple[int, str]]  # each day's rows and a digest of their content


class Part(TypedDict):
    file: str
    days: Days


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
        return [part for part in self._parts[name] if any(day == WHOLE or low <= day <= high for day in part["days"])]

    def _scan(self, table: Table, parts: Sequence[Part]) -> str:
        if not parts:
            return empty(table.name)
        return parquet_scan([self.folder / table.name / part["file"] for part in parts])

    def _between(self, table: Table, first: date | None, last: date | None) -> str:
        def bound(day: date) -> str:
            if split_by_time(table):
                return f"to_timestamp({day_start_s(day, self.timezone)})"
            return f"DATE '{day}'"

        low = f'"{table.split_by}" >= {bound(first)}' if first else "true"
        high = f'"{table.split_by}" < {bound(shift(last, 1))}' if last else "true"
        return f"({low} AND {high})"


@contextmanager
def read_lake(site: Site) -> Iterator[Lake]:
    """Open the lake for reading. It needs no write access, and waits for no run."""
    with readers_lock(site.lake, exclusive=False), tempfile.TemporaryDirectory(prefix="dmatwin-") as scratch:
        lake = Lake(site, Path(scratch))
        with lake.con, explained(site.lake):
            yield lake


@contextmanager
def explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except duckdb.Error as error:
        if not isinstance(error, duckdb.IOException | duckdb.OutOfMemoryException) and ".parquet" not in str(error):
            raise
        raise LakeError(
            f"{folder}: {str(error).splitlines()[0]}. What was published is unchanged. Check the free space and "
            "the permissions, or restore a missing or damaged file from a backup, and run again."
        ) from None
