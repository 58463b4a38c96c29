"""What a server's readers share, so that opening the lake for each request costs little. It holds no lock."""

from functools import cached_property, lru_cache
from pathlib import Path

from pipeline.lake.connections import SharedConnection, SharedDatabase
from pipeline.lake.files import has_checksum
from pipeline.lake.manifest import Manifest, read_manifest

_MOST_FILES_KNOWN = 50_000  # over ten years of a city's lake


class SharedReading:
    def __init__(self) -> None:
        self._manifest: Manifest | None = None
        self._verdict = lru_cache(_MOST_FILES_KNOWN)(lambda path, checksum, _stamp: has_checksum(path, checksum))

    @cached_property
    def _database(self) -> SharedDatabase:
        return SharedDatabase()

    def connect(self, timezone: str) -> SharedConnection:
        return self._database.connect(timezone)

    def manifest(self, folder: Path) -> Manifest:
        self._manifest = current = read_manifest(folder, self._manifest)
        return current

    def has_checksum(self, path: Path, checksum: str) -> bool:
        """A file is read through again only if it was touched since it was verified."""
        status = path.stat()
        return self._verdict(path, checksum, (status.st_size, status.st_mtime_ns, status.st_ctime_ns))
