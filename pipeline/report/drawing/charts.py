"""Charts as inline SVG. The plot stretches to the page while its labels are HTML, so they stay legible on a phone."""

from collections.abc import Sequence
from datetime import date
from typing import TypeVar

import numpy as np
from markupsafe import Markup
from numpy.typing import NDArray

from pipeline.report.drawing.axes import Axis, name_axis, number_axis, time_axis, window_axis
from pipeline.report.drawing.chart_series import (
    STEPS,
    Band,
    Bars,
    Colour,
    Dashed,
    Line,
    Points,
    Series,
    Stack,
    Values,
    cut,
    in_window,
    lengths_h,
    step_of,
    thinned,
)
from pipeline.report.drawing.formats import Language
from pipeline.report.drawing.markup import part
from pipeline.report.drawing.window import Window
from schemas.units import HOUR_S
from twin.arrays import Floats

__all__ = ["Band", "Bars", "Colour", "Dashed", "Line", "Points", "Series", "Stack", "Values"]

Placed = TypeVar("Placed")

_COLOURS: tuple[Colour, ...] = ("blue", "orange", "green", "purple", "red", "grey")
_GRID = 10_000  # steps across a plot
_BAR_SHARE = 0.8  # of its room


class Chart(Markup):
    """A chart's HTML, which keeps what it was drawn from."""

    name: str
    unit: str
    x_label: str
    series: Sequence[Series]


def chart(
    title: str,
    series: Sequence[Series],
    language: Language,
    *,
    unit: str = "",
    x_label: str = "",
    from_zero: bool = False,
    spans: Sequence[tuple[str, date, date]] = (),
    doubts: Sequence[tuple[str, date, date]] = (),
    caption: str = "",
    window: Window | None = None,
) -> Markup:
    """`spans` shades labelled stretches of time, and `doubts` hatches others. A chart with no value is left out.

    A `window` sets the time axis, and its marks take the place of `spans`.
    """
    series = [cut(item, window) for item in series] if window else series
    given = known = [item for item in series if np.isfinite(np.asarray(item.y, float)).any()]
    if not known:
        return Markup()
    if window:
        known = [in_window(item, window) for item in given]
        xs, x_axis = [np.asarray(item.x, float) for item in known], window_axis(window, language)
        x_kind, slot = min(map(step_of, given), key=STEPS.index), 0.0
    else:
        xs, x_axis, x_kind, slot = _x_axis(known, any(isinstance(item, Bars | Stack) for item in known), language)
    bars = [item for item in known if isinstance(item, Bars)]
    heights = np.concatenate([np.asarray(part, float) for item in known for part in (item.y, getattr(item, "low", ()))])
    heights = np.append(heights[np.isfinite(heights)], [0.0] if from_zero or bars else [])
    y_axis = number_axis(float(heights.min()), float(heights.max()), language)
    shapes, bar = [], 0
    for n, (item, x) in enumerate(zip(known, xs, strict=True)):
        across, down = x_axis.share(x), 1 - y_axis.share(np.asarray(item.y, float))
        room = lengths_h(given[n], window) if window else np.full(len(x), slot)
        width = _BAR_SHARE * room / (x_axis.high - x_axis.low)
        if isinstance(item, Band):
            bottom = 1 - y_axis.share(np.asarray(item.low, float))
            path = (
                _bars(across - width / 2, down, width, bottom)
                if isinstance(item, Stack)
                else _band(across, down, bottom)
            )
        elif isinstance(item, Bars):
            left = across + (bar / len(bars) - 0.5) * width
            path = _bars(left, down, width / len(bars), 1 - y_axis.share(0 * down))
            bar += 1
        else:
            path = dots(*_on_grid(across, down)[:2]) if isinstance(item, Points) else line(*thinned(across, down))
        shapes.append((type(item).__name__.lower(), item.colour or _COLOURS[n % len(_COLOURS)], item.label, path))
    if window:
        shaded, hatched = [], [_placed_days(doubt, window, x_axis) for doubt in doubts]
    else:
        shaded, hatched = (
            [_placed(span[0], _clock_hours(span[1:]), x_axis) for span in some] for some in (spans, doubts)
        )
    marks = [
        _placed(mark, np.array([mark.start_s, mark.end_s]) / HOUR_S, x_axis)
        for mark in (window.marks if window else ())
    ]
    zone = window.timezone if window else ""
    drawn = Chart(
        part("chart", title, unit, x_label, x_kind, x_axis, y_axis, shapes, shaded, hatched, caption, marks, zone)
    )
    drawn.name, drawn.unit, drawn.x_label, drawn.series = title, unit, x_label, given
    return drawn


