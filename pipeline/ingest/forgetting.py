"""`dmatwin ingest --forget` and `--restore`: sets a file's rows aside, out of the raw readings, and brings them back.

Nothing is deleted. The rows move to tables that no stage reads, each with the number of its entry in `forgotten_files`.
"""

import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import date

from pipeline.console import log
from pipeline.ingest.inbox import InboxFile, content_hash, precedence
from pipeline.ingest.intake import Intake
from pipeline.ingest.repeats import hand_back
from pipeline.ingest.row_rules import RAW_TABLES
from pipeline.lake import LakeWriter, literal
from pipeline.lake.state import IngestedFile
from schemas.errors import SettingsError, suggestion

_VERSIONS_SHOWN = 20


@dataclass(frozen=True)
class Selection:
    """What to forget of some files. By default, everything."""

    names: Sequence[str]
    version: int | None = None  # counted from 1
    first: date | None = None
    last: date | None = None

    @property
    def is_period(self) -> bool:
        return bool(self.first or self.last)


def forget_files(
    intake: Intake, chosen: Selection, inbox: Collection[InboxFile], *, dry_run: bool = False
) -> list[str]:
    """Gives lines that say what goes. Rows stay if a file of another name, or another version, has them too."""
    versions = {name: _chosen_versions(intake, name, chosen) for name in chosen.names}
    if not dry_run and not chosen.is_period:
        for file in inbox:
            contents = {intake.ingested[key]["content"] for key in versions.get(file.name, ())}
            if contents and (chosen.version is None or content_hash(file.path) in contents):
                raise SettingsError(
                    f"--forget: {file.name} is in the inbox, and would be read again. Move it out first, or choose an "
                    "earlier version with --file-version or some days with --from and --to."
                )
    return [line for name, keys in versions.items() for line in _forget(intake, name, keys, chosen, dry_run)]


def _chosen_versions(intake: Intake, name: str, chosen: Selection) -> list[str]:
    """File ids, the oldest first."""
    ingested = intake.ingested
    keys = sorted((key for key in ingested if name in ingested[key]["names"]), key=lambda key: ingested[key]["version"])
    if not keys:
        known = dict.fromkeys(other for entry in ingested.values() for other in entry["names"])
        raise SettingsError(f"--forget: no file '{name}' has been ingested. {suggestion(name, known)}")
    keys = [key for key in keys if chosen.version in (None, ingested[key]["version"] + 1)]
    if not keys:
        raise SettingsError(f"--file-version: {name} has no version {chosen.version}. --dry-run alone lists them.")
    return keys


def _forget(intake: Intake, name: str, keys: list[str], chosen: Selection, dry_run: bool) -> list[str]:
    lake, ingested = intake.lake, intake.ingested
    has_copy = {key: sorted({*ingested[key]["names"]} - {name}, key=precedence) for key in keys}
    if dry_run:  # a real run has taken the names before this one off
        done = chosen.names[: chosen.names.index(name)]
        has_copy = {key: [other for other in others if other not in done] for key, others in has_copy.items()}
    elif chosen.is_period:  # which leaves the names where they are
        has_copy = {key: [other for other in others if other not in chosen.names] for key, others in has_copy.items()}
    for other in dict.fromkeys(others[0] for others in has_copy.values() if others):
        log.warning("The rows of %s stay where %s has the same content.", name, other)
    going = [key for key in keys if not has_copy[key]]
    for kind in RAW_TABLES:
        _select_rows(intake, kind, going, chosen)
    lines = _describe(intake, name, going, dry_run)
    if dry_run:
        return lines
    first_number = lake.rows(f"SELECT coalesce(max(number), 0) + 1 FROM {lake.table('forgotten_files')}")[0][0]
    entries = [
        f"({first_number}, {literal(name)}, {key}, {chosen.is_period}, {literal(json.dumps(ingested[key]))})"
        for key in (going if chosen.is_period else keys)
    ]
    if entries:
        _append(lake, "forgotten_files", f"VALUES {', '.join(entries)}")
    _set_rows_aside(intake, first_number)
    if not chosen.is_period:
        _set_files_aside(intake, name, keys, first_number)
    intake.staging.flush()
    return lines


