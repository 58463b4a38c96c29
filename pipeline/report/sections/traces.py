"""Hourly values and sensors' samples, as the series that suit a window's length. No peak is lost, no gap is bridged."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pipeline.days import day_edges_s
from pipeline.lake import Lake, literal
from pipeline.report.drawing.charts import Band, Colour, Dashed, Line, Points, Series
from pipeline.report.drawing.window import Mark, Window
from pipeline.report.locale import Locale, Quantity
from schemas.units import HOUR_S
from twin.arrays import Floats

SENSOR_QUANTITIES: dict[str, Quantity] = {"flow": "flow", "pressure": "pressure", "level": "length"}


def read_hours(lake: Lake, window: Window, table: str, columns: Sequence[str], where: str) -> Floats:
    """A row for each of `columns`, which are SQL that sums up an hour, with a value or NaN for each hour."""
    first_s = window.hour_starts_s[0]
    frame = lake.frame(f"""
        SELECT (epoch_us(time) // 1000000 - {first_s}) // {HOUR_S} AS step, {", ".join(columns)}
        FROM {lake.table(table, window.first, window.last)} WHERE {where} GROUP BY step""")
    values = np.full((len(columns), len(window.hour_starts_s)), np.nan)
    steps = frame.pop("step").to_numpy(int)
    values[:, steps] = frame.to_numpy(float, na_value=np.nan).T
    return values


def by_day(window: Window, hourly: Floats, combine: np.ufunc) -> Floats:
    starts_s = day_edges_s(window.first, window.last, window.timezone)[:-1]
    combined: Floats = combine.reduceat(hourly, np.searchsorted(window.hour_starts_s, starts_s))
    return combined


def day_means(window: Window, hourly: Floats) -> Floats:
    """Unknown for a day that lacks an hour, as the mean of the others would be biased."""
    return by_day(window, hourly, np.add) / by_day(window, np.ones_like(hourly), np.add)


def mean_trace(
    locale: Locale, window: Window, label: str, hourly: Floats, colour: Colour, style: type[Line | Dashed] = Line
) -> Series:
    """The hours, or in a long window each day's mean."""
    if window.resolution == "days":
        return style(locale.text("trace.day_mean", name=label), window.days, day_means(window, hourly), colour)
    return style(label, window.hours, hourly, colour)


def hourly_trace(locale: Locale, window: Window, label: str, hourly: Floats, colour: Colour) -> list[Series]:
    """As `mean_trace`, with the range of each day's hours."""
    mean = mean_trace(locale, window, label, hourly, colour)
    if window.resolution != "days":
        return [mean]
    return [_range(window, locale.text("trace.hour_range", name=label), hourly, hourly, colour), mean]


def _range(window: Window, label: str, lowest: Floats, highest: Floats, colour: Colour) -> Band:
    if window.resolution != "days":
        return Band(label, window.hours, highest, colour, low=lowest)
    return Band(label, window.days, by_day(window, highest, np.fmax), colour, low=by_day(window, lowest, np.fmin))


def sensor_trace(
    lake: Lake, locale: Locale, window: Window, tag: str, quantity: Quantity, hourly: Floats
) -> list[Series]:
    """The samples; or the `hourly` means, or those of days, within the range of their samples. It converts units."""
    label, hourly = locale.text("trace.used"), locale.convert(hourly, quantity)
    own = f"sensor = {literal(tag)}"
    if window.resolution != "samples":
        lowest, highest = locale.convert(read_hours(lake, window, "scada", ["min(value)", "max(value)"], own), quantity)
        mean = mean_trace(locale, window, label, hourly, "blue")
        return [_range(window, locale.text("trace.sample_range"), lowest, highest, "blue"), mean]
    samples = lake.frame(f"""
        SELECT epoch_us(time) AS time_us, value, origin <> 'measured' AS is_filled
        FROM {lake.table("scada", window.first, window.last)}
        WHERE {own} AND epoch(time) >= {window.start_s} AND epoch(time) < {window.end_s}""")
    if samples.empty:  # a value may be held for longer than the window
        return [mean_trace(locale, window, label, hourly, "blue")]
    # An hour with no value and no sample gets an unknown one, which breaks the line.
    hour_starts_us = window.hour_starts_s * 1_000_000
    sampled = np.searchsorted(hour_starts_us, samples["time_us"], "right") - 1
    silent_us = np.setdiff1d(hour_starts_us[np.isnan(hourly)], hour_starts_us[sampled])
    samples = samples.set_index("time_us").astype(float)
    samples = samples.reindex(np.union1d(samples.index, silent_us))
    times = pd.DatetimeIndex(samples.index.to_numpy("datetime64[us]"), tz="UTC").tz_convert(window.timezone)
    values = locale.convert(samples["value"].to_numpy(float, na_value=np.nan), quantity)
    filled = np.where(samples["is_filled"].to_numpy(float, na_value=0) == 1, values, np.nan)
    return [
        Line(label, times, values, "blue", is_sampled=True),
        Points(locale.text("trace.filled"), times, filled, "grey", is_sampled=True),
    ]


def estimated_marks(locale: Locale, window: Window, is_estimated: NDArray[np.bool_]) -> tuple[Mark, ...]:
    """For each run of such hours; in a long window, of days that have one."""
    edges_s = np.r_[window.hour_starts_s, window.hour_starts_s[-1] + HOUR_S]
    if window.resolution == "days":
        edges_s = day_edges_s(window.first, window.last, window.timezone)
        is_estimated = by_day(window, is_estimated.astype(float), np.add) > 0
    runs_s = edges_s[np.flatnonzero(np.diff(np.r_[False, is_estimated, False]))].reshape(-1, 2).tolist()
    return tuple(Mark("estimated", locale.text("mark.estimated"), start_s, end_s, "") for start_s, end_s in runs_s)
