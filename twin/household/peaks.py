"""How sharp the daily peak of a number of homes is."""

import numpy as np
from numpy.typing import NDArray

from schemas.errors import SettingsError
from schemas.units import DAY_S, HOUR_S
from twin.household.generate import draw_on_calendar
from twin.household.model import TYPICAL_HOME, PulseModel

# Size caps, which bound the time and memory of one call.
MAX_HOME_DAYS = 2_000_000
MAX_HOMES = 50_000
MAX_DAYS = 36_500


def peak_factors(
    homes: int, step_s: int = HOUR_S, *, model: PulseModel = TYPICAL_HOME, days: int = 200, seed: int = 0
) -> NDArray[np.float64]:
    """For each of `days` drawn days, the largest flow over one step divided by the long-run mean flow.

    Homes are independent, so weather and shared habits make real peaks sharper. Take a quantile for design.
    """
    if not (1 <= homes <= MAX_HOMES and 1 <= days <= MAX_DAYS and homes * days <= MAX_HOME_DAYS):
        raise SettingsError(
            f"Peak factors take 1 to {MAX_HOMES:,} homes, 1 to {MAX_DAYS:,} days and at most {MAX_HOME_DAYS:,} "
            f"home-days, not {homes:,} homes over {days:,} days."
        )
    units, left_over = divmod(homes, model.homes)
    if left_over:
        raise SettingsError(f"This model is a block of {model.homes} homes, so ask for a multiple of it, not {homes}.")
    if step_s < 1:
        raise SettingsError(f"step_s must be 1 s or more, not {step_s}.")
    rng = np.random.default_rng(seed)
    shares, one_day = np.broadcast_to(model.hourly_shares, (units, 24)), np.zeros(24, dtype=np.int64)
    peaks_l = [draw_on_calendar(model, shares, one_day, rng).pooled().volumes_l(step_s).max() for _ in range(days)]
    return np.asarray(np.divide(peaks_l, units * model.daily_volume_l * step_s / DAY_S))