def _select_rows(intake: Intake, kind: str, keys: list[str], chosen: Selection) -> None:
    """Makes the table `going_samples` or `going_reads`. Its `heir` is the version that keeps a row, or null."""
    lake, table = intake.lake, RAW_TABLES[kind]
    own = [key for key in keys if intake.ingested[key]["kind"] == kind]
    lake.temp_table(
        f"going_{table.name}",
        f"SELECT *, file_id AS heir FROM {lake.table(table.name, chosen.first, chosen.last)} WHERE {_among(own)}",
    )
    hand_back(lake, f"going_{table.name}", table, staying=intake.ingested.keys() - keys)


def _describe(intake: Intake, name: str, keys: list[str], dry_run: bool) -> list[str]:
    rows = " UNION ALL ".join(f"SELECT file_id, time, heir FROM going_{table.name}" for table in RAW_TABLES.values())
    found = intake.lake.rows(f"""
        SELECT file_id::VARCHAR, count(*), count(DISTINCT day), min(day), max(day)
        FROM (SELECT file_id, time::DATE AS day FROM ({rows}) WHERE heir IS NULL) GROUP BY ROLLUP (file_id)""")
    sizes = {key: _size(*size) for key, *size in found}
    verb = "Would forget" if dry_run else "Forgot"
    lines = [f"{verb} {name}: {_count(len(keys), 'version')}, {sizes.get(None, 'no readings')}."]
    shown = keys if dry_run else keys[-_VERSIONS_SHOWN:]
    if len(shown) < len(keys):
        lines.append(f"  {_count(len(keys) - len(shown), 'earlier version')}, and:")
    for key in shown if len(keys) > 1 else ():
        days = " to ".join(intake.ingested[key]["days"])
        lines.append(
            f"  version {intake.ingested[key]['version'] + 1}, of {days}, holds {sizes.get(key, 'no readings')}"
        )
    if kept := intake.lake.rows(f"SELECT count(heir) FROM ({rows})")[0][0]:
        lines.append(f"  Kept, as an earlier version gave them too: {_count(kept, 'reading')}.")
    return lines


def _set_rows_aside(intake: Intake, number: int) -> None:
    lake = intake.lake
    for kind, table in RAW_TABLES.items():
        going = f"going_{table.name}"
        if lake.rows(f"FROM {going} LIMIT 1"):
            _append(lake, f"forgotten_{table.name}", f"SELECT * EXCLUDE (heir), {number} FROM {going}")
            intake.staging.take_out(kind, going)
            intake.staging.put(
                kind, f"(SELECT * EXCLUDE (heir) REPLACE (heir AS file_id) FROM {going} WHERE heir NOT NULL)"
            )


def _set_files_aside(intake: Intake, name: str, keys: list[str], number: int) -> None:
    lake, gone = intake.lake, []
    for key in keys:
        entry = intake.ingested[key]
        entry["names"] = [other for other in entry["names"] if other != name]
        if entry["names"]:
            intake.rank_again(entry)
        else:
            gone.append(key)
            del intake.ingested[key]
    _append(lake, "forgotten_faults", f"SELECT *, {number} FROM {lake.table('file_faults')} WHERE {_among(gone)}")
    lake.replace("file_faults", f"FROM {lake.table('file_faults')} WHERE NOT {_among(gone)}")


