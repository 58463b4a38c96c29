"""The lake's files on disk: where they lie, their checksums, and writing them so that they last."""

import os
import shutil
import sys
import time
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NotRequired, TypedDict, TypeVar

MANIFEST = "manifest.json"
# Folders beside those of the tables.
MANIFESTS = ".manifests"  # a copy of each recent manifest, the current one included
SPARE = ".spare"  # a second copy of current files that cannot be derived again
HELD = ".held"  # such files once they are replaced, by the day on which they were
DAMAGED = ".damaged"  # what `repair` took out of use
STAGED = ".staged"  # results that are solved and not yet published
STAGED_INGEST = ".staged-ingest"  # parts of an ingest that workers have done, and the writer has not yet taken

WHOLE = "all"  # stands for the day in a table that is not split
Days = dict[str, tuple[int, str]]  # each day's rows and a digest of their content

# Judgement: a reader or a virus scanner has a small file open for milliseconds, so five seconds are ample.
_TRIES, _PAUSE_S = 100, 0.05
Result = TypeVar("Result")


class Part(TypedDict):
    """A file of a table. Format 1 has only its name and days."""

    file: str
    days: Days
    checksum: NotRequired[str]
    columns: NotRequired[str]  # a fingerprint of the names of the columns that it was written with
    districts: NotRequired[list[str]]  # the first and last name in it, if it is one of several files of a day


def added_up(entries: Iterable[tuple[int, str]]) -> tuple[int, str]:
    """The count and digest of rows that lie in several places. A digest is a sum over the rows."""
    entries = list(entries)
    return sum(rows for rows, _ in entries), f"{sum(int(hashed, 16) for _, hashed in entries):X}"


def days_of(parts: Iterable[Part]) -> Days:
    """Of all the files of a table."""
    days: Days = {}
    for part in parts:
        for day, entry in part["days"].items():
            days[day] = added_up([days[day], entry]) if day in days else entry
    return days


def checksum(path: Path) -> str:
    """Size and CRC-32. That finds any flipped bit, and misses other damage once in four billion times."""
    size = crc = 0
    with path.open("rb") as file:
        while chunk := file.read(2**20):
            size, crc = size + len(chunk), zlib.crc32(chunk, crc)
    return f"{size}:{crc:08x}"


def has_checksum(path: Path, expected: str) -> bool:
    return path.is_file() and checksum(path) == expected


def folder_checksum(folder: Path) -> str:
    """Of the names and contents of a folder's files."""
    listing = " ".join(f"{path.name} {checksum(path)}" for path in sorted(folder.iterdir()))
    return f"{zlib.crc32(listing.encode()):08x}"


def copy_whole(source: Path, target: Path) -> None:
    """`target` never holds half a copy."""
    target.parent.mkdir(parents=True, exist_ok=True)
    pending = target.with_suffix(".tmp")
    shutil.copyfile(source, pending)
    flush(pending)
    patiently(lambda: pending.replace(target))


def patiently(act: Callable[[], Result]) -> Result:
    """Windows refuses to replace a file that is open, and to open one that is being replaced."""
    for _ in range(_TRIES if sys.platform == "win32" else 0):
        try:
            return act()
        except PermissionError:
            time.sleep(_PAUSE_S)
    return act()


def flush(path: Path) -> None:
    if sys.platform == "win32" and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
