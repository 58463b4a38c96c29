"""Puts back the manifest and the files of a damaged lake, from the copies and the replaced files that it keeps."""

import shutil
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import NamedTuple

import duckdb

from pipeline.lake.files import DAMAGED, HELD, MANIFEST, SPARE, WHOLE, Days, Part, copy_whole, has_checksum
from pipeline.lake.manifest import Manifest, NewerFormatError, kept_manifests, load_manifest
from pipeline.lake.sql import declared_scan, digest_sql, quoted
from pipeline.lake.writer import LakeWriter
from schemas.errors import LakeError
from schemas.tables import TABLES


class Recovered(NamedTuple):
    manifest: Manifest
    is_newest: bool  # False where that cannot be known, so that unlisted files may hold newer rows
    note: str | None  # what was done


def recover_manifest(folder: Path) -> Recovered:
    """The newest manifest that is whole, or an empty one. It is put in place only if it is known to be the last."""
    current, kept = folder / MANIFEST, kept_manifests(folder)
    whole: dict[Path, Manifest] = {}
    for path in (current, *reversed(kept)):
        try:
            whole[path] = load_manifest(path, folder)
        except NewerFormatError:
            raise
        except (LakeError, FileNotFoundError):
            continue
    best = max(whole.values(), key=lambda manifest: manifest.commit, default=Manifest())
    reached = int(kept[-1].stem) if kept else 0
    is_newest = bool(kept) and best.commit >= reached
    if whole.get(current) is best and best.commit >= reached:
        return Recovered(best, is_newest, None)
    if current.exists():
        set_aside(folder, current)
    if not is_newest:
        note = f"Went back to commit {best.commit} of {current}." if whole else f"Started {current} anew."
        return Recovered(replace(best, commit=reached), False, note)
    copy_whole(kept[-1], current)
    return Recovered(best, True, f"Restored {current} from its copy, commit {best.commit}.")


def restore_file(lake: LakeWriter, name: str, part: Part) -> bool:
    """Put a sound copy of this very file in its place, if the lake has one."""
    path = lake.folder / name / part["file"]
    for copy in (lake.folder / SPARE / name / path.name, *lake.folder.glob(f"{HELD}/*/{name}/{path.name}")):
        if has_checksum(copy, part.get("checksum", "")):
            copy_whole(copy, path)
            return True
    return False


def salvage_days(lake: LakeWriter, name: str, part: Part) -> Days:
    """Store again each day of a lost file whose very rows are in another, or still in it. Gives the days left."""
    left = {day: entry for day, entry in part["days"].items() if day not in lake.digests(name)}
    year = min(part["days"])[:4]
    held = sorted(lake.folder.glob(f"{HELD}/*/{name}/{year}*.parquet"), reverse=True)
    for path in (*(path for path in _unlisted(lake, name) if path.name.startswith(year)), *held):
        if left and path.name[: len(max(left))] <= max(left):
            found = _days_in(lake, name, path)
            same = [day for day, entry in left.items() if found.get(day) == tuple(entry)]
            _take(lake, name, path, same)
            left = {day: entry for day, entry in left.items() if day not in same}
    return left


def adopt_unlisted(lake: LakeWriter, name: str, lost: Collection[Part]) -> list[str]:
    """Take the days that a table lacks from the files that a later manifest would have listed. Gives those days.

    The latest file wins. Nothing is left to verify it against, except that it has no fewer rows than the `lost` ones.
    """
    listed_rows = {day: rows for part in lost for day, (rows, _) in part["days"].items()}
    adopted: list[str] = []
    for path in _unlisted(lake, name):
        if all(path.name != part["file"] for part in lost):
            found, present = _days_in(lake, name, path), lake.digests(name)
            days = [day for day, (rows, _) in found.items() if day not in present and rows >= listed_rows.get(day, 0)]
            _take(lake, name, path, days)
            adopted += days
    return sorted(adopted)


def unlisted_file_names(lake: LakeWriter) -> dict[int, tuple[str, int]]:
    """The name and rank of each ingested file, by its id, from the lists that the manifest does not know."""
    names: dict[int, tuple[str, int]] = {}
    for path in _unlisted(lake, "files"):
        with suppress(duckdb.Error, UnicodeDecodeError):
            rows = lake.rows(f"SELECT file_id, file, rank FROM {declared_scan(TABLES['files'], [path])}")
            names = {number: (name, rank) for number, name, rank in rows} | names
    return names


def set_aside(folder: Path, path: Path) -> None:
    """Keep a copy of a damaged file for good, in case somebody can make more of it."""
    target = folder / DAMAGED / path.relative_to(folder)
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(path, target)


def _unlisted(lake: LakeWriter, name: str) -> Iterator[Path]:
    """The latest first."""
    listed = {part["file"] for table, part in lake.parts() if table == name}
    paths = sorted((lake.folder / name).glob("*.parquet"), key=lambda path: -path.stat().st_mtime_ns)
    return (path for path in paths if path.name not in listed)


def _days_in(lake: LakeWriter, name: str, path: Path) -> Days:
    """Empty if the file cannot be read."""
    table = TABLES[name]
    day = f"{quoted(table.split_by)}::DATE::VARCHAR" if table.split_by else f"'{WHOLE}'"
    with suppress(duckdb.Error, UnicodeDecodeError):
        # Its digests were made from the columns that it has.
        names = [column for column in lake.columns_of(path) if column in table.names]
        rows = lake.rows(f"SELECT {day}, count(*), {digest_sql(names)} FROM {declared_scan(table, [path])} GROUP BY 1")
        return {day: (count, hashed) for day, count, hashed in rows if day}
    return {}


def _take(lake: LakeWriter, name: str, path: Path, days: list[str]) -> None:
    rows = f"FROM {declared_scan(TABLES[name], [path])}"
    if days == [WHOLE]:
        lake.replace(name, rows)
    else:
        lake.replace_days(name, map(date.fromisoformat, days), rows)
