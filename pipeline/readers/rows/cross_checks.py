"""Checks that a table, though readable, means what the settings say."""

import re

import numpy as np
import pyarrow as pa

from pipeline.readers import words
from pipeline.readers.columns.layout import Layout, fields_of
from pipeline.readers.grid import Grid
from pipeline.readers.notation.timestamps import DAY_US
from pipeline.readers.rows.extract import Part
from schemas.errors import InputError
from schemas.settings.source import Source
from schemas.units import Quantity, unit_factor

_CUMULATIVE = words.word_set("register index cumulative totalizer totaliser acumulado zahlerstand")
_NOT_CUMULATIVE = words.word_set("diff delta interval flow flowrate caudal vazao portata debit durchfluss")
_SAMPLE_ROWS = 100_000
_UNIT_COLUMNS = 50  # a column of units is looked for among these
_MOST_UNITS = 100  # different cells of it that are compared with the settings
_VALUES_PER_DAY = 3  # Judgement: so many for each id and day are a series that has lost its clock
_VALUES_PER_TIME = 1.5  # Judgement: midway between one series and two that are mixed
_FEWEST_ROWS = 20  # Judgement: among fewer, a correction or two would look like a rule


def cross_check(grid: Grid, layout: Layout, source: Source, first_part: Part) -> list[str]:
    """Gives warnings, and raises InputError for a plain contradiction."""
    return check_unit(grid, layout, source) + check_reading(layout, source) + check_repeats(grid, first_part)


def check_unit(grid: Grid, layout: Layout, source: Source) -> list[str]:
    """Refuses meter reads whose own column of units contradicts the settings, and warns of a header that does."""
    if source.kind != "amr" or not layout.channels:
        return []
    quantity: Quantity = "flow" if source.reading == "flow" else "volume"

    def differs(unit: str) -> bool:
        try:
            return unit_factor(unit, quantity) != source.factor()
        except ValueError:
            return False

    for item in fields_of(grid)[:_UNIT_COLUMNS]:
        if words.plain(item.name) in words.UNIT:
            text, codes = item.column.distinct
            for entry, unit in enumerate(text[:_MOST_UNITS].to_pylist()):
                if differs(unit):
                    raise InputError(
                        f"{grid.label}, line {grid.lines[(codes == entry).argmax()]}: the unit is '{unit}', but the "
                        f"source's is '{source.unit}'. Correct 'unit', or export each unit to files of its own."
                    )
    value = layout.channels[0].value
    if (named := re.search(r"[ _(\[]([\w/³]{1,5}?)[)\]]?$", value.name)) and differs(named[1]):
        return [f"the column is named {value}, but is read in '{source.unit}'. Check the source's 'unit'."]
    return []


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
            f"{grid.label}: each day has many values, and no column gives their time of day. "
            "Export the time as 14:00, or set 'time_column'."
        )
    if values_per_key >= _VALUES_PER_TIME:
        return [
            "most readings share their id and time with another of a different value. If a column such as channel or "
            "direction tells them apart, set 'id_column' or export one kind."
        ]
    return []
