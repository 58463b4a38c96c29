"""The ids of a file's meters or sensors, as a number for each row."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.readers.columns.fields import Field, Tags
from pipeline.readers.grid import NO_ID_WORDS, ROUNDED_ID, NarrowInts, clean_ids
from twin.arrays import Flags

NO_ID = -1
UNKNOWN_ID = -2  # a tag that is none of the site's sensors


@dataclass
class Ids:
    """The ids of a file. Sensor tags are the site's; meter ids are as the file has them."""

    tags: Tags | None
    names: pa.Array = field(default_factory=lambda: pa.array([], pa.string()))
    unknown: dict[str, None] = field(default_factory=dict)
    rounded: list[str] = field(default_factory=list)  # examples of ids that a spreadsheet cut short

    def codes(self, text: pa.Array) -> NarrowInts:
        text = clean_ids(text)
        rounded = pc.match_substring_regex(text, ROUNDED_ID)
        self.rounded += text.filter(rounded)[:1].to_pylist()
        text = pc.if_else(pc.or_(pc.is_in(text, pa.array(NO_ID_WORDS)), rounded), None, text)
        absent = text.is_null().to_numpy(zero_copy_only=False)
        if self.tags is not None:
            text = pa.array([cell and self.tags.exact(cell) for cell in text.to_pylist()], pa.string())
        self.names = pc.unique(pa.concat_arrays([self.names, text.drop_null()]))
        codes = pc.index_in(text, self.names).fill_null(UNKNOWN_ID).to_numpy()
        return np.where(absent, np.int32(NO_ID), codes)


def id_codes_of(item: Field, ids: Ids, readings: Flags) -> NarrowInts:
    text, rows = item.column.distinct
    codes = ids.codes(text)
    if (codes == UNKNOWN_ID).any():
        seen = np.bincount(rows[readings], minlength=len(text)) > 0
        ids.unknown |= dict.fromkeys(text.filter(seen & (codes == UNKNOWN_ID)).to_pylist())
    return codes[rows]
