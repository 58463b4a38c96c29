"""The manifest, which lists the current files, and the copies by which a damaged or rolled-back one is replaced."""

import json
import pickle
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pipeline.lake.files import MANIFEST, MANIFESTS, Part, flush, patiently
from pipeline.lake.state import LakeState
from schemas.errors import LakeError
from schemas.tables import TABLES

FORMAT_VERSION = 2
_MANIFESTS_KEPT = 10  # Judgement: two runs' commits. Repair needs an older one only if the newest is damaged too.
# The first key is a CRC-32 of all the bytes that follow it. Later formats must keep this.
_SEAL = re.compile(rb'\{"checksum": "([0-9a-f]{8})", ')


class NewerFormatError(LakeError):
    """The lake is sound, and only a later dmatwin can open it."""


@dataclass(frozen=True)
class Manifest:
    tables: dict[str, list[Part]] = field(default_factory=dict)  # shared by those who open it, so never changed
    state: dict[str, Any] = field(default_factory=dict)
    commit: int = 0  # counts up from the lake's first commit in format 2
    stored: bytes = b""  # as it is on disk


class Contents:
    """All that is worth a commit. What is known of the inbox only saves time, so it waits for the next one."""

    def __init__(self, tables: dict[str, list[Part]], state: LakeState) -> None:
        self._tables, self._state = tables, self._pickled(state)

    def differ_from(self, tables: dict[str, list[Part]], state: LakeState) -> bool:
        if tables != self._tables:
            return True
        # Pickles are several times quicker than JSON, but they also tell apart what is stored alike, such as a tuple.
        if (now := self._pickled(state)) == self._state:
            return False
        return len({json.dumps(pickle.loads(one), sort_keys=True) for one in (now, self._state)}) > 1

    @staticmethod
    def _pickled(state: LakeState) -> bytes:
        return pickle.dumps(replace(state, inbox={}).to_json())


class _KnownTables:
    """The list of files that this process last read or wrote.

    It has an entry for each day of each table, and every stage opens the lake anew. It is a manifest's last key.
    """

    def __init__(self) -> None:
        self._last: tuple[bytes, dict[str, list[Part]]] | None = None  # as the manifest ends, and what that stands for

    def parse(self, stored: bytes) -> Any:
        """`json.loads` of a manifest."""
        if (last := self._last) and stored.endswith(last[0]):
            return json.loads(stored.removesuffix(last[0]) + b"}") | {"tables": last[1]}
        return json.loads(stored)

    def note(self, manifest: Manifest) -> None:
        if (start := manifest.stored.rfind(b', "tables": {')) > 0:
            self._last = manifest.stored[start:], manifest.tables


_KNOWN_TABLES = _KnownTables()


def repair_advice(folder: Path) -> str:
    return f"Run `dmatwin repair {folder.parent}`, or restore the lake from a backup."


def read_manifest(folder: Path, known: Manifest | None = None) -> Manifest:
    """The current manifest. Raises LakeError unless it is whole and the newest that was written.

    If that is still `known`, it is not parsed again.
    """
    path = folder / MANIFEST
    # Looked at first, as a commit writes the copy last. A commit in between thus never looks like a rollback.
    kept = kept_manifests(folder)
    try:
        manifest = load_manifest(path, folder, known)
    except FileNotFoundError:
        if (kept or any(folder.glob("*/*.parquet"))) and not path.exists():
            raise LakeError(f"{path} is missing. {repair_advice(folder)}") from None
        return Manifest()
    if kept and manifest.commit < int(kept[-1].stem):
        raise LakeError(
            f"{path} was rolled back: it is commit {manifest.commit}, and the lake has reached {int(kept[-1].stem)}. "
            f"Run `dmatwin repair {folder.parent}`, which puts the newest back and loses nothing."
        )
    return manifest


def load_manifest(path: Path, folder: Path, known: Manifest | None = None) -> Manifest:
    """Any manifest of the lake in `folder`, current or not."""
    stored = patiently(path.read_bytes)
    if known and stored and stored == known.stored:
        return known
    damaged = f"{path} is damaged. {repair_advice(folder)}"
    seal = _SEAL.match(stored)
    is_sealed = seal is not None and int(seal[1], 16) == zlib.crc32(stored[seal.end() :])
    try:
        found = _KNOWN_TABLES.parse(stored)
        if (version := int(found["format"])) > FORMAT_VERSION:
            newer = f"{path} has format {version}, and this dmatwin knows {FORMAT_VERSION}. Upgrade dmatwin."
            raise NewerFormatError(newer) if is_sealed or not seal else LakeError(f"{newer} Or else {damaged}")
        if not (is_sealed or _is_format_1(found)):
            raise LakeError(damaged)
        manifest = Manifest(found["tables"], found["state"], found.get("commit", 0), stored)
        if is_sealed:
            _KNOWN_TABLES.note(manifest)
        return manifest
    except (ValueError, KeyError, TypeError, AttributeError):
        raise LakeError(damaged) from None


def kept_manifests(folder: Path) -> list[Path]:
    """The copies, oldest first."""
    return sorted(path for path in (folder / MANIFESTS).glob("*.json") if path.stem.isdecimal())


def write_manifest(folder: Path, tables: dict[str, list[Part]], state: dict[str, Any], commit: int) -> Manifest:
    """The commit. All that the new manifest lists is on disk before it replaces the old one."""
    contents = {"commit": commit, "format": FORMAT_VERSION, "state": state, "tables": tables}
    body = json.dumps(contents, sort_keys=True).encode()[1:]
    manifest = Manifest(tables, state, commit, b'{"checksum": "%08x", %s' % (zlib.crc32(body), body))
    for table in folder.iterdir():
        if table.name in TABLES:
            flush(table)
    _write(folder / MANIFEST, manifest.stored)
    keep_copy(folder, manifest)
    _KNOWN_TABLES.note(manifest)
    return manifest


def keep_copy(folder: Path, manifest: Manifest) -> None:
    """Make sure that the current manifest has a whole copy."""
    path = _copy_path(folder, manifest.commit)
    if not path.exists() or path.read_bytes() != manifest.stored:
        path.parent.mkdir(exist_ok=True)
        _write(path, manifest.stored)


def remove_copy(folder: Path, commit: int) -> None:
    with suppress(OSError):  # one that stays is only pushed out later
        _copy_path(folder, commit).unlink()


def remove_old_copies(folder: Path) -> None:
    for path in kept_manifests(folder)[:-_MANIFESTS_KEPT]:
        path.unlink()


def _copy_path(folder: Path, commit: int) -> Path:
    return folder / MANIFESTS / f"{commit:010}.json"


def _write(path: Path, stored: bytes) -> None:
    pending = path.with_name(f"{path.name}.tmp")
    pending.write_bytes(stored)
    flush(pending)
    patiently(lambda: pending.replace(path))
    flush(path.parent)


def _is_format_1(found: dict[str, Any]) -> bool:
    """It has no checksum, so its form is all that can be judged."""
    parts = [part for listed in found["tables"].values() for part in listed]
    return (
        found["format"] == 1
        and found.keys() == {"format", "state", "tables"}
        and found["tables"].keys() <= TABLES.keys()
        and all(part.keys() == {"file", "days"} for part in parts)
        and all(rows > 0 and int(hashed, 16) >= 0 for part in parts for rows, hashed in part["days"].values())
    )
