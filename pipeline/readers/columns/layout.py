"""Which columns of a table hold the times, ids, values and quality flags."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace

from pipeline.readers import words
from pipeline.readers.columns.fields import (
    DEVICE_RANK,
    Field,
    Tags,
    folded,
    id_rank,
    named_field,
    preferring,
    value_rank,
)
from pipeline.readers.columns.header import LEADING_CELLS
from pipeline.readers.columns.named_ids import FILE_NAME, RegisteredIds, stem
from pipeline.readers.columns.roles import Roles
from pipeline.readers.columns.time_columns import TimeColumns, find_time_columns
from pipeline.readers.grid import Grid, NoTableError
from pipeline.readers.notation.numbers import is_number
from pipeline.readers.notation.timestamps import is_clock, is_numeric_time
from schemas.errors import InputError, abridged
from schemas.settings.source import Source

_SCORED_NAMES = 40  # a header's known names come first, however wide it is
_LONGEST_NAME = 80  # Judgement: a longer cell is a title or a note
_FEWEST_NAMED_METERS = 3  # Judgement: two columns named without digits are more likely an id and a value


@dataclass(frozen=True)
class Channel:
    """One column of values. A long table has one, a wide table one for each id."""

    when: TimeColumns
    id: Field | str
    value: Field
    quality: Field | None = None


@dataclass(frozen=True)
class Layout:
    channels: list[Channel]
    shape: str  # for the description
    unknown: list[str] = field(default_factory=list)  # columns that look like sensors and are none of the site's
    guessed: bool = False  # whether the values were found by their cells and not by their name
    id_from_name: bool = False  # whether the id is in a title or a name, and not in the table
    warnings: list[str] = field(default_factory=list)

    @property
    def used(self) -> set[int]:
        parts = (part for c in self.channels for part in (*c.when.fields, c.id, c.value, c.quality))
        return {part.index for part in parts if isinstance(part, Field)}


def header_score(row: list[str], source: Source, tags: Tags) -> int:
    """How much a row looks like the header of readings: 2 for a time or a name in the settings, 1 for the others."""
    names = [cell for cell in row if cell]
    if len(names) < 2:
        return int(any(map(tags.of_header, names)))
    given = {folded(name) for name in (source.time_column, source.id_column, source.value_column) if name}
    labels = [name for name in names[:_SCORED_NAMES] if len(name) < _LONGEST_NAME and not is_number(name)]
    has_time = any(words.has(name, words.TIME) for name in labels)
    leading = names[:LEADING_CELLS]
    if not has_time and any(map(is_numeric_time, leading)) and any(map(is_number, leading[1:])):  # a row of data
        return 0
    return (
        2 * has_time
        + 2 * sum(folded(name) in given for name in labels)
        + any(map(id_rank, labels))
        + any(value_rank(name, None) for name in labels)
        + any(map(tags.of_header, names))
    )


def fields_of(grid: Grid) -> list[Field]:
    fields = [Field(index, *pair) for index, pair in enumerate(zip(grid.names or [], grid.columns, strict=False))]
    return [item for item in fields if item.name or item.sample]


def find_layout(grid: Grid, source: Source, tags: Tags, registered: RegisteredIds | None = None) -> Layout:
    """Tries in turn: a column for each sensor, a column for each time of day, a column for each meter, a long table.

    Raises NoTableError if the table holds no readings, and InputError if several columns could have one role.
    """
    fields = fields_of(grid)
    tagged = {item.index: tag for item in fields if not source.id_column and (tag := tags.of_header(item.name))}
    whens = find_time_columns(grid, [item for item in fields if item.index not in tagged], source, bool(tagged))
    taken = {part.index for when in whens for part in when.fields}
    rest = [item for item in fields if item.index not in taken and (item.index in tagged or not item.holds_dates)]
    if tagged:
        return _wide_sensors(grid, whens, rest, tagged)
    when = whens[0]
    value = named_field(grid, rest, "value_column", source.value_column) if source.value_column else None
    rest = [item for item in rest if item is not value]
    quality = _quality([item for item in rest if item.holds_flags])
    registered = registered or RegisteredIds()
    roles = Roles(grid, when, source, registered)
    ids = _id_field(grid, rest, source, tags, roles)
    owner = ids or _one_id(grid, rest, source, tags, registered)
    hours = [item for item in rest if is_clock(item.name)]
    if owner and source.kind == "amr" and not source.id_column:
        owner = (
            roles.truer_ids(ids, [*(item for item in rest if not is_clock(item.name)), *filter(None, [value])]) or owner
        )
    rest = [item for item in rest if item is not owner and item is not ids and not item.holds_flags]
    is_row_a_day = len(hours) > 1 and not value and when.clock is None
    if owner is None:
        named_value = value or next((item for item in rest if source.kind == "amr" and _is_value_name(item)), None)
        if is_row_a_day:
            owner = _id_field_by_cells(grid, when, [item for item in rest if not is_clock(item.name)], hours[0], roles)
        elif named_value or _is_long(when, rest) or (source.kind == "amr" and roles.shows_ids(rest)):
            owner = _id_field_by_cells(grid, when, rest, named_value, roles)
        else:
            return _wide_meters(grid, when, rest, source)
        rest = [item for item in rest if item is not owner]
    id_from_name = isinstance(owner, str) and not source.meter_id
    if is_row_a_day:
        return replace(_row_a_day(when, owner, hours), id_from_name=id_from_name)
    chosen = value or roles.values(rest, owner if isinstance(owner, Field) else None)
    shape = f"long, {_about(owner)}, values in {chosen}" + (f", quality in {quality}" if quality else "")
    guessed = not value and not value_rank(chosen.name, source.reading)
    return Layout([Channel(when, owner, chosen, quality)], shape, [], guessed, id_from_name, roles.warnings)


def _row_a_day(when: TimeColumns, owner: Field | str, hours: list[Field]) -> Layout:
    channels = [Channel(replace(when, clock=item.name), owner, item) for item in hours]
    return Layout(channels, f"a row a day and a column for each of {len(hours)} times, {_about(owner)}")


def _id_field_by_cells(
    grid: Grid, when: TimeColumns, fields: list[Field], named_value: Field | None, roles: Roles
) -> Field:
    """Where no name tells the ids, they are in the one column that is left, or in the one that behaves as ids do."""
    if named_value is None:
        others = [item for item in fields if not item.is_numeric]
    else:
        others = [item for item in fields if item is not named_value and not item.named(words.SECONDARY | words.VALUE)]
    found = roles.unnamed_ids([item for item in fields if item is not named_value])
    varying = [item for item in found if len(set(item.sample)) > 1]
    if varying:
        return roles.one_of(varying)
    is_only = len(others) == 1 and not roles.is_label(others[0])
    if is_only and (named_value is None or _is_long(when, others) or len(set(others[0].sample)) <= 1):
        return others[0]
    raise NoTableError(
        f"{grid.label}: no column of ids was found among {abridged(fields_of(grid))}. "
        "Set 'id_column', or 'meter_id' if "
        f"the file holds one meter or sensor. If each file is named after its meter, list that meter in the register, "
        f'or set id_column = "{FILE_NAME}".',
        trial={"meter_id": "1"},
    )


def _about(owner: Field | str) -> str:
    return f"ids in {owner}" if isinstance(owner, Field) else f"all of '{owner}'"


def _quality(fields: list[Field]) -> Field | None:
    fields = preferring(
        fields, lambda item: not item.named(words.SECONDARY | words.METER), lambda item: not item.named(words.STATUS)
    )
    return fields[0] if fields else None


def _wide_sensors(grid: Grid, whens: list[TimeColumns], fields: list[Field], tagged: dict[int, str]) -> Layout:
    """A column for each sensor. It takes the nearest time to its left, and its own or a shared column of flags."""
    values = [item for item in fields if item.index in tagged]
    for tag, count in Counter(tagged.values()).items():
        if count > 1:
            rivals = [item for item in values if tagged[item.index] == tag]
            rivals = [item for item in rivals if folded(item.name) == folded(tag)] or rivals
            if len(rivals) > 1:
                raise InputError(f"{grid.label}: {abridged(rivals)} are all sensor '{tag}'. Rename all but one.")
            values = [item for item in values if tagged[item.index] != tag or item is rivals[0]]
    flags = [item for item in fields if item.index not in tagged and words.has(item.name, words.QUALITY)]
    unowned = {
        item.index: item for item in flags if set(words.plain(item.name).split()) <= words.QUALITY | {"data", "code"}
    }
    owned = {_flagged_tag(item.name): item for item in reversed(flags)}
    channels = []
    for value in values:
        tag = tagged[value.index]
        quality = owned.get(words.plain(tag))
        if quality is None and unowned:
            quality = next(iter(unowned.values())) if len(unowned) == 1 else unowned.get(value.index + 1)
        when = next((when for when in reversed(whens) if when.date.index < value.index), whens[0])
        channels.append(Channel(when, tag, value, quality))
    skipped = {item.index for item in flags} | set(tagged)
    unknown = [item.name for item in fields if item.index not in skipped and item.name and item.is_numeric]
    return Layout(channels, f"wide, sensors {abridged(values)}", unknown)


def _flagged_tag(name: str) -> str:
    """'FT1 quality' gives 'ft1'."""
    return " ".join(word for word in words.plain(name).split() if word not in words.QUALITY)


def _id_field(grid: Grid, fields: list[Field], source: Source, tags: Tags, roles: Roles) -> Field | None:
    """The column that the settings name, else one that holds the site's tags, else the one best named for ids."""
    if _is_named_by_file(source, fields):
        return None
    if source.id_column:
        return named_field(grid, fields, "id_column", source.id_column)
    if source.meter_id and source.kind == "scada":
        return None
    if source.kind == "scada":  # 'Bulk meter (m3)' is a sensor, for all that it names a meter
        fields = [item for item in fields if not (item.is_numeric and (len(fields) == 1 or _states_unit(item)))]
    with_tags = [item for item in fields if not value_rank(item.name, None) and any(map(tags.exact, item.sample))]
    has_values = bool(source.value_column) or any(value_rank(item.name, None) for item in fields)
    fields = preferring(with_tags, lambda item: item.mostly(tags.exact)) or [
        item for item in fields if id_rank(item.name)
    ]
    fields = preferring(fields, lambda item: bool(item.sample))
    top = max((id_rank(item.name) for item in fields), default=0)
    best = [item for item in fields if id_rank(item.name) == top]
    if any(item.counts_rows for item in best):
        best = fields
    if source.meter_id:  # a column that names other meters is not overruled
        names_devices = top >= DEVICE_RANK
        varying = (item for item in best if len(set(item.sample)) > 1 and (has_values or not item.is_numeric))
        return next(varying, None) if names_devices else None
    if grid.reading and len(set(best[0].sample)) == 1 and roles.is_named_in_register(best):
        return None
    return roles.one_of(best) if best else None


