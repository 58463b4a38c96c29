import numpy as np
import pytest

from schemas.settings.sensor import Sensor
from tests.twin.quality.sensors.test_validation import DAY, FLOW, HOUR, TIME_S, daily_wave, faults_of, validated
from twin.quality.sensors.faults import GOOD, WILD_READ
from twin.quality.sensors.registers import register_flows
from twin.quality.sensors.totalisers import looks_like_totaliser

REGISTER = Sensor(measures="flow", unit="m3", reading="register")
VOLUME = Sensor(measures="flow", unit="L", reading="volume")
HELD = Sensor(measures="flow", unit="m3/h", hold_hours=5)


def test_a_register_by_hand():
    result = validated(np.array([9950, 9970, 9999, 15, 0, 55, 85.0]), REGISTER, HOUR * np.arange(7))
    assert result.hours.value[:6].tolist() == [20, 29, 16, 20, 20, 30]
    assert faults_of(result) == [("wild_read", 1), ("rollover", 1)]


def test_the_last_of_daily_reads_does_not_fill_its_day():
    hours = validated(np.array([100, 340, 820.0]), REGISTER, DAY * np.arange(3)).hours
    assert hours.value[[0, 47, 60]] == pytest.approx([10, 20, np.nan], nan_ok=True)


def test_a_missing_volume_does_not_thin_the_one_before():
    assert validated(np.full(20, 500.0), VOLUME, 900 * np.r_[:10, 12:22]).hours.value[:5].tolist() == [2] * 5


def test_a_value_holds_as_long_as_the_setting_says_and_no_longer():
    time_s = HOUR * np.r_[:6, 10:16, 21:27]
    hours = validated(np.arange(18.0) % 4 + 3, HELD, time_s).hours
    assert hours.measured_share[[9, 16]].tolist() == [1, 0]
    assert hours.value[9] == 4


@pytest.mark.parametrize(
    "flow",
    [
        daily_wave(40, 10),
        np.full(len(TIME_S), 40.0),
        40.0 + TIME_S // DAY,
        np.clip(TIME_S % DAY / 60 - 360, 0, 60) * (TIME_S % DAY < 20 * HOUR),  # a pump with a soft start
        40 + TIME_S / HOUR + np.random.default_rng(0).normal(0, 0.5, len(TIME_S)),  # a growing leak
    ],
)
def test_flows_are_no_totalisers(flow):
    assert not looks_like_totaliser(TIME_S, flow)


def test_an_outage_is_no_part_of_a_rise():
    time_s = 900 * np.r_[:210, 354:768]
    flow = 10 - np.cos(2 * np.pi * (time_s % DAY) / DAY) + 3 * (time_s > 900 * 210) * (time_s < 900 * 360)
    assert not looks_like_totaliser(time_s, flow)
    assert looks_like_totaliser(time_s, np.cumsum(flow))


@pytest.mark.parametrize("seed", range(20))
def test_a_periodic_logger_that_loses_samples_never_holds(seed):
    random = np.random.default_rng(seed)
    kept = random.random(len(TIME_S)) > random.uniform(0, 0.3)
    kept[100:120] = kept[196:216] = False
    flow = (daily_wave(40, 10) + random.normal(0, random.uniform(0, 3), len(TIME_S))).round(seed % 3)
    assert validated(flow[kept], FLOW, TIME_S[kept]).hours.measured_share[[28, 52]].tolist() == [0, 0]


@pytest.mark.parametrize("sensor", [FLOW, REGISTER, VOLUME, HELD])
def test_any_samples_give_rows_in_order_and_shares_of_an_hour(sensor):
    random = np.random.default_rng(1)
    for count in [1, 2, 3, 4, 9, 40] * 10:
        time_s = np.sort(random.choice(TIME_S, count, replace=False))
        result = validated(random.choice([0, 0, 5, 900, -0.01, -9999, 9999], count), sensor, time_s)
        assert (np.diff(result.values.time_s) > 0).all()
        assert (result.hours.measured_share + result.hours.interpolated_share <= 1 + 1e-6).all()
        assert not np.isinf(result.hours.value).any()


@pytest.mark.parametrize("slip_m3", [900, -900, 300])
def test_a_mistyped_daily_read_adds_no_water(slip_m3):
    true = 482_000 + np.cumsum(np.tile([70.0, 74, 68], 5))
    is_slip, time_s = np.arange(15) == 9, DAY * np.arange(15)
    flows = register_flows(time_s, true + slip_m3 * is_slip, np.full(15, GOOD), REGISTER, DAY * np.arange(16))
    assert 24 * flows.m3_per_h[:-1].sum() == pytest.approx(true[-1] - true[0])
    assert flows.reason.tolist() == np.where(is_slip, WILD_READ, GOOD).tolist()
