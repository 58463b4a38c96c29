"""Rows for a day or a month among the rows for its hours or days. The water that both give is counted once."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import tzinfo

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from pipeline.readers.columns.periods import MONTH_S
from pipeline.readers.grid import NarrowInts
from pipeline.readers.notation.timestamps import SECOND_US
from pipeline.readers.rows.pieces import Pieces, Rows
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats, Ints

_MONTH_SLACK_S = 2.6 * DAY_S  # February is 2.44 days short of the mean month, and a clock change may add an hour
_PROBED_IDS = 200  # the rows of so many ids show whether a file has subtotals, at little cost to one that has none
_MOST_PROBED_ROWS = 10_000_000  # bounds the memory where a large file has few ids
_SUM_TOLERANCE = 0.02  # Judgement: rounding each of the parts moves their sum by less than this share
_LONE_TOTAL_RATIO = 2  # Judgement: a total is at least this many times the usual part
_NEXT_PERIOD_RATIO = 1.5  # months of 28 and of 31 days are one period; a quarter and half an hour are two
_TIME_RANGE_S = 2**35  # holds any time, so that an id and a time make one number
_LAST_MINUTE_S = 60  # a day's row may be stamped 23:59
_GRID_S = 300  # loggers that keep to the clock write at multiples of five minutes


def count_once(pieces: Pieces, zone: tzinfo, stamp: str, are_volumes: bool) -> tuple[Pieces, str, list[str]]:
    """The rows without those that others restate, a note for the description, and warnings. Times are in UTC.

    The shorter rows are kept if they add up to the longer one or fill its period. Otherwise the longer row is the only
    whole account of that period, and replaces them. Flows and pressures do not add up, so their shorter rows stay.
    """
    if not pieces.has_spans and not (are_volumes and _may_have_subtotals(pieces)):
        return pieces, "", []
    left_out, disagreeing_lines = 0, []

    def blocks() -> Iterator[Rows]:
        nonlocal left_out
        for block in pieces.by_id():
            rows, count, lines = _counted_once(block, zone, stamp, are_volumes)
            left_out += count
            disagreeing_lines.append(lines)
            yield rows

    counted, lines = Pieces(blocks()), np.concatenate(disagreeing_lines)
    note = f"; leaves out {left_out:,} rows that rows for another period restate" if left_out else ""
    if not len(lines):
        return counted, note, []
    warning = (
        f"{len(lines):,} totals, the first on line {lines.min()}, differ from the sum of the rows within "
        "them, which are used. To use the totals, choose them with 'where'."
    )
    return counted, note, [warning]


def _counted_once(rows: Rows, zone: tzinfo, stamp: str, are_volumes: bool) -> tuple[Rows, int, NarrowInts]:
    """The rows, how many were left out, and the lines of the totals that contradict their parts."""
    at = np.flatnonzero(~np.isnan(rows.values))
    frame = pd.DataFrame({"id": rows.ids[at], "time_s": rows.micros[at] // SECOND_US, "value": rows.values[at]}, at)
    frame["span_s"] = _spans_by_sums_s(frame, zone, stamp) if rows.spans_s is None else rows.spans_s[at]
    if frame["span_s"].isna().all():
        return rows, 0, rows.lines[:0]
    frame["span_s"] = frame["span_s"].fillna(frame["span_s"].min())
    frame = frame.drop_duplicates()
    lengths_s = np.unique(frame["span_s"])
    firsts_s = lengths_s[np.append(True, lengths_s[1:] > _NEXT_PERIOD_RATIO * lengths_s[:-1])]
    periods = [group for _, group in frame.groupby(np.searchsorted(firsts_s, frame["span_s"], "right"))]
    sign = 1 if stamp == "start" else -1
    kept, disagreeing = _placed(periods[0], zone, sign), []
    for longer in periods[1:]:
        kept, lines = _merged(kept, longer, zone, sign, are_volumes)
        disagreeing += lines
    values, micros, spans_s = np.full(len(rows.values), np.nan), rows.micros.copy(), np.full(len(rows.values), np.nan)
    values[kept.index], spans_s[kept.index] = kept["value"], kept["end_s"] - kept["start_s"]
    micros[kept.index] = kept["start_s" if sign > 0 else "end_s"] * SECOND_US
    counted = replace(rows, values=values, micros=micros, spans_s=spans_s)
    return counted, len(frame) - len(kept), rows.lines[disagreeing]


def _may_have_subtotals(pieces: Pieces) -> bool:
    """Whether some rows share an id and a time, or stand at a day's last minute among rows on the hour."""
    probed: list[tuple[NarrowInts, Ints]] = []
    for rows in pieces:
        at = np.flatnonzero((rows.ids < _PROBED_IDS) & ~np.isnan(rows.values))
        probed.append((rows.ids[at], rows.micros[at] // SECOND_US))
        if sum(len(ids) for ids, _ in probed) > _MOST_PROBED_ROWS:
            break
    ids, time_s = map(np.concatenate, zip(*probed, strict=True))
    is_last_minute = time_s % HOUR_S >= HOUR_S - _LAST_MINUTE_S
    has_last_minutes = is_last_minute.any() and not (time_s[~is_last_minute] % _GRID_S).any()
    return bool(has_last_minutes) or len(pc.unique(_keys(ids, time_s))) < len(ids)


def _spans_by_sums_s(frame: pd.DataFrame, zone: tzinfo, stamp: str) -> pd.Series:
    """Where no column names the periods, a total shares its time with a smaller value and equals a sum of such."""
    rows = frame.drop_duplicates().sort_values(["id", "time_s", "value"])
    clock_s = _local(rows["time_s"].to_numpy(), zone).as_unit("s").asi8 % DAY_S
    is_last_minute = clock_s >= DAY_S - _LAST_MINUTE_S
    is_extra = rows.duplicated(["id", "time_s"]).to_numpy() | is_last_minute
    parts, extras = rows[~is_extra], rows[is_extra]
    spans_s = pd.Series(np.nan, rows.index)
    steps_s = parts.groupby("id")["time_s"].diff().dropna()
    if extras.empty or steps_s.empty:
        return spans_s.reindex(frame.index)
    step_s, sign = float(steps_s.quantile(0.25, interpolation="lower")), 1 if stamp == "start" else -1
    placed = _placed(parts.assign(span_s=step_s), zone, sign)
    found = pd.Series(np.nan, extras.index)
    for span_s in (span_s for span_s in (HOUR_S, DAY_S, MONTH_S) if span_s > _NEXT_PERIOD_RATIO * step_s):
        totals = _aligned(placed, extras.assign(span_s=span_s), zone, sign)
        found = found.fillna(pd.Series(span_s, totals.index[totals["adds_up"] & (totals["parts"] > 1)], float))
    if 2 * found.count() <= len(found):  # they are corrections, which a later step settles
        return spans_s.reindex(frame.index)
    usual_s = float(found.mode().iloc[0])
    spans_s[parts.index], spans_s[extras.index] = step_s, found.fillna(usual_s)
    for span_s in (span_s for span_s in (DAY_S, MONTH_S) if span_s >= usual_s):
        lone = _lone_totals(parts, zone, span_s, is_usual=span_s == usual_s)
        has_total = _period_keys(parts.loc[lone], zone, span_s).isin(
            _period_keys(extras[found.fillna(usual_s) == span_s], zone, span_s)
        )
        spans_s[lone[~has_total]] = span_s
    keys = ["id", "time_s", "value"]
    return frame[keys].merge(rows.assign(span_s=spans_s), how="left", on=keys)["span_s"].set_axis(frame.index)


def _period_keys(rows: pd.DataFrame, zone: tzinfo, span_s: float) -> pd.MultiIndex:
    """Each row's id, and its day or month."""
    periods = _local(rows["time_s"].to_numpy(), zone).to_period("D" if span_s == DAY_S else "M")
    return pd.MultiIndex.from_arrays([rows["id"], periods])


def _lone_totals(parts: pd.DataFrame, zone: tzinfo, span_s: float, is_usual: bool) -> pd.Index:
    """In a file that has totals, those that share their time with no other row, as the day's first hour is missing."""
    local = _local(parts["time_s"].to_numpy(), zone)
    period = local.to_period("D" if span_s == DAY_S else "M")
    values = parts["value"]
    others = values.groupby([parts["id"], period]).transform("sum") - values
    is_large = values > _LONE_TOTAL_RATIO * values.groupby(parts["id"]).transform("median")
    is_total = values >= others if is_usual else np.isclose(values, others, rtol=_SUM_TOLERANCE)
    return parts.index[(local == period.start_time) & is_large & is_total]


def _merged(
    shorter: pd.DataFrame, longer: pd.DataFrame, zone: tzinfo, sign: int, are_volumes: bool
) -> tuple[pd.DataFrame, list[int]]:
    """The rows to keep of both, and the longer rows that contradict a whole set of shorter ones."""
    totals = _aligned(shorter, longer, zone, sign)
    is_filled = totals["filled_s"] >= totals["end_s"] - totals["start_s"]
    is_restated = (totals["parts"] > 0) & (totals["adds_up"] | is_filled | (not are_volumes))
    needed = totals[~is_restated]
    edges = np.bincount(needed["first"], minlength=len(shorter) + 1)
    is_replaced = np.cumsum(edges - np.bincount(needed["last"], minlength=len(shorter) + 1))[:-1] > 0
    kept = pd.concat([shorter[~is_replaced], needed[shorter.columns]]).sort_values(["id", "start_s"])
    return kept, totals.index[is_filled & ~totals["adds_up"] & are_volumes].tolist()


def _aligned(shorter: pd.DataFrame, longer: pd.DataFrame, zone: tzinfo, sign: int) -> pd.DataFrame:
    """`longer` with the sums of the rows within it. A day's row may bear its date where the hours bear their ends."""
    given_s = longer["time_s"].to_numpy()
    clock_s = _local(given_s, zone).as_unit("s").asi8 % DAY_S
    is_last_minute = clock_s >= DAY_S - _LAST_MINUTE_S
    longer = longer.assign(time_s=longer["time_s"] + np.where(is_last_minute, DAY_S - clock_s, 0))
    signs = (-1,) if is_last_minute.all() else (sign, -sign)
    options = [_with_sums(shorter, _placed(longer, zone, option)) for option in signs]
    if (longer["span_s"] == DAY_S).all():  # or any time of that day, such as noon
        options.append(_with_sums(shorter, _placed(longer.assign(time_s=given_s - clock_s), zone, 1)))
    return max(options, key=lambda totals: int((totals["adds_up"] & (totals["parts"] > 1)).sum()))


def _with_sums(shorter: pd.DataFrame, longer: pd.DataFrame) -> pd.DataFrame:
    starts = _keys(shorter["id"].to_numpy(), shorter["start_s"].to_numpy())
    first, last = (
        np.searchsorted(starts, _keys(longer["id"].to_numpy(), longer[edge].to_numpy()))
        for edge in ("start_s", "end_s")
    )

    def sums(column: pd.Series) -> Floats:
        running = np.append(0, np.cumsum(column.to_numpy(float)))
        return np.asarray(running[last] - running[first])

    adds_up: Flags = np.isclose(sums(shorter["value"]), longer["value"], rtol=_SUM_TOLERANCE, atol=1e-6)
    filled_s = sums(shorter["end_s"] - shorter["start_s"])
    return longer.assign(first=first, last=last, parts=last - first, adds_up=adds_up, filled_s=filled_s)


def _placed(rows: pd.DataFrame, zone: tzinfo, sign: int) -> pd.DataFrame:
    """With `start_s` and `end_s`, in that order. Periods named as days or months follow the calendar."""
    time_s, span_s = rows["time_s"].to_numpy(), rows["span_s"].to_numpy(float, copy=True)
    is_named = np.isin(span_s, (DAY_S, 7 * DAY_S, MONTH_S, 12 * MONTH_S))
    span_s[is_named] = on_calendar_s(time_s[is_named], span_s[is_named], sign, zone)
    other_s = time_s + sign * span_s.astype(np.int64)
    placed = rows.assign(start_s=np.minimum(time_s, other_s), end_s=np.maximum(time_s, other_s))
    return placed.sort_values(["id", "start_s"])


def _keys(ids: NarrowInts, time_s: Ints) -> Ints:
    return ids.astype(np.int64) * _TIME_RANGE_S + time_s


def _local(time_s: Ints, zone: tzinfo | str) -> pd.DatetimeIndex:
    return pd.to_datetime(time_s, unit="s", utc=True).tz_convert(zone).tz_localize(None)


def on_calendar_s(time_s: Ints, usual_s: Floats, sign: int, zone: tzinfo | str) -> Floats:
    """A step of whole days or months follows the calendar: a day may have 23 hours, and a month 28 days."""
    months, days = np.rint(usual_s / MONTH_S), np.rint(usual_s / DAY_S)
    months *= np.abs(usual_s - months * MONTH_S) <= _MONTH_SLACK_S
    days *= (np.abs(usual_s - days * DAY_S) <= HOUR_S) & (months == 0)
    span_s = usual_s.copy()
    for unit, counts in (("months", months), ("days", days)):
        for count in np.unique(counts[counts > 0]).tolist():
            own = counts == count
            local = _local(time_s[own], zone)
            slip = pd.to_timedelta(local.is_month_end.astype(int), unit="D")  # so that 28 February follows 31 January
            other = local + slip + pd.DateOffset(**{unit: sign * int(count)}) - slip
            other = other.tz_localize(zone, ambiguous=np.ones(len(other), bool), nonexistent="shift_forward")
            span_s[own] = np.abs(other.as_unit("s").asi8 - time_s[own])
    return span_s
