"""Reading pages and workbooks back."""

import html
import re

import openpyxl


def text_of(path):
    """What a reader sees, with single spaces."""
    markup = re.sub(r"<(style|script)>.*?</\1>", "", path.read_text(encoding="utf-8"), flags=re.S)
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


def sheet_rows(path, name):
    """The rows under a sheet's header, each by column name, and the lines above it."""
    rows = list(openpyxl.load_workbook(path)[name].values)
    top = next(n for n, row in enumerate(rows) if row[1] is not None)
    return [dict(zip(rows[top], row, strict=True)) for row in rows[top + 1 :]], [row[0] for row in rows[:top]]
