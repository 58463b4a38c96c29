import numpy as np
import pytest

from schemas.settings.district import District
from twin.losses.bounds import loss_bounds
from twin.losses.daily import day_balance
from twin.losses.evidence import BulkSensor, Evidence


@pytest.mark.parametrize(
    ("losses_m3", "limit95_m3", "most_m3", "expected"),
    [(100, 10, 500, (90, 110)), (306, 1579, 730, (0, 730)), (-2, 5, 50, (0, 5)), (-20, 5, 50, (0, 50))],
)
def test_bounds_stay_within_what_is_possible(losses_m3, limit95_m3, most_m3, expected):
    bounds = loss_bounds(losses_m3, limit95_m3, most_m3)
    assert (bounds.low95_m3, bounds.high95_m3) == expected


def test_a_model_that_fits_badly_leaves_the_bounds_within_the_night_flow():
    clock = np.arange(24)
    supply = np.where((clock > 5) & (clock < 12), 200.0, 30.0)
    pattern = np.where(clock > 14, 100.0, 20.0)
    inlet = BulkSensor("FT1", "system_input", supply, np.ones(24), np.zeros(24), accuracy_pct=2)
    balance = day_balance(Evidence(District(), clock, [inlet], model_use_m3_per_h=[pattern]), np.full(24, 40.0))
    # 30 m3/h for 24 h, with the meter's 2%, the night hour's 1% and the night-day factor's 2%.
    assert (balance.bounds.low95_m3, balance.bounds.high95_m3) == pytest.approx((0, 720 * 1.03))
