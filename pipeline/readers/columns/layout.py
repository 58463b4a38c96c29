"""Which columns of a table hold the times, ids, values and quality flags."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from pipeline.readers import words
from pipeline.readers.columns.fields import Field, Tags, folded, id_rank, listed, named_field, value_rank
from pipeline.readers.grid import Grid, NoTableError
from pipeline.readers.notation.numbers import is_number
from pipeline.readers.notation.timestamps import is_clock, is_date, is_numeric_time, is_zone
from schemas.errors import InputError
from schemas.settings.source import Source


@dataclass(frozen=True)
class When:
    """Where a reading's time is written."""

    date: Field
    clock: Field | str | None = None  # a column, or the header of a column for one hour of the day
    zone: Field | None = None

    @property
    def fields(self) -> list[Field]:
        return [part for part in (self.date, self.clock, self.zone) if isinstance(part, Field)]


@dataclass(frozen=True)
class Channel:
    """One column of values. A long table has one, a wide table one for each id."""

    when: When
    id: Field | str
    value: Field
    quality: Field | None = None


@dataclass(frozen=True)
class Layout:
    channels: list[Channel]
    shape: str  # for the description
    unknown: list[str] = field(default_factory=list)  # columns that look like sensors and are none of the site's
    guessed: bool = False  # whether the values were found by their cells and not by their name

    @property
    def used(self) -> set[int]:
        parts = (part for c in self.channels for part in (*c.when.fields, c.id, c.value, c.quality))
        return {part.index for part in parts if isinstance(part, Field)}


def header_score(row: list[str], source: Source, tags: Tags) -> int:
    """How much a row looks like the header of readings."""
    names = [cell for cell in row if cell]
    if len(names) < 2:
        return int(any(map(tags.of_header, names)))
    given = {folded(name) for name in (source.time_column, source.id_column, source.value_column) if name}
    labels = [name for name in names[:40] if len(name) < 80 and not is_number(name)]
    has_time = any(words.has(name, words.TIME) for name in labels)
    if not has_time and any(map(is_numeric_time, names[:8])) and any(map(is_number, names[1:8])):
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


def find_layout(grid: Grid, source: Source, tags: Tags) -> Layout:
    fields = fields_of(grid)
    tagged = {f.index: tag for f in fields if not source.id_column and (tag := tags.of_header(f.name))}
    whens = _whens(grid, [f for f in fields if f.index not in tagged], source, bool(tagged))
    taken = {part.index for when in whens for part in when.fields}
    rest = [f for f in fields if f.index not in taken and (f.index in tagged or not f.holds_dates)]
    if tagged:
        return _wide_sensors(grid, whens, rest, tagged)
    when = whens[0]
    value = named_field(grid, rest, "value_column", source.value_column) if source.value_column else None
    rest = [f for f in rest if f is not value]
    quality = _quality([f for f in rest if f.holds_flags])
    ids = _id_field(grid, rest, source, tags)
    rest = [f for f in rest if f is not ids and not f.holds_flags]
    owner = ids or _one_id(grid, rest, source, tags)
    hours = [f for f in rest if is_clock(f.name)]
    if owner and len(hours) > 1 and not value and when.clock is None:
        channels = [Channel(replace(when, clock=f.name), owner, f) for f in hours]
        return Layout(channels, f"a row a day and a column for each of {len(hours)} times, {_about(owner)}")
    if owner is None:
        named = value or next((f for f in rest if source.kind == "amr" and _is_value_name(f)), None)
        others = [f for f in rest if f is not named and not f.named(words.ASIDE | words.VALUE)]
        if named is None and not _is_long(when, rest):
            return _wide_meters(grid, when, rest, source)
        if named is None:
            others = [f for f in rest if not f.is_numeric]
        if len(others) != 1 or (named and not _is_long(when, others) and len(set(others[0].sample)) > 1):
            raise NoTableError(
                f"{grid.label}: no column of ids was found among {listed(fields)}. "
                "Set 'id_column', or 'meter_id' if the file holds one meter or sensor."
            )
        owner = others[0]
        rest = [f for f in rest if f is not owner]
    chosen = value or _value_field(grid, rest, source)
    shape = f"long, {_about(owner)}, values in {chosen}" + (f", quality in {quality}" if quality else "")
    guessed = not value and not value_rank(chosen.name, source.reading)
    return Layout([Channel(when, owner, chosen, quality)], shape, guessed=guessed)


def _about(owner: Field | str) -> str:
    return f"ids in {owner}" if isinstance(owner, Field) else f"all of '{owner}'"


