"""Reading the lake."""

from __future__ import annotations

import tempfile
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

import duckdb

from pipeline.days import day_start_s, shift
from pipeline.lake.connections import BorrowedDatabase
from pipeline.lake.files import WHOLE, Part, days_of, has_checksum
from pipeline.lake.locks import readers_lock
from pipeline.lake.manifest import Manifest, read_manifest, repair_advice
from pipeline.lake.shared_reading import SharedReading
from pipeline.lake.sql import declared_scan, digest, digest_sql, empty, literal, parquet_scan, split_by_time
from pipeline.lake.state import LakeState
from pipeline.lake.views import VIEWS
from pipeline.site.folder import Site
from schemas.errors import LakeError
from schemas.tables import TABLES
from schemas.tables.base import Table

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa
    from numpy.typing import NDArray

# Their rows are stamped with the clock as they are written, after the digest was made, so it cannot verify them.
_STAMPED_TABLES = ("balance_history", "alert_log", "outbox")
# Judgement: after work on more rows a new database costs little beside it, and closing the last gives its memory back.
_FEW_ROWS = 2_000_000

QueryResult = duckdb.DuckDBPyConnection  # which DuckDB gives for rows that are yet to be fetched


class Lake:
    """The lake as it stood when it was opened. Each file is verified before its first use."""

    def __init__(self, site: Site, scratch: Path, manifest: Manifest, shared: SharedReading | None = None) -> None:
        self.folder = site.lake
        self.timezone = site.settings.timezone
        self.scratch = scratch
        self.manifest = manifest
        self._sound: set[str] = set()  # the names of the files that were verified, or just written
        self._parts: dict[str, list[Part]] = defaultdict(list, manifest.tables)
        self.state = LakeState.from_json(manifest.state)
        self._has_checksum = shared.has_checksum if shared else has_checksum
        self._database = shared.connect(self.timezone) if shared else BorrowedDatabase(self.timezone, scratch / "spill")
        self._con = self._database.con
        self._has_only_selected = True  # any other statement of a user's may have changed the database's settings
        self._wanted: Mapping[str, Collection[str]] = {}  # by column, if this is a narrowed lake

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object = None, *_: object) -> None:
        used = (part for parts in self._parts.values() for part in parts if part["file"] in self._sound)
        did_little = sum(rows for part in used for rows, _ in part["days"].values()) <= _FEW_ROWS
        self._database.close(may_serve_again=did_little and self._has_only_selected and error is None)

    def narrowed(self, **wanted: Collection[str]) -> Self:
        """As if its tables held only the rows with these values, so that code which reads all can serve a few.

        A table is narrowed by the first of these columns that it has. Days, counts and digests are still the site's.
        It is this same open lake, and must not be closed itself.
        """
        narrow = copy(self)
        narrow._wanted = wanted
        return narrow

    def table(self, name: str, first: date | None = None, last: date | None = None) -> str:
        """SQL for a FROM clause: the table, cut to the days from `first` to `last`."""
        whole = self._whole_table(name, first, last)
        for column, wanted in self._wanted.items():
            if column in TABLES[name].names:
                condition = f"{column} IN ({', '.join(map(literal, wanted))})" if wanted else "false"
                return f"(FROM {whole} WHERE {condition})"
        return whole

    def _whole_table(self, name: str, first: date | None, last: date | None) -> str:
        # A view is made of the stored tables. Each is narrowed before they are joined, which DuckDB would not do.
        if name in VIEWS:
            return f"({VIEWS[name](lambda other: Lake.table(self, other, first, last))})"
        table = TABLES[name]
        if table.split_by is None:
            return self._scan(table, self._parts[name])
        parts = self._parts_within(name, first, last)
        if all(str(first or date.min) <= day <= str(last or date.max) for part in parts for day in part["days"]):
            return self._scan(table, parts)
        return f"(FROM {self._scan(table, parts)} WHERE {self._between(table, first, last)})"

    def paths(self, name: str, first: date | None = None, last: date | None = None) -> list[Path]:
        """The files that hold the days from `first` to `last`, and perhaps others."""
        table, columns = TABLES[name], digest(TABLES[name].names)
        return [
            self._verified(name, [part])[0]
            if part.get("columns") == columns
            else self.scratch_parquet(Path(part["file"]).stem, f"FROM {self._scan(table, [part])}")
            for part in self._parts_within(name, first, last)
        ]

    def parts(self) -> Iterator[tuple[str, Part]]:
        """Every current file, with its table's name."""
        return ((name, part) for name, parts in self._parts.items() for part in parts)

    def fault(self, name: str, part: Part) -> str | None:
        """A message if the file is missing, or is not as it was written."""
        if part["file"] in self._sound:
            return None
        path = self.folder / name / part["file"]
        if not path.exists():
            return f"{path} is missing. {repair_advice(self.folder)}"
        checksum = part.get("checksum")
        if not (self._has_listed_rows(name, part) if checksum is None else self._has_checksum(path, checksum)):
            return f"{path} is damaged. {repair_advice(self.folder)}"
        self._sound.add(part["file"])
        return None

    def columns_of(self, path: Path) -> list[str]:
        with self._con.cursor() as cursor:
            return cursor.sql(f"FROM {parquet_scan([path])}").columns

    def frame(self, sql: str, parameters: Sequence[object] = ()) -> pd.DataFrame:
        return self._con.execute(sql, parameters).df()

    def rows(self, sql: str, parameters: Sequence[object] = ()) -> list[tuple[Any, ...]]:
        return self._con.execute(sql, parameters).fetchall()

    def records(self, sql: str) -> list[dict[str, Any]]:
        """Rows as dictionaries by column name."""
        result = self._con.execute(sql)
        names = [column[0] for column in result.description]
        return [dict(zip(names, row, strict=True)) for row in result.fetchall()]

    def arrays(self, sql: str, parameters: Sequence[object] = ()) -> dict[str, NDArray[Any]]:
        """An array for each column. One that holds a null is a masked array."""
        return cast("dict[str, NDArray[Any]]", self._con.execute(sql, parameters).fetchnumpy())

    def arrow(self, sql: str, parameters: Sequence[object] = ()) -> pa.Table:
        return self._con.sql(sql, params=parameters or None).to_arrow_table()

    def stream(self, sql: str, batch_rows: int) -> Iterator[pa.RecordBatch]:
        """Rows that need not fit in memory. Other queries may run meanwhile, and `sql` sees no temporary table."""
        with self._con.cursor() as cursor:
            yield from cursor.sql(sql).to_arrow_reader(batch_rows)

    def temp_table(self, name: str, select: str) -> None:
        """Keep a query's rows under `name`, for later queries, until the lake is closed."""
        self._con.execute(f"CREATE OR REPLACE TEMP TABLE {name} AS {select}")

    def scratch_parquet(self, name: str, select: str) -> Path:
        """A query's rows as a file that lasts until the lake is closed."""
        path = self.scratch / f"{name}.parquet"
        self._con.execute(f"COPY ({select}) TO {literal(path)}")
        return path

    @contextmanager
    def attached(self, name: str, rows: pa.Table | pd.DataFrame) -> Iterator[None]:
        """Within the block, queries see a table in memory under `name`."""
        self._con.register(name, rows)
        try:
            yield
        finally:
            self._con.unregister(name)

    def name_tables(self, names: Iterable[str]) -> None:
        """Let SQL call these tables by their names, as users' queries do."""
        for name in names:
            private = ", ".join(column.name for column in TABLES[name].columns if not column.public)
            shown = f"* EXCLUDE ({private})" if private else "*"
            self._con.execute(f"CREATE VIEW {name} AS SELECT {shown} FROM {self.table(name)}")

    def result(self, sql: str) -> QueryResult:
        """For a user's query, whose rows may be too many to fetch at once."""
        statements = self._con.extract_statements(sql)
        self._has_only_selected &= all(statement.type == duckdb.StatementType.SELECT for statement in statements)
        return self._con.execute(sql)

    def row_counts(self, name: str) -> dict[date, int]:
        """Rows on each day that has any, in order."""
        return {date.fromisoformat(day): rows for day, (rows, _) in sorted(days_of(self._parts[name]).items())}

    def days(self, name: str) -> list[date]:
        return list(self.row_counts(name))

    def digests(self, name: str) -> dict[str, str]:
        """A digest of the rows of each day, by ISO date. It changes when they do."""
        return {day: hashed for day, (_, hashed) in days_of(self._parts[name]).items()}

    def _parts_within(self, name: str, first: date | None, last: date | None) -> list[Part]:
        low, high = str(first or date.min), str(last or date.max)
        return [part for part in self._parts[name] if any(day == WHOLE or low <= day <= high for day in part["days"])]

    def _scan(self, table: Table, parts: Sequence[Part]) -> str:
        if not parts:
            return empty(table.name)
        paths, columns = self._verified(table.name, parts), digest(table.names)
        is_as_declared = all(part.get("columns") == columns for part in parts)
        return parquet_scan(paths) if is_as_declared else declared_scan(table, paths)

    def _verified(self, name: str, parts: Sequence[Part]) -> list[Path]:
        for part in parts:
            if fault := self.fault(name, part):
                raise LakeError(fault)
        return [self.folder / name / part["file"] for part in parts]

    def _has_listed_rows(self, name: str, part: Part) -> bool:
        """Verifies a file of format 1, which has no checksum, by the number and the digests of its rows."""
        is_counted, is_hashed = self._compare_rows(name, part)
        if is_hashed or not is_counted or name in _STAMPED_TABLES:
            return is_counted
        # DuckDB does not promise to keep its hash function. If no file agrees, that has changed, and not the files.
        others = sorted(self.parts(), key=lambda other: sum(rows for rows, _ in other[1]["days"].values()))
        return not any(self._compare_rows(*other)[1] for other in others)

    def _compare_rows(self, name: str, part: Part) -> tuple[bool, bool]:
        """Whether the count agrees with the manifest, and the digest. A digest is a sum, so a file's is its days'."""
        path, listed = self.folder / name / part["file"], part["days"].values()
        try:
            with self._con.cursor() as cursor:
                names = self.columns_of(path)
                count, hashed = cursor.sql(
                    f"SELECT count(*), {digest_sql(names)} FROM {parquet_scan([path])}"
                ).fetchall()[0]
        except (duckdb.Error, UnicodeDecodeError):
            return False, False
        is_counted = count == sum(rows for rows, _ in listed) and set(names) <= set(TABLES[name].names)
        return is_counted, is_counted and int(hashed, 16) == sum(int(one, 16) for _, one in listed)

    def _between(self, table: Table, first: date | None, last: date | None) -> str:
        def bound(day: date) -> str:
            if split_by_time(table):
                return f"to_timestamp({day_start_s(day, self.timezone)})"
            return f"DATE '{day}'"

        low = f'"{table.split_by}" >= {bound(first)}' if first else "true"
        high = f'"{table.split_by}" < {bound(shift(last, 1))}' if last else "true"
        return f"({low} AND {high})"


@contextmanager
def read_lake(site: Site, kind: type[Lake] = Lake, shared: SharedReading | None = None) -> Iterator[Lake]:
    """Open the lake for reading. It needs no write access, and waits for no run."""
    with readers_lock(site.lake, exclusive=False), tempfile.TemporaryDirectory(prefix="dmatwin-") as scratch:
        if shared:
            lake = kind(site, Path(scratch), shared.manifest(site.lake), shared)
        else:
            lake = kind(site, Path(scratch), read_manifest(site.lake))
        with lake, explained(site.lake):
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
            f"the permissions, and run again. If a file is missing or damaged, run `dmatwin repair {folder.parent}`."
        ) from None
