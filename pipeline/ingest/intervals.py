"""How long each value covers, where a file gives only one end of its interval."""

from collections.abc import Callable
from functools import cache, reduce
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from pipeline.readers import size_caps
from pipeline.readers.rows.subtotals import on_calendar_s
from pipeline.readers.rows.temp_tables import create_table
from schemas.errors import InputError
from schemas.settings.source import Source
from twin.arrays import Flags, Floats, Ints

# Gives SQL for the `id` and `time` of what the same export has already given, around two times.
Earlier = Callable[[int, int], str]

# Judgement, all of these: they tell a change of the logging interval from a few missed values.
_STEADY_STEPS = 5  # so many like steps in a row are the usual step, not a string of missed values
_STEADY_LONG_STEPS = 3  # fewer do, if they are long
_LONG_STEP_RATIO = 6  # a long step, over the id's median one
_ALIKE_SHARE = 0.2  # two steps that differ by up to this share of the longer are alike
_MEDIAN_STEPS = 4  # an id's median step is trusted from so many steps on
_MEDIAN_ALIKE_STEPS = 2  # or from so many, if all are alike
_MISSED_VALUE_RATIO = 1.5  # midway between the usual step and one with a value missed


def needs_spans(source: Source) -> bool:
    return source.stamp == "end" if source.kind == "scada" else source.reading != "register"


