"""Excel and OpenDocument workbooks."""

import re
import zipfile
from collections.abc import Iterator

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from pipeline.readers import size_caps
from pipeline.readers.formats.archives import DAMAGED, Member, Unpacker
from pipeline.readers.grid import Grid, columns_of
from schemas.errors import InputError, suggestion

_FILLED_CELL = re.compile(rb' r="([A-Z]{1,3})(\d{1,9})"[^>/]*>')
_SCAN_BYTES = 2**22
_OVERLAP_BYTES = 200  # longer than a cell's tag, so that none is lost between two blocks


def is_workbook(start: bytes) -> bool:
    """A zip file that was not unpacked as an archive, or the container of the older xls."""
    return start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_workbook(member: Member, unpacker: Unpacker, wanted: str | None) -> Iterator[Grid]:
    """The visible sheets that hold anything, or the one named."""
    try:
        if zipfile.is_zipfile(member.path):
            _check_size(member, unpacker)
        with member.path.open("rb") as stream:
            book = CalamineWorkbook.from_filelike(stream)
        for name in _sheet_names(book, member.label, wanted):
            sheet = book.get_sheet_by_name(name)
            if sheet.start is not None:
                label = f"{member.label}, sheet '{name}'"
                columns = columns_of(sheet.to_python(), label)
                lines = np.arange(sheet.height) + sheet.start[0] + 1
                yield Grid(label, f"workbook sheet '{name}'", columns, lines, titles=[name], sheet=name)
    except BaseException as error:
        # A damaged workbook can make the Rust library panic, which is no Exception and cannot be imported.
        if not isinstance(error, (CalamineError, *DAMAGED)) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"{member.label}: the workbook is damaged, has a password or is still being copied ({error}). "
            "Save it again as xlsx."
        ) from None


def _sheet_names(book: CalamineWorkbook, label: str, wanted: str | None) -> list[str]:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if wanted is None:
        return [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    names = [sheet.name for sheet in sheets if sheet.name.strip().casefold() == wanted.strip().casefold()]
    if not names:
        raise InputError(f"{label}: sheet: there is no sheet '{wanted}'. {suggestion(wanted, book.sheet_names)}")
    return names


def _check_size(member: Member, unpacker: Unpacker) -> None:
    """A sheet is held as a full rectangle, so one cell in its far corner would take all memory."""
    with zipfile.ZipFile(member.path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        unpacker.spend(size)
        size_caps.check_size(f"{member.label}, unpacked,", size, size_caps.MAX_DOCUMENT_BYTES)
        for name in archive.namelist():
            if not name.startswith("xl/worksheets/"):
                continue
            rows = columns = 0
            with archive.open(name) as stream:
                carried = b""
                while block := stream.read(_SCAN_BYTES):
                    if cells := _FILLED_CELL.findall(carried + block):
                        columns = max(columns, *map(_column_number, {letters for letters, _ in cells}))
                        rows = max(rows, *map(int, {row for _, row in cells}))
                    carried = block[-_OVERLAP_BYTES:]
            size_caps.check_shape(member.label, rows, columns, size_caps.MAX_SHEET_CELLS)


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**place for place, letter in enumerate(reversed(letters)))
