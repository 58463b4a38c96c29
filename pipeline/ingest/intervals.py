"""How long each value covers, where a file gives only one end of its interval."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from duckdb import DuckDBPyConnection

from schemas.errors import InputError
from schemas.settings.source import Source
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats, Ints

# Gives SQL for the `id` and `time` of what the same export has already given, around two times.
Earlier = Callable[[int, int], str]

_STEADY_STEPS = 5  # so many like steps in a row are a rhythm, not a string of missed values
_MONTH_S = 365.25 / 12 * DAY_S


def needs_spans(source: Source) -> bool:
    return source.stamp == "end" if source.kind == "scada" else source.reading != "register"


def with_spans(con: DuckDBPyConnection, name: str, source: Source, timezone: str, earlier: Earlier | None) -> pa.Table:
    """`readings` with `span_s`: up to the row's neighbour if that is about the usual step away, else one such step."""
    sign = 1 if source.stamp == "start" else -1
    # In this order, the neighbour that closes an interval is always the next row.
    rows = con.sql(f"FROM readings ORDER BY id, time {'ASC' if sign > 0 else 'DESC'}").to_arrow_table()
    if not len(rows):
        return rows.append_column("span_s", pa.array([], pa.int64()))
    all_s = rows["time"].cast(pa.int64()).to_numpy() // 1_000_000
    opens = np.append(True, pc.not_equal(rows["id"][1:], rows["id"][:-1]).to_numpy())
    distinct = opens | np.append(True, np.diff(all_s) != 0)
    time_s, owner = all_s[distinct], np.cumsum(opens[distinct]) - 1
    step_s = np.append(np.where(np.diff(owner) == 0, np.abs(np.diff(time_s)), np.nan), np.nan)
    if source.interval_minutes is not None:
        usual_s = np.full(len(step_s), 60.0 * source.interval_minutes)
    else:
        usual_s = _usual_steps_s(con, rows["id"].filter(opens), owner, time_s, step_s, earlier)
    if np.isnan(usual_s).any():
        raise InputError(
            f"{name}: each meter or sensor has one time only, so the file does not show how long a value covers. "
            "Set `interval_minutes` in its [[source]]."
        )
    unclosed = ~(step_s <= 1.5 * usual_s)
    step_s[unclosed] = _on_calendar_s(time_s[unclosed], usual_s[unclosed], sign, timezone)
    return rows.append_column("span_s", pa.array(np.ceil(step_s).astype(np.int64)[np.cumsum(distinct) - 1]))


def _usual_steps_s(
    con: DuckDBPyConnection, ids: pa.ChunkedArray, owner: Ints, time_s: Ints, step_s: Floats, earlier: Earlier | None
) -> Floats:
    """The id's nearest rhythm in the file, else its rhythm in the lake, else its few steps, else the other ids'."""
    steps = pd.Series(step_s).groupby(owner)
    middle_s, count = steps.quantile(0.5, interpolation="lower").to_numpy(), steps.count().to_numpy()
    run = np.cumsum(np.append(True, ~_alike(step_s[1:], step_s[:-1])))
    length = np.bincount(run)[run]
    steady = (length >= _STEADY_STEPS) | ((length >= 3) & (step_s >= 6 * middle_s[owner]))
    usual_s: Floats = pd.Series(step_s).where(steady).groupby(owner).ffill().groupby(owner).bfill().to_numpy(copy=True)
    if not (weak := np.isnan(usual_s)).any():
        return usual_s
    fallback_s = np.full(len(ids), np.nan)
    if earlier is not None:
        times = pd.Series(time_s[weak]).groupby(owner[weak]).agg(["min", "max"])
        fallback_s[times.index] = _earlier_steps_s(con, ids.take(times.index.to_numpy()), times, earlier)
    trusted = (count >= 4) | ((count >= 2) & _alike(steps.min().to_numpy(), steps.max().to_numpy()))
    fallback_s = np.where(np.isnan(fallback_s) & trusted, middle_s, fallback_s)
    usual_s[weak] = np.nan_to_num(fallback_s, nan=pd.Series(step_s).quantile(0.5, interpolation="lower"))[owner[weak]]
    return usual_s


def _alike(one_s: Floats, other_s: Floats) -> Flags:
    return np.asarray(np.abs(one_s - other_s) <= 0.2 * np.maximum(one_s, other_s))


def _earlier_steps_s(con: DuckDBPyConnection, ids: pa.ChunkedArray, times: pd.DataFrame, earlier: Earlier) -> Floats:
    """A few late or corrected rows show no rhythm, but the rows that they fall among do. NaN where there are none."""
    first_s, last_s = times["min"].to_numpy(), times["max"].to_numpy()
    con.register("weak", pa.table({"place": np.arange(len(ids)), "id": ids, "first_s": first_s, "last_s": last_s}))
    found = con.execute(f"""
        SELECT place, quantile_disc(step_s, 0.5) AS step_s FROM (
            SELECT *, time_s - lag(time_s) OVER (PARTITION BY place ORDER BY time_s) AS step_s FROM (
                SELECT DISTINCT place, first_s, last_s, epoch(time) AS time_s
                FROM {earlier(int(first_s.min()), int(last_s.max()))} JOIN weak USING (id))
        ) GROUP BY place HAVING count(step_s) >= {_STEADY_STEPS} AND min(time_s) <= max(last_s)
            AND max(time_s) + quantile_disc(step_s, 0.5) >= max(first_s)""").fetchnumpy()
    con.unregister("weak")
    steps_s = np.full(len(ids), np.nan)
    steps_s[found["place"]] = found["step_s"]
    return steps_s


def _on_calendar_s(time_s: Ints, usual_s: Floats, sign: int, timezone: str) -> Floats:
    """A step of whole days or months follows the calendar: a day may have 23 hours, and a month 28 days."""
    months, days = np.rint(usual_s / _MONTH_S), np.rint(usual_s / DAY_S)
    months *= np.abs(usual_s - months * _MONTH_S) <= 2.6 * DAY_S
    days *= (np.abs(usual_s - days * DAY_S) <= HOUR_S) & (months == 0)
    span_s = usual_s.copy()
    for unit, counts in (("months", months), ("days", days)):
        for count in np.unique(counts[counts > 0]).tolist():
            own = counts == count
            local = pd.to_datetime(time_s[own], unit="s", utc=True).tz_convert(timezone).tz_localize(None)
            slip = pd.to_timedelta(local.is_month_end.astype(int), unit="D")  # so that 28 February follows 31 January
            other = local + slip + pd.DateOffset(**{unit: sign * int(count)}) - slip
            other = other.tz_localize(timezone, ambiguous=np.ones(len(other), bool), nonexistent="shift_forward")
            span_s[own] = np.abs(other.as_unit("s").asi8 - time_s[own])
    return span_s