def add_spans(con: DuckDBPyConnection, name: str, source: Source, timezone: str, earlier: Earlier | None) -> None:
    """Makes the table `readings` what `with_spans` gives. A large one is taken a block of ids at a time."""
    counts = con.execute("SELECT count(*) AS n FROM readings GROUP BY id ORDER BY id").fetchnumpy()["n"]
    if counts.sum() <= size_caps.BLOCK_ROWS:
        create_table(con, "readings", with_spans(con, con.table("readings"), name, source, timezone, earlier))
        return
    con.execute("CREATE OR REPLACE TEMP TABLE readings_by_id AS FROM readings ORDER BY id; DROP TABLE readings")
    starts = np.cumsum(counts) - counts
    edges = [*starts[np.unique(starts // size_caps.BLOCK_ROWS, return_index=True)[1]], counts.sum()]
    blocks = [f"FROM readings_by_id WHERE rowid >= {start} AND rowid < {past}" for start, past in pairwise(edges)]

    @cache
    def median_step_s() -> float:
        steps = (pd.Series(_Steps(_in_order(con.sql(block), source)).step_s).value_counts() for block in blocks)
        below = reduce(lambda a, b: a.add(b, fill_value=0), steps).sort_index().cumsum()
        return float(below.index[2 * below >= below.iloc[-1]][0]) if len(below) else np.nan

    for number, block in enumerate(blocks):
        rows = with_spans(con, con.sql(block), name, source, timezone, earlier, median_step_s)
        create_table(con, "readings", rows, append=number > 0)
    con.execute("DROP TABLE readings_by_id")


def _in_order(readings: DuckDBPyRelation, source: Source) -> pa.Table:
    """In this order, the neighbour that closes an interval is always the next row."""
    return readings.order(f"id, time {'ASC' if source.stamp == 'start' else 'DESC'}").to_arrow_table()


class _Steps:
    """The different times of each id in rows that are in order, and the step from each to its next, or NaN."""

    def __init__(self, rows: pa.Table) -> None:
        all_s = rows["time"].cast(pa.int64()).to_numpy() // 1_000_000
        starts_id = np.append(True, pc.not_equal(rows["id"][1:], rows["id"][:-1]).to_numpy())
        distinct = starts_id | np.append(True, np.diff(all_s) != 0)
        self.ids = rows["id"].filter(starts_id)
        self.of_row = np.cumsum(distinct) - 1
        self.time_s, self.owner = all_s[distinct], np.cumsum(starts_id[distinct]) - 1
        self.step_s = np.append(np.where(np.diff(self.owner) == 0, np.abs(np.diff(self.time_s)), np.nan), np.nan)


def with_spans(
    con: DuckDBPyConnection,
    readings: DuckDBPyRelation,
    name: str,
    source: Source,
    timezone: str,
    earlier: Earlier | None,
    median_step_s: Callable[[], float] | None = None,
) -> pa.Table:
    """`readings` with `span_s`, as the file states it.

    Where it does not, a value reaches to its neighbour if that is about the usual step away, and else one such step.
    `median_step_s` gives that of the whole file, where `readings` are only some of its ids.
    """
    sign = 1 if source.stamp == "start" else -1
    rows = _in_order(readings, source)
    if "stated_span_s" in rows.column_names:
        stated_s, rows = rows["stated_span_s"].to_numpy(), rows.drop_columns("stated_span_s")
    else:
        stated_s = np.zeros(len(rows))
    if (stated_s > 0).all():
        return rows.append_column("span_s", pa.array(stated_s.astype(np.int64)))
    steps = _Steps(rows)
    time_s, step_s = steps.time_s, steps.step_s
    if source.interval_minutes is not None:
        usual_s = np.full(len(step_s), 60.0 * source.interval_minutes)
    else:
        usual_s = _usual_steps_s(con, steps.ids, steps.owner, time_s, step_s, earlier)
        if (shows_none := np.isnan(usual_s)).any():
            own_median_s = pd.Series(step_s).quantile(0.5, interpolation="lower")
            usual_s[shows_none] = median_step_s() if median_step_s else own_median_s
    if np.isnan(usual_s).any():
        raise InputError(
            f"{name}: each meter or sensor has one time only, so the file does not show how long a value covers. "
            "Set `interval_minutes` in its [[source]], such as 1440 for a day or 43200 for a month.",
            trial={"interval_minutes": 60},
        )
    unclosed = ~(step_s <= _MISSED_VALUE_RATIO * usual_s)  # true also of an id's last row, whose step is NaN
    step_s[unclosed] = on_calendar_s(time_s[unclosed], usual_s[unclosed], sign, timezone)
    spans_s = np.where(stated_s > 0, stated_s, np.ceil(step_s)[steps.of_row])
    return rows.append_column("span_s", pa.array(spans_s.astype(np.int64)))


def _usual_steps_s(
    con: DuckDBPyConnection, ids: pa.ChunkedArray, owner: Ints, time_s: Ints, step_s: Floats, earlier: Earlier | None
) -> Floats:
    """The id's nearest steady step in the file, else its step in the lake, else its median step, else NaN."""
    steps = pd.Series(step_s).groupby(owner)
    median_s, count = steps.quantile(0.5, interpolation="lower").to_numpy(), steps.count().to_numpy()
    run = np.cumsum(np.append(True, ~_alike(step_s[1:], step_s[:-1])))
    length = np.bincount(run)[run]
    is_long = step_s >= _LONG_STEP_RATIO * median_s[owner]
    steady = (length >= _STEADY_STEPS) | (is_long & (length >= _STEADY_LONG_STEPS))
    usual_s: Floats = pd.Series(step_s).where(steady).groupby(owner).ffill().groupby(owner).bfill().to_numpy(copy=True)
    if not (unsteady := np.isnan(usual_s)).any():
        return usual_s
    fallback_s = np.full(len(ids), np.nan)
    if earlier is not None:
        times = pd.Series(time_s[unsteady]).groupby(owner[unsteady]).agg(["min", "max"])
        fallback_s[times.index] = _earlier_steps_s(con, ids.take(times.index.to_numpy()), times, earlier)
    all_alike = _alike(steps.min().to_numpy(), steps.max().to_numpy())
    trusted = (count >= _MEDIAN_STEPS) | (all_alike & (count >= _MEDIAN_ALIKE_STEPS))
    fallback_s = np.where(np.isnan(fallback_s) & trusted, median_s, fallback_s)
    usual_s[unsteady] = fallback_s[owner[unsteady]]
    return usual_s


def _alike(one_s: Floats, other_s: Floats) -> Flags:
    return np.asarray(np.abs(one_s - other_s) <= _ALIKE_SHARE * np.maximum(one_s, other_s))


def _earlier_steps_s(con: DuckDBPyConnection, ids: pa.ChunkedArray, times: pd.DataFrame, earlier: Earlier) -> Floats:
    """A few late or corrected rows show no usual step, but the rows around them do. NaN where there are none."""
    first_s, last_s = times["min"].to_numpy(), times["max"].to_numpy()
    rows = earlier(int(first_s.min()), int(last_s.max()))
    con.register("unsteady", pa.table({"place": np.arange(len(ids)), "id": ids, "first_s": first_s, "last_s": last_s}))
    found = con.execute(f"""
        SELECT place, quantile_disc(step_s, 0.5) AS step_s FROM (
            SELECT *, time_s - lag(time_s) OVER (PARTITION BY place ORDER BY time_s) AS step_s FROM (
                SELECT DISTINCT place, first_s, last_s, epoch(time) AS time_s
                FROM {rows} JOIN unsteady USING (id))
        ) GROUP BY place HAVING count(step_s) >= {_STEADY_STEPS} AND min(time_s) <= max(last_s)
            AND max(time_s) + quantile_disc(step_s, 0.5) >= max(first_s)""").fetchnumpy()
    con.unregister("unsteady")
    steps_s = np.full(len(ids), np.nan)
    steps_s[found["place"]] = found["step_s"]
    return steps_s
