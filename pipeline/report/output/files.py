"""Writes a file so that a reader, or a kill, finds the old one or the new one and never a part."""

import os
from pathlib import Path

from schemas.errors import DmatwinError


def write_whole(path: Path, content: str | bytes) -> None:
    """A file that already has this content is left untouched."""
    data = content.encode("utf-8", "replace") if isinstance(content, str) else content
    pending = path.parent / f".{path.name}.{os.getpid()}.tmp"
    try:
        if path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data:
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            pending.write_bytes(data)
            pending.replace(path)
        finally:
            pending.unlink(missing_ok=True)
    except OSError as error:
        raise unwritable(path, error) from None


def unwritable(path: Path, error: OSError) -> DmatwinError:
    return DmatwinError(
        f"{path} cannot be written: {error.strerror}. Close it if another program has it open, and check the "
        "folder's permissions and free space."
    )
