"""Moves staged results into the lake's tables, keeping the balances that they replace."""

import shutil
import time
from collections import defaultdict
from collections.abc import Iterable
from datetime import date
from itertools import groupby
from pathlib import Path

from pipeline.daily.plan import LEAKS_MARK, day_states, note_settled, spans_sql, work_of
from pipeline.daily.restatement.history import fresh_balances_sql
from pipeline.days import batches
from pipeline.lake import LakeWriter, digest, empty, literal, parquet_scan
from pipeline.lake.files import STAGED, folder_checksum
from pipeline.lake.sql import quoted
from pipeline.lake.writer import DISTRICT_FILE_ROWS
from pipeline.site.folder import Site
from schemas.tables import TABLES

_ABANDONED_S = 3600  # a job writes its folder in seconds, so one that is unfinished after this was killed
_ROWS_AT_ONCE = 6_000_000  # bounds one merge
RESULT_TABLES = (
    *("balance", "balance_terms", "balance_errors", "balance_bounds", "transfers", "night_flow", "twin_days"),
    *("node_results", "zone_hours", "modelled_hours", "model_fit", "water_age", "residuals", "published"),
)
# A result table's first column names a row's owner. This is the kind, in the table `owners`, of each such column.
_OWNER_KINDS = {"district": "districts", "sensor": "judged", "group_name": "group"}


def publish_staged(site: Site, lake: LakeWriter) -> list[Path]:
    """Publish whatever any run has staged and is still current. Gives the folders to clear after the commit."""
    folders = sorted(path for path in (site.lake / STAGED).glob("*") if not path.suffix)
    # A lake of an earlier release has no spans until its facts are refreshed, and would seem to own nothing.
    changed = _drop_orphans(lake) if lake.state.district_days_key else set()
    # The days of a damaged folder stay out of date, and so are solved again.
    if sound := [folder for folder in folders if folder.name.endswith(f"-{folder_checksum(folder)}")]:
        changed |= _merge(lake, sound)
        note_settled(lake)
    changed |= _take_outdated_months(site, lake)
    if changed:
        from pipeline.daily.periods.sums import update_months

        update_months(site, lake, changed)
    return folders


def _take_outdated_months(site: Site, lake: LakeWriter) -> set[date]:
    """The first day of each month whose indicators lag the districts' settings or sizes. They count as done."""
    settings = digest(site.settings.model_dump(exclude_unset=True, include={"district"}))
    done, sizes = lake.state.month_keys if lake.state.indicators_key == settings else {}, lake.digests("district_days")
    months = groupby(lake.days("balance"), lambda day: day.replace(day=1))
    now = {str(month): digest([sizes.get(str(day)) for day in days]) for month, days in months}
    lake.state.indicators_key, lake.state.month_keys = settings, now
    return {date.fromisoformat(month) for month, key in now.items() if done.get(month) != key}


def clear_staged(site: Site, folders: list[Path]) -> None:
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
    staged = parquet_scan([folder / "published" for folder in folders], filename=True)
    ((first, last),) = lake.rows(f"SELECT min(day), max(day) FROM {staged}")
    staged = f"(FROM {staged} JOIN (VALUES {places}) AS places(filename, folder) USING (filename))"
    lake.temp_table(
        "chosen",
        f"""SELECT group_name, day AS result_day, inputs, min(folder) AS folder FROM {staged}
        SEMI JOIN {day_states(lake, first, last)} USING (group_name, day, inputs) GROUP BY ALL""",
    )
    passed_over = f"SELECT DISTINCT folder FROM {staged} ANTI JOIN chosen USING (group_name, result_day, folder)"
    partly_chosen = {n for (n,) in lake.rows(passed_over)}
    _register_owners(lake)
    _register_drafts(lake, first, last)
    used: dict[date, set[int]] = defaultdict(set)
    for day, folder in lake.rows("SELECT DISTINCT result_day, folder FROM chosen"):
        used[day].add(folder)
    nodes = sum(map(work_of, lake.state.groups.values()))
    for name in RESULT_TABLES:
        rows_a_day = 24 * nodes if name == "node_results" else nodes  # no other table has many more
        is_by_district = name == "node_results" and rows_a_day > 2 * DISTRICT_FILE_ROWS
        for days in batches(used, 0 if is_by_district else _ROWS_AT_ONCE, dict.fromkeys(used, rows_a_day)):
            new = _chosen_rows(name, days, {n: folders[n] for day in days for n in sorted(used[day])}, partly_chosen)
            if is_by_district:
                districts = [one for (one,) in lake.rows(f"SELECT name FROM {_chosen_owners(name, days)}")]
                lake.replace_districts(name, days[0], districts, new)
            else:
                _merge_days(lake, name, days, new)
    return set(used)


