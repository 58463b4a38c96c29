"""The changes that may have happened in the window, each with its mark on the residual and its prior odds."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from twin.arrays import Flags, Floats, Ints
from twin.losses.weeks.residual import Residual
from twin.losses.weeks.window import Cells, Window

# Odds are for one day, and sizes are standard deviations. All are judgement, and the data soon outweigh them.
_STEP_ODDS = 1 / 40  # a burst, a repair or a change of pressure
_STEP_OF_LEAKAGE = 0.4
_STEP_OF_CONSUMPTION = 0.05
_RAMP_ODDS = 1 / 100  # a leak starts or stops growing
_RAMP_OF_LEAKAGE_PER_DAY = 0.02
_NIGHT_CONSUMPTION_ODDS = 1 / 200  # irrigation or a night shift starts or stops
_NIGHT_CONSUMPTION_OF_MEAN = 0.3
_CONSUMPTION_ODDS = 1 / 200  # holidays, or a turn in the weather
_CONSUMPTION_OF_UNREAD = 0.1
_OUTLIER_ODDS = 0.002  # for each cell: flushing, a fire, a wrong read
_OUTLIER_SDS = 5
# Steps are tried at every hour of the last two days, whose losses they shape, and more coarsely before.
_RECENT_H = 48
_EARLIER_STEP_H = 3


@dataclass(frozen=True)
class Candidates:
    """A column or entry for each. Its mark and its losses are those of one prior standard deviation."""

    marks: Floats  # on the whitened residual
    losses_m3: Floats  # on the last day
    log_odds: Floats
    kind: Ints  # candidates of one kind differ only in their time
    is_step_on_last_day: Flags


@dataclass(frozen=True)
class _Kind:
    marks: Floats  # of unit size, on the whitened residual: candidates by cells
    size: Floats | float
    odds: Floats | float
    losses_m3: Floats | float = 0.0


def candidates_of(window: Window, residual: Residual, relative_leakage: Floats, whitening: Floats) -> Candidates:
    """`whitening` turns a residual's cells into independent errors of unit variance. `relative_leakage` is by hour."""
    cells, hour = residual.cells, np.arange(len(window.day))
    is_recent = hour >= len(hour) - _RECENT_H
    step_hours = np.flatnonzero((is_recent | (hour % _EARLIER_STEP_H == 0)) & (hour > 1))
    ramp_hours = window.first_hours[:-2]
    days_into_ramp = np.maximum(cells.mean(hour.astype(np.float64) + 0.5) - ramp_hours[:, None], 0) / 24
    leakage_marks = whitening.T * residual.relative_leakage[:, None]  # of leakage in one cell alone
    last_day_hour, last_day_leakage = hour[window.is_last_day, None], relative_leakage[window.is_last_day]
    leakage_m3_per_h, consumption_m3_per_h = residual.leakage_scale_m3_per_h, residual.consumption_m3_per_h
    kinds = [
        _Kind(
            _from_hours_on(leakage_marks, cells, step_hours),
            size=_STEP_OF_LEAKAGE * leakage_m3_per_h + _STEP_OF_CONSUMPTION * consumption_m3_per_h,
            odds=_STEP_ODDS * np.where(is_recent[step_hours], 1, _EARLIER_STEP_H) / 24,
            losses_m3=last_day_leakage @ (last_day_hour >= step_hours),
        ),
        _Kind(
            days_into_ramp @ leakage_marks,
            size=_RAMP_OF_LEAKAGE_PER_DAY * leakage_m3_per_h,
            odds=_RAMP_ODDS,
            losses_m3=last_day_leakage @ (last_day_hour + 0.5 - ramp_hours) / 24,
        ),
        *_consumption_steps(residual, whitening),
        _Kind(whitening.T, size=_OUTLIER_SDS * np.sqrt(residual.block_variance), odds=_OUTLIER_ODDS),
    ]
    counts = [len(one.marks) for one in kinds]

    def by_candidate(by_kind: Iterable[Floats | float]) -> Floats:
        return np.concatenate([np.full(n, one) for one, n in zip(by_kind, counts, strict=True)])

    sizes, marks = by_candidate(one.size for one in kinds), np.concatenate([one.marks for one in kinds])
    marks *= sizes[:, None]
    is_step_on_last_day = np.zeros(sum(counts), bool)
    is_step_on_last_day[: counts[0]] = window.is_last_day[step_hours]
    return Candidates(
        marks=marks.T,
        losses_m3=by_candidate(one.losses_m3 for one in kinds) * sizes,
        log_odds=np.log(by_candidate(one.odds for one in kinds)),
        kind=np.repeat(np.arange(len(kinds)), counts),
        is_step_on_last_day=is_step_on_last_day,
    )


def _from_hours_on(marks_by_cell: Floats, cells: Cells, hours: Ints) -> Floats:
    """The mark of a step at each of these hours: that of its cell and all later ones, less its cell's earlier hours."""
    cell = cells.of_hour[hours]
    share_before = (hours - np.searchsorted(cells.of_hour, cell)) / cells.hours[cell]
    from_cell_on = np.cumsum(marks_by_cell[::-1], axis=0)[::-1]
    return np.asarray(from_cell_on[cell] - share_before[:, None] * marks_by_cell[cell])


def _consumption_steps(residual: Residual, whitening: Floats) -> list[_Kind]:
    """Changes of consumption from one day on. A leak runs all day, whereas these keep to the night or follow demand."""
    cells = residual.cells
    first_days = np.arange(1, cells.days)[:, None]
    # Each is zero on the usual day, because that is the day for which night consumption was assumed.
    steps = 1.0 * (cells.day >= first_days) - (_usual_day(residual) >= first_days)
    block = np.arange(cells.blocks)

    def marks(by_block: Floats) -> Floats:
        return np.asarray((steps * by_block[cells.block]) @ whitening.T)

    in_night = (block == cells.night_block).astype(float)
    nights = [in_night, in_night + (block == cells.night_block - 1) / 2]
    # Daily reads hold the new volume already, but have spread it over the day.
    nights += [night - cells.day_mean(night) * residual.shape for night in nights]
    night_size_m3_per_h = _NIGHT_CONSUMPTION_OF_MEAN * residual.consumption_m3_per_h
    return [
        *(_Kind(marks(night), night_size_m3_per_h, _NIGHT_CONSUMPTION_ODDS / len(nights)) for night in nights),
        _Kind(marks(residual.shape), _CONSUMPTION_OF_UNREAD * residual.usual_unread_m3_per_h, _CONSUMPTION_ODDS),
    ]


def _usual_day(residual: Residual) -> int:
    """The day with the median difference between its night and its mean, which leakage does not change."""
    cells = residual.cells
    table, relative = cells.table(residual.m3_per_h), cells.table(residual.relative_leakage)
    night = cells.night_block
    difference = table[:, night] / relative[:, night] - cells.day_mean(table) / cells.day_mean(relative)
    return int(np.argsort(difference)[np.isfinite(difference).sum() // 2])
