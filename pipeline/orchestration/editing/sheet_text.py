"""Changes cells of a sheet of sensors or districts that is kept as delimited text. Other rows keep their bytes."""

import csv
import io
import re
from collections.abc import Mapping
from typing import Any

from pipeline.proposal.tables import Proposed
from pipeline.proposal.text import fits_a_sheet
from pipeline.readers import words
from pipeline.site.sheets import name_headers
from schemas.errors import SettingsError

_SEPARATORS = ",;\t"


class SheetText:
    def __init__(self, content: bytes, kind: str) -> None:
        """Raises ValueError for a workbook, or for any text but a header and its rows in UTF-8 or Windows-1252."""
        if b"\0" in content:
            raise ValueError("not text")
        try:
            self._encoding, text = "utf-8", content.decode()
        except UnicodeDecodeError:
            self._encoding, text = "cp1252", content.decode("cp1252")
        self._mark = "\ufeff" if text.startswith("\ufeff") else ""
        lines = io.StringIO(text.removeprefix("\ufeff"), newline="").readlines()
        self._separator = max(_SEPARATORS, key=lines[0].count)
        self._line_end = "\r\n" if lines[0].endswith("\r\n") else "\n"
        self._has_decimal_comma = self._separator != "," and not re.search(r"(?m)(^|[;\t])-?\d+\.\d+([;\t\r]|$)", text)
        self._rows: dict[int, str] = {}  # by first line
        reader, start = csv.reader(lines, delimiter=self._separator), 0
        for _ in reader:
            self._rows[start + 1], start = "".join(lines[start : reader.line_num]), reader.line_num
        headers = [words.plain(header) for header in self._cells(1)]
        self._name_column = min(headers.index(name) for name in name_headers(kind) if name in headers)
        self._kind = kind

    def __bytes__(self) -> bytes:
        text = self._mark + "".join(self._rows.values())
        try:
            return text.encode(self._encoding)
        except UnicodeEncodeError:
            return text.encode("utf-8-sig")

    def set(self, line: int, keys: Mapping[str, Any]) -> None:
        """None empties a cell. The key `sensor` or `district` is the row's name."""
        if not fits_a_sheet(Proposed("x", dict(keys))):
            raise SettingsError("A spreadsheet would take that text for a formula or a list. Write it otherwise.")
        for key, value in keys.items():
            headers = [words.plain(header) for header in self._cells(1)]
            if key != self._kind and words.plain(key) not in headers:
                for number in self._rows:
                    self._put(number, len(headers), key if number == 1 else "")
                headers.append(words.plain(key))
            self._put(
                line, self._name_column if key == self._kind else headers.index(words.plain(key)), self._text(value)
            )

    def _text(self, value: Any) -> str:
        if isinstance(value, list | tuple):
            return "; ".join(value) or "none"
        if isinstance(value, float) and self._has_decimal_comma:
            return str(value).replace(".", ",")
        return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)

    def _cells(self, line: int) -> list[str]:
        return next(csv.reader(io.StringIO(self._rows[line], newline=""), delimiter=self._separator), [])

    def _put(self, line: int, column: int, cell: str) -> None:
        cells, row = self._cells(line), io.StringIO()
        cells += [""] * (column + 1 - len(cells))
        cells[column] = cell
        csv.writer(row, delimiter=self._separator, lineterminator=self._line_end).writerow(cells)
        self._rows[line] = row.getvalue()
