"""Compares the units that a table states with those in the settings."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from math import isclose

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.days import day_number
from pipeline.readers import words
from pipeline.readers.columns.fields import Field, Tags
from pipeline.readers.columns.layout import Channel, Layout, fields_of
from pipeline.readers.grid import Grid, NarrowInts
from pipeline.readers.notation.timestamps import HOUR_US, NO_TIME
from pipeline.readers.notation.unit_names import UNIT_LABEL, Mention, mentions, whole_unit
from pipeline.readers.rows.extract import Part
from schemas.errors import InputError
from schemas.settings.sensor import Sensor
from schemas.settings.source import Source
from schemas.units import Quantity

_UNIT_WORD = re.compile(rf"\b(?:{UNIT_LABEL}|eu|egu|u ?m|ud)\b")
# A column of units named for one of these, or following such a column, is about something else than the values.
_OTHER_SUBJECTS = words.word_set("billing bill tariff price size diameter temperature temp battery signal elevation")
_UNITS_ROWS = 4  # Judgement: a row of units is within this many rows of the header
_MOST_UNITS = 100  # different cells of a column that are compared with the settings
_SEARCHED_COLUMNS = 50  # beyond these, a column of units must be named as one
_STEP_ROWS = 10_000  # enough to show how often a series is read
_SAME_SHARE = 1e-3  # two factors that differ by less are one unit
_ZONES_US = 14 * HOUR_US  # the rows' zone is not known yet, so those this near a change of unit are not compared
_MOST_SHOWN = 10  # contradictions in one message


@dataclass(frozen=True)
class _Setting:
    """The unit in which a source's meters, or one sensor, are read."""

    tag: str | None
    unit: str
    quantity: Quantity
    factor: float
    scales: tuple[float, ...]
    since: date = date.min

    def fits(self, mention: Mention, step_h: float | None = None) -> bool:
        """A file may name the unit before `scale` or after it. With a value every hour, m3 and m3/h are the same."""
        per_step = {("flow", "volume"): step_h, ("volume", "flow"): 1 / step_h} if step_h else {}
        for unit in mention.units:
            to_own = 1.0 if unit.quantity == self.quantity else per_step.get((unit.quantity, self.quantity), 0.0)
            if any(isclose(unit.factor * to_own, self.factor * by, rel_tol=_SAME_SHARE) for by in (1, *self.scales)):
                return True
        return False

    def is_like(self, mention: Mention) -> bool:
        return any(unit.quantity == self.quantity for unit in mention.units)

    @property
    def table(self) -> str:
        if self.since > date.min:
            return f"the [[sensor.{self.tag}.change]] from {self.since}"
        return f"[sensor.{self.tag}]" if self.tag else "its [[source]]"


@dataclass(frozen=True)
class _Statement:
    mention: Mention
    place: str  # such as "line 2: the unit is 'CCF'"
    sure: bool  # that it is a unit, and that it is these values'
    is_by_row: bool = False


def check_units(
    grid: Grid, layout: Layout, source: Source, parts: Sequence[Part], ids: pa.Array, sensors: Collection[str]
) -> list[str]:
    """Raises InputError where a table plainly states another unit than the settings, and warns where it seems to.

    A column of units counts before a header or a row of units, and those before a title.
    """
    table = _Table(grid, layout, parts[0], Tags(sensors))
    refusals, warnings = [], []
    for channel, part in zip(layout.channels, parts, strict=True):
        found: dict[int, list[tuple[_Setting, list[_Statement], Part]]] = {}
        for rows, settings in _stretches(source, part, ids, sensors):
            in_column = table.in_column(channel, rows, by_id=source.kind == "scada")
            for code, setting in settings.items():
                stated = in_column.get(code) or table.in_header(channel, setting) or table.in_titles(setting)
                stated = [one for one in stated if one.sure or setting.is_like(one.mention) or code not in in_column]
                found.setdefault(code, []).append((setting, stated, rows))
        for code, stretches in found.items():
            for setting, stated, rows in stretches:
                misfits = [one for one in stated if not setting.fits(one.mention)]
                mixed = len(misfits) < len(stated)
                for one in misfits:
                    # One header cannot name both units of a file that spans a change.
                    is_other_days = not one.is_by_row and any(other.fits(one.mention) for other, _, _ in stretches)
                    if one.sure and (setting.is_like(one.mention) or mixed) and not is_other_days:
                        refusals.append(f"{grid.label}, {_contradiction(one, setting, mixed)}")
                    elif source.reading == "register" or not setting.fits(one.mention, _step_h(rows, code)):
                        warnings.append(_contradiction(one, setting, mixed))
    if refusals:
        raise InputError("\n".join(list(dict.fromkeys(refusals))[:_MOST_SHOWN]))
    return list(dict.fromkeys(warnings))[:_MOST_SHOWN]


