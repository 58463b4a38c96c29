"""The settings as they are and as they were: dmatwin.toml, with the sheets that it names."""

import hashlib
import re
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

from pipeline.report.output.files import write_whole
from pipeline.site.folder import SETTINGS_FILE
from pipeline.site.toml_files import parsed, toml_text
from schemas.errors import SettingsError

HISTORY = "settings-history"
SHEET_KEYS = ("sensors", "districts")
_STAMP = "%Y-%m-%dT%H%M%S.%fZ"

# By the name under which a version's folder has each: `dmatwin.toml`, and a sheet's key with its suffix.
Files = dict[str, bytes]


def sheet_paths(folder: Path, settings_file: Path) -> dict[str, Path]:
    """Where in the site the sheets that a settings file names belong, by their names in `Files`."""
    names: dict[str, str] = {}
    with suppress(SettingsError):
        names = _sheet_names(settings_file, toml_text(settings_file))
    paths = {key: folder / name.replace("\\", "/") for key, name in names.items()}
    return {key + path.suffix: path for key, path in paths.items()}


@lru_cache(1)  # a large site's settings take long to parse, and every form of the set-up asks
def _sheet_names(settings_file: Path, text: str) -> dict[str, str]:
    given = parsed(settings_file, text)
    return {key: name for key in SHEET_KEYS if isinstance(name := given.get(key), str)}


def present_files(folder: Path) -> Files:
    if not (path := folder / SETTINGS_FILE).is_file():
        return {}
    paths = {SETTINGS_FILE: path} | sheet_paths(folder, path)
    return {name: one.read_bytes() for name, one in paths.items() if one.is_file()}


def files_in(version: Path) -> Files:
    return {path.name: path.read_bytes() for path in version.glob("[!.]*") if path.is_file()}


def fingerprint(files: Files) -> str:
    return hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest()[:16]


def kept_versions(folder: Path) -> dict[str, datetime]:
    """When each was kept, by the name of its folder, the newest first."""
    names = (path.parent.name for path in (folder / HISTORY).glob(f"*/{SETTINGS_FILE}"))
    stamps = sorted((name for name in names if re.fullmatch(r"\d{4}-\d\d-\d\dT\d{6}\.\d{6}Z", name)), reverse=True)
    return {name: datetime.strptime(name, _STAMP).replace(tzinfo=UTC) for name in stamps}


def keep_version(folder: Path) -> None:
    """Keeps the present settings, unless they are the ones that were last kept."""
    files, newest = present_files(folder), next(iter(kept_versions(folder)), None)
    if files and (newest is None or files_in(folder / HISTORY / newest) != files):
        write_files(folder / HISTORY / datetime.now(UTC).strftime(_STAMP), files)


def write_files(version: Path, files: Files) -> None:
    """dmatwin.toml comes last, as it is what makes a folder a version."""
    for name in sorted(files, key=lambda name: name == SETTINGS_FILE):
        write_whole(version / name, files[name])