def _states_unit(item: Field) -> bool:
    return words.without_unit(item.name) != item.name


def _is_named_by_file(source: Source, fields: list[Field]) -> bool:
    return folded(source.id_column or "") == FILE_NAME and all(words.plain(item.name) != FILE_NAME for item in fields)


def _one_id(grid: Grid, fields: list[Field], source: Source, tags: Tags, registered: RegisteredIds) -> str | None:
    """The id of a table with no column of ids: from the settings, or the one that a title, sheet or file names."""
    if _is_named_by_file(source, fields):
        return stem(grid.file_name)
    if source.meter_id:
        return source.meter_id.strip()
    numbers = [item for item in fields if item.is_numeric]
    has_one_series = any(_is_value_name(item) or is_clock(item.name) or words.is_unit(item.name) for item in fields)
    if not has_one_series and [item.name[:7] for item in numbers] != ["column "]:  # its columns are other sensors
        return None
    if source.kind == "amr":
        return registered.in_titles(grid)
    for title in [*grid.titles, grid.folder]:
        if len(found := tags.within(title)) == 1:
            return found.pop()
    return None


def _is_value_name(item: Field) -> bool:
    """'Reading' is; 'Reading 0042' names a meter."""
    numbered = re.search(r"\d", re.sub(r"(?i)(m|ft)3", "", words.without_brackets(item.name)))
    return not numbered and bool(value_rank(item.name, None))


