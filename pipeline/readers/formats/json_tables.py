"""JSON and JSON Lines, flattened to a row for each innermost record."""

import json
import os
import re
from array import array
from collections.abc import Iterable, Iterator
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json as arrow_json

from pipeline.readers import size_caps
from pipeline.readers.formats.encoding import blocks, check_line_length
from pipeline.readers.grid import BROKEN_QUOTES, EXACT_FLOAT, Column, Grid, columns_of
from schemas.errors import InputError
from twin.arrays import Ints

_Record = dict[str, Any]
_ARROW_TYPES = {str: pa.string(), type(None): pa.string(), int: pa.float64(), float: pa.float64(), bool: pa.bool_()}
_REMARKS = ("```", "//", "#")
_KEY = "key"  # the column for the keys of an object that maps ids to their readings
_OPENING_LINES = 50  # enough to get past remarks, and to tell JSON Lines from a document
_LONGEST_ROW_NUMBER = 8  # digits; a longer index is a date or an epoch time
_FEWEST_RECORD_KEYS = 3  # Judgement: an object with fewer beside an empty list is a wrapper, and no record


def is_json(opening: str) -> bool:
    """A title such as [Data] opens a CSV file."""
    lines = [line for line in opening.splitlines() if not line.lstrip().startswith(_REMARKS)]
    return bool(re.match(r'\s*(\{\s*["}]|\[\s*[\[\]{])', "\n".join(lines)))


def read_json(path: Path, label: str, encoding: str) -> Grid:
    """`path` is UTF-8. In a document, a row's line is its number among the records."""
    try:
        if _is_json_lines(path):
            check_line_length(path, label)
            form = f"{encoding} JSON Lines"
            return _read_with_arrow(path, label, form) or _grid(_line_records(path), label, form)
        size_caps.check_size(label, path.stat().st_size, size_caps.MAX_DOCUMENT_BYTES)
        document = json.loads(path.read_text("utf-8-sig"), strict=False)
        if _is_rows(document):
            return Grid(label, f"{encoding} JSON", columns_of(document, label), np.arange(1, len(document) + 1))
        return _grid(enumerate(_records(document, 0), 1), label, f"{encoding} JSON")
    except json.JSONDecodeError as error:
        raise InputError(
            f"{label}, line {error.lineno}, character {error.colno}: not valid JSON ({error.msg}). "
            "Correct it, or copy the file again if it is cut short."
        ) from None
    except ValueError:
        raise InputError(f"{label} holds a number with thousands of digits. Export it again.") from None
    except RecursionError:
        raise InputError(
            f"{label} is nested past the size cap of {size_caps.MAX_NESTING} levels. Export a list of records."
        ) from None


def _is_json_lines(path: Path) -> bool:
    with path.open(encoding="utf-8-sig") as stream:
        opening = stream.read(size_caps.MAX_LINE_BYTES).split("\n", _OPENING_LINES)[:_OPENING_LINES]
    lines = [text for line in opening if (text := line.strip()) and not text.startswith(_REMARKS)]
    if not lines:
        return False
    first_is_record = lines[0].startswith("{") and lines[0].endswith(("}", "},"))
    return first_is_record and any(line.startswith("{") for line in lines[1:])


def _read_with_arrow(path: Path, label: str, form: str) -> Grid | None:
    """For flat records that keep to the keys and types of the first."""
    with path.open(encoding="utf-8-sig") as stream:
        line = stream.readline()
    try:
        first = json.loads(line)
        # Left to itself, Arrow would take text for times and drop their offsets.
        types = {key: _ARROW_TYPES.get(type(cell)) for key, cell in first.items()}
        if not types or None in types.values():
            return None
        options = arrow_json.ParseOptions(pa.schema(types), unexpected_field_behavior="error")
        with pa.OSFile(str(path)) as source:
            table = arrow_json.read_json(source, parse_options=options)
        table.validate(full=True)
    except (ValueError, pa.ArrowException):
        return None
    size_caps.check_shape(label, *table.shape)
    columns = [Column(cells) for cells in table.columns]
    if any(_loses_digits(cells) for cells in table.columns):
        return None
    return Grid(label, form, columns, _filled_lines(path, len(table)), names=[name.strip() for name in types])


def _filled_lines(path: Path, records: int) -> Ints:
    """The numbers of the lines that are not empty, which Arrow passes over without a word."""
    if sum(block.count(b"\n") for block in blocks(path)) >= records + _ends_a_line(path):
        with path.open("rb") as stream:
            lines = np.fromiter((number for number, line in enumerate(stream, 1) if line.strip()), np.int64)
        if len(lines) == records:
            return lines
    return np.arange(1, records + 1)


def _ends_a_line(path: Path) -> bool:
    with path.open("rb") as stream:
        stream.seek(-1, os.SEEK_END)
        return stream.read() == b"\n"


def _loses_digits(cells: pa.ChunkedArray) -> bool:
    return bool(pa.types.is_floating(cells.type) and (pc.max(cells).as_py() or 0) >= EXACT_FLOAT)


