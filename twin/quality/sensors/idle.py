"""A flow meter that passes nothing seldom reads exactly zero. Its drift below zero is no flow, and no fault."""

import numpy as np
import pandas as pd

from schemas.settings.sensor import Sensor
from schemas.units import HOUR_S
from twin.arrays import Flags, Floats, Ints
from twin.quality.sensors.series import lasting

DRIFT_SHARE = 0.02  # Judgement: of the meter's high flow; about the low-flow cut-off that such meters are given
PUMPED_SHARE = 0.8  # Judgement: a flow that stays above this share of its high follows a pump, not customers
_HIGH_QUANTILE = 0.9  # of a day's forward flows, which leaves out its spikes
_REMEMBERED_DAYS = 28
_SHORTEST_IDLE_S = 2 * HOUR_S  # Judgement: briefer dips are noise around a small flow, and cancel its peaks


def idle_drift(time_s: Ints, flow: Floats, sensor: Sensor, day_edges_s: Ints) -> Flags:
    """Flags the flows just below zero: all of them if the sensor's `minimum` is 0, and otherwise lasting ones.

    A meter that has lately run backwards in earnest measures both ways, so its small negative flows are real.
    """
    if not (flow < 0).any() or sensor.minimum not in (None, 0):
        return np.zeros(len(flow), bool)
    day = np.searchsorted(day_edges_s, time_s, "right") - 1

    def recent_highest(by_day: "pd.Series[float]") -> Floats:
        """For each sample, over the remembered days, its own and the next."""
        highest = by_day.reindex(range(len(day_edges_s))).rolling(_REMEMBERED_DAYS + 2, min_periods=1).max()
        return np.asarray(highest, float)[day + 1]

    forward = pd.Series(flow).where(flow > 0).groupby(day).quantile(_HIGH_QUANTILE)
    most_drift = DRIFT_SHARE * recent_highest(forward)
    is_slight: Flags = (flow < 0) & (-flow <= most_drift)
    if sensor.minimum == 0:
        return is_slight
    is_one_way = recent_highest(pd.Series(-flow).groupby(day).max()) <= most_drift
    return lasting(time_s, is_slight & is_one_way, _SHORTEST_IDLE_S)