def _is_long(when: TimeColumns, fields: list[Field]) -> bool:
    """Whether a column's cells repeat as ids do, while times do too or the cells are words."""
    size = len(when.date.column.cells)
    times_repeat = when.clock is None and len(when.date.column.distinct[0]) <= size / 2
    worded = any(item.sample and not item.is_numeric for item in fields)
    named_as_meters = any(re.search(r"\d", item.name) and not item.name.startswith("column") for item in fields)
    fit_id_and_value = len(fields) == 1 or (len(fields) == 2 and not named_as_meters)
    return size > 1 and fit_id_and_value and (times_repeat or worded)


def _wide_meters(grid: Grid, when: TimeColumns, fields: list[Field], source: Source) -> Layout:
    values = [
        item for item in fields if item.name and (item.is_numeric or not item.sample) and not item.named(words.TOTALS)
    ]
    # 'FT1 total' is a totaliser, and no sum of the other columns.
    totals = [item for item in fields if item.is_numeric and item.named(words.TOTALS) and " " in words.plain(item.name)]
    if source.kind == "scada" and (values or totals):
        return Layout([], "wide, with none of the site's sensors", [item.name for item in (*values, *totals)])
    numbered = [item for item in values if re.search(r"\d", re.sub(r"(?i)(m|ft)3|^column \d+$", "", item.name))]
    has_no_header = any(item.name.startswith("column ") for item in values)
    if not numbered and (len(values) < _FEWEST_NAMED_METERS or has_no_header):
        raise NoTableError(
            f"{grid.label}: no columns of ids and values were found among {abridged(fields_of(grid))}. "
            "Set 'id_column' and 'value_column', or 'meter_id' if the file holds one meter.",
            trial={"meter_id": "1"},
        )
    if len(numbered) >= len(values) / 2:  # where most are named by a number, the rest are no meters
        values = numbered
    if twice := [name for name, count in Counter(item.name for item in values).items() if count > 1]:
        raise InputError(f"{grid.label}: several columns are named '{twice[0]}'. Rename all but one.")
    channels = [Channel(when, words.without_unit(item.name), item) for item in values]
    return Layout(channels, f"wide, meters {abridged(values)}", guessed=True)
