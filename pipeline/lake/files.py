"""The lake on disk: its manifest, the readers' lock, and the removal of files that are no longer listed."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from schemas.errors import LakeError
from schemas.tables import TABLES

FORMAT_VERSION = 1
MANIFEST = "manifest.json"


def write_manifest(folder: Path, text: str) -> None:
    """The commit. All that the new manifest lists is on disk before it replaces the old one."""
    for table in folder.iterdir():
        if table.name in TABLES:
            flush(table)
    pending = folder / f"{MANIFEST}.tmp"
    pending.write_text(text, encoding="utf-8")
    flush(pending)
    pending.replace(folder / MANIFEST)
    flush(folder)


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    cure = "Restore the lake from a backup, or move it away and run again to rebuild it from the inbox."
    try:
        manifest: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
        version = int(manifest["format"])
    except FileNotFoundError:
        if any(folder.glob("*/*.parquet")) and not path.exists():
            raise LakeError(f"{path} is missing. {cure}") from None
        return {"tables": {}, "state": {}}
    except (ValueError, KeyError, TypeError):
        raise LakeError(f"{path} is damaged. {cure}") from None
    if version > FORMAT_VERSION:
        raise LakeError(f"{path} has format {version}, and this dmatwin knows {FORMAT_VERSION}. Upgrade dmatwin.")
    return manifest


def remove_unlisted(folder: Path) -> None:
    """Delete replaced and abandoned files, unless a reader may still need them."""
    with readers_lock(folder, exclusive=True) as alone:
        if not alone:
            return
        tables = read_manifest(folder)["tables"]
        for name in TABLES:
            listed = {part["file"] for part in tables.get(name, ())}
            for path in (folder / name).glob("*"):
                if path.name not in listed and path.suffix in (".parquet", ".tmp"):
                    try:
                        path.unlink()
                    except PermissionError:  # Windows, while a reader has it open
                        continue


@contextmanager
def readers_lock(folder: Path, *, exclusive: bool) -> Iterator[bool]:
    """Readers share this lock. The clean-up takes it only if it is free."""
    path = folder / ".readers"
    if sys.platform == "win32" or not path.exists():
        yield True
        return
    import fcntl

    with path.open("r+b" if exclusive else "rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if exclusive else fcntl.LOCK_SH)
        except BlockingIOError:
            yield False
        else:
            yield True


def flush(path: Path) -> None:
    if sys.platform == "win32" and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
