"""From a file of any format to its tables."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from pipeline.readers.formats.archives import Member, Unpacker, first_bytes
from pipeline.readers.formats.delimited import read_delimited
from pipeline.readers.formats.encoding import as_utf8
from pipeline.readers.formats.green_button import is_green_button, read_green_button
from pipeline.readers.formats.json_tables import is_json, read_json
from pipeline.readers.formats.parquet import is_parquet, read_parquet
from pipeline.readers.formats.workbooks import is_workbook, read_workbook
from pipeline.readers.grid import Grid
from schemas.errors import InputError


def read_grids(path: Path, sheet: str | None = None, expected: Collection[str] = ()) -> list[Grid]:
    """Every table in a file. `expected` words help to tell its encoding."""
    try:
        if not path.is_file():
            raise InputError(f"{path} is not a file. Check the path in dmatwin.toml or in the call.")
        with TemporaryDirectory(prefix="dmatwin-") as folder:
            unpacker = Unpacker(path, Path(folder))
            return [
                replace(
                    grid,
                    titles=[*grid.titles, *dict.fromkeys([member.name, path.name])],
                    file_name=member.name,
                    folder=path.parent.name,
                )
                for member in unpacker.members()
                for grid in _grids(member, unpacker, Path(folder), sheet, expected)
            ]
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror or error}. "
            "Check that it is whole and readable, and that the folder for temporary files has room."
        ) from None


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
    if opening.lower().startswith(("<?xml", "<html", "<!doctype", "<table", "<feed")):
        raise InputError(
            f"{member.label} is a web page, or XML that is not Green Button. "
            "Open it in a spreadsheet and save it as xlsx or CSV."
        )
    if is_json(opening):
        return [read_json(text, member.label, encoding)]
    return [read_delimited(text, member.label, encoding)]