def _chosen_rows(name: str, days: list[date], folders: dict[int, Path], partly_chosen: set[int]) -> str:
    """SQL for a table's staged rows that are to be published on consecutive `days`. `folders` are by number."""
    paths = {n: folder / name for n, folder in folders.items() if (folder / name).exists()}
    sources = [
        f"{parquet_scan([path])} SEMI JOIN (FROM chosen WHERE folder = {n}) USING (group_name, result_day)"
        for n, path in paths.items()
        if n in partly_chosen
    ]
    if whole := [path for n, path in paths.items() if n not in partly_chosen]:
        sources.append(parquet_scan(whole))
    columns, on_days = ", ".join(map(quoted, TABLES[name].names)), f"result_day BETWEEN '{days[0]}' AND '{days[-1]}'"
    selects = [f"SELECT {columns} FROM {source} WHERE {on_days}" for source in sources]
    return " UNION ALL ".join(selects) or f"FROM {empty(name)}"


def _chosen_owners(name: str, days: list[date]) -> str:
    """SQL for a FROM clause: each district, sensor or group whose rows of a table are replaced, and on which day."""
    return f"""(
        SELECT name, result_day AS day, result_day::TIMESTAMPTZ AS start, (result_day + 1)::TIMESTAMPTZ AS past
        FROM chosen JOIN owners USING (group_name) WHERE kind = '{_OWNER_KINDS[_owner(name)]}'
            AND result_day BETWEEN first_day AND last_day AND result_day BETWEEN '{days[0]}' AND '{days[-1]}')"""


def _merge_days(lake: LakeWriter, name: str, days: list[date], new_rows: str) -> None:
    before = lake.table(name, days[0], days[-1])
    on_the_day = "old.day = new.day" if TABLES[name].split_by == "day" else "old.time >= start AND old.time < past"
    rows = f"""SELECT {", ".join(map(quoted, TABLES[name].names))} FROM {before} AS old
        ANTI JOIN {_chosen_owners(name, days)} AS new ON old.{_owner(name)} = new.name AND {on_the_day}
        UNION ALL {new_rows}"""
    if _replace(lake, name, days, rows, "drafts") and name == "balance":
        _note_fresh(lake, f"FROM {lake.table(name, days[0], days[-1])} EXCEPT FROM {before}")


def _register_drafts(lake: LakeWriter, first: date, last: date) -> None:
    """The balances that this same run wrote from the same inputs, but for its located leaks or carried levels.

    They were never a run's result, so replacing them is no restatement.
    """
    lake.temp_table(
        "drafts",
        f"""SELECT name AS district, day FROM chosen JOIN owners USING (group_name)
        JOIN {lake.table("published", first, last)} AS old ON old.group_name = chosen.group_name AND day = result_day
        SEMI JOIN {fresh_balances_sql(lake)} AS fresh ON fresh.district = name AND fresh.fresh_day = result_day
        WHERE kind = 'districts'
            AND split_part(old.inputs, '{LEAKS_MARK}', 1) = split_part(chosen.inputs, '{LEAKS_MARK}', 1)""",
    )


