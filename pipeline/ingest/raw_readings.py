"""Adds validated rows to the raw readings, and notes which days must be derived again."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from datetime import date
from typing import NamedTuple

import pandas as pd

from pipeline.days import day_of, day_range
from pipeline.ingest.expectations import Check
from pipeline.ingest.repeats import note_repeats
from pipeline.ingest.row_rules import RAW_TABLES
from pipeline.lake import LakeWriter, empty
from pipeline.memory import give_back_memory
from schemas.tables import TABLES

_STAGED_TABLES = ("samples", "reads", "file_faults")
_MOST_STORED_RATIO = 2  # to new rows that are not sorted in among them. Judgement: a day then has only a few runs
_MANY_ROWS = 500_000  # Judgement: fewer leave little memory behind
_QUARTER_HOUR_S = 900  # every zone's offset is a whole number of these, so none straddles midnight


def mark_stale(lake: LakeWriter, kind: str, days: Iterable[date]) -> None:
    """Note days whose validated tables lag the raw readings. The note is committed with them, and survives a crash."""
    marked = _stale_days(lake, kind)
    marked[:] = sorted({*marked, *map(str, days)})


def take_stale(lake: LakeWriter, kind: str) -> list[date]:
    marked = _stale_days(lake, kind)
    days = [date.fromisoformat(day) for day in marked]
    marked.clear()
    return days


def _stale_days(lake: LakeWriter, kind: str) -> list[str]:
    return lake.state.stale_sample_days if kind == "scada" else lake.state.stale_read_days


def _versions_sql(pairs: list[tuple[int, int]]) -> str:
    return f"(FROM (VALUES {', '.join(map(str, pairs))}) AS versions(earlier, file_id))"


class RowsAsRead(NamedTuple):
    """What is known of the rows that the reader left, which spares a large file a copy and a sort."""

    are_many: bool = False  # they are then not copied, so `Staging.flush` must come before anything else is read
    are_in_order: bool = False  # of their ids


class Staging:
    """Collects several files' rows, so that a day's partition is rewritten once for all of them."""

    def __init__(self, lake: LakeWriter) -> None:
        self._lake = lake
        self._reset()

    def _reset(self) -> None:
        self.rows = 0
        self.ids = 0  # of meters, once for each file; each takes about the room of a row
        self._days: dict[str, set[date]] = defaultdict(set)
        self._dropped: set[int] = set()
        self._taken_out: dict[str, str] = {}  # by kind, a table of rows that are to leave
        self._may_lose_ids = False
        self._rows_in_order: dict[str, int] = {}  # by kind, the new rows if they are one run in the order of ids, or 0
        self._uncopied: dict[str, str] = {}  # by kind, SQL for new rows that are still where the reader left them
        self._versions: dict[str, list[tuple[int, int]]] = defaultdict(list)
        self._checks: dict[int, list[Check]] = {}
        for name in _STAGED_TABLES:
            self._lake.temp_table(f"new_{name}", f"FROM {empty(name)}")
        self._lake.workspace.execute(
            "CREATE OR REPLACE TEMP TABLE new_ids (id VARCHAR, first TIMESTAMPTZ, last TIMESTAMPTZ)"
        )

    @property
    def has_uncopied_rows(self) -> bool:
        return bool(self._uncopied)

    def add(
        self,
        kind: str,
        rows: str,
        checks: Mapping[int, list[Check]],
        versions: Iterable[tuple[int, int]],
        known: RowsAsRead,
    ) -> dict[int, Counter[date]]:
        """Of the files in `checks`, take the good `rows`, `bad_rows` and `summary`. Gives each one's rows by day.

        `versions` pairs the ids of earlier versions with theirs. Rows that a file repeats leave its earlier versions.
        """
        con, chosen = self._lake.workspace, f"file_id IN ({', '.join(map(str, checks))})"
        con.execute(f"INSERT INTO new_file_faults FROM bad_rows WHERE {chosen}")
        if kind == "amr":
            ids = f"SELECT subject, first_time, last_time FROM summary WHERE good > 0 AND {chosen}"
            self.ids += self._lake.rows(f"INSERT INTO new_ids {ids}")[0][0]
        self._checks |= checks
        rows = f"(FROM {rows} WHERE {chosen})"
        counts = self._insert(kind, rows, known)
        self._versions[kind] += [(earlier, later) for earlier, later in versions if later in counts]
        return counts

    def put(self, kind: str, rows: str, versions: Iterable[tuple[int, int]] = ()) -> None:
        """Take rows that were validated before. `versions` are as in `add`."""
        if not self._insert(kind, rows, RowsAsRead()):
            return
        self._versions[kind] += versions
        if kind == "amr":
            self._lake.rows(f"INSERT INTO new_ids SELECT meter_id, min(time), max(time) FROM {rows} GROUP BY 1")

    def take_out(self, kind: str, rows: str) -> None:
        """`rows` names a table of stored rows, which must last until `flush`."""
        self._taken_out[kind] = rows
        self._may_lose_ids |= kind == "amr"
        self._touch_days(kind, rows)

    def _insert(self, kind: str, rows: str, known: RowsAsRead) -> dict[int, Counter[date]]:
        if known.are_many:
            self._uncopied[kind] = rows
        else:
            self._lake.rows(f"INSERT INTO new_{RAW_TABLES[kind].name} FROM {rows}")
        counts = self._touch_days(kind, rows)
        count = sum(by_day.total() for by_day in counts.values())
        self.rows += count
        self._rows_in_order[kind] = count if known.are_in_order and kind not in self._rows_in_order else 0
        return counts

    def _touch_days(self, kind: str, rows: str) -> dict[int, Counter[date]]:
        """Gives the rows of each file that has any, by day."""
        counts: dict[int, Counter[date]] = defaultdict(Counter)
        for file_id, quarter, count in self._lake.rows(
            f"SELECT file_id, epoch_us(time) // {_QUARTER_HOUR_S * 10**6}, count(*) FROM {rows} GROUP BY 1, 2"
        ):
            counts[file_id][day_of(quarter * _QUARTER_HOUR_S, self._lake.timezone)] += count
        self._days[kind].update(*counts.values())
        return dict(counts)

    def drop(self, kind: str, file_id: int, days: list[str], *, read_again: bool = False) -> None:
        """`read_again` says that the same rows are being added, which spares a search of all reads for lost ids."""
        self._dropped.add(file_id)
        self._may_lose_ids |= kind == "amr" and not read_again
        if days:
            self._days[kind].update(day_range(*map(date.fromisoformat, days)))

    def flush(self) -> None:
        lake = self._lake
        dropped = f"file_id IN ({', '.join(map(str, [-1, *self._dropped]))})"
        for kind, days in self._days.items():
            if days:
                self._note_repeats(kind, days)
                name, rows = RAW_TABLES[kind].name, self._merged(kind, days, dropped)
                mark_stale(lake, kind, lake.replace_days(name, days, rows, sort=self._needs_sorting(kind, days)))
        if self._checks or self._dropped:
            renewed = f"{dropped} OR file_id IN ({', '.join(map(str, [-1, *self._checks]))})"
            # A database is read again from a recent time on, so its earlier faults stay.
            lake.replace(
                "file_faults", f"FROM {lake.table('file_faults')} WHERE NOT {dropped} UNION FROM new_file_faults"
            )
            checks = [
                (file_id, check.suite, check.expectation, check.success, check.detail)
                for file_id, made in self._checks.items()
                for check in made
            ]
            with lake.attached("new_checks", pd.DataFrame(checks, columns=TABLES["file_checks"].names)):
                kept = f"FROM {lake.table('file_checks')} WHERE NOT ({renewed})"
                lake.replace("file_checks", f"{kept} UNION ALL FROM new_checks")
        if self._days.get("amr"):
            self._note_meter_ids()
        if self._may_lose_ids:
            ids = f"(SELECT DISTINCT meter_id AS reported_id FROM {lake.table('reads')})"
            lake.replace("meter_ids", f"FROM {lake.table('meter_ids')} SEMI JOIN {ids} USING (reported_id)")
        was_large = self.rows > _MANY_ROWS
        self._reset()
        if was_large:
            give_back_memory()

    def _needs_sorting(self, kind: str, days: set[date]) -> bool:
        """One large run of new rows can follow the stored ones as it is. A join with those could mix them up."""
        counts = self._lake.row_counts(RAW_TABLES[kind].name)
        is_large_run = _MOST_STORED_RATIO * self._rows_in_order.get(kind, 0) > sum(counts.get(day, 0) for day in days)
        return not is_large_run or bool(self._versions[kind]) or kind in self._taken_out

    def _note_repeats(self, kind: str, days: set[date]) -> None:
        table = RAW_TABLES[kind]
        if pairs := [(earlier, later) for earlier, later in self._versions[kind] if earlier != later]:
            old = self._lake.table(table.name, min(days), max(days))
            note_repeats(self._lake, table, old, self._new_rows(kind), _versions_sql(pairs), max(days))

    def _new_rows(self, kind: str) -> str:
        copied = f"new_{RAW_TABLES[kind].name}"
        return f"(FROM {copied} UNION ALL FROM {self._uncopied[kind]})" if kind in self._uncopied else copied

    def _merged(self, kind: str, days: set[date], dropped: str) -> str:
        """SQL for these days' rows: the stored ones that are neither dropped nor repeated, and the new ones."""
        table = RAW_TABLES[kind]
        id_column, value = table.names[0], table.names[2]
        kept = (
            f"SELECT old.* FROM (FROM {self._lake.table(table.name, min(days), max(days))} WHERE NOT {dropped}) AS old"
        )
        if kind in self._taken_out:
            kept += f" ANTI JOIN {self._taken_out[kind]} USING (file_id, {id_column}, time)"
        if self._versions[kind]:
            # A database has one id for all its versions, and its present value replaces the earlier one.
            kept += f""" ANTI JOIN (
                    FROM {self._new_rows(kind)} JOIN {_versions_sql(self._versions[kind])} USING (file_id)
                ) AS new ON old.file_id = new.earlier AND old.{id_column} = new.{id_column} AND old.time = new.time
                    AND (old.{value} = new.{value} OR new.earlier = new.file_id)"""
        return f"{kept} UNION ALL FROM {self._new_rows(kind)}"

    def _note_meter_ids(self) -> None:
        self._lake.replace(
            "meter_ids",
            f"""
            SELECT reported_id, coalesce(meter_id, reported_id) AS meter_id, coalesce(category, '') AS category,
                least(first_day, first::DATE) AS first_day, greatest(last_day, last::DATE) AS last_day
            FROM {self._lake.table("meter_ids")}
            FULL JOIN (SELECT id AS reported_id, min(first) AS first, max(last) AS last FROM new_ids GROUP BY 1)
            USING (reported_id)""",
        )