def _narrowed(fields: list[Field], *tests: Callable[[Field], bool]) -> list[Field]:
    for test in tests:
        fields = [f for f in fields if test(f)] or fields
    return fields


def _whens(grid: Grid, fields: list[Field], source: Source, wide: bool) -> list[When]:
    """One time, or in a wide table one beside each sensor."""
    clocks = [f for f in fields if f.holds_clocks]
    dates = [f for f in fields if f.holds_dates and not any(f is clock for clock in clocks)]
    if source.time_column:
        named = named_field(grid, fields, "time_column", source.time_column)
        if any(named is clock for clock in clocks) and dates:
            clocks = [named]
        else:
            dates = [named]
    elif not dates:
        dates = [f for f in fields if f.mostly(is_numeric_time) and f.index == 0 and not id_rank(f.name)]
        dates = [f for f in dates if all(len(cell) >= 10 for cell in f.sample)]
        dates = dates or [f for f in fields if f.named(words.TIME) and not f.holds_clocks][:1]
    if not dates:
        raise NoTableError(
            f"{grid.label}: no column of dates was found among {listed(fields) or 'its cells'}. "
            "Set 'time_column', or export dates such as 2025-03-30 14:00."
        )
    if wide and len(dates) > 1 and _alternate(dates, clocks):
        return [When(date, next((c for c in clocks if c.index == date.index + 1), None)) for date in dates]
    side = words.END if source.stamp == "end" else words.START
    other_side = words.START if source.stamp == "end" else words.END
    usual = (lambda f: not f.named(words.ASIDE), lambda f: f.named(side), lambda f: not f.named(other_side))
    dates = _narrowed(dates, *usual, lambda f: words.has(f.name, frozenset({"utc"})), lambda f: not f.holds_days)
    dates = _narrowed(dates, lambda f: f.mostly(lambda cell: re.search(r":\d\d(Z|[-+]\d\d:?\d\d)$", cell)))
    clocks = _narrowed(clocks, *usual, lambda f: f.named(words.CLOCK)) if dates[0].holds_days else []
    for found in (dates, clocks):
        if len({tuple(f.sample) for f in found}) > 1:
            raise InputError(f"{grid.label}: the time may be in any of {listed(found)}. Set 'time_column'.")
    zone = next((f for f in fields if f.named(words.ZONE) and f.mostly(is_zone)), None)
    return [When(dates[0], clocks[0] if clocks else None, zone)]


def _alternate(dates: list[Field], clocks: list[Field]) -> bool:
    """Whether other columns stand between the times."""
    places = {f.index for f in (*dates, *clocks)}
    apart = all(date.index - 1 not in places for date in dates)
    return apart and not any(f.named(words.ASIDE | words.END) for f in dates)


def _quality(fields: list[Field]) -> Field | None:
    fields = _narrowed(fields, lambda f: not f.named(words.ASIDE | words.METER), lambda f: not f.named(words.STATUS))
    return fields[0] if fields else None


def _wide_sensors(grid: Grid, whens: list[When], fields: list[Field], tagged: dict[int, str]) -> Layout:
    values = [f for f in fields if f.index in tagged]
    for tag, count in Counter(tagged.values()).items():
        if count > 1:
            rivals = [f for f in values if tagged[f.index] == tag]
            rivals = [f for f in rivals if folded(f.name) == folded(tag)] or rivals
            if len(rivals) > 1:
                raise InputError(f"{grid.label}: {listed(rivals)} are all sensor '{tag}'. Rename all but one.")
            values = [f for f in values if tagged[f.index] != tag or f is rivals[0]]
    flags = [f for f in fields if f.index not in tagged and words.has(f.name, words.QUALITY)]
    unowned = {f.index: f for f in flags if set(words.plain(f.name).split()) <= words.QUALITY | {"data", "code"}}
    owned = {_subject(f.name): f for f in reversed(flags)}
    channels = []
    for value in values:
        tag = tagged[value.index]
        quality = owned.get(words.plain(tag))
        if quality is None and unowned:
            quality = next(iter(unowned.values())) if len(unowned) == 1 else unowned.get(value.index + 1)
        when = next((when for when in reversed(whens) if when.date.index < value.index), whens[0])
        channels.append(Channel(when, tag, value, quality))
    skipped = {f.index for f in flags} | set(tagged)
    unknown = [f.name for f in fields if f.index not in skipped and f.name and f.is_numeric]
    return Layout(channels, f"wide, sensors {listed(values)}", unknown)


def _subject(name: str) -> str:
    return " ".join(word for word in words.plain(name).split() if word not in words.QUALITY)