def _line_records(path: Path) -> Iterator[tuple[int, _Record | str]]:
    decode = json.JSONDecoder(strict=False).decode
    with path.open(encoding="utf-8-sig") as stream:
        for number, line in enumerate(stream, 1):
            if text := line.strip().lstrip("\ufeff").rstrip(","):
                if text.startswith(_REMARKS):
                    continue
                try:
                    value = decode(text)
                except ValueError:
                    yield number, text
                else:
                    yield from ((number, record) for record in _records(value, 0))


def _grid(records: Iterable[tuple[int, _Record | str]], label: str, form: str) -> Grid:
    """A record that is text is a line that is not JSON."""
    names: list[str] = []
    places: dict[str, int] = {}
    by_folded: dict[str, int] = {}
    lines, broken = array("i"), []

    def rows() -> Iterator[list[Any]]:
        for line, record in records:
            lines.append(line)
            if isinstance(record, str):
                broken.append(len(lines) - 1)
                yield [record]
                continue
            if not record.keys() <= places.keys():
                for key in record:
                    places[key] = by_folded.setdefault(key.strip().casefold(), len(names))
                    if places[key] == len(names):
                        names.append(key.strip())
                size_caps.check_shape(label, len(lines), len(names))
            row = [None] * len(names)
            for key, cell in record.items():
                row[places[key]] = cell
            yield row

    columns = columns_of(rows(), label)[: len(names)]
    counts = np.full(len(lines), len(names), np.int32)
    counts[broken] = BROKEN_QUOTES
    return Grid(label, form, columns, np.array(lines, np.int32), names=names, field_counts=counts)


def _is_flat(values: Iterable[Any]) -> bool:
    return not {dict, list} & set(map(type, values))


def _is_rows(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(row, list) and _is_flat(row) for row in value)


def _records(value: Any, depth: int) -> Iterator[_Record]:
    if depth > size_caps.MAX_NESTING:
        raise RecursionError
    if isinstance(value, list):
        if value and _is_flat(value):
            yield dict(zip(["time", "value", "quality"], value, strict=False))  # a historian's [time, value] pair
        else:
            for item in value:
                yield from _records(item, depth + 1)
    elif isinstance(value, dict):
        if _is_flat(value.values()):
            yield value
        else:
            yield from _nested_records(value, depth)


def _nested_records(value: _Record, depth: int) -> Iterator[_Record]:
    """The records of an object that holds lists or objects. Its plain values are repeated in each of them."""
    plain = {key: item for key, item in value.items() if not isinstance(item, dict | list)}
    lists = {key: item for key, item in value.items() if isinstance(item, list) and item}
    objects = {key: item for key, item in value.items() if isinstance(item, dict)}
    tables = {key: item for key, item in lists.items() if not _is_flat(item)}
    if "data" in tables:  # beside it, an object describes the data
        objects = {key: item for key, item in objects.items() if _is_flat(item.values())}
    names = lists.get("columns")
    body = next((item for item in tables.values() if _is_rows(item)), None)
    if names and body and _is_flat(names):  # {"columns": [...], "data": [[...], ...]}
        for index, row in zip_longest(lists.get("index", [])[: len(body)], body):
            yield plain | {_index_name(str(index)): index} | dict(zip(map(str, names), row, strict=False))
    elif not tables and len(lists) > 1 and len({len(item) for item in lists.values()}) == 1:  # a list for each column
        for row in zip(*lists.values(), strict=True):
            yield plain | dict(zip(lists, row, strict=True))
    elif not tables and not plain and _is_columns(objects):  # an object for each column, as pandas writes
        for index in dict.fromkeys(index for column in objects.values() for index in column):
            yield {_index_name(index): index} | {key: item.get(index) for key, item in objects.items()}
    elif not plain and not lists and _is_numbered_rows(objects):  # an object for each row
        for key, item in objects.items():
            yield {_index_name(key): key} | item
    else:
        for key, item in objects.items():
            inner = list(_records(item, depth + 1))
            if len(inner) == 1 and not any(isinstance(part, list) for part in item.values()):
                plain |= {f"{key}.{name}": cell for name, cell in inner[0].items()}
            elif inner:
                tables[key] = inner
        is_empty_wrapper = depth == 0 and [] in value.values() and len(plain) < _FEWEST_RECORD_KEYS
        if not tables and not is_empty_wrapper:
            yield plain
        keys_may_be_ids = len(tables) > 1 or not plain
        for key, table in tables.items():
            for record in _records(table, depth + 1):
                yield plain | {_KEY: key} | record if keys_may_be_ids else plain | record


def _index_name(index: str) -> str:
    return "time" if len(index) > _LONGEST_ROW_NUMBER else "row"


def _is_numbered_rows(objects: dict[str, _Record]) -> bool:
    return len(objects) > 1 and all(key[:1].isdigit() and _is_flat(row.values()) for key, row in objects.items())


def _is_columns(objects: dict[str, _Record]) -> bool:
    return bool(objects) and all(
        _is_flat(column.values()) and all(index[:1].isdigit() for index in column) for column in objects.values()
    )
