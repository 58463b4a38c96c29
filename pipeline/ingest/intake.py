"""What files and databases share on their way into the raw readings: validation, staging and the commit."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from posixpath import dirname

import pandas as pd

from pipeline.console import log
from pipeline.days import day_of, day_range, shift
from pipeline.ingest.expectations import Check, summarise, validate
from pipeline.ingest.inbox import precedence, reading_key, stored_shifts
from pipeline.ingest.raw_readings import RowsAsRead, Staging, mark_stale
from pipeline.ingest.row_rules import RAW_TABLES, latest
from pipeline.lake import LakeWriter, digest
from pipeline.lake.state import IngestedFile
from pipeline.readers.readings import Readings
from pipeline.site.folder import Site
from schemas.settings.source import Source

_INTERVAL_CONTEXT_DAYS = 7  # Judgement: a week either side shows the interval of hourly and of daily values


@dataclass
class Ingested:
    file_ids: list[int] = field(default_factory=list)
    rows: int = 0
    failures: list[str] = field(default_factory=list)

    @property
    def files(self) -> int:
        return len(self.file_ids)


@dataclass
class Delivery:
    """A file or a poll of a database, once it has been read."""

    key: str  # its file id
    name: str
    content: str
    readings: Readings
    earlier_ids: list[int] = field(default_factory=list)  # of its earlier versions, whose rows it may repeat
    # `validate` fills these two.
    checks: list[Check] = field(default_factory=list)
    refusal: str | None = None


class Intake:
    """One run's additions to the raw readings. Nothing is lasting until `commit`."""

    def __init__(self, site: Site, lake: LakeWriter) -> None:
        self.site, self.lake = site, lake
        self.staging = Staging(lake)
        self.result = Ingested()
        self.ingested = lake.state.ingested  # by file id
        # Names and messages by file id. They are tried again on each run, as a full disk may have been the cause.
        self.refused: dict[str, tuple[str, str]] = {}
        self.reading_keys = {source: reading_key(site, source) for source in site.settings.source}

    def validate(
        self, source: Source, deliveries: Sequence[Delivery], checks: dict[int, list[Check]] | None = None
    ) -> None:
        """Gives each its own checks and verdict, from the tables that the row rules left.

        `checks` are given where a worker has made them, and the table `summary`.
        """
        con, table = self.lake.workspace, RAW_TABLES[source.kind]
        if checks is None:
            summarise(con, table)
        have_good_rows = {one for (one,) in self.lake.rows("SELECT DISTINCT file_id FROM summary WHERE good > 0")}
        rejections = {
            file_id: (count, f"the first at line {line}, {reason} ({detail})")
            for file_id, count, line, reason, detail in self.lake.rows("""
                SELECT DISTINCT ON (file_id) file_id, sum("rows") OVER (PARTITION BY file_id), line, reason, detail
                FROM bad_rows ORDER BY file_id, line""")
        }
        all_rejected = rejections.keys() - have_good_rows
        if checks is None:
            checks = validate(con, table, [int(one.key) for one in deliveries if int(one.key) not in all_rejected])
        for one in deliveries:
            name, file_id = one.name, int(one.key)
            one.readings.warn(name)
            count, first = rejections.get(file_id, (0, ""))
            if file_id in all_rejected:
                one.refusal = f"{name}: every row was rejected, {first}. Check its [[source]] with `dmatwin check`."
                continue
            if count:
                log.warning(
                    "%s: %s went to the quarantine table, %s.", name, f"{count:,} row{'s' * (count > 1)}", first
                )
            one.checks = checks[file_id]
            for check in (check for check in one.checks if not check.success):
                if check.blocks:
                    one.refusal = f"{name}: failed {check.expectation}: {check.detail}. Correct these rows."
                    break
                if file_id in have_good_rows:
                    log.warning("%s: most rows of some sensors or meters were rejected: %s.", name, check.detail)

    def earlier_rows(self, name: str, source: Source, first_s: int, last_s: int) -> str:
        """What files read in the same way, from the same folder, gave near these times."""
        table, way = RAW_TABLES[source.kind], (self.reading_keys[source], dirname(name))
        ids = [key for key, taken in self.ingested.items() if (taken["reading"], dirname(taken["names"][0])) == way]
        first_s, last_s = (min(max(time_s, 0), int(latest().timestamp())) for time_s in (first_s, last_s))
        margins = ((first_s, -_INTERVAL_CONTEXT_DAYS), (last_s, _INTERVAL_CONTEXT_DAYS))
        days = (shift(day_of(time_s, self.lake.timezone), by) for time_s, by in margins)
        return f"""(SELECT {table.names[0]} AS id, time FROM (FROM {self.lake.table(table.name, *days)}
            UNION ALL FROM new_{table.name}) WHERE file_id IN ({", ".join(["-1", *ids])}))"""

    def add(self, source: Source, deliveries: Sequence[Delivery], known: RowsAsRead | None = None) -> None:
        """Stages the rows of those that `validate` passed."""
        checks = {int(one.key): one.checks for one in deliveries}
        versions = [(earlier, int(one.key)) for one in deliveries for earlier in one.earlier_ids]
        counts = self.staging.add(
            source.kind, self._without_forgotten(source, deliveries), checks, versions, known or RowsAsRead()
        )
        for one in deliveries:
            key, by_day = one.key, counts.get(int(one.key), Counter())
            days = sorted([*map(str, by_day), *(self.ingested[key]["days"] if key in self.ingested else [])])
            self.ingested[key] = IngestedFile(
                names=[one.name],
                content=one.content,
                reading=self.reading_keys[source],
                kind=source.kind,
                size=0,
                rows=by_day.total(),
                days=days[:1] + days[-1:],
                version=0,
            )
            if source.shifts_h:
                self.ingested[key]["shifts_h"] = stored_shifts(source)
            self.result.file_ids.append(int(key))
            self.result.rows += by_day.total()

    def _without_forgotten(self, source: Source, deliveries: Sequence[Delivery]) -> str:
        """SQL for `good_rows`. A forgotten period stays forgotten when a later version repeats its values."""
        keys = {one.name: one.key for one in deliveries}
        pairs = {f"({n}, {keys[file]})" for n, file, is_period, _ in self._forgotten if file in keys and is_period}
        if not pairs:
            return "good_rows"
        table = RAW_TABLES[source.kind]
        columns = ", ".join(table.names[:3])
        forgotten = f"""(SELECT {columns}, later AS file_id FROM {self.lake.table(f"forgotten_{table.name}")}
            JOIN (VALUES {", ".join(pairs)}) AS periods(number, later) USING (number))"""
        return f"(FROM good_rows ANTI JOIN {forgotten} USING ({columns}, file_id))"

    def next_version(self, name: str, earlier: list[str]) -> int:
        """Forgotten versions keep their numbers, as they may be restored."""
        versions = [self.ingested[key]["version"] for key in earlier]
        return max(versions + [version for _, file, _, version in self._forgotten if file == name], default=-1) + 1

    @cached_property
    def _forgotten(self) -> list[tuple[int, str, bool, int]]:
        rows = self.lake.rows(f"SELECT number, file, is_period, entry FROM {self.lake.table('forgotten_files')}")
        return [(number, file, is_period, json.loads(entry)["version"]) for number, file, is_period, entry in rows]

    def drop(self, key: str, *, read_again: bool = False) -> None:
        """Takes a file's rows out of the raw readings."""
        entry = self.ingested.pop(key)
        self.staging.drop(entry["kind"], int(key), entry["days"], read_again=read_again)

    def rank_again(self, entry: IngestedFile) -> None:
        """Has a file's days derived again, because it may now win or lose against other files."""
        if entry["days"]:
            mark_stale(self.lake, entry["kind"], day_range(*map(date.fromisoformat, entry["days"])))

    def commit(self) -> None:
        self.staging.flush()
        ranked = sorted(
            self.ingested.items(), key=lambda item: (precedence(item[1]["names"][0]), item[1]["version"], item[0])
        )
        files: list[tuple[object, ...]] = [
            (int(key), entry["names"][0], entry["kind"], entry["rows"], rank, None)
            for rank, (key, entry) in enumerate(ranked)
        ]
        files += [(int(key), name, None, 0, -1, message) for key, (name, message) in self.refused.items()]
        self.lake.replace("files", pd.DataFrame(files, columns=["file_id", "file", "kind", "rows", "rank", "refusal"]))
        self.lake.commit()


def file_id(content: str, reading: str) -> str:
    """The id of one content read with one set of settings. Fifteen hexadecimal digits fit a BIGINT."""
    return str(int(digest(content, reading)[:15], 16))
