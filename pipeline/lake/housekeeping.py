"""After a writer has succeeded: spare copies of what cannot be derived again, and the removal of replaced files."""

import os
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from pipeline.lake.files import HELD, SPARE, Part, copy_whole, has_checksum
from pipeline.lake.locks import readers_lock
from pipeline.lake.manifest import remove_old_copies
from schemas.tables import TABLES

HELD_DAYS = 7  # Judgement: covers a long weekend before anybody looks
# Judgement: this takes in all but the daily reads of a city, whose copies would add a third to a very large lake.
MOST_SPARE_BYTES = 16_000_000


def tidy(folder: Path, tables: Mapping[str, Sequence[Part]]) -> None:
    """`tables` are those of the current manifest."""
    if not all((folder / name / part["file"]).exists() for name, parts in tables.items() for part in parts):
        return  # an unlisted file may then be the only one with those rows
    for name, table in TABLES.items():
        if table.derived_by is None:
            _keep_spares(folder, name, tables.get(name, ()))
    with readers_lock(folder, exclusive=True) as alone:
        if alone:
            for parent in (folder, folder / SPARE):
                for name in TABLES.keys() & _names_in(parent):
                    _remove_unlisted(folder, parent / name, {part["file"] for part in tables.get(name, ())})
    with suppress(PermissionError):  # Windows, while another program has one open
        remove_old_copies(folder)
    expired = str(datetime.now(UTC).date() - timedelta(HELD_DAYS))
    for day in (folder / HELD).glob("*"):
        if day.name < expired:
            shutil.rmtree(day, ignore_errors=True)


def _keep_spares(folder: Path, name: str, parts: Sequence[Part]) -> None:
    for part in parts:
        path, spare = folder / name / part["file"], folder / SPARE / name / part["file"]
        if not spare.exists() and path.stat().st_size <= MOST_SPARE_BYTES and has_checksum(path, part["checksum"]):
            copy_whole(path, spare)


def _names_in(folder: Path) -> set[str]:
    """Every writer looks through all the tables' folders, so it makes a path only of what it removes."""
    try:
        return set(os.listdir(folder))  # noqa: PTH208
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return set()


def _remove_unlisted(folder: Path, table_folder: Path, listed: set[str]) -> None:
    """A file that can be derived again is deleted. Any other is held for some days."""
    name = table_folder.name
    for path in (table_folder / file for file in _names_in(table_folder) - listed):
        if path.suffix not in (".parquet", ".tmp"):
            continue
        with suppress(PermissionError):  # Windows, while another program has it open
            if TABLES[name].derived_by is None and path.suffix == ".parquet" and path.parent == folder / name:
                held = folder / HELD / str(datetime.now(UTC).date()) / name
                held.mkdir(parents=True, exist_ok=True)
                path.replace(held / path.name)
            else:
                path.unlink()
