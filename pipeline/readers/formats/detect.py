"""From a file of any format to its tables."""

import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from pipeline.readers import size_caps
from pipeline.readers.formats.archives import Member, Unpacker, first_bytes
from pipeline.readers.formats.delimited import long_delimited, read_delimited
from pipeline.readers.formats.encoding import as_utf8, opening_text
from pipeline.readers.formats.green_button import is_green_button, read_green_button
from pipeline.readers.formats.json_tables import is_json, read_json
from pipeline.readers.formats.parquet import is_parquet, long_parquet, read_parquet
from pipeline.readers.formats.workbooks import is_workbook, read_workbook
from pipeline.readers.grid import Grid, LongGrid
from schemas.errors import InputError

_MARKUP = ("<?xml", "<html", "<!doctype", "<table", "<feed")


def read_grids(path: Path, sheet: str | None = None, expected: Collection[str] = ()) -> list[Grid]:
    """Every table in a file. `expected` words help to tell its encoding."""
    with _scratch_for(path) as scratch:
        unpacker = Unpacker(path, scratch)
        return _whole_grids(path, unpacker.members(), unpacker, scratch, sheet, expected)


@contextmanager
def open_grids(path: Path, sheet: str | None, expected: Collection[str]) -> Iterator[tuple[list[Grid], list[LongGrid]]]:
    """`read_grids` of a file that fits in memory, or else its tables in pieces. The other list is empty."""
    with _scratch_for(path) as scratch:
        unpacker = Unpacker(path, scratch, is_uncapped=lambda start: not _is_document(start))
        members = list(unpacker.members())
        starts = [first_bytes(member.path) for member in members]
        if any(is_workbook(start) or _is_document(start) for start in starts):
            size_caps.check_size(str(path), sum(one.path.stat().st_size for one in members), size_caps.MAX_BYTES)
        elif sum(_load_bytes(member, scratch) for member in members) > size_caps.WHOLE_LOAD_BYTES:
            yield [], [_long_grid(path, member, scratch, expected) for member in members]
            return
        yield _whole_grids(path, members, unpacker, scratch, sheet, expected), []


@contextmanager
def _scratch_for(path: Path) -> Iterator[Path]:
    try:
        if not path.is_file():
            raise InputError(f"{path} is not a file. Check the path in dmatwin.toml or in the call.")
        with TemporaryDirectory(prefix="dmatwin-") as folder:
            yield Path(folder)
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror or error}. "
            "Check that it is whole and readable, and that the folder for temporary files has room."
        ) from None


def _is_document(start: bytes) -> bool:
    """JSON or XML, which cannot be read in pieces."""
    opening = opening_text(start)
    return (
        is_json(opening)
        or opening.lower().startswith(_MARKUP)
        or bool(re.match(r"<([?!]|[\w:]+( \S+=|>\s*<))", opening))
    )


def _load_bytes(member: Member, scratch: Path) -> float:
    if is_parquet(first_bytes(member.path)):
        return long_parquet(member).load_bytes
    return long_delimited(member.path, member.label, "", scratch).load_bytes


def _long_grid(path: Path, member: Member, scratch: Path, expected: Collection[str]) -> LongGrid:
    if is_parquet(first_bytes(member.path)):
        found = long_parquet(member)
    else:
        text, encoding = as_utf8(member.path, member.label, scratch, expected)
        found = long_delimited(text, member.label, encoding, scratch)
    return replace(found, pieces=lambda: (_named(grid, member, path) for grid in found.pieces()))


def _whole_grids(
    path: Path,
    members: Iterable[Member],
    unpacker: Unpacker,
    scratch: Path,
    sheet: str | None,
    expected: Collection[str],
) -> list[Grid]:
    return [_named(grid, one, path) for one in members for grid in _grids(one, unpacker, scratch, sheet, expected)]


def _named(grid: Grid, member: Member, path: Path) -> Grid:
    titles = [*grid.titles, *dict.fromkeys([member.name, path.name])]
    return replace(grid, titles=titles, file_name=member.name, folder=path.parent.name)


def _grids(
    member: Member, unpacker: Unpacker, scratch: Path, sheet: str | None, expected: Collection[str]
) -> list[Grid]:
    start = first_bytes(member.path)
    if is_workbook(start):
        return list(read_workbook(member, unpacker, sheet))
    if is_parquet(start):
        return [read_parquet(member)]
    text, encoding = as_utf8(member.path, member.label, scratch, expected)
    opening = first_bytes(text).decode("utf-8-sig", "ignore").lstrip()
    if opening.startswith("<") and is_green_button(text):
        return read_green_button(text, member.label)
    if opening.lower().startswith(_MARKUP):
        raise InputError(
            f"{member.label} is a web page, or XML that is not Green Button. "
            "Open it in a spreadsheet and save it as xlsx or CSV."
        )
    if is_json(opening):
        return [read_json(text, member.label, encoding)]
    return [read_delimited(text, member.label, encoding)]
