"""Moves staged results into the lake's tables, keeping the balances that they replace."""

import shutil
import time
from collections import defaultdict
from collections.abc import Iterable
from datetime import date
from pathlib import Path

from pipeline.daily.plan import day_states, work_of
from pipeline.days import batches
from pipeline.lake import LakeWriter, digest, literal, parquet_scan
from pipeline.lake.files import STAGED, folder_checksum
from pipeline.site.folder import Site
from schemas.tables import TABLES

_ABANDONED_S = 3600  # a job writes its folder in seconds, so one that is unfinished after this was killed
_NODE_HOURS_AT_ONCE = 6_000_000  # bounds the rows of one merge
RESULT_TABLES = (
    *("balance", "balance_terms", "balance_errors", "transfers", "night_flow", "twin_days"),
    *("node_results", "zone_hours", "modelled_hours", "model_fit", "published"),
)
# A result table's first column names a row's owner. This is the kind, in the table `owners`, of each such column.
_OWNER_KINDS = {"district": "districts", "sensor": "judged", "group_name": "group"}


def publish_staged(site: Site, lake: LakeWriter) -> None:
    """Publish whatever any run has staged and is still current, in one commit. The rest is discarded."""
    folders = sorted(path for path in (site.lake / STAGED).glob("*") if not path.suffix)
    changed = _drop_orphans(lake)
    # The days of a damaged folder stay out of date, and so are solved again.
    if sound := [folder for folder in folders if folder.name.endswith(f"-{folder_checksum(folder)}")]:
        changed |= _merge(lake, sound)
    facts = digest(sorted(lake.state.districts.items()), [d.model_dump() for d in site.settings.district.values()])
    if lake.state.indicators_key != facts:
        changed, lake.state.indicators_key = changed.union(lake.days("balance")), facts
    if changed:
        from pipeline.daily.periods import update_months

        update_months(site, lake, changed)
    lake.commit()
    for path in (site.lake / STAGED).glob("*"):
        if path in folders:
            # Renamed first, so that a half-deleted folder is never taken for a whole one.
            shutil.rmtree(path.rename(path.with_suffix(".done")))
        elif path.suffix == ".done" or (path.suffix and time.time() - _modified_s(path) > _ABANDONED_S):
            shutil.rmtree(path, ignore_errors=True)


def _modified_s(path: Path) -> float:
    try:
        return path.stat().st_mtime
    except FileNotFoundError:  # its job has just finished
        return time.time()


def _merge(lake: LakeWriter, folders: list[Path]) -> set[date]:
    """Each group's day is taken from one folder that solved it from today's inputs. Gives the days published."""
    places = ", ".join(f"({literal(folder / 'published')}, {n})" for n, folder in enumerate(folders))
    lake.temp_table(
        "chosen",
        f"""        SELECT group_name, day AS result_day, min(folder) AS folder
        FROM {parquet_scan([folder / "published" for folder in folders], filename=True)}
        JOIN (VALUES {places}) AS places(filename, folder) USING (filename)
        SEMI JOIN {day_states(lake)} USING (group_name, day, inputs) GROUP BY ALL""",
    )
    _register_owners(lake)
    nodes = {name: work_of(facts) for name, facts in lake.state.groups.items()}
    used: dict[date, set[int]] = defaultdict(set)
    for day, folder in lake.rows("SELECT DISTINCT result_day, folder FROM chosen"):
        used[day].add(folder)
    for days in batches(used, _NODE_HOURS_AT_ONCE, dict.fromkeys(used, 24 * sum(nodes.values()))):
        for name in RESULT_TABLES:
            owner, columns = _owner(name), ", ".join(f'"{column}"' for column in TABLES[name].names)
            by_day = TABLES[name].split_by == "day"
            rows = f"""SELECT {columns} FROM {lake.table(name, days[0], days[-1])} AS old ANTI JOIN (
                    SELECT name, result_day AS day, result_day::TIMESTAMPTZ AS start,
                        (result_day + 1)::TIMESTAMPTZ AS past
                    FROM chosen JOIN owners USING (group_name) WHERE kind = '{_OWNER_KINDS[owner]}'
                        AND result_day BETWEEN '{days[0]}' AND '{days[-1]}'
                ) AS new ON old.{owner} = new.name
                    AND {"old.day = new.day" if by_day else "old.time >= start AND old.time < past"}"""
            for n in sorted(set().union(*(used[day] for day in days))):
                if (folders[n] / name).exists():
                    rows += f""" UNION ALL SELECT {columns} FROM {parquet_scan([folders[n] / name])}
                        SEMI JOIN (FROM chosen WHERE folder = {n}) USING (group_name, result_day)"""
            _replace(lake, name, days, rows)
    return set(used)


def _drop_orphans(lake: LakeWriter) -> set[date]:
    """Remove the results of districts and sensors that the settings no longer have, and of days with no data."""
    names = digest(sorted((name, group["districts"], group["judged"]) for name, group in lake.state.groups.items()))
    renamed = lake.state.owners_key not in (None, names)
    lake.state.owners_key = names
    current, changed = set(lake.days("group_inputs")), set()
    for name in RESULT_TABLES:
        changed |= _replace(lake, name, set(lake.days(name)) - current, None)
        if renamed:
            _register_owners(lake)
            owned = f"{_owner(name)} IN (SELECT name FROM owners WHERE kind = '{_OWNER_KINDS[_owner(name)]}')"
            for days in batches(lake.days(name), _NODE_HOURS_AT_ONCE, lake.row_counts(name)):
                changed |= _replace(lake, name, days, f"FROM {lake.table(name, days[0], days[-1])} WHERE {owned}")
    return changed


def _replace(lake: LakeWriter, name: str, days: Iterable[date], rows: str | None) -> set[date]:
    """`replace_days`, which also moves the balances that it replaces to `balance_history`."""
    if not (days := sorted(days)):
        return set()
    before = lake.table(name, days[0], days[-1])
    changed = lake.replace_days(name, days, rows)
    if name == "balance" and changed:
        earlier = lake.table("balance_history", days[0], days[-1])
        replaced = f"FROM {before} EXCEPT FROM {lake.table(name, days[0], days[-1])}"
        stamped = f"SELECT *, now() AS restated_at FROM ({replaced})"
        lake.replace_days("balance_history", changed, f"FROM {earlier} UNION ALL BY NAME {stamped}")
    return changed


def _register_owners(lake: LakeWriter) -> None:
    rows = ["(NULL::VARCHAR, NULL::VARCHAR, NULL::VARCHAR)"]
    for group, facts in lake.state.groups.items():
        names = {"districts": facts["districts"], "judged": facts["judged"], "group": [group]}
        rows += [f"({literal(group)}, '{kind}', {literal(name)})" for kind in names for name in names[kind]]
    lake.temp_table("owners", f"FROM (VALUES {', '.join(rows)}) AS t(group_name, kind, name)")


def _owner(name: str) -> str:
    return TABLES[name].names[0]
