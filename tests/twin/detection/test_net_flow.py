import numpy as np
import pytest

from tests.twin.detection.windows import HOUR, window
from twin.detection.net_flow import net_flow

IS_LAST_NIGHT = HOUR // 24 == 41


def test_leakage_that_only_follows_pressure_leaves_net_flow_level():
    # From 40 to 57.6 m, with N1 = 0.5, leakage of 10 m3/h grows by √1.44 to 12.
    flow = net_flow(window(np.where(IS_LAST_NIGHT, 17, 15), 5, pressure_m=np.where(IS_LAST_NIGHT, 57.6, 40)), 0.5)
    np.testing.assert_allclose(flow.m3_per_h, 10)
    np.testing.assert_allclose(flow.pressure_effect_m3_per_h, 2 * IS_LAST_NIGHT, atol=1e-12)


def test_a_leak_is_scaled_to_night_pressure_in_every_hour():
    pressure_m = np.where(HOUR % 24 < 18, 45, 30)
    flow = net_flow(window(pressure_m / 10, pressure_m=pressure_m), 1.0)
    np.testing.assert_allclose(flow.m3_per_h, 3)
    assert (flow.night_pressure_m, flow.leak_shape[0]) == (30, 1.5)


def test_a_dry_logger_corrects_nothing():
    flow = net_flow(window(10, pressure_m=np.where(IS_LAST_NIGHT, 0.2, 40)), 1.15)
    np.testing.assert_allclose(flow.m3_per_h, 10)


@pytest.mark.parametrize(("unread", "metered", "net"), [(0.5, True, 10), (0.7, False, 15)])
def test_reads_are_used_while_most_hourly_meters_are_in(unread, metered, net):
    # A fifth are read by hand, so 0.5 unread is 3/8 of the hourly meters, and 0.7 is 5/8.
    flow = net_flow(window(15, 5, np.where(IS_LAST_NIGHT, unread, 0.2)), 1.15)
    assert (flow.metered, flow.reads_due) == (metered, not metered)
    np.testing.assert_allclose(flow.m3_per_h, net)
