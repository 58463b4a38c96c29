"""Makes and drops the frozen copies of months, and keeps the log of closings. `published.py` reads the copies."""

import getpass
import json
from collections.abc import Mapping
from datetime import UTC, date, datetime
from importlib.metadata import version
from typing import Literal, NamedTuple

from pipeline.days import month_end
from pipeline.lake.published import closed_months, days_of
from pipeline.lake.reader import Lake
from pipeline.lake.sql import literal, quoted
from pipeline.lake.writer import LakeWriter
from pipeline.site.folder import Site
from schemas.tables import TABLES

_FROZEN = [table for table in TABLES.values() if table.frozen]


def account_name() -> str:
    """Of the account that runs this process."""
    try:
        return getpass.getuser()
    except (OSError, KeyError, ImportError):  # a container's user may have no name, and Windows has no list of users
        return "unknown"


class Closing(NamedTuple):
    """A row of `closings`, without its inputs."""

    period: str
    first_day: date
    last_day: date
    done_at: datetime
    done_by: str
    warnings: str | None = None

    @classmethod
    def now(cls, period: str, first: date, last: date, warnings: str | None = None, by: str = "") -> "Closing":
        """By the account that runs this process, unless `by` names someone."""
        return cls(period, first, last, datetime.now(UTC), by or account_name(), warnings)

    def holds(self, day: date) -> bool:
        return self.first_day <= day <= self.last_day

    def overlaps(self, first: date, last: date) -> bool:
        return self.first_day <= last and self.last_day >= first


def closed_periods(lake: Lake) -> list[Closing]:
    """Those that were closed and not reopened since, in order."""
    if not closed_months(lake):
        return []
    rows = lake.rows(f"""SELECT period, first_day, last_day, epoch(done_at), done_by, warnings
        FROM {lake.table("closings")}
        QUALIFY done_at = max(done_at) OVER (PARTITION BY first_day, last_day) AND action = 'close'
        ORDER BY first_day, last_day""")
    return [
        Closing(period, first, last, datetime.fromtimestamp(at_s, UTC), by, warnings)
        for period, first, last, at_s, by, warnings in rows
    ]


def log_closing(lake: LakeWriter, action: Literal["close", "reopen"], closing: Closing, inputs: str | None) -> None:
    import pyarrow as pa

    row = closing._asdict() | {"action": action, "version": version("dmatwin"), "inputs": inputs}
    with lake.attached("logged", pa.Table.from_pylist([row], TABLES["closings"].arrow_schema())):
        lake.replace("closings", f"FROM {lake.table('closings')} UNION ALL FROM logged")


def freeze(site: Site, lake: LakeWriter, months: list[date]) -> None:
    """Copy the rows and the settings of those of `months` that are open."""
    import pyarrow as pa

    for month in sorted(set(months).difference(closed_months(lake))):
        for table in _FROZEN:
            rows = lake.table(table.name, month, month_end(month))
            copy = f"SELECT *, {quoted(str(table.split_by))}::DATE AS closed_day FROM {rows}"
            lake.replace_days(f"closed_{table.name}", days_of([month]), copy)
        settings = [
            {"month": month, "first_day": first, "section": section, "name": name}
            | {"keys": keys.model_dump_json(exclude_unset=True)}
            for first, _, then in site.stretches(month, month_end(month))
            for section, tables in (
                ("defaults", {"": then.settings.defaults}),
                ("district", then.settings.district),
                ("sensor", then.settings.sensor),
            )
            for name, keys in tables.items()
        ]
        schema = TABLES["closed_settings"].arrow_schema()
        lake.replace_days("closed_settings", [month], pa.Table.from_pylist(settings, schema))


def unfreeze(lake: LakeWriter, months: list[date]) -> None:
    for name in ("closed_settings", *(f"closed_{table.name}" for table in _FROZEN)):
        lake.replace_days(name, days_of(months), None)


def rename_closed(lake: LakeWriter, renamed: Mapping[str, str]) -> None:
    """A renamed district keeps its past, so its frozen rows take its new name. No figure changes."""
    if not renamed or not closed_months(lake):
        return
    for month, names in lake.rows(f"""SELECT month, list(DISTINCT name) FROM {lake.table("closed_settings")}
        WHERE section = 'district' GROUP BY month"""):
        # Two districts of a closed month never become one, which would give it two monthly rows.
        old_names = {new: old for old, new in renamed.items() if old in names and new not in names}
        if old_names:
            _rename_in_month(lake, month, {old: new for new, old in old_names.items()})


def _rename_in_month(lake: LakeWriter, month: date, renamed: dict[str, str]) -> None:
    import pyarrow as pa

    cases = " ".join(f"WHEN {literal(old)} THEN {literal(new)}" for old, new in renamed.items())
    for name in (f"closed_{table.name}" for table in _FROZEN if "district" in table.names):
        rows = lake.table(name, month, month_end(month))
        lake.replace_days(
            name,
            days_of([month]),
            f"SELECT * REPLACE (CASE district {cases} ELSE district END AS district) FROM {rows}",
        )
    settings = lake.records(f"FROM {lake.table('closed_settings', month, month)}")
    for row in (row for row in settings if row["section"] == "district"):
        keys = json.loads(row["keys"])
        if "contains" in keys:
            keys["contains"] = [renamed.get(inner, inner) for inner in keys["contains"]]
        row |= {"name": renamed.get(row["name"], row["name"]), "keys": json.dumps(keys)}
    schema = TABLES["closed_settings"].arrow_schema()
    lake.replace_days("closed_settings", [month], pa.Table.from_pylist(settings, schema))
