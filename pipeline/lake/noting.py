"""A lake that notes which of its tables were read, so that what was made from it can outlast a commit to others."""

from collections.abc import Iterator
from pathlib import Path

from pipeline.lake.files import Part
from pipeline.lake.manifest import Manifest
from pipeline.lake.published import PublishedLake
from pipeline.lake.shared_reading import SharedReading
from pipeline.site.folder import Site
from schemas.tables import TABLES


class NotingLake(PublishedLake):
    """A table counts as read once its rows, days, counts or digests were asked for, even if it has none."""

    def __init__(self, site: Site, scratch: Path, manifest: Manifest, shared: SharedReading | None = None) -> None:
        super().__init__(site, scratch, manifest, shared)
        self.tables_read: set[str] = set()
        self._parts = _NotingParts(self._parts, self.tables_read)

    def parts(self) -> Iterator[tuple[str, Part]]:
        self.tables_read.update(TABLES)
        return super().parts()


class _NotingParts(dict[str, list[Part]]):
    """Every way to a table leads through the list of its files."""

    def __init__(self, parts: dict[str, list[Part]], noted: set[str]) -> None:
        super().__init__(parts)
        self._noted = noted

    def __getitem__(self, name: str) -> list[Part]:
        self._noted.add(name)
        return self.get(name, [])
