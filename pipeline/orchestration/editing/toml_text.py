"""Changes keys in the text of a TOML file, and leaves every other line as it is.

The text is cut into its tables, and tomlkit is given only the one that changes. Given a whole file, it would gather
the `[[source]]` tables that the user had set apart, and take seconds over a city's.
"""

import re
import tomllib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import SequenceMatcher
from typing import Any

import tomlkit

from pipeline.daily.restatement.dating import toml_key

Place = tuple[str | int, ...]  # of a table, such as ("sensor", "FT1", "change", 0)

_HEADER = re.compile(r"(?m)^(?=[ \t]*\[)")
_PRIVATE_TABLE = re.compile(r"(?m)^\W*(notifications|url_env|query)\b")
_ADDRESS = re.compile(r"\w+://\S+")
_HIDDEN = "…"


@dataclass
class _Table:
    place: Place
    header: str  # its line; the top level has none
    body: str


class TomlText:
    def __init__(self, text: str) -> None:
        """`text` must be valid TOML."""
        self._tables = _tables(text if text.endswith("\n") or not text else text + "\n")

    def __str__(self) -> str:
        return "".join(table.header + table.body for table in self._tables)

    def keys_at(self, place: Place) -> Mapping[str, Any]:
        """Those that are written with the table, which leaves out the tables within it that have a header."""
        found = self._holder(place)
        return _within(tomllib.loads(found[0].body), found[1]) if found else {}

    def set(self, place: Place, keys: Mapping[str, Any]) -> None:
        """None removes a key. A table that does not exist is added."""
        if (found := self._holder(place)) is None:
            self._add(place, f"[{_dotted(place)}]\n", keys)
            return
        table, rest = found
        # The remarks and empty lines at its end introduce the next table, so new keys go before them.
        lines = table.body.splitlines(keepends=True)
        end = max((n + 1 for n, line in enumerate(lines) if line.strip()[:1] not in ("", "#")), default=0)
        end = len(lines) if '"""' in table.body or "'''" in table.body else end
        document = tomlkit.parse("".join(lines[:end]))
        own = _within(document, rest)
        for key, value in keys.items():
            if value is None:
                own.pop(key, None)
            else:
                own[key] = _item(value)
        table.body = document.as_string() + "".join(lines[end:])

    def entries(self, place: Place) -> list[Mapping[str, Any]]:
        """The tables of a list such as `source`, however they are written."""
        if (inline := self.keys_at(place[:-1]).get(str(place[-1]))) is not None:
            return list(inline)
        return [tomllib.loads(table.body) for table in self._tables if table.place and table.place[:-1] == place]

    def append(self, place: Place, keys: Mapping[str, Any]) -> None:
        """Adds a table to a list of them."""
        entries, owner = self.entries(place), self._holder(place[:-1])
        if place[-1] in self.keys_at(place[:-1]) or (owner and owner[1]):  # no header can add to a table in braces
            self.set(place[:-1], {str(place[-1]): [*entries, dict(keys)]})
        else:
            self._add((*place, len(entries)), f"[[{_dotted(place)}]]\n", keys)

    def remove(self, place: Place) -> None:
        """Takes a table out of a list of them. Its remarks stay."""
        siblings = [table for table in self._tables if table.place and table.place[:-1] == place[:-1]]
        if not siblings:
            kept = [one for n, one in enumerate(self.entries(place[:-1])) if n != place[-1]]
            self.set(place[:-2], {str(place[-2]): kept or None})
            return
        self.set(place, dict.fromkeys(self.keys_at(place)))
        siblings[int(place[-1])].header = ""
        self._tables = _tables(str(self))

    def rename(self, place: Place, name: str) -> None:
        """Gives a table another name, also in the headers of the tables within it."""
        parent, old = place[:-1], str(place[-1])
        if old in (around := self.keys_at(parent)):
            self.set(parent, {old: None, name: around[old]})
        for table in self._tables:
            if table.place[: len(place)] == place:
                table.place = (*parent, name, *table.place[len(place) :])
                header = re.fullmatch(r"""(\s*\[+)(?:"(?:\\.|[^"\\])*"|'[^']*'|[^\]"'])*(\].*\n)""", table.header)
                table.header = f"{header[1]}{_dotted(table.place)}{header[2]}" if header else table.header

    def _holder(self, place: Place) -> tuple[_Table, Place] | None:
        """The table in whose lines `place` is written, and the way from there, as through `FT1 = { ... }`."""
        around = [table for table in self._tables if table.place == place[: len(table.place)]]
        for table in sorted(around, key=lambda table: -len(table.place)):
            rest = place[len(table.place) :]
            try:
                _within(tomllib.loads(table.body), rest)
            except LookupError:
                continue
            return table, rest
        return None

    def _add(self, place: Place, header: str, keys: Mapping[str, Any]) -> None:
        """At the end, or for a dated change, after the last table of its owner."""
        is_change = len(place) > 2 and isinstance(place[-1], int)
        own = [n for n, table in enumerate(self._tables) if is_change and table.place[:2] == place[:2]]
        at = own[-1] + 1 if own else len(self._tables)
        before = self._tables[at - 1]
        kept, _, introduction = before.body.rpartition("\n\n")
        is_remark = all(line.lstrip().startswith("#") for line in introduction.splitlines())
        following = f"\n{introduction}" if own and kept and is_remark else ""
        before.body = (kept if following else before.body).rstrip("\n") + "\n\n"
        self._tables.insert(at, _Table(place, header, following))
        self.set(place, keys)


