"""Sensors and districts that are listed in a spreadsheet, as the tables that dmatwin.toml would have for them.

They are joined to the file's own before anything is checked, so no later step knows where a key was written.
"""

import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, get_args, get_origin

from schemas.errors import InputError, SettingsError, suggestion
from schemas.settings.base import MOST_PROBLEMS
from schemas.settings.dated import Dated
from schemas.settings.district import District
from schemas.settings.sensor import Sensor

if TYPE_CHECKING:
    from pipeline.readers.tables import Table

NOTES_COLUMN = "notes"
LIST_SEPARATORS = re.compile(r"[;,|\n]")
_FREE_COLUMN = re.compile(r"(?i)#.*|(notes?|comments?|remarks?|description)\b.*")
_NO_ITEMS = ("none", "-")  # an empty cell changes nothing, so an empty list needs a word


class _Kind(NamedTuple):
    table: str  # as dmatwin.toml and the sheet's first column call it
    model: type[Dated]
    synonyms: tuple[str, ...]  # of that column


_KINDS = {
    "sensors": _Kind("sensor", Sensor, ("tag", "sensor id")),
    "districts": _Kind("district", District, ("dma", "name", "district name")),
}


class _Row(NamedTuple):
    place: str  # the file and line
    first_day: date | None
    keys: dict[str, Any]


@dataclass
class SheetRows:
    """Where each table was written, by a name such as `sensor.FT1`. The row that defines it comes first."""

    rows: dict[str, list[_Row]] = field(default_factory=dict)
    toml_keys: dict[str, set[str]] = field(default_factory=dict)

    def place_of(self, problem: str) -> str | None:
        """The file, line and column that a message about a key concerns; None if that is in dmatwin.toml."""
        start = re.search(r"\b(sensor|district)\.", problem)
        rest = problem[start.start() :] if start else ""
        ends = [mark.start() for mark in re.finditer(r"[.: ]", rest) if rest[: mark.start()] in self.rows]
        if not ends:
            return None
        table = rest[: ends[-1]]
        named = re.match(r"(?:: the change from [-\d]+)?(?:\.|: )(\w+)[.:]", rest[ends[-1] :])
        key, rows = named[1] if named else None, self.rows[table]
        day = re.search(r"\bfrom (\d{4}-\d\d-\d\d)", problem)
        in_force = [row for row in rows if day and str(row.first_day or date.min) <= day[1]] or rows[:1]
        if setting := [row for row in in_force if key in row.keys]:
            return f"{setting[-1].place}, column '{key}'"
        return None if key in self.toml_keys[table] else in_force[-1].place


def join_sheets(folder: Path, given: dict[str, Any]) -> SheetRows:
    """Adds the rows of the sheets that `given` names to its tables. Raises SettingsError."""
    found, problems = SheetRows(), list[str]()
    for key, kind in _KINDS.items():
        relative = given.get(key)
        if not isinstance(relative, str) or not isinstance(tables := given.setdefault(kind.table, {}), dict):
            continue
        try:
            by_name = _read_rows(folder / relative.replace("\\", "/"), kind, problems)
        except InputError as error:
            raise SettingsError(f"{key}: {error}") from None
        for name, rows in by_name.items():
            own = tables.setdefault(name, {})
            if isinstance(own, dict) and isinstance(own.get("change", []), list):
                label = f"{kind.table}.{name}"
                found.rows[label] = sorted(rows, key=lambda row: row.first_day or date.min)
                found.toml_keys[label] = set(own)
                problems += _join(label, kind, own, found.rows[label])
    if problems:
        raise SettingsError("\n".join(problems[:MOST_PROBLEMS]))
    return found


def name_headers(table: str) -> tuple[str, ...]:
    """What the column with the name of each `sensor` or `district` may be called."""
    return (table, *_KINDS[f"{table}s"].synonyms)