def _note_fresh(lake: LakeWriter, balances: str) -> None:
    fresh = lake.state.fresh_balances
    for district, days in lake.rows(f"SELECT district, list(day::VARCHAR) FROM ({balances}) GROUP BY ALL"):
        fresh = fresh | {district: sorted({*fresh.get(district, ()), *days})}
    lake.state.fresh_balances = fresh


def _drop_orphans(lake: LakeWriter) -> set[date]:
    """Remove the results of districts and sensors on days when the settings lack them, and of days with no data."""
    names = digest(_owners(lake))
    owners_changed = lake.state.owners_key not in (None, names)
    lake.state.owners_key = names
    if owners_changed:
        _register_owners(lake)
    current, changed = set(lake.days("group_inputs")), set()
    for name in RESULT_TABLES:
        changed |= _replace(lake, name, set(lake.days(name)) - current, None)
        suspect = set(lake.days(name) if owners_changed else ())
        if _owner(name) == "district" and name != "balance":
            suspect &= changed  # `balance` came first, and shows the days, which spares reading all node results
        for days in batches(suspect, _ROWS_AT_ONCE, lake.row_counts(name)):
            rows = lake.table(name, days[0], days[-1])
            within = "old.day BETWEEN first_day AND last_day"
            if TABLES[name].split_by != "day":
                within = "old.time >= start AND old.time < past"
            owners = f"""(
                SELECT *, greatest(first_day, '{days[0]}')::TIMESTAMPTZ AS start,
                    (least(last_day, '{days[-1]}') + 1)::TIMESTAMPTZ AS past
                FROM owners WHERE kind = '{_OWNER_KINDS[_owner(name)]}') AS owner"""
            owned = f"FROM {rows} AS old SEMI JOIN {owners} ON old.{_owner(name)} = owner.name AND {within}"
            changed |= _replace(lake, name, days, owned)
    return changed


def _replace(
    lake: LakeWriter, name: str, days: Iterable[date], rows: str | None, drafts: str | None = None
) -> set[date]:
    """`replace_days`, which also moves the balances that it replaces, except `drafts`, to `balance_history`."""
    if not (days := sorted(days)):
        return set()
    before = lake.table(name, days[0], days[-1])
    changed = lake.replace_days(name, days, rows)
    if name == "balance" and changed:
        earlier = lake.table("balance_history", days[0], days[-1])
        replaced = f"FROM {before} EXCEPT FROM {lake.table(name, days[0], days[-1])}"
        if drafts:
            replaced = f"FROM ({replaced}) ANTI JOIN {drafts} USING (district, day)"
        stamped = f"SELECT *, now() AS restated_at FROM ({replaced})"
        lake.replace_days("balance_history", changed, f"FROM {earlier} UNION ALL BY NAME {stamped}")
        lake.state.unexplained_from = min(str(min(changed)), lake.state.unexplained_from or str(date.max))
    return changed


def _owners(lake: LakeWriter) -> dict[str, list[tuple[str, str, str, str]]]:
    """By kind: the group that publishes under a name, the first and last day on which it does, and that name."""
    owners: dict[str, list[tuple[str, str, str, str]]] = {kind: [] for kind in _OWNER_KINDS.values()}
    for group, spans in sorted(lake.state.group_spans.items()):
        for span in spans:
            for kind, names in (("districts", span["districts"]), ("judged", span["judged"]), ("group", [group])):
                owners[kind] += [(group, span["first"], span["last"], name) for name in names]
    return owners


def _register_owners(lake: LakeWriter) -> None:
    kinds = (
        f"SELECT *, value AS name, '{kind}' AS kind FROM {spans_sql(rows)}" for kind, rows in _owners(lake).items()
    )
    lake.temp_table("owners", " UNION ALL ".join(kinds))


def _owner(name: str) -> str:
    return TABLES[name].names[0]
