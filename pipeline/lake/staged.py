"""Parts of an ingest that workers have done ahead of the writer, each under a fingerprint of all that it was made from.

The writer looks for a part by the fingerprint of its own inputs, so it never finds one that is out of date, and does
by itself whatever it does not find. These folders only save time, and may be deleted while no run is active.
"""

import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Literal

from pipeline.lake.files import STAGED_INGEST, folder_checksum
from pipeline.lake.sql import digest
from schemas.units import DAY_S

Kind = Literal["files", "meters"]
_ABANDONED_S = DAY_S  # Judgement: longer than any task may run


class StagedParts:
    """Those of one kind that were there when this was made."""

    def __init__(self, lake_folder: Path, kind: Kind) -> None:
        self._folder = lake_folder / STAGED_INGEST / kind
        self._whole = [path for path in self._folder.glob("*") if not path.suffix]
        self._release = version("dmatwin")

    def __bool__(self) -> bool:
        return bool(self._whole)

    def find(self, inputs: object) -> Path | None:
        """The folder that was staged from these inputs, unless it is damaged."""
        fingerprint = digest(self._release, inputs)
        for path in self._whole:
            with suppress(FileNotFoundError):  # a worker may be looking while the writer clears them
                if path.name.startswith(fingerprint) and path.name.endswith(folder_checksum(path)):
                    return path
        return None

    @contextmanager
    def staging(self, inputs: object) -> Iterator[Path]:
        """Gives an empty folder to fill. It can be found once the block has ended without an error."""
        pending = self._folder / f"{digest(self._release, inputs)}-{uuid.uuid4().hex[:12]}.tmp"
        pending.mkdir(parents=True)
        try:
            yield pending
            pending.rename(pending.with_name(f"{pending.stem}-{folder_checksum(pending)}"))
        finally:
            shutil.rmtree(pending, ignore_errors=True)

    def clear(self) -> None:
        """For the writer, once it has done all work of this kind. What a worker is still writing is left."""
        for path in self._whole:
            shutil.rmtree(path, ignore_errors=True)
        for path in self._folder.glob("*.tmp"):
            with suppress(FileNotFoundError):
                if time.time() - path.stat().st_mtime > _ABANDONED_S:
                    shutil.rmtree(path, ignore_errors=True)
