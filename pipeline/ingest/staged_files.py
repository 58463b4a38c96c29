"""Large files that workers read and check ahead of the writer. A worker only reads the lake.

The writer still decides everything that depends on other files: versions, copies, which file wins, and refusals.
"""

import json
from collections.abc import Collection
from contextlib import closing, suppress
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory

from duckdb import DuckDBPyConnection

from pipeline.ingest.expectations import Check, summarise, validate
from pipeline.ingest.inbox import InboxFile, content_hash, file_stamp, inbox_files, is_at_rest, reading_key
from pipeline.ingest.intake import file_id
from pipeline.ingest.intervals import needs_spans
from pipeline.ingest.register import register_key
from pipeline.ingest.row_rules import RAW_TABLES, latest, prepare_rows
from pipeline.lake import Lake, connect, digest, literal, parquet_scan, read_lake
from pipeline.lake.staged import StagedParts
from pipeline.readers.readings import Readings, read_readings
from pipeline.readers.register import registered_ids
from pipeline.site.folder import Site
from schemas.errors import InputError

_READ_TABLES = ("readings", "rejected")
_CHECKED_TABLES = ("bad_rows", "summary")  # beside the view `good_rows`
_NOTES = "notes.json"


@dataclass(frozen=True)
class StagedFile:
    folder: Path
    readings: Readings
    checks: list[Check] | None  # None if it is only read

    def load(self, con: DuckDBPyConnection) -> None:
        """Leaves the tables that reading it would, or, if it has checks, those that checking it would."""
        for name in _READ_TABLES if self.checks is None else _CHECKED_TABLES:
            con.execute(f"CREATE OR REPLACE TEMP TABLE {name} AS FROM {parquet_scan([self.folder / name])}")
        if self.checks is not None:
            con.execute(f"CREATE OR REPLACE TEMP VIEW good_rows AS FROM {parquet_scan([self.folder / 'good_rows'])}")


class StagedFiles:
    def __init__(self, site: Site) -> None:
        self._site, self._parts = site, StagedParts(site.lake, "files")

    def find(self, file: InboxFile, content: str) -> StagedFile | None:
        if not self._parts or not (folder := self._parts.find(self._inputs(file, content))):
            return None
        notes = json.loads((folder / _NOTES).read_text(encoding="utf-8"))
        if notes["first_future_s"] is not None and notes["first_future_s"] <= latest().timestamp():
            return None  # a row that was rejected as too far ahead of the clock no longer is
        checks = None if notes["checks"] is None else [Check(**check) for check in notes["checks"]]
        return StagedFile(folder, Readings(**notes["readings"]), checks)

    def stage(self, file: InboxFile, content: str) -> None:
        """Raises InputError for a file that cannot be read, or that changed meanwhile."""
        site, settings, source = self._site, self._site.settings, file.source
        registered = partial(registered_ids, site.path(settings.meters) if settings.meters else None)
        with (
            self._parts.staging(self._inputs(file, content)) as folder,
            TemporaryDirectory(prefix="dmatwin-") as spill,
            closing(connect(settings.timezone, Path(spill))) as con,
        ):
            readings = read_readings(file.path, source, settings.timezone, settings.sensor, con, registered)
            if file_stamp(file.path) != file.stamp or (readings.id_from_name and register_key(site) != self._register):
                raise InputError(f"{file.name} or the register changed while it was read.")
            checks, first_future_s = None, None
            # Where the settings give no interval, earlier files may have to show it, and only the writer has them all.
            if not needs_spans(source) or source.interval_minutes is not None:
                number = int(_file_id(site, file, content, is_named=readings.id_from_name))
                checks, first_future_s = self._check(con, file, number)
            for name in _READ_TABLES if checks is None else (*_CHECKED_TABLES, "good_rows"):
                con.execute(f"COPY (FROM {name}) TO {literal(folder / name)} (FORMAT parquet, COMPRESSION snappy)")
            notes = {"readings": readings, "checks": checks, "first_future_s": first_future_s}
            (folder / _NOTES).write_text(json.dumps(notes, default=asdict), encoding="utf-8")

    def _check(self, con: DuckDBPyConnection, file: InboxFile, number: int) -> tuple[list[Check], float | None]:
        """Also gives the earliest of the times that are too far ahead of the clock."""
        table, too_late = RAW_TABLES[file.source.kind], latest()
        prepare_rows(con, file.name, file.source, self._site.settings, number)
        summarise(con, table)
        [(has_good_rows, first_future_s)] = con.execute(f"""SELECT EXISTS (FROM summary WHERE good > 0),
            (SELECT epoch(min(time)) FROM all_rows WHERE time > {literal(too_late)})""").fetchall()
        if not has_good_rows:
            raise InputError(f"{file.name} has no good row.")
        return validate(con, table, [number])[number], first_future_s

    def _inputs(self, file: InboxFile, content: str) -> object:
        # The register tells which meter a file is named after.
        return file.name, content, reading_key(self._site, file.source), self._register

    @cached_property
    def _register(self) -> str | None:
        with suppress(OSError):  # that is for the register's own step to report
            return register_key(self._site)
        return None


def waiting_files(site: Site, lake: Lake) -> dict[str, int]:
    """The size in bytes, by name, of each file that is new or changed, or whose settings are. None is opened."""
    known, sizes = _known_ids(lake), {}
    reading_keys = {source: reading_key(site, source) for source in site.settings.source}
    for file in inbox_files(site):
        stamp, content = lake.state.inbox.get(file.name, (None, ""))
        ids = {file_id(one, reading_keys[file.source]) for one in (content, digest(content, file.name))}
        if file.stamp and (stamp != file.stamp or known.isdisjoint(ids)):
            sizes[file.name] = file.stamp[0]
    return sizes


def stage_files(site: Site, names: Collection[str]) -> int:
    """Gives the number of files staged. One that cannot be read is left for the writer, which says why."""
    staged_files, count = StagedFiles(site), 0
    for file in inbox_files(site):
        with suppress(InputError, OSError):
            if file.name not in names or not is_at_rest(file):
                continue
            content = content_hash(file.path)
            with read_lake(site) as lake:  # for each file, as a writer may have taken it by now
                known = _known_ids(lake)
            ids = {_file_id(site, file, content, is_named=is_named) for is_named in (False, True)}
            if known.isdisjoint(ids) and not staged_files.find(file, content):
                staged_files.stage(file, content)
                count += 1
    return count


def _known_ids(lake: Lake) -> set[str]:
    """Of the files that were ingested or refused."""
    return {str(number) for (number,) in lake.rows(f"SELECT file_id FROM {lake.table('files')}")}


def _file_id(site: Site, file: InboxFile, content: str, *, is_named: bool) -> str:
    return file_id(digest(content, file.name) if is_named else content, reading_key(site, file.source))
