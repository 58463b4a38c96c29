"""A page's tables and charts as CSV: values and not their wording, in the units that the page shows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime
from math import isfinite
from numbers import Integral, Real
from typing import Any
from urllib.parse import quote
from zoneinfo import ZoneInfo

import numpy as np
from markupsafe import Markup
from starlette.responses import Response

from pipeline.report.drawing.cells import Dated, Numeric
from pipeline.report.drawing.charts import Band, Chart, Stack, Values
from pipeline.report.drawing.formats import UNKNOWN, inert
from pipeline.report.locale import Locale

Column = tuple[str, Sequence[object]]  # its header and its cells

_FORM = re.compile(r"<form\b.*?</form>", re.DOTALL)


def table_columns(locale: Locale, header: Sequence[str], rows: Sequence[Sequence[object]]) -> list[Column]:
    """A number's unit goes into its header, and its confidence limit or bounds into columns of their own."""
    columns: list[Column] = []
    for n, title in enumerate(header):
        cells = [row[n] for row in rows]
        numbers = [cell if isinstance(cell, Numeric) else Numeric() for cell in cells]
        units = {number.unit for number in numbers if number.value is not None}
        unit = next(iter(units)) if len(units) == 1 else ""
        name = str(_plain(title) or "").removesuffix(f" ({unit})")
        if not all(number.bounds95 and _plain(number) is None for number in numbers):  # a column of ranges alone
            columns.append((_titled(name, unit), cells))
        if any(number.limit95 is not None for number in numbers):
            limits = [number.limit95 for number in numbers]
            columns.append((_titled(locale.text("csv.limit", name=name), unit), limits))
        if any(number.bounds95 for number in numbers):
            for end, key in enumerate(("csv.low95", "csv.high95")):
                bounds = [number.bounds95[end] if number.bounds95 else None for number in numbers]
                columns.append((_titled(locale.text(key, name=name), unit), bounds))
        if len(units) > 1:
            columns.append((locale.text("csv.unit", name=name), [number.unit for number in numbers]))
    return columns


def chart_columns(locale: Locale, chart: Chart, timezone: str) -> list[Column]:
    """A row for each x of any series, with all its values: those that the drawing thins out too."""
    keys = [_row_keys(series.x, timezone) for series in chart.series]
    rows = list(dict.fromkeys(key for own in keys for key in own))
    sample = rows[0][0]
    if isinstance(sample, date):
        rows.sort()
    x_title = "csv.time" if isinstance(sample, datetime) else "common.day" if isinstance(sample, date) else ""
    columns: list[Column] = [(locale.text(x_title) if x_title else chart.x_label or "x", [x for x, _ in rows])]
    for series, own in zip(chart.series, keys, strict=True):
        name, top = series.label or chart.name, np.asarray(series.y, float)
        parts = {name: top}
        if isinstance(series, Stack) or (isinstance(series, Band) and series.is_amount):
            parts = {name: top - np.asarray(series.low, float)}
        elif isinstance(series, Band):
            low = np.asarray(series.low, float)
            parts = {locale.text("csv.low", name=name): low, locale.text("csv.high", name=name): top}
        for title, values in parts.items():
            by_key = dict(zip(own, values.tolist(), strict=True))
            columns.append((_titled(title, chart.unit), [by_key.get(key) for key in rows]))
    return columns


def csv_bytes(columns: Sequence[Column], locale: Locale, timezone: str) -> bytes:
    """With the mark by which a spreadsheet knows UTF-8. One in Spanish expects semicolons and decimal commas."""
    delimiter, point = (";", ",") if locale.language == "es" else (",", ".")
    zone = ZoneInfo(timezone)

    def text(cell: object) -> object:
        value = _plain(cell)
        if isinstance(value, datetime):
            return (value.astimezone(zone) if value.tzinfo else value.replace(tzinfo=zone)).isoformat(
                timespec="seconds"
            )
        if isinstance(value, Real) and not isinstance(value, Integral):
            return repr(float(value) + 0.0).replace(".", point) if isfinite(value) else None
        return inert(value)

    content = io.StringIO()
    rows = zip(*([text(title), *map(text, cells)] for title, cells in columns), strict=True)
    csv.writer(content, delimiter=delimiter).writerows(rows)
    return content.getvalue().encode("utf-8-sig", "replace")


def attachment(name: str, content: bytes | str, media_type: str = "text/csv") -> Response:
    """A file for the browser to save."""
    stated = f'filename="{name}"' if quote(name) == name else f"filename*=utf-8''{quote(name)}"
    return Response(content, media_type=media_type, headers={"Content-Disposition": f"attachment; {stated}"})


def _plain(cell: object) -> object:
    if isinstance(cell, Numeric) and cell.value is not None:
        return cell.value if isfinite(cell.value) else None
    if isinstance(cell, Dated):
        return cell.iso
    if isinstance(cell, Markup):
        cell = Markup(_FORM.sub("", cell).replace("<small", " <small").replace("<div", " <div")).striptags()
    if isinstance(cell, str):
        return None if cell == UNKNOWN else cell.replace("\xa0", " ")
    return None if cell != cell else cell


def _titled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _row_keys(x: Values, timezone: str) -> list[tuple[Any, int]]:
    """Each x, with times in UTC, and how often it came before."""
    values: Iterable[Any] = x
    if isinstance(x, np.ndarray):
        is_time = x.dtype.kind == "M" and x.dtype not in ("datetime64[D]", "datetime64[M]")
        values = (x.astype("datetime64[s]") if is_time else x).tolist()
    keys, seen = [], Counter[Any]()
    for value in values:
        if isinstance(value, datetime):
            # A local clock shows an hour twice when it goes back.
            zoned = value if value.tzinfo else value.replace(tzinfo=ZoneInfo(timezone))
            value = zoned.astimezone(UTC)
            if seen[value]:
                value = zoned.replace(fold=1).astimezone(UTC)
        keys.append((value, seen[value]))
        seen[value] += 1
    return keys