def restore_file(intake: Intake, name: str) -> str:
    """Undoes every forgetting of a file, the latest first. Gives a line that says what came back."""
    lake = intake.lake
    forgotten = lake.table("forgotten_files")
    entries = lake.rows(
        f"SELECT number, file_id::VARCHAR, is_period, entry FROM {forgotten} WHERE file = ? ORDER BY 1 DESC", [name]
    )
    if not entries:
        known = [file for (file,) in lake.rows(f"SELECT DISTINCT file FROM {forgotten} ORDER BY 1")]
        raise SettingsError(f"--restore: nothing of '{name}' has been forgotten. {suggestion(name, known)}")
    rows = 0
    for number in dict.fromkeys(entry[0] for entry in entries):
        owners = {
            key: _owner(intake, name, key, json.loads(entry), is_period)
            for own_number, key, is_period, entry in entries
            if own_number == number
        }
        rows += _bring_back(intake, name, number, {key: owner for key, owner in owners.items() if owner})
    return f"Restored {name}: {_count(rows, 'reading')}."


def _owner(intake: Intake, name: str, key: str, entry: IngestedFile, is_period: bool) -> str | None:
    """The file id that forgotten rows return to, which is listed as ingested again. None if they must stay aside."""
    ingested = intake.ingested
    if key in ingested:
        ingested[key]["names"] = sorted({*ingested[key]["names"], name}, key=precedence)
        intake.rank_again(ingested[key])
        return key
    namesakes = {other: taken for other, taken in ingested.items() if name in taken["names"]}
    read_alike = [other for other, taken in namesakes.items() if taken["reading"] == entry["reading"]]
    if is_period and read_alike:  # the file has grown since, and its longer version has replaced this one
        longer = max(read_alike, key=lambda other: ingested[other]["version"])
        days = sorted(ingested[longer]["days"] + entry["days"])
        ingested[longer]["days"] = days[:1] + days[-1:]
        return longer
    if any(taken["content"] == entry["content"] for taken in namesakes.values()):
        log.warning("%s has been read again with other settings, so its rows as they were read before stay out.", name)
        return None
    ingested[key] = entry | {"names": [name]}
    return key


def _bring_back(intake: Intake, name: str, number: int, owners: dict[str, str]) -> int:
    lake, ingested, before = intake.lake, intake.ingested, intake.staging.rows
    chosen = f"number = {number} AND {_among(owners)}"
    pairs = ", ".join(["(-1, -1)", *(f"({key}, {owner})" for key, owner in owners.items())])
    # A version that is forgotten alone leaves its repeats with the earlier ones. It now takes them over again.
    versions = [
        (int(other), int(owner))
        for owner in owners.values()
        for other, taken in ingested.items()
        if name in taken["names"] and taken["version"] < ingested[owner]["version"] and other not in owners.values()
    ]
    for kind, table in RAW_TABLES.items():
        lake.temp_table(
            "returning_rows",
            f"""FROM (SELECT aside.* EXCLUDE (number) REPLACE (owner AS file_id)
                    FROM {lake.table(f"forgotten_{table.name}")} AS aside
                    JOIN (VALUES {pairs}) AS owners(file_id, owner) USING (file_id) WHERE number = {number})
                ANTI JOIN {lake.table(table.name)} USING (file_id, {table.names[0]}, time)""",
        )
        intake.staging.put(kind, "returning_rows", versions)
    rows = intake.staging.rows - before
    intake.staging.flush()
    faults = f"SELECT * EXCLUDE (number) FROM {lake.table('forgotten_faults')} WHERE {chosen}"
    lake.replace("file_faults", f"FROM {lake.table('file_faults')} UNION {faults}")
    for aside in ("forgotten_samples", "forgotten_reads", "forgotten_faults", "forgotten_files"):
        lake.replace(aside, f"FROM {lake.table(aside)} WHERE NOT ({chosen})")
    return rows


def _append(lake: LakeWriter, name: str, rows: str) -> None:
    lake.replace(name, f"FROM {lake.table(name)} UNION ALL ({rows})")


def _among(keys: Collection[str]) -> str:
    return f"file_id IN ({', '.join(['-1', *keys])})"


def _size(rows: int, days: int, first: date | None, last: date | None) -> str:
    return f"{_count(rows, 'reading')} on {_count(days, 'day')}, {first} to {last}" if rows else "no readings"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
