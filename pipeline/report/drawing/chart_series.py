"""The series that a chart draws, and how they are fitted to a window of time."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from pipeline.days import day_edges_s
from pipeline.report.drawing.window import Window
from schemas.units import HOUR_S
from twin.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd

Colour = Literal["blue", "orange", "green", "red", "purple", "grey"]
Values: TypeAlias = "Sequence[Any] | NDArray[Any] | pd.DatetimeIndex"

_THINNED_SLICES = 1200  # of a line with far more points than that: about one to a pixel
STEPS = ("sample", "hour", "day", "month")  # from the finest
_STEP_INSET = 3e-4  # of a window: a step ends this far inside its time, so that the pointer reads it as its own

_day_edges_s = lru_cache(16)(day_edges_s)  # a page's series all have the same days


@dataclass(frozen=True)
class Series:
    """`x` holds numbers, dates, local times or names. None or NaN in `y` is missing data, and breaks a line.

    In a window, `x` holds days or months as datetime64, or a DatetimeIndex with its zone: of hours, or of samples.
    """

    label: str
    x: Values
    y: Values
    colour: Colour | None = None
    is_sampled: bool = field(default=False, kw_only=True)  # its values are of instants, and not means of hours


class Line(Series):
    pass


class Dashed(Series):
    pass


class Points(Series):
    pass


class Bars(Series):
    """Several in one chart stand side by side."""


@dataclass(frozen=True, kw_only=True)
class Band(Series):
    """The area from `low` up to `y`."""

    low: Values
    is_amount: bool = False  # its height is a quantity, as against a range in which one lies


class Stack(Band):
    """Bars from `low` up to `y`."""


def step_of(item: Series) -> str:
    if isinstance(item.x, np.ndarray):
        return "month" if item.x.dtype == "datetime64[M]" else "day"
    return "sample" if item.is_sampled else "hour"


def _times_s(item: Series, timezone: str) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """When the time of each value starts and ends."""
    if not isinstance(item.x, np.ndarray):
        return _seconds(item.x), _seconds(item.x) + (1 if item.is_sampled else HOUR_S)
    starts, ends = (x.astype("datetime64[D]") for x in (item.x, item.x + 1))
    first = starts.min()
    edges_s = _day_edges_s(first.item(), ends.max().item(), timezone)
    return edges_s[(starts - first).astype(int)], edges_s[(ends - first).astype(int)]


def lengths_h(item: Series, window: Window) -> Floats:
    """Of the part of each value's time that lies in the window."""
    starts_s, ends_s = (times_s.clip(window.start_s, window.end_s) for times_s in _times_s(item, window.timezone))
    return np.asarray((ends_s - starts_s) / HOUR_S)


def _taken(item: Series, at: NDArray[np.int64], x: Values) -> Series:
    taken = replace(item, x=x, y=np.asarray(item.y, float)[at])
    return replace(taken, low=np.asarray(taken.low, float)[at]) if isinstance(taken, Band) else taken


def cut(item: Series, window: Window) -> Series:
    starts_s, ends_s = _times_s(item, window.timezone)
    at = np.flatnonzero((ends_s > window.start_s) & (starts_s < window.end_s))
    return _taken(item, at, cast("NDArray[Any]", item.x)[at])


def in_window(item: Series, window: Window) -> Series:
    """With x in hours since 1970. A mean stands mid-way in its time, or spans it where that is wide."""
    starts_s, ends_s = (times_s.clip(window.start_s, window.end_s) for times_s in _times_s(item, window.timezone))
    at, x_s = np.arange(len(starts_s)), (starts_s + ends_s) / 2
    if _is_stepped(item, window):
        inset_s = (window.end_s - window.start_s) * _STEP_INSET
        at, x_s = at.repeat(2), np.column_stack([starts_s + inset_s, ends_s - inset_s]).ravel()
    return _taken(item, at, x_s / HOUR_S)


def _is_stepped(item: Series, window: Window) -> bool:
    is_wide = window.resolution == "samples" or (window.resolution == "hours" and step_of(item) == "day")
    return is_wide and not (item.is_sampled or isinstance(item, Points | Bars | Stack))


def _seconds(times: Any) -> NDArray[np.int64]:
    """Since the epoch, of a DatetimeIndex."""
    return np.asarray(times.tz_convert(None), "datetime64[s]").astype(np.int64)


def thinned(across: Floats, down: Floats) -> tuple[Floats, Floats]:
    """Of each narrow slice of a long line, the highest and lowest points; and every break, with its neighbours."""
    if len(across) <= 4 * _THINNED_SLICES:
        return across, down
    is_missing = np.isnan(down)
    edges = np.flatnonzero(np.diff(is_missing))
    known = np.flatnonzero(~is_missing)
    slices = (across[known] * _THINNED_SLICES).astype(np.int64)
    order = np.lexsort((down[known], slices))
    firsts = np.flatnonzero(np.diff(slices[order], prepend=-1))
    extremes = known[order[np.r_[firsts, firsts - 1]]] if len(known) else known
    kept = np.unique(np.r_[0, extremes, edges, edges + 1, len(across) - 1])
    return across[kept], down[kept]