def _join(label: str, kind: _Kind, own: dict[str, Any], rows: list[_Row]) -> Iterator[str]:
    """Neither file wins, as an edit of the other would then do nothing. A key with two values is a problem."""
    is_in_toml = bool(own.keys() - {"change"})
    for number, row in enumerate(rows):
        keys = dict(row.keys)
        if number and row.first_day == rows[number - 1].first_day:
            yield (
                f"{row.place}: {label} is also in {rows[number - 1].place}. Join the rows, or give the later one the "
                "first day of its change in the column 'from'."
            )
            continue
        if row.first_day and (number or is_in_toml):
            lifelong: dict[str, Any] = {key: keys.pop(key) for key in ("until", "formerly") if key in keys}
            own["change"] = [*own.get("change", []), {"from": row.first_day, **keys}] if keys else own.get("change", [])
            keys = lifelong
        elif row.first_day and kind.model is District:
            keys["from"] = row.first_day
        elif row.first_day:
            yield f"{row.place}, column 'from': a sensor's first row holds from the start. Leave the cell empty."
        for key, value in keys.items():
            if own.setdefault(key, value) != value:
                other = "an earlier row" if any(key in one.keys for one in rows[:number]) else "dmatwin.toml"
                yield f"{row.place}, column '{key}': {label}.{key} is {own[key]!r} in {other}. Keep one of the two."


def _read_rows(path: Path, kind: _Kind, problems: list[str]) -> dict[str, list[_Row]]:
    # The readers take long to import, and most sites have no sheet.
    import pandas as pd

    from pipeline.readers.tables import read_table

    fields = {one.alias or name: one.annotation for name, one in kind.model.model_fields.items() if name != "change"}
    fields["from"] = date
    columns = {kind.table: kind.synonyms, **dict.fromkeys(fields, ()), NOTES_COLUMN: ()}
    table = read_table(path, columns, [kind.table])
    problems += [
        f"{table.label}: the column '{name}' is no key of a {kind.table}. {suggestion(name, fields)} To keep a column "
        "of your own, start its name with #."
        for name in table.ignored
        if not _FREE_COLUMN.fullmatch(name)
    ]
    cells = {key: _values(table, key, fields[key], problems) for key in fields if key in table.headers}
    by_name: dict[str, list[_Row]] = {}
    for row, name in enumerate(table.ids(kind.table)):
        keys = {key: values[row] for key, values in cells.items() if values[row] is not None}
        if not pd.isna(name):
            by_name.setdefault(name, []).append(_Row(table.place(row), keys.pop("from", None), keys))
        elif keys:
            problems.append(f"{table.place(row)}, column '{table.headers[kind.table]}': the name is missing. Add it.")
    return by_name


def _values(table: "Table", key: str, annotation: Any, problems: list[str]) -> list[Any]:
    """A column's cells as TOML would give them, with None for an empty one."""
    import pandas as pd

    kinds = (annotation, *get_args(annotation))
    if key in ("from", "until"):
        parsed = table.dates(key)
        values = parsed.values.dt.date
    elif bool in kinds:
        parsed = table.booleans(key)
        values = parsed.values
    elif get_origin(annotation) is not dict and (int in kinds or float in kinds):
        parsed = table.numbers(key)
        values = parsed.values
    else:
        texts = []
        for row, cell in enumerate(table.ids(key)):
            try:
                texts.append(None if pd.isna(cell) else _text_value(cell, annotation))
            except (tomllib.TOMLDecodeError, RecursionError):
                problems.append(f"{table.place(row)}, column '{key}': write '{cell[:60]}' as dmatwin.toml would.")
                texts.append(None)
        return texts
    problems += parsed.problems.values()
    return [None if pd.isna(value) else value for value in values.tolist()]


def _text_value(cell: str, annotation: Any) -> Any:
    origin = get_origin(annotation)
    if origin in (tuple, dict) and cell.startswith(("[", "{")):
        return tomllib.loads(f"value = {cell}")["value"]
    if origin is tuple:
        items = (item.strip().strip('"') for item in LIST_SEPARATORS.split(cell))
        return [] if cell.casefold() in _NO_ITEMS else [item for item in items if item]
    return cell
