"""A residual that recurs each day and is too large for the stated errors of the inputs, and what may have caused it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, softmax

from twin.arrays import Floats, median
from twin.constants import Z95
from twin.losses.weeks.errors import moving_no_volume, unknown_level_sd_m3_per_h
from twin.losses.weeks.residual import Residual
from twin.losses.weeks.window import Window

# All of these are judgement. Odds are those before the district's data are seen.
_PERSISTENT_ODDS = 0.03
_PERSISTENT_SHARES = 0.01 * 2.0 ** np.arange(8)  # the standard deviations that are tried, as shares of consumption
_UNREGISTERED_SHAPE_SD = 0.5  # of each block: customers who are missing need not draw as the others do
_UNREGISTERED_NIGHT_SD = 0.4  # of their mean, in the night block
_FAULTY_METER_ODDS = 0.05  # that a bulk meter is beyond its `accuracy_pct`
_FAULTY_METER_SD = 0.06  # of its flow
_NAMED_BIAS = 0.07  # a larger bias gets a diagnosis, which widens the bounds on the right side alone


@dataclass(frozen=True)
class Persistent:
    is_volume: bool  # consumption is missing or counted wrongly; otherwise it is only at the wrong time of day
    covariance: Floats


class MedianDay:
    """The residual of each block on the median day, and the covariance that the known errors and leakage give it."""

    def __init__(self, residual: Residual, covariance: Floats) -> None:
        self._residual = residual
        cells = residual.cells
        self._m3_per_h = median(cells.table(residual.m3_per_h))
        averaging = (cells.block == np.arange(cells.blocks)[:, None]) * cells.is_measured
        averaging = averaging / averaging.sum(axis=1, keepdims=True)
        leakage = unknown_level_sd_m3_per_h(residual) * cells.usual(residual.relative_leakage)
        self._accounted = averaging @ covariance @ averaging.T + np.outer(leakage, leakage)

    def persistent(self) -> Persistent | None:
        """The likeliest cause and size of a recurring residual, if the known errors cannot account for it.

        Two causes are tried. Unregistered consumption is small at night, so the night flow then decides. Consumption
        at the wrong time leaves the day's volume right, so the top-down estimate then decides.
        """
        residual, cells = self._residual, self._residual.cells
        own_sd = _UNREGISTERED_SHAPE_SD * residual.shape
        own_sd[cells.night_block] = np.hypot(own_sd[cells.night_block], _UNREGISTERED_NIGHT_SD)
        unregistered = np.outer(residual.shape, residual.shape) + np.diag(own_sd**2)
        mistimed = moving_no_volume(cells, np.ones(cells.blocks))
        variances = (_PERSISTENT_SHARES * residual.consumption_m3_per_h)[:, None, None] ** 2
        nothing = np.zeros((1, cells.blocks, cells.blocks))
        tried = np.concatenate([nothing, variances * unregistered, variances * mistimed])
        covariances = self._accounted + tried
        misfit = np.linalg.solve(covariances, self._m3_per_h[None, :, None])[..., 0] @ self._m3_per_h
        log_odds = -(misfit + np.linalg.slogdet(covariances)[1]) / 2
        log_odds[1:] += np.log(_PERSISTENT_ODDS / (len(tried) - 1))
        if not (best := int(np.argmax(log_odds))):
            return None
        return Persistent(best <= len(variances), cells.covariance((np.ones((cells.days, cells.days)), tried[best])))

    def excess_bias_pct(self, window: Window) -> dict[str, float]:
        """By bulk meter: the 95% confidence limit of a bias beyond its stated one, as far as the residual hints at it.

        A bias of a few per cent is too small to name, yet can be many times the losses' other errors. With a fault's
        mark x on the median day y, its size has the precision 1 + x'C^-1 x and the mean x'C^-1 y / precision.
        """
        cells, meters = self._residual.cells, [one for one in window.bulk if one.term != "storage_change"]
        flows = [cells.usual(cells.mean(np.nan_to_num(one.flow_m3_per_h))) for one in meters]
        marks = _FAULTY_METER_SD * np.array(flows).reshape(-1, cells.blocks)
        weights = np.linalg.solve(self._accounted, marks.T).T
        precision = 1 + np.maximum((weights * marks).sum(axis=1), 0)
        size = weights @ self._m3_per_h / precision
        log_odds = np.log(_FAULTY_METER_ODDS) + (size**2 * precision - np.log(precision)) / 2
        # Only what the data add counts. A fault that is less likely than 1 in 20 is outside any 95% interval.
        chance = np.maximum(softmax(np.r_[0, log_odds])[1:] - _FAULTY_METER_ODDS, 0)
        chance *= ndtr((_NAMED_BIAS / _FAULTY_METER_SD - np.abs(size)) * np.sqrt(precision))
        limits_pct = 100 * Z95 * _FAULTY_METER_SD * np.sqrt(chance * (size**2 + 1 / precision))
        return {one.tag: float(pct) for one, pct in zip(meters, limits_pct, strict=True)}