def stated_units(grid: Grid, layout: Layout, parts: Sequence[Part], ids: pa.Array) -> dict[str, Mention]:
    """The unit that a table plainly states for each id that has one, in a column, a row of units or a header."""
    table = _Table(grid, layout, parts[0], Tags(ids.to_pylist()))
    found = {}
    for channel, part in zip(layout.channels, parts, strict=True):
        in_column = table.in_column(channel, part, by_id=True)
        named = [one for one in mentions(channel.value.name) if one.marked or one.is_unmistakable]
        in_header = table.in_units_row(channel.value) or next(iter(named), None)
        for code in np.unique(part.ids[~np.isnan(part.values) & (part.ids >= 0)]).tolist():
            if mention := next((one.mention for one in in_column.get(code, []) if one.sure), in_header):
                found[ids[code].as_py()] = mention
    return found


def _contradiction(stated: _Statement, setting: _Setting, mixed: bool) -> str:
    fact = f"{stated.place}, but {f'{setting.tag} ' if setting.tag else ''}is read in '{setting.unit}'."
    if mixed:
        return f"{fact} Its rows are in several units: pick one with 'where', or export each to files of its own."
    if not setting.is_like(stated.mention):
        return f"{fact} That is another quantity: check 'reading' and 'unit' in {setting.table}."
    if not stated.sure:
        return f"{fact} Check 'unit' in {setting.table}."
    dated = f" If it changed on a day, add a [[sensor.{setting.tag}.change]]." if setting.tag else ""
    return f"{fact} Correct 'unit' in {setting.table}, or the export if that is wrong.{dated}"


def _stretches(
    source: Source, part: Part, ids: pa.Array, sensors: Collection[str]
) -> Iterator[tuple[Part, dict[int, _Setting]]]:
    """The rows in each sensor's first unit, then those in its second, and so on, with their settings.

    Those are given for each sensor with values in the rows, by its place in `ids`. Meters share one setting, under 0.
    """
    if source.kind == "amr" and source.unit is not None:  # it has none while `init` looks for it
        quantity: Quantity = "flow" if source.reading == "flow" else "volume"
        yield part, {0: _Setting(None, source.unit, quantity, source.factor(), (source.scale,))}
    elif isinstance(sensors, Mapping):  # tags alone have no units
        codes = pc.unique(part.ids[~np.isnan(part.values)]).to_pylist()
        units = {code: _units_of(tag := ids[code].as_py(), sensors[tag], source) for code in codes}
        if all(len(own) == 1 for own in units.values()):
            yield from [(part, {code: own[0] for code, own in units.items()})] if units else []
            return
        stretch = np.zeros(len(part.values), np.int64)
        for code, own in units.items():
            if len(own) > 1:
                rows = part.ids == code
                changes_us = [day_number(one.since) * 24 * HOUR_US for one in own[1:]]
                early, late = (np.searchsorted(changes_us, part.micros[rows] + by) for by in (-_ZONES_US, _ZONES_US))
                stretch[rows] = np.where((early == late) & (part.micros[rows] != NO_TIME), early, -1)
        for n in np.unique(stretch[stretch >= 0]).tolist():
            values = np.where(stretch == n, part.values, np.nan)
            present = pc.unique(part.ids[~np.isnan(values)]).to_pylist()
            yield replace(part, values=values), {code: units[code][n] for code in present}


