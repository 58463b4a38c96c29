"""Unpacking. A file is known by its first bytes, whatever its name says."""

import bz2
import gzip
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path, PurePosixPath
from typing import IO

from pipeline.readers import size_caps
from schemas.errors import InputError

DAMAGED = (EOFError, zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, tarfile.TarError, UnicodeError)
_LITTER = {"thumbs.db", "desktop.ini"}
_DOCUMENTS = {".pdf", ".png", ".jpg", ".jpeg", ".doc", ".docx", ".md", ".html", ".md5", ".sha1", ".sha256"}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_COPY_BYTES = 2**20
_START_BYTES = 512  # enough to tell a file's format


@dataclass(frozen=True)
class Member:
    label: str  # names it in messages
    name: str  # its own name, which may hold a date or a tag
    path: Path


def first_bytes(path: Path, count: int = _START_BYTES) -> bytes:
    with path.open("rb") as stream:
        return stream.read(count)


class Unpacker:
    """Unpacks one file into a scratch folder, within one allowance of bytes and members.

    `is_uncapped` tells by their first bytes which files need not fit in memory. Only their expansion is capped.
    """

    def __init__(self, path: Path, scratch: Path, is_uncapped: Callable[[bytes], bool] | None = None) -> None:
        self._path, self._scratch, self._is_uncapped = path, scratch, is_uncapped
        size = path.stat().st_size
        if self._is_capped(first_bytes(path)):
            size_caps.check_size(str(path), size, size_caps.MAX_BYTES)
        self._bytes_left = max(size_caps.FREE_EXPANSION_BYTES, size * size_caps.MAX_EXPANSION)
        self._capped_bytes_left = size_caps.MAX_BYTES
        self._count = 0

    def members(self) -> Iterator[Member]:
        return self._unpack(Member(str(self._path), self._path.name, self._path), 0)

    def spend(self, size_bytes: int, *, is_capped: bool = True) -> None:
        """Counts unpacked bytes against the allowance."""
        self._check_room(size_bytes, is_capped)
        self._bytes_left -= size_bytes
        self._capped_bytes_left -= size_bytes * is_capped

    def _check_room(self, size_bytes: int, is_capped: bool) -> None:
        if size_bytes > self._bytes_left or (is_capped and size_bytes > self._capped_bytes_left):
            raise InputError(
                f"{self._path} expands past the size cap of {size_caps.size_text(size_caps.MAX_BYTES)} or "
                f"{size_caps.MAX_EXPANSION} times its size. Unpack it, and split what is too large."
            )

    def _is_capped(self, start: bytes) -> bool:
        return self._is_uncapped is None or not self._is_uncapped(start)

    def _unpack(self, member: Member, depth: int) -> Iterator[Member]:
        try:
            inner = self._contents(member)
            if inner is None:
                yield member
                return
            if depth == size_caps.MAX_ARCHIVE_DEPTH:
                raise InputError(f"{member.label}: archives are nested past the size cap of {depth}. Unpack it first.")
            for item in inner:
                yield from self._unpack(item, depth + 1)
        except DAMAGED as error:
            raise InputError(
                f"{member.label}: the archive is damaged or still being copied ({error}). Copy it again."
            ) from None

    def _contents(self, member: Member) -> Iterator[Member] | None:
        """The files inside an archive, told by each format's signature. None for a file that is no archive."""
        start = first_bytes(member.path)
        if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with zipfile.ZipFile(member.path) as archive:
                return None if _WORKBOOK_PARTS & set(archive.namelist()) else self._zipped(member)
        if start[257:263] in (b"ustar\0", b"ustar "):
            return self._tarred(member)
        if start.startswith(b"\x1f\x8b"):
            return self._compressed(member, gzip.GzipFile)
        if start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
            return self._compressed(member, bz2.BZ2File)
        if start.startswith(b"\xfd7zXZ"):
            return self._compressed(member, lzma.LZMAFile)
        return None

    def _compressed(
        self, member: Member, opener: type[gzip.GzipFile | bz2.BZ2File | lzma.LZMAFile]
    ) -> Iterator[Member]:
        with opener(member.path) as stream:
            yield Member(member.label, PurePosixPath(member.name).stem, self._copy(stream))

    def _zipped(self, member: Member) -> Iterator[Member]:
        with zipfile.ZipFile(member.path) as archive:
            entries = [entry for entry in archive.infolist() if not entry.is_dir() and _wanted(entry.filename)]
            self._check_count(len(entries))
            self._check_room(sum(entry.file_size for entry in entries), is_capped=self._is_uncapped is None)
            for entry in sorted(entries, key=lambda entry: entry.filename):
                label = f"{member.label}, {entry.filename}"
                try:
                    stream = archive.open(entry)
                except RuntimeError:
                    raise InputError(f"{label} has a password or an unusual packing. Unpack it first.") from None
                with stream:
                    yield Member(label, entry.filename, self._copy(stream))

    def _tarred(self, member: Member) -> Iterator[Member]:
        with tarfile.open(member.path, "r:") as archive:
            for entry in archive:
                if entry.isfile() and _wanted(entry.name) and (stream := archive.extractfile(entry)):
                    yield Member(f"{member.label}, {entry.name}", entry.name, self._copy(stream))

    def _check_count(self, more: int) -> None:
        if self._count + more > size_caps.MAX_MEMBERS:
            raise InputError(f"{self._path} holds over the size cap of {size_caps.MAX_MEMBERS:,} files. Split it.")

    def _copy(self, stream: IO[bytes] | BufferedIOBase) -> Path:
        self._check_count(1)
        self._count += 1
        target = self._scratch / f"member{self._count}"  # never the member's own name, which may point elsewhere
        with target.open("wb") as out:
            block = stream.read(_COPY_BYTES)
            is_capped = self._is_capped(block[:_START_BYTES])
            while block:
                self.spend(len(block), is_capped=is_capped)
                out.write(block)
                block = stream.read(_COPY_BYTES)
        return target


def _wanted(name: str) -> bool:
    path = PurePosixPath(name.replace("\\", "/").lower())
    litter = "__macosx" in path.parts or path.name.startswith((".", "~$")) or path.name in _LITTER
    return not litter and path.suffix not in _DOCUMENTS
