"""DuckDB's databases in memory, and the reuse of them.

Starting one takes as long as several small queries, and a run opens the lake some twenty times. So a database that
did little work is emptied and kept for the next. It serves one connection at a time, as its settings are global.
"""

import atexit
import os
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Lock
from typing import NamedTuple

import duckdb

from pipeline.lake.sql import literal
from pipeline.memory import give_back_memory

_MEMORY_LIMIT = "1250MB"  # beyond it DuckDB spills to disk, which keeps a city's run within 2 GB
_SHARED_MEMORY_LIMIT = "350MB"  # which keeps the web application within 1 GB
_KEPT_FREE_MEMORY = "64MB"  # DuckDB gives back what it frees in larger lots; by default only over half a gigabyte
_MOST_IDLE = 2  # a writer, and a reader beside it
# The database in use cannot be detached, so another stands in while it is replaced.
_EMPTY_IT = """
    ATTACH ':memory:' AS stand_in; USE stand_in; DETACH memory;
    ATTACH ':memory:' AS memory; USE memory; DETACH stand_in"""

_idle: list[duckdb.DuckDBPyConnection] = []


def connect(timezone: str, spill: Path) -> duckdb.DuckDBPyConnection:
    """To a database of its own, which ends with it."""
    return _set_up(_new_database(), timezone, spill)


class BorrowedDatabase:
    """`con` behaves as one from `connect` does."""

    def __init__(self, timezone: str, spill: Path) -> None:
        try:
            self._database = _idle.pop()
        except IndexError:
            self._database = _new_database()
        self._spill = spill
        self.con = _set_up(self._database.cursor(), timezone, spill)

    def close(self, *, may_serve_again: bool) -> None:
        has_spilled = self._spill.exists()  # DuckDB then refuses any other folder
        self.con.close()
        if may_serve_again and not has_spilled and len(_idle) < _MOST_IDLE:
            with suppress(duckdb.Error):
                _idle.append(self._database.execute(_EMPTY_IT))
                return
        self._database.close()
        give_back_memory()


class SharedDatabase:
    """One for many readers at once, who then keep within one limit of memory. Each has its own temporary tables."""

    def __init__(self) -> None:
        self._spill = TemporaryDirectory(prefix="dmatwin-")
        self._database = _new_database(_SHARED_MEMORY_LIMIT)
        self._database.execute(f"SET temp_directory = {literal(self._spill.name)}; SET parquet_metadata_cache = true")
        self._lock = Lock()
        self._timezone = ""

    def connect(self, timezone: str) -> "SharedConnection":
        with self._lock:
            if timezone != self._timezone:
                self._database.execute(f"SET GLOBAL TimeZone = {literal(timezone)}")
                self._timezone = timezone
            return SharedConnection(self._database.cursor().execute("SET enable_progress_bar = false"))


class SharedConnection(NamedTuple):
    con: duckdb.DuckDBPyConnection

    def close(self, *, may_serve_again: bool) -> None:
        self.con.close()


def _new_database(memory_limit: str = _MEMORY_LIMIT) -> duckdb.DuckDBPyConnection:
    memory = {"memory_limit": memory_limit, "allocator_bulk_deallocation_flush_threshold": _KEPT_FREE_MEMORY}
    return duckdb.connect(config={**memory, "autoinstall_known_extensions": False})


def _set_up(con: duckdb.DuckDBPyConnection, timezone: str, spill: Path) -> duckdb.DuckDBPyConnection:
    return con.execute(f"""SET temp_directory = {literal(spill)}; SET GLOBAL TimeZone = {literal(timezone)};
        SET enable_progress_bar = false""")


def _close_idle() -> None:
    with suppress(IndexError):
        while True:
            _idle.pop().close()


atexit.register(_close_idle)
if sys.platform != "win32":
    os.register_at_fork(before=_close_idle)  # a child would get the databases without their threads