def changed_lines(old: str, new: str) -> list[tuple[str, str]]:
    """Each line that goes ("-") or comes ("+"), under the header of its table (" "). Either text may be broken."""
    before, after = _shown_lines(old), _shown_lines(new)
    found: list[tuple[str, str]] = []
    under = ""
    for action, *ends in SequenceMatcher(None, before, after).get_opcodes():
        for sign, lines in (("-", before[ends[0] : ends[1]]), ("+", after[ends[2] : ends[3]])):
            for header, line in lines if action != "equal" else ():
                found += [(" ", header)] if header not in ("", under, line) and line.strip() else []
                found += [(sign, line)] if line.strip() else []
                under = header if line.strip() else under
    return found


def without_addresses(text: str) -> str:
    """An address may hold a password."""
    return _ADDRESS.sub(_HIDDEN, text)


def _shown_lines(text: str) -> list[tuple[str, str]]:
    """Each with its table's header. Of databases and notifications, only the header is shown."""
    shown = []
    for part in _HEADER.split(text):
        lines = without_addresses(part).splitlines()
        header = lines[0] if part.lstrip(" \t").startswith("[") else ""
        shown += [(header, line) for line in ([header, _HIDDEN] if _PRIVATE_TABLE.search(part) else lines)]
    return shown


def _tables(text: str) -> list[_Table]:
    top, *parts = _HEADER.split(text)
    tables, counts = [_Table((), "", top)], Counter[Place]()
    for part in parts:
        try:
            tomllib.loads(tables[-1].body)
        except tomllib.TOMLDecodeError:  # the bracket is within a list or a text of several lines
            tables[-1].body += part
            continue
        header, _, body = part.partition("\n")
        place: Place = ()
        inner: Any = tomllib.loads(header)
        while isinstance(inner, dict) and inner:
            ((key, inner),) = inner.items()
            place = (*place, key)
            counts[place] += isinstance(inner, list)
            place = (*place, counts[place] - 1) if counts[place] else place
        tables.append(_Table(place, header + "\n", body))
    return tables


def _within(keys: Any, place: Place) -> Any:
    for step in place:
        keys = keys[step]
    return keys


def _dotted(place: Place) -> str:
    return ".".join(toml_key(step) for step in place if isinstance(step, str))


def _item(value: Any) -> Any:
    """On one line, so that no new header appears within a table."""
    if isinstance(value, Mapping):
        table = tomlkit.inline_table()
        table.update({str(key): _item(one) for key, one in value.items()})
        return table
    if isinstance(value, list | tuple):
        items = tomlkit.array()
        items.extend(map(_item, value))
        return items
    return value