def _placed(what: Placed, ends_h: Floats, x_axis: Axis) -> tuple[Placed, float, float]:
    """With its start and width, in percent of the plot."""
    start, end = (100 * x_axis.share(ends_h)).clip(0, 100).round(2)
    return what, start, round(end - start, 2)


def _placed_days(span: tuple[str, date, date], window: Window, x_axis: Axis) -> tuple[str, float, float]:
    days = Window.of_days(*span[1:], window.timezone)
    return _placed(span[0], np.array([days.start_s, days.end_s]) / HOUR_S, x_axis)


def sparkline(values: Floats) -> Markup:
    """A trend that fits a table's cell, drawn from zero so that noise does not look like change."""
    if np.isfinite(values).sum() < 2:
        return Markup()
    low, high = min(np.nanmin(values), 0), max(np.nanmax(values), 1e-9)
    across, down = np.linspace(0, 1, len(values)), (high - values) / (high - low)
    return part(
        "sparkline", _band(across, down, np.full(len(values), high / (high - low)), 100), line(across, down, 100)
    )


def line(across: Floats, down: Floats, grid: int = _GRID) -> str:
    """An SVG path that breaks at unknown values. A value with no known neighbour shows as a dot."""
    x, y, breaks = _on_grid(across, down, grid)
    return "".join(
        f"M{_pairs(x[start:end], y[start:end])}{'h0' if end - start == 1 else ''}"
        for start, end in zip([0, *breaks], [*breaks, len(x)], strict=True)
    )


def dots(x: NDArray[np.int64], y: NDArray[np.int64]) -> str:
    return "M%d %dh0" * len(x) % tuple(np.column_stack([x, y]).ravel().tolist())


def _band(across: Floats, top: Floats, bottom: Floats, grid: int = _GRID) -> str:
    unknown = 0 * (top + bottom)
    x, upper, breaks = _on_grid(across, top + unknown, grid)
    lower = _on_grid(across, bottom + unknown, grid)[1]
    return "".join(
        f"M{_pairs(x[start:end], upper[start:end])} {_pairs(x[start:end][::-1], lower[start:end][::-1])}z"
        for start, end in zip([0, *breaks], [*breaks, len(x)], strict=True)
    )


def _bars(left: Floats, top: Floats, width: Floats, bottom: Floats) -> str:
    corners = np.column_stack([left, top, left + width, bottom, left])
    whole = np.rint(corners[np.isfinite(corners).all(axis=1)] * _GRID).astype(np.int64)
    return "M%d %dH%dV%dH%dz" * len(whole) % tuple(whole.ravel().tolist())


def _on_grid(across: Floats, down: Floats, grid: int = _GRID) -> tuple[NDArray[np.int64], NDArray[np.int64], list[int]]:
    """The known points as whole numbers, and where each unbroken run after the first starts."""
    at = np.flatnonzero(np.isfinite(across + down))
    x, y = (np.rint(values[at] * grid).astype(np.int64) for values in (across, down))
    return x, y, (np.flatnonzero(at[1:] - at[:-1] > 1) + 1).tolist()


def _pairs(x: NDArray[np.int64], y: NDArray[np.int64]) -> str:
    return ("%d %d " * len(x) % tuple(np.column_stack([x, y]).ravel().tolist())).rstrip()


def _x_axis(series: Sequence[Series], has_bars: bool, language: Language) -> tuple[list[Floats], Axis, str, float]:
    """Each series' x as numbers, their axis, its kind, and the room for a group of bars."""
    sample = next(iter(series[0].x))
    if isinstance(sample, str):
        places = {name: n for n, name in enumerate(dict.fromkeys(name for item in series for name in item.x))}
        return [np.array([places[name] for name in item.x], float) for item in series], name_axis([*places]), "name", 1
    timed = isinstance(sample, date | np.datetime64)
    xs = [_clock_hours(item.x) if timed else np.asarray(item.x, float) for item in series]
    every = np.unique(np.concatenate(xs))
    every = every[np.isfinite(every)]
    slot = float(np.diff(every).min()) if len(every) > 1 else 24.0 if timed else 1.0
    margin = slot / 2 * has_bars
    axis = (time_axis if timed else number_axis)(float(every[0]) - margin, float(every[-1]) + margin, language)
    return xs, axis, "number" if not timed else "time" if (every % 24).any() else "day", slot


def _clock_hours(times: Values) -> Floats:
    if hasattr(times, "tz_localize"):
        times = times.tz_localize(None).to_numpy()
    if not (isinstance(times, np.ndarray) and times.dtype.kind == "M"):
        times = [time.replace(tzinfo=None) if getattr(time, "tzinfo", None) else time for time in times]
    return np.asarray(times, "datetime64[s]").astype(np.int64) / 3600
