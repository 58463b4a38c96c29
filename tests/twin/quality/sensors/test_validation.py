import numpy as np
import pytest

from schemas.settings.sensor import Sensor
from twin.quality.origins import ESTIMATED, INTERPOLATED
from twin.quality.sensors.faults import REASONS, impossible
from twin.quality.sensors.filling import like_day_estimates
from twin.quality.sensors.frozen import NO_HABITS
from twin.quality.sensors.series import Calendar, Window, sample_ends
from twin.quality.sensors.stretches import Stretch
from twin.quality.sensors.validation import FAULT_REASONS, Samples, validate_sensor

HOUR, DAY = 3600, 86400
FLOW = Sensor(measures="flow", unit="m3/h", link="P1")
PRESSURE = Sensor(measures="pressure", unit="m", node="J1")
LEVEL = Sensor(measures="level", unit="m", node="T1")
TIME_S = np.arange(0, 3 * DAY, 900)
NOON = 2 * 96 + 48  # of the third day


def calendar_of(days):
    hour = np.arange(24 * days)
    return Calendar(hour // 24, hour % 24, hour // 24 % 7 >= 5, hour // 24 < 7)


def daily_wave(mean, amplitude):
    return mean + amplitude * np.sin(2 * np.pi * TIME_S / DAY)


def validated(value, sensor=FLOW, time_s=TIME_S, sole_inflow=False):
    samples = Samples(time_s, value, np.ones_like(time_s), np.arange(len(time_s)))
    window = Window(DAY * np.arange(4), int(time_s[-1]), 0, calendar_of(3))
    return validate_sensor(
        samples, [Stretch(sensor, is_sole_inflow=sole_inflow)], window, NO_HABITS, lambda: np.zeros(0)
    )


def faults_of(result):
    return [(FAULT_REASONS[code], rows) for code, rows in zip(result.faults.reason, result.faults.rows, strict=True)]


def test_sentinels_and_the_default_range():
    found = impossible(np.array([40, -9999, 65535, 3e38, -11, 601]), PRESSURE)
    assert [REASONS[code] for code in found] == ["", *["sentinel"] * 3, *["out_of_range"] * 2]


@pytest.mark.parametrize(
    ("sensor", "values", "faults"),
    [
        (FLOW, [200], [("spike", 1)]),
        (FLOW, [200, 210], [("spike", 2)]),
        (FLOW, [200] * 3, []),  # it stays, like a burst
        (FLOW, [200, 210, 205], []),
        (FLOW, [120], []),  # under three times the day's high flow
        (FLOW, [0], [("spike", 1)]),
        (PRESSURE, [60], [("spike", 1)]),
        (PRESSURE, [50], []),
        (FLOW, [41] * 13, [("frozen", 12)]),
        (FLOW, [41] * 8, []),  # under two hours
        (FLOW, [0] * 13, []),  # a shut valve
        (LEVEL, [39] * 13, []),  # under six hours
        (LEVEL, [39] * 25, [("frozen", 24)]),
    ],
)
def test_samples_put_into_a_daily_wave(sensor, values, faults):
    value = daily_wave(40, 10)
    value[NOON : NOON + len(values)] = values
    assert faults_of(validated(value, sensor)) == faults


def test_no_flow_at_a_districts_only_supply_is_frozen():
    value = daily_wave(40, 10)
    value[NOON : NOON + 13] = 0
    assert faults_of(validated(value, sole_inflow=True)) == [("frozen", 12)]


@pytest.mark.parametrize(("missed", "origin"), [(8, INTERPOLATED), (9, ESTIMATED)])
def test_missing_data_are_interpolated_for_up_to_two_hours(missed, origin):
    kept = np.r_[:NOON, NOON + missed : len(TIME_S)]
    result = validated(daily_wave(40, 10)[kept], time_s=TIME_S[kept])
    assert faults_of(result) == [("gap", 0)]
    assert result.values.origin[NOON : NOON + missed].tolist() == [origin] * missed
    assert result.values.value == pytest.approx(daily_wave(40, 10), abs=1)


def test_an_estimate_follows_like_days_at_the_days_own_level():
    calendar = calendar_of(8)
    known = np.where(calendar.is_weekend, 99.0, 10 + calendar.clock)
    known[-24:] += 5
    known[-12:] = np.nan
    assert like_day_estimates(known, calendar, np.array([191]))[-12:].tolist() == list(range(27, 39))


def test_a_sample_holds_for_the_usual_time_before_missing_data():
    time_s = 900 * np.r_[0:8, 20:28]
    assert (sample_ends(time_s, np.ones(16, bool)) - time_s).tolist() == [900] * 16


def test_a_level_keeps_its_trend_after_its_last_sample():
    hours = validated(np.array([2, 2.1, 2.2]), LEVEL, HOUR * np.arange(3)).hours
    assert hours.end_value[:3] == pytest.approx([2.1, 2.2, 2.3])
    assert hours.measured_share[:3].tolist() == [1, 1, 0]


@pytest.mark.parametrize("seed", range(10))
def test_hourly_means_conserve_the_volume_of_noisy_uneven_samples(seed):
    random = np.random.default_rng(seed)
    time_s = TIME_S + random.integers(0, 120, len(TIME_S)) * (TIME_S > 0)
    flow = daily_wave(40, 10) + random.normal(0, 2, len(TIME_S))
    result = validated(flow, time_s=time_s)
    first_days_m3 = flow @ np.diff(np.minimum(time_s, 2 * DAY), append=2 * DAY) / HOUR
    assert faults_of(result) == []
    assert result.hours.value[:48].sum() == pytest.approx(first_days_m3)
