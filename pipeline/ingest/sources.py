"""Brings each new file, and each database's new rows, into the record."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from functools import partial
from posixpath import dirname

import pandas as pd

from pipeline.console import log, progress
from pipeline.days import day_of, day_range, shift
from pipeline.ingest.inbox import InboxFile, content_hash, file_stamp, inbox_files, is_at_rest, precedence, reading_key
from pipeline.ingest.intervals import needs_spans
from pipeline.ingest.raw_readings import Staging, mark_stale
from pipeline.ingest.rows import RAW_TABLES, latest, prepare_rows
from pipeline.ingest.validation import Check, load_in_background, summarise, validate
from pipeline.lake import LakeWriter, digest
from pipeline.lake.state import IngestedFile
from pipeline.readers.readings import Readings, read_readings
from pipeline.site.folder import Site
from schemas.errors import InputError, SettingsError, suggestion
from schemas.settings.source import Source
from schemas.units import DAY_S

_ROWS_PER_COMMIT = 5_000_000
_LARGE_BYTES = 100_000_000


@dataclass
class Ingested:
    file_ids: list[int] = field(default_factory=list)
    rows: int = 0
    failures: list[str] = field(default_factory=list)

    @property
    def files(self) -> int:
        return len(self.file_ids)


def ingest_sources(site: Site, lake: LakeWriter, forget: Sequence[str] = ()) -> Ingested:
    """`forget` names files whose rows are to leave the record."""
    ingestion = _Ingestion(site, lake)
    ingestion.forget(forget)
    return ingestion.run()


class _Ingestion:
    def __init__(self, site: Site, lake: LakeWriter) -> None:
        self.site, self.lake = site, lake
        self.staging = Staging(lake)
        self.result = Ingested()
        self.taken = lake.state.ingested
        # Names and messages by id. They are tried again on each run, as a full disk may have been the cause.
        self.refused: dict[str, list[str]] = {}
        self.files = _in_reading_order(list(inbox_files(site)))
        self.readings = {source: reading_key(site, source) for source in site.settings.source}
        self.replaced_ways: set[str] = set()  # of reading, that changed settings have replaced in this run
        self.by_name: dict[str, list[str]] = defaultdict(list)
        self.by_content: dict[str, list[str]] = defaultdict(list)
        for key, taken in self.taken.items():
            self.by_content[taken["content"]].append(key)
            for name in taken["names"]:
                self.by_name[name].append(key)
        self.wanted: dict[str, set[str]] = defaultdict(set)  # the ways in which each name is to be read
        for file in self.files:
            self.wanted[file.name].add(self.readings[file.source])

    def forget(self, names: Sequence[str]) -> None:
        """A content stays while it has another name."""
        for name in names:
            if name not in self.by_name:
                raise SettingsError(f"--forget: no file '{name}' has been ingested. {suggestion(name, self.by_name)}")
            if name in self.wanted:
                raise SettingsError(f"--forget: {name} is in the inbox, and would be read again. Move it out first.")
        for key, taken in list(self.taken.items()):
            if not (left := [name for name in taken["names"] if name not in names]):
                self.staging.drop(taken["kind"], int(key), self.taken.pop(key)["days"])
            elif left != taken["names"]:
                log.warning(
                    "The rows of %s stay, as %s has the same content.", min({*taken["names"]} - {*left}), left[0]
                )
                taken["names"] = left
                self._rank_again(taken)

    def run(self) -> Ingested:
        known, seen = self.lake.state.inbox, {}
        with progress("Reading files", len(self.files)) as advance:
            for file in self.files:
                stamp, content = known.get(file.name, (None, ""))
                try:
                    if stamp == file.stamp or is_at_rest(file):
                        content = content if stamp == file.stamp else content_hash(file.path)
                        self._file(file, content)
                        seen[file.name] = [file.stamp, content]
                    else:
                        self._still_copying(file)
                except OSError as error:
                    self.result.failures.append(f"{file.name}: {error.strerror}. Check that it can be opened.")
                if self.staging.rows >= _ROWS_PER_COMMIT:
                    self._commit()
                advance(1)
        for source in self.site.settings.source:
            if source.url_env is not None:
                self._database(source)
            elif not any(file.source == source for file in self.files):
                log.warning("No file matches '%s'.", source.files)
        self._warn_of_old_ways()
        self.result.failures += [message for _, message in self.refused.values()]
        self.lake.state.inbox = seen
        self._commit()
        return self.result

    def _file(self, file: InboxFile, content: str) -> None:
        reading = self.readings[file.source]
        key = _file_id(content, reading)
        earlier = [k for k in self.by_name[file.name] if k in self.taken and self.taken[k]["content"] != content]
        version = max((self.taken[k]["version"] + 1 for k in earlier), default=0)
        if key in self.taken:
            self._seen_again(key, file.name, version)
            return
        if file.stamp[0] > _LARGE_BYTES:
            load_in_background()
        try:
            settings = self.site.settings
            readings = read_readings(file.path, file.source, settings.timezone, settings.sensor, self.lake.workspace)
            checks = self._validated(file.name, file.source, key, readings)
        except InputError as error:
            self.refused[key] = [file.name, str(error).replace(str(file.path), file.name)]
            checks = None
        if file_stamp(file.path) != file.stamp:
            self.refused.pop(key, None)
            self._still_copying(file)
        elif checks is not None:
            self._drop_outdated(file, content, earlier)
            earlier_ids = [int(k) for k in earlier if k in self.taken]
            self._take(key, file.name, file.source, checks, earlier_ids, content)
            self.taken[key].update({"size": file.stamp[0], "version": version})
            self.by_content[content].append(key)
            self.lake.workspace.execute("DROP TABLE readings")  # its room is needed to sort the rows

    def _seen_again(self, key: str, name: str, version: int) -> None:
        """A copy under another name, or an earlier content put back, may change which file wins."""
        taken = self.taken[key]
        before = (taken["names"][0], taken["version"])
        taken["names"] = sorted({*taken["names"], name}, key=precedence)
        taken["version"] = max(taken["version"], version)
        if before != (taken["names"][0], taken["version"]):
            self._rank_again(taken)

    def _rank_again(self, taken: IngestedFile) -> None:
        if taken["days"]:
            mark_stale(self.lake, taken["kind"], day_range(*map(date.fromisoformat, taken["days"])))

    def _drop_outdated(self, file: InboxFile, content: str, earlier: list[str]) -> None:
        """Forget this content as other settings read it, and a version that was only the start of this file."""
        outdated = [
            key
            for key in self.by_content[content]
            if key in self.taken
            and not any(self.taken[key]["reading"] in self.wanted[n] for n in self.taken[key]["names"])
        ]
        for key in earlier:
            taken = self.taken[key]
            same_way = taken["reading"] == self.readings[file.source] or taken["reading"] not in self.wanted[file.name]
            if (
                same_way
                and taken["names"] == [file.name]
                and content_hash(file.path, taken["size"]) == taken["content"]
            ):
                outdated.append(key)
        for key in outdated:
            taken = self.taken.pop(key)
            grew = taken["reading"] == self.readings[file.source]
            self.replaced_ways |= set() if grew else {taken["reading"]}
            self.staging.drop(taken["kind"], int(key), taken["days"], read_again=grew)

    def _warn_of_old_ways(self) -> None:
        gone = self.replaced_ways.difference(self.readings.values())
        if left := [taken for taken in self.taken.values() if taken["reading"] in gone and taken["days"]]:
            days = sorted(day for taken in left for day in taken["days"])
            log.warning(
                "The settings of a source changed, but its earlier files, such as %s, are gone or overwritten. Their "
                "rows from %s to %s stay as they were read then. If that was wrong, put the files back, or drop "
                "them with `dmatwin ingest --forget`.",
                left[0]["names"][0],
                days[0],
                days[-1],
            )

    def _database(self, source: Source) -> None:
        from pipeline.readers.database import read_database

        name, content = f"database:{source.url_env}", digest(source.url_env, source.query)
        key = _file_id(content, self.readings[source])
        polled, overlap_s = self.lake.state.polled, source.overlap_days * DAY_S
        newest_s, fetched = polled[key] if key in self.taken else (None, None)
        since = None if newest_s is None else datetime.fromtimestamp(max(newest_s - overlap_s, 0), UTC)
        try:
            settings = self.site.settings
            readings = read_database(source, settings.timezone, settings.sensor, self.lake.workspace, since)
            if fetched == self._fetched_since(-math.inf):  # most polls bring nothing new, and need no validation
                return
            checks = self._validated(name, source, key, readings)
        except InputError as error:
            self.result.failures.append(str(error))
            return
        for other, taken in list(self.taken.items()):
            if taken["content"] == content and taken["reading"] not in self.readings.values():
                self.staging.drop(taken["kind"], int(other), self.taken.pop(other)["days"])
        self._take(key, name, source, checks, [int(key)], content)
        newest_s = self.lake.rows("SELECT max(epoch(last_time)) FROM summary")[0][0] or newest_s
        polled[key] = [newest_s, self._fetched_since(-math.inf if newest_s is None else newest_s - overlap_s)]

    def _fetched_since(self, time_s: float) -> str:
        sql = "SELECT sum(hash(hash(id, time, value))) FROM readings WHERE epoch(time) >= ?"
        return str(self.lake.rows(sql, [time_s])[0][0])

    def _validated(self, name: str, source: Source, key: str, readings: Readings) -> list[Check]:
        con, table = self.lake.workspace, RAW_TABLES[source.kind]
        readings.warn(name)
        prepare_rows(con, name, source, self.site.settings, int(key), partial(self._earlier, name, source))
        summarise(con, table)
        good = self.lake.rows("SELECT coalesce(sum(good), 0) FROM summary")[0][0]
        bad = self.lake.rows('SELECT sum("rows") OVER (), line, reason, detail FROM bad_rows ORDER BY line LIMIT 1')
        if bad:
            count, line, reason, detail = bad[0]
            first = f"the first at line {line}, {reason} ({detail})"
            if not good:
                raise InputError(f"{name}: every row was rejected, {first}. Check its [[source]] with `dmatwin check`.")
            log.warning("%s: %s went to the quarantine table, %s.", name, f"{count:,} row{'s' * (count > 1)}", first)
        checks = validate(con, table)
        for check in checks:
            if not check.success and check.blocks:
                raise InputError(f"{name}: failed {check.expectation}: {check.detail}. Correct these rows.")
            if not check.success and good:
                log.warning("%s: most rows of some sensors or meters were rejected: %s.", name, check.detail)
        return checks

    def _earlier(self, name: str, source: Source, first_s: int, last_s: int) -> str:
        """What files read in the same way, from the same folder, gave within a week of these times."""
        table, way = RAW_TABLES[source.kind], (self.readings[source], dirname(name))
        ids = [key for key, taken in self.taken.items() if (taken["reading"], dirname(taken["names"][0])) == way]
        first_s, last_s = (min(max(time_s, 0), int(latest().timestamp())) for time_s in (first_s, last_s))
        days = (shift(day_of(time_s, self.lake.timezone), by) for time_s, by in ((first_s, -7), (last_s, 7)))
        return f"""(SELECT {table.names[0]} AS id, time FROM (FROM {self.lake.table(table.name, *days)}
            UNION ALL FROM new_{table.name}) WHERE file_id IN ({", ".join(["-1", *ids])}))"""

    def _take(
        self, key: str, name: str, source: Source, checks: list[Check], earlier_ids: list[int], content: str
    ) -> None:
        before = self.staging.rows
        days = [str(day) for day in self.staging.add(source.kind, int(key), checks, earlier_ids)]
        days = sorted(days + (self.taken[key]["days"] if key in self.taken else []))
        rows = self.staging.rows - before
        self.taken[key] = IngestedFile(
            names=[name],
            content=content,
            reading=self.readings[source],
            kind=source.kind,
            size=0,
            rows=rows,
            days=days[:1] + days[-1:],
            version=0,
        )
        self.result.file_ids.append(int(key))
        self.result.rows += rows

    def _still_copying(self, file: InboxFile) -> None:
        log.warning("%s is still being written. The next run will take it.", file.name)

    def _commit(self) -> None:
        self.staging.flush()
        ranked = sorted(
            self.taken.items(), key=lambda item: (precedence(item[1]["names"][0]), item[1]["version"], item[0])
        )
        files: list[tuple[object, ...]] = [
            (int(key), t["names"][0], t["kind"], t["rows"], rank, None) for rank, (key, t) in enumerate(ranked)
        ]
        files += [(int(key), name, None, 0, -1, message) for key, (name, message) in self.refused.items()]
        self.lake.replace("files", pd.DataFrame(files, columns=["file_id", "file", "kind", "rows", "rank", "refusal"]))
        self.lake.commit()


def _in_reading_order(files: list[InboxFile]) -> list[InboxFile]:
    """Meter reads first, as they are the large files. A small file of intervals follows those that show its rhythm."""
    largest: dict[Source, int] = defaultdict(int)
    for file in files:
        largest[file.source] = max([largest[file.source], *file.stamp[:1]])

    def turn(file: InboxFile) -> tuple[bool, bool]:
        small = 4 * sum(file.stamp[:1]) < largest[file.source]  # a file that has just gone has no stamp
        return file.source.kind != "amr", needs_spans(file.source) and small

    return sorted(files, key=turn)


def _file_id(content: str, reading: str) -> str:
    return str(int(digest(content, reading)[:15], 16))
