"""Which files a site's sources match, what is in them, and which of two files wins."""

import hashlib
import os
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from fnmatch import fnmatch
from glob import glob
from itertools import pairwise
from pathlib import Path

from pipeline.lake import digest
from pipeline.lake.state import IngestedFile
from pipeline.site.folder import Site
from schemas.settings.sensor import Sensor
from schemas.settings.source import Source

_UNFINISHED = (".part", ".partial", ".filepart", ".tmp", ".crdownload", ".download")
_LITTER = ("thumbs.db", "desktop.ini")
_QUIET_S = 1.0  # Judgement: a copy in progress writes more often than this
_CORRECTION = re.compile("corre[cgçt]|corrig|korr|re[ct]tifi|revis|amend|(?<![a-z])fix", re.IGNORECASE)


@dataclass(frozen=True)
class InboxFile:
    path: Path
    name: str  # relative to the site folder
    source: Source
    stamp: list[int]  # size in bytes, times of modification and change in ns; empty if the file has gone


def inbox_files(site: Site) -> Iterator[InboxFile]:
    for source in site.settings.source:
        if source.files is None:
            continue
        for match in sorted(glob(source.files.replace("\\", "/"), root_dir=site.folder, recursive=True)):  # noqa: PTH207
            path = site.folder / match
            lower = path.name.lower()
            if lower.startswith("~$") or lower.endswith(_UNFINISHED) or lower in _LITTER or not path.is_file():
                continue
            # A name that is not valid text still has to go into tables and messages.
            name = os.fsencode(Path(match).as_posix()).decode(errors="replace")
            yield InboxFile(path, name, source, file_stamp(path))


def file_stamp(path: Path) -> list[int]:
    try:
        stat = path.stat()
    except FileNotFoundError:
        return []
    return [stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns]


def is_at_rest(file: InboxFile) -> bool:
    """False while the file is still being copied. Waits a moment if it was written just now."""
    if file.stamp and 0 <= (age_s := time.time() - file.stamp[1] / 1e9) < _QUIET_S:
        time.sleep(_QUIET_S - age_s)
    return bool(file.stamp) and file_stamp(file.path) == file.stamp


def content_hash(path: Path, size: int | None = None) -> str:
    """Of the file's first `size` bytes, or of all of them."""
    hashed, left = hashlib.sha256(), path.stat().st_size if size is None else size
    with path.open("rb") as file:
        while chunk := file.read(min(left, 2**20)):
            hashed.update(chunk)
            left -= len(chunk)
    return hashed.hexdigest()[:32]


def reading_key(site: Site, source: Source) -> str:
    """A fingerprint of all settings that change what is read from a source's files."""
    settings = site.settings
    keys = source.model_dump(exclude_defaults=True, exclude={"files", "shift_hours", "guessed"})
    if source.shifts_h:
        keys["shift_hours"] = list(stored_shifts(source).items())
    sensors = sorted((tag, *_kinds(sensor, source)) for tag, sensor in settings.sensor.items())
    return digest(sorted(keys.items()), settings.timezone, sensors if source.kind == "scada" else None)


def stored_shifts(source: Source) -> dict[str, float]:
    return {str(day): hours for day, hours in source.shifts_h.items()}


def source_of(site: Site, entry: IngestedFile) -> Source | None:
    """The source that reads an ingested file's name, whether or not the file is still there."""
    of_kind = (source for source in site.settings.source if source.kind == entry["kind"])
    named = [source for source in of_kind if any(reads_name(source, name) for name in entry["names"])]
    if len(named) > 1:
        named.sort(key=lambda source: reading_key(site, source) != entry["reading"])
    return named[0] if named else None


def reads_name(source: Source, name: str) -> bool:
    pattern = Path(source.name.replace("\\", "/")).as_posix()
    return fnmatch(name, pattern.replace("**/", "*")) and ("**" in pattern or name.count("/") == pattern.count("/"))


def _kinds(sensor: Sensor, source: Source) -> list[str]:
    """What the sensor is at first, and each change of that which bears on how its rows are read.

    A level's or a totaliser's times are read otherwise than a flow's only where times mark the end of an interval.
    """
    if source.stamp != "end":
        return [sensor.measures]
    days = [date.min, *sensor.change_days]
    kinds = ["register" if then.reading == "register" else then.measures for then in map(sensor.on, days)]
    changes = zip(days[1:], pairwise(kinds), strict=True)
    return [kinds[0], *(f"{kind} from {day}" for day, (before, kind) in changes if kind != before)]


def precedence(name: str) -> tuple[bool, list[str], str]:
    """Where two files disagree the greater wins: one named as a correction, else the later name.

    Names decide, not arrival or file dates, so that the order of ingestion cannot change the tables.
    """
    stem = re.sub(r"(?i)(\.[a-z][a-z0-9]*)+$", "", name)  # so that `a (1).csv` follows `a.csv`
    natural = [part.zfill(20) if part.isdigit() else part.casefold() for part in re.split(r"(\d+)", stem)]
    return bool(_CORRECTION.search(name)), natural, name
