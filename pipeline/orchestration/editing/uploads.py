"""Files that a user has sent, which wait in the site until they are given a use."""

import filecmp
import re
import secrets
import shutil
import threading
import time
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pipeline.readers.size_caps import MAX_BYTES, check_size, size_text
from pipeline.report.output.files import unwritable
from schemas.errors import InputError
from schemas.units import DAY_S

UPLOADS = "uploads"
MOST_BYTES = MAX_BYTES  # a larger file of readings is put in the inbox directly
_SPARE_BYTES = 2**29  # Judgement: left free, so that an upload cannot stop the next run from writing the lake
_CHECK_EVERY_BYTES = 2**24
_ABANDONED_S = DAY_S
_LONGEST_NAME = 60  # characters, which take up to four of a file system's 255 bytes each
_WINDOWS_DEVICE = re.compile(r"(?i)(con|prn|aux|nul|com\d|lpt\d) *(\..*)?")
_SUFFIXES = re.compile(r"(\.[A-Za-z][A-Za-z0-9]{0,7}){0,2}$")
_naming = threading.Lock()


def safe_name(given: str) -> str:
    """As near to `given` as is safe in any folder, on Windows too, and in a pattern of file names."""
    last = re.split(r"[/\\]", unicodedata.normalize("NFKC", given[-1000:]))[-1]
    stem, suffixes = split_name(re.sub(r"[^\w.() -]", "_", last).strip(". -"))
    name = (stem[: _LONGEST_NAME - len(suffixes)].rstrip(". ") or "file") + suffixes.lower()
    return f"_{name}" if _WINDOWS_DEVICE.fullmatch(name) else name


def split_name(name: str) -> tuple[str, str]:
    """Into its stem and its suffixes, such as `.csv.gz`."""
    stem = _SUFFIXES.sub("", name, count=1)
    return stem, name[len(stem) :]


def free_name(folder: Path, name: str) -> str:
    """`name`, or `name (2)` if the folder has that in any letter case."""
    taken = {path.name.casefold() for path in folder.glob("*")}
    (stem, suffixes), number = split_name(name), 1
    while name.casefold() in taken:
        number += 1
        name = f"{stem} ({number}){suffixes}"
    return name


def waiting(folder: Path) -> dict[str, Path]:
    """By name."""
    paths = sorted((folder / UPLOADS).glob("[!.]*"))
    return {path.name: path for path in paths if path.is_file() and not path.is_symlink()}


def move_whole(path: Path, target: Path) -> None:
    """Never replaces a file."""
    with _naming:
        if target.exists():
            raise InputError(f"{target} exists already, and was left as it is. Add {path.name} again.")
        target.parent.mkdir(parents=True, exist_ok=True)
        # The inbox may be on another disk, and no source reads a file with this suffix while it is copied there.
        pending = target.with_name(f".{secrets.token_hex(8)}.part")
        shutil.move(path, pending)
        pending.rename(target)


class Upload:
    """A file that is arriving. It is hidden until `finish`, and `discard` removes whatever is left."""

    def __init__(self, folder: Path, given_name: str, stated_bytes: int = 0) -> None:
        self._folder, self.name = folder / UPLOADS, safe_name(given_name)
        self._pending = self._folder / f".{secrets.token_hex(8)}.part"
        self._size_bytes = self._checked_bytes = 0
        check_size(self.name, stated_bytes, MOST_BYTES)
        with self._writing():
            self._folder.mkdir(parents=True, exist_ok=True)
            for left in self._folder.glob(".*.part"):  # by a server that was stopped
                with suppress(FileNotFoundError):
                    if time.time() - left.stat().st_mtime > _ABANDONED_S:
                        left.unlink()
            self._check_space(stated_bytes)
            self._file = self._pending.open("xb")

    def write(self, chunk: bytes) -> None:
        self._size_bytes += len(chunk)
        check_size(self.name, self._size_bytes, MOST_BYTES)
        with self._writing():
            if self._size_bytes - self._checked_bytes > _CHECK_EVERY_BYTES:
                self._check_space(len(chunk))
                self._checked_bytes = self._size_bytes
            self._file.write(chunk)

    def finish(self) -> str:
        """Gives the file's name. One that waits already, with the same content, is not kept twice."""
        if not self._size_bytes:
            raise InputError(f"{self.name} is empty. Export it again.")
        with self._writing(), _naming:
            self._file.close()
            same = self._folder / self.name
            if not (same.is_file() and filecmp.cmp(same, self._pending, shallow=False)):
                self.name = free_name(self._folder, self.name)
                self._pending.rename(self._folder / self.name)
        return self.name

    def discard(self) -> None:
        try:
            self._file.close()
        finally:
            self._pending.unlink(missing_ok=True)

    def _check_space(self, more_bytes: int) -> None:
        if shutil.disk_usage(self._folder).free - more_bytes < _SPARE_BYTES:
            raise InputError(
                f"{self.name} would leave less than {size_text(_SPARE_BYTES)} free on the site's disk. Make room first."
            )

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise unwritable(self._folder / self.name, error) from None