def _units_of(tag: str, sensor: Sensor, source: Source) -> list[_Setting]:
    """The sensor's unit from the start, and from each day on which that changes."""
    settings: list[_Setting] = []
    for day in (date.min, *sensor.change_days):
        then = sensor.on(day)
        scales = (source.scale, abs(then.scale), source.scale * abs(then.scale))
        if settings and (settings[-1].quantity, settings[-1].factor) == (then.quantity(), then.factor()):
            settings[-1] = replace(settings[-1], scales=settings[-1].scales + scales)
        else:
            settings.append(_Setting(tag, then.unit, then.quantity(), then.factor(), scales, day))
    return settings


def _step_h(part: Part, code: int) -> float | None:
    """The usual time between the values of a sensor, or of any meter where the part has no id of that code."""
    valued = ~np.isnan(part.values)
    own = valued & (part.ids == code)
    if not own.any():
        own = valued & (part.ids == part.ids[valued.argmax()])
    steps_us = np.diff(np.unique(part.micros[own][:_STEP_ROWS]))
    return float(np.median(steps_us)) / HOUR_US if len(steps_us) else None


@dataclass(frozen=True)
class _Table:
    """The places where a table may state units."""

    grid: Grid
    layout: Layout
    first_part: Part
    tags: Tags

    @cached_property
    def _spare(self) -> dict[int, Field]:
        used = self.layout.used
        return {item.index: item for item in fields_of(self.grid) if item.index not in used}

    @cached_property
    def _values(self) -> set[int]:
        return {channel.value.index for channel in self.layout.channels}

    @cached_property
    def _unit_columns(self) -> dict[int | None, Field]:
        """By the column of values that each describes. One that describes all is under None."""
        columns = [item for item in self._spare.values() if _holds_units(item)]
        if not columns:
            return {}
        numeric = [item for item in self._spare.values() if item.is_numeric]
        numeric += [channel.value for channel in self.layout.channels]
        owners: dict[frozenset[str], list[int]] = {}
        for item in numeric:
            owners.setdefault(_subject(item.name), []).append(item.index)
        numeric_places = {item.index for item in numeric}
        by_owner: dict[int | None, Field] = {}
        for item in columns:
            subject, left = _subject(item.name), self._spare.get(item.index - 1)
            named = owners.get(subject) or [at for name, ats in owners.items() if subject & name for at in ats]
            is_shared = len(columns) == 1 and not min(self._values) < item.index < max(self._values)
            if subject and len(named) == 1:
                by_owner.setdefault(named[0], item)
            elif (subject or (_subject(left.name) if left and left.is_numeric else subject)) & _OTHER_SUBJECTS:
                continue
            elif is_shared:
                by_owner[None] = item
            elif item.index - 1 in numeric_places:
                by_owner.setdefault(item.index - 1, item)
        return by_owner

    def in_column(self, channel: Channel, part: Part, by_id: bool) -> dict[int, list[_Statement]]:
        """The units in the rows that give readings, for each id or for all under 0."""
        item = self._unit_columns.get(channel.value.index) or self._unit_columns.get(None)
        if item is None:
            return {}
        text, codes = item.column.distinct
        rows = np.flatnonzero(~np.isnan(part.values) & (codes < _MOST_UNITS))
        pairs = (part.ids[rows].astype(np.int64) if by_id else 0) * _MOST_UNITS + codes[rows]
        # Sensors in columns of their own seldom share a unit, so one column of units is surely the nearest's only.
        is_own = channel.value.index in self._unit_columns or item.index - 1 == channel.value.index
        sure = is_own or not by_id or len(self._values) == 1
        found: dict[int, list[_Statement]] = {}
        for pair, first in _first_places(pairs):
            code, entry = divmod(pair, _MOST_UNITS)
            if mention := whole_unit(text[entry].as_py()):
                place = f"line {self.grid.lines[rows[first]]}: the unit is '{mention.text}'"
                found.setdefault(code, []).append(_Statement(mention, place, sure, is_by_row=True))
        return found

    @cached_property
    def _units_rows(self) -> list[list[str]]:
        """The rows without a time that lie just above and below the header."""
        untimed = np.cumprod(self.first_part.micros[:_UNITS_ROWS] == NO_TIME)
        rows = self.grid.rows(np.flatnonzero(untimed)) if untimed.any() else []
        for row in reversed(self.grid.heading[-_UNITS_ROWS:]):
            is_title = row[0] and not words.has(row[0], words.TIME) and not _UNIT_WORD.search(words.plain(row[0]))
            if len(row) == len(self.grid.columns) and not is_title and (len(self._values) == 1 or any(row[2:])):
                rows.append(row)
        return rows

    def in_units_row(self, value: Field) -> Mention | None:
        for row in self._units_rows:
            is_name = row[value.index] == value.name or self.tags.exact(row[value.index])
            if not is_name and (mention := whole_unit(row[value.index])):
                return mention
        return None

    def in_header(self, channel: Channel, setting: _Setting) -> list[_Statement]:
        value = channel.value
        if mention := self.in_units_row(value):
            return [_Statement(mention, f"the unit of the column {value} is '{mention.text}'", sure=True)]
        is_id = isinstance(channel.id, str) and words.plain(value.name) == words.plain(channel.id)
        if is_id and re.fullmatch(r"[A-Za-z]{0,3}[-_]?\d+", value.name):  # spares a wide table of meters the search
            return []
        named = [one for one in mentions(value.name) if one.marked or one.is_unmistakable or setting.is_like(one)]
        named = [one for one in named if one.marked or one.is_unmistakable or not is_id]
        if not named or any(map(setting.fits, named)):
            return [_Statement(one, "", sure=False) for one in named if setting.fits(one)]
        mention = next(filter(setting.is_like, named), named[-1])
        return [_Statement(mention, f"the column is named {value}", sure=mention.marked)]

    @cached_property
    def _titles(self) -> list[tuple[str, tuple[Mention, ...], set[str]]]:
        """Each title that mentions units, with those and with the tags that it names."""
        found = [(title, mentions(title)) for title in self.grid.titles]
        return [(title, units, self.tags.within(title)) for title, units in found if units]

    def in_titles(self, setting: _Setting) -> list[_Statement]:
        """Titles speak of many things, so they count only if no unit of the right quantity in them fits."""
        titles = [title for title in self._titles if setting.tag in title[2]]
        titles = titles or [title for title in self._titles if not title[2]]
        named = [(title, one) for title, units, _ in titles for one in units if setting.is_like(one)]
        named = [(title, one) for title, one in named if one.marked or one.is_unmistakable]
        if not named or any(setting.fits(one) for _, one in named):
            return []
        title, mention = max(named, key=lambda pair: pair[1].marked)
        sure = mention.marked and bool(_UNIT_WORD.search(words.plain(title)))
        return [_Statement(mention, f"its title says '{title[:80]}'", sure)]


def _holds_units(item: Field) -> bool:
    """A column named 'unit' may hold the numbers of flats, and one with any name may hold units."""
    if _UNIT_WORD.search(words.plain(item.name)):
        return item.mostly(whole_unit)
    if item.index >= _SEARCHED_COLUMNS:
        return False
    return item.mostly(lambda cell: cell[0].isalpha() and (unit := whole_unit(cell)) and unit.is_unmistakable)


def _subject(name: str) -> frozenset[str]:
    """What a name is about: 'flow' for both 'Flow' and 'flow_unit'."""
    return frozenset(_UNIT_WORD.sub("", words.plain(name)).split())


def _first_places(keys: NarrowInts) -> Iterator[tuple[int, int]]:
    """Each different key, and where it first stands."""
    table = pa.table({"key": keys, "place": np.arange(len(keys))})
    firsts = table.group_by("key", use_threads=False).aggregate([("place", "min")])
    return zip(firsts["key"].to_pylist(), firsts["place_min"].to_pylist(), strict=True)
