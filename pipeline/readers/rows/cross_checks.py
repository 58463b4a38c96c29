"""Checks that a table, though readable, means what the settings say."""

from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from pipeline.readers import words
from pipeline.readers.columns.layout import Layout
from pipeline.readers.columns.time_columns import holds_months
from pipeline.readers.grid import Grid
from pipeline.readers.notation.timestamps import DAY_US
from pipeline.readers.rows.extract import Part
from pipeline.readers.rows.stated_units import check_units
from schemas.errors import InputError
from schemas.settings.source import Source

_CUMULATIVE = words.word_set("register index cumulative totalizer totaliser acumulado zahlerstand")
_NOT_CUMULATIVE = words.word_set("diff delta interval flow flowrate caudal vazao portata debit durchfluss")
_SAMPLE_ROWS = 100_000
_SAMPLE_COLUMNS = 50  # of a wide table, about so many are searched for repeats
_VALUES_PER_DAY = 3  # Judgement: so many for each id and day are a series that has lost its clock
_VALUES_PER_TIME = 1.5  # Judgement: midway between one series and two that are mixed
_FEWEST_ROWS = 20  # Judgement: among fewer, a correction or two would look like a rule


def cross_check(
    grid: Grid, layout: Layout, source: Source, parts: Sequence[Part], ids: pa.Array, sensors: Collection[str]
) -> list[str]:
    """Gives warnings, and raises InputError for a plain contradiction. `parts` has one for each channel."""
    warnings = check_units(grid, layout, source, parts, ids, sensors)
    warnings += check_reading(layout, source) + check_months(layout, source)
    # A wide table's columns may each be empty, or be the only one with two series in it.
    for part in parts[:: max(1, len(parts) // _SAMPLE_COLUMNS)]:
        if repeats := check_repeats(grid, part):
            return warnings + repeats
    return warnings


def check_months(layout: Layout, source: Source) -> list[str]:
    """A volume covers its month either way, but a register was read on some day of it."""
    dates = layout.channels[0].when.date
    if source.reading != "register" or "stamp" in source.model_fields_set or not holds_months(dates):
        return []
    return [
        f"{dates} gives only months, so each read is taken as made at the start of its month. "
        'Set stamp = "start" in its [[source]] if that is right, or stamp = "end".'
    ]


def check_reading(layout: Layout, source: Source) -> list[str]:
    """Warns of a column named as a register that is read as volumes or flows, and of the reverse."""
    value = layout.channels[0].value
    named_as_register = value.named(_CUMULATIVE)
    name_is_telling = named_as_register or value.named(_NOT_CUMULATIVE)
    if source.kind == "amr" and name_is_telling and named_as_register != (source.reading == "register"):
        return [f"the column is named {value}, but is read as a {source.reading}. Check the source's 'reading'."]
    return []


def check_repeats(grid: Grid, part: Part) -> list[str]:
    """Several values for nearly every id and time mean that an ignored column tells them apart."""
    rows = np.flatnonzero(~np.isnan(part.values[:_SAMPLE_ROWS]))
    if len(rows) < _FEWEST_ROWS:
        return []
    table = pa.table({"id": part.ids[rows], "time": part.micros[rows], "value": part.values[rows]})
    keys = table.group_by(["id", "time"], use_threads=False).aggregate([("value", "count_distinct")])
    values_per_key = keys["value_count_distinct"].to_numpy().mean()
    all_at_midnight = not (part.micros[rows] % DAY_US).any()
    if values_per_key >= _VALUES_PER_DAY and all_at_midnight:
        raise InputError(
            f"{grid.label}: each day has many values, and no column gives their time of day. Export the time as 14:00."
        )
    if values_per_key >= _VALUES_PER_TIME:
        return [
            "most readings share their id and time with another of a different value. If a column such as channel or "
            "direction tells them apart, set 'id_column' or export one kind."
        ]
    return []