def _id_field(grid: Grid, fields: list[Field], source: Source, tags: Tags) -> Field | None:
    if source.id_column:
        return named_field(grid, fields, "id_column", source.id_column)
    if source.meter_id and source.kind == "scada":
        return None
    with_tags = [f for f in fields if not value_rank(f.name, None) and any(map(tags.exact, f.sample))]
    has_values = bool(source.value_column) or any(value_rank(f.name, None) for f in fields)
    fields = _narrowed(with_tags, lambda f: f.mostly(tags.exact)) or [f for f in fields if id_rank(f.name)]
    fields = _narrowed(fields, lambda f: bool(f.sample))
    top = max((id_rank(f.name) for f in fields), default=0)
    best = [f for f in fields if id_rank(f.name) == top]
    if any(f.counts_rows for f in best):
        best = fields
    if source.meter_id:  # a column that names other meters is not overruled
        return next((f for f in best if top >= 4 and len(set(f.sample)) > 1 and (has_values or not f.is_numeric)), None)
    if len({tuple(f.sample) for f in best}) > 1:
        raise InputError(f"{grid.label}: the ids may be in any of {listed(best)}. Set 'id_column'.")
    return best[0] if best else None


def _one_id(grid: Grid, fields: list[Field], source: Source, tags: Tags) -> str | None:
    """The id of a table with no column of ids: from the settings, or the one tag in its title, sheet or file name."""
    if source.meter_id:
        return source.meter_id.strip()
    if not any(_is_value_name(f) for f in fields):  # its columns are other sensors
        return None
    for title in grid.titles:
        if len(found := tags.within(title)) == 1:
            return found.pop()
    return None


def _is_value_name(item: Field) -> bool:
    """'Reading' is; 'Reading 0042' names a meter."""
    numbered = re.search(r"\d", re.sub(r"(?i)(m|ft)3", "", words.without_brackets(item.name)))
    return not numbered and bool(value_rank(item.name, None))


def _is_long(when: When, fields: list[Field]) -> bool:
    """Whether a column's cells repeat as ids do, while times do too or the cells are words."""
    size = len(when.date.column.cells)
    times_repeat = when.clock is None and len(when.date.column.distinct[0]) <= size / 2
    worded = any(f.sample and not f.is_numeric for f in fields)
    few = len(fields) == 2 and not any(re.search(r"\d", f.name) and not f.name.startswith("column") for f in fields)
    return (len(fields) <= 2 and (times_repeat or worded) and (few or len(fields) == 1)) and size > 1


def _wide_meters(grid: Grid, when: When, fields: list[Field], source: Source) -> Layout:
    values = [f for f in fields if f.name and (f.is_numeric or not f.sample) and not f.named(words.TOTALS)]
    if source.kind == "scada" and values:
        return Layout([], "wide, with none of the site's sensors", [f.name for f in values])
    numbered = [f for f in values if re.search(r"\d", re.sub(r"(?i)(m|ft)3|^column \d+$", "", f.name))]
    if not numbered and (len(values) < 3 or any(f.name.startswith("column ") for f in values)):
        raise NoTableError(
            f"{grid.label}: no columns of ids and values were found among {listed(fields_of(grid))}. "
            "Set 'id_column' and 'value_column', or 'meter_id' if the file holds one meter."
        )
    if len(numbered) >= len(values) / 2:
        values = numbered
    if twice := [name for name, count in Counter(f.name for f in values).items() if count > 1]:
        raise InputError(f"{grid.label}: several columns are named '{twice[0]}'. Rename all but one.")
    channels = [Channel(when, words.without_unit(f.name), f) for f in values]
    return Layout(channels, f"wide, meters {listed(values)}", guessed=True)


def _value_field(grid: Grid, fields: list[Field], source: Source) -> Field:
    fields = [f for f in fields if not f.holds_clocks and not f.mostly(is_date)]
    fields = _narrowed(fields, lambda f: not f.counts_rows)
    named = _narrowed([f for f in fields if value_rank(f.name, source.reading)], lambda f: f.is_numeric or not f.sample)
    top = max((value_rank(f.name, source.reading) for f in named), default=0)
    best = [f for f in named if value_rank(f.name, source.reading) == top]
    best = best or [f for f in fields if f.is_numeric and not f.named(words.ASIDE) and not id_rank(f.name)]
    if not best:
        raise NoTableError(
            f"{grid.label}: no column of values was found among {listed(fields_of(grid))}. Set 'value_column'."
        )
    if len(best) > 1:
        raise InputError(f"{grid.label}: the values may be in any of {listed(best)}. Set 'value_column'.")
    return best[0]
