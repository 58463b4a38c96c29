"""Tables as a workbook. Text is always written as text, so a name such as `=1+1` is never a formula."""

import io
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from numbers import Integral, Real
from typing import Any

import xlsxwriter

_WIDEST = 70  # characters
_LINE_POINTS = 15  # the height of a line of text
_SMALL = 0.1  # two decimals would show one digit of less than this, or none, as of a village's Ml/d
_DECIMALS = 6  # sums in another order differ beyond these
_CREATED = datetime(2000, 1, 1)  # fixed, so that the same figures give the same bytes


@dataclass(frozen=True)
class Sheet:
    name: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    title: str = ""
    remarks: Sequence[str] = ()
    warning: str = ""
    has_total: bool = False  # in the first row


def workbook_bytes(sheets: Sequence[Sheet]) -> bytes:
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        book.set_properties({"title": sheets[0].title, "created": _CREATED})
        for sheet in sheets:
            _add_sheet(book, sheet)
    return content.getvalue()


def _add_sheet(book: Any, sheet: Sheet) -> None:
    cells = book.add_worksheet(sheet.name)
    above = [
        (sheet.title, {"bold": True, "font_size": 14}),
        (sheet.warning, {"bold": True, "font_color": "#A52222"}),
        *((remark, {"font_color": "#566773"}) for remark in sheet.remarks),
    ]
    above = [(text, style) for text, style in above if text]
    for row, (text, style) in enumerate(above):
        _write_text(cells, row, 0, text, book.add_format(style))
    top = len(above) + bool(above)
    heading = book.add_format(
        {"bold": True, "text_wrap": True, "font_color": "white", "bg_color": "#0D3550", "valign": "top"}
    )
    widths = []
    for column, text in enumerate(sheet.header):
        cells.write_string(top, column, text, heading)
        longest = max((len(value) for row in sheet.rows if isinstance(value := row[column], str)), default=0)
        widths.append(min(max(longest + 2, 16), _WIDEST))
        cells.set_column(column, column, widths[-1])
    # LibreOffice may leave a row of wrapped text one line high, and print it over the next.
    for n, values in enumerate([sheet.header, *sheet.rows]):
        if (lines := max(map(_lines, values, widths))) > 1:
            cells.set_row(top + n, lines * _LINE_POINTS)
    styles = {
        (bold, kind): book.add_format({"bold": bold, "valign": "top", "num_format": kind, "text_wrap": kind == "@"})
        for bold in (False, True)
        for kind in ("@", "#,##0", "#,##0.00", "0.0000")
    }
    for n, values in enumerate(sheet.rows):
        bold = sheet.has_total and n == 0
        for column, value in enumerate(values):
            if isinstance(value, str):
                _write_text(cells, top + 1 + n, column, value, styles[bold, "@"])
            elif isinstance(value, bool):
                cells.write_boolean(top + 1 + n, column, value)
            elif isinstance(value, Real) and math.isfinite(value):
                number = round(float(value), _DECIMALS) + 0.0
                is_small = 0 < abs(round(number, 4)) < _SMALL
                kind = "#,##0" if isinstance(value, Integral) else "0.0000" if is_small else "#,##0.00"
                cells.write_number(top + 1 + n, column, number, styles[bold, kind])
    cells.freeze_panes(top + 1, 1)
    cells.autofilter(top, 0, top + len(sheet.rows), len(sheet.header) - 1)
    cells.repeat_rows(top)
    cells.set_landscape()
    cells.fit_to_pages(math.ceil(len(sheet.header) / 12), 0)


def _lines(value: object, width: int) -> int:
    return len(textwrap.wrap(value, width - 2)) if isinstance(value, str) and len(value) > width - 2 else 1


def _write_text(cells: Any, row: int, column: int, text: str, style: Any) -> None:
    # XlsxWriter takes text between <r> and </r> for its own markup, and would not escape it.
    cells.write_string(row, column, text + " " * (text.startswith("<r>") and text.endswith("</r>")), style)
