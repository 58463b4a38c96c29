"""Stops of a district's inflow that are no shut-offs, or that end before the flow returns."""

import numpy as np
import pytest

from schemas.settings.sensor import Sensor
from twin.quality.sensors.conversion import convert
from twin.quality.sensors.shut_offs import Logged, Witnesses, find_shut_offs
from twin.quality.sensors.spans import Spans

DAYS = 6
TIME_S = 900 * np.arange(96 * DAYS)
HOUR = TIME_S / 3600
EDGES_S = 86400 * np.arange(DAYS + 1)
NOISE = np.random.default_rng(0).normal(1, 0.01, len(HOUR))
FLOW = (20 - 12 * np.cos(2 * np.pi * (HOUR - 3) / 24)) * NOISE
PRESSURE_M = 40 * NOISE


def logged(measures, values):
    sensor, is_sent = Sensor(measures=measures, unit="m3/h" if measures == "flow" else "m"), ~np.isnan(values)
    return Logged(sensor, convert(TIME_S[is_sent], values[is_sent], sensor, EDGES_S, TIME_S[-1]))


def dry_hours(*flows, pressure_m=None, other_m=None, declared=False, has_tanks=False):
    loggers = ([] if one is None else [logged("pressure", one)] for one in (pressure_m, other_m))
    district = Witnesses([logged("flow", flow) for flow in flows], *loggers, declared, has_tanks)
    spans = find_shut_offs(district, EDGES_S, TIME_S[-1])
    return list(zip(spans.from_s / 3600, spans.to_s / 3600, strict=True))


def during(first_h, past_h, value, base):
    return np.where((first_h <= HOUR) & (past_h > HOUR), value, base)


def test_a_small_district_whose_flow_fades_out_each_night_is_not_shut_off():
    assert dry_hours(np.maximum(FLOW - 9.5, 0)) == []


def test_a_pump_or_a_tank_explains_a_daily_stop():
    is_on = HOUR % 24 < 10
    assert dry_hours(30 * NOISE * is_on) == []
    assert dry_hours(FLOW * is_on, has_tanks=True) == []
    assert dry_hours(30 * NOISE * is_on, declared=True)[:2] == [(10, 24), (34, 48)]


def test_pressure_that_holds_outweighs_habit_and_the_setting():
    assert dry_hours(FLOW * (HOUR % 24 < 14), pressure_m=PRESSURE_M, declared=True) == []


def test_a_district_is_supplied_while_either_inlet_flows():
    pressure_m = during(62, 66, 0, PRESSURE_M)
    assert dry_hours(during(60, 70, 0, FLOW), during(62, 66, 0, FLOW), pressure_m=pressure_m) == [(62, 66)]


def test_a_shut_off_ends_when_pressure_returns_though_the_meter_stays_dead():
    assert dry_hours(during(60, 90, 0, FLOW), pressure_m=during(61, 68, 0, PRESSURE_M)) == [(60, 68)]


def test_a_logger_that_was_already_dead_confirms_nothing():
    assert dry_hours(during(90, 96, 0, FLOW), pressure_m=during(50, 200, 0, PRESSURE_M)) == []


@pytest.mark.parametrize(("lost_from_h", "expected"), [(60.5, [(60, 70)]), (57, []), (66, [])])
def test_an_unlisted_logger_counts_only_if_it_falls_with_the_flow(lost_from_h, expected):
    assert dry_hours(during(60, 70, 0, FLOW), other_m=during(lost_from_h, 70, 0, PRESSURE_M)) == expected


def test_a_district_with_a_tank_is_shut_off_only_by_its_own_logger():
    pump, falling_m = during(60, 70, 0, 30 * NOISE), during(61, 66, 5, PRESSURE_M)
    assert dry_hours(pump, other_m=falling_m, has_tanks=True) == []
    assert dry_hours(pump, pressure_m=falling_m, has_tanks=True) == [(60, 66)]


def test_an_outage_is_never_taken_for_a_shut_off():
    assert dry_hours(during(60, 70, np.nan, FLOW), declared=True) == []
    flow = during(64, 100, np.nan, during(60, 70, 0, FLOW))
    ((from_h, to_h),) = dry_hours(flow, declared=True)
    assert (from_h, to_h) == (60, pytest.approx(64, abs=2))


def test_a_valve_that_passes_a_little_needs_the_setting():
    flow, pressure_m = during(60, 70, 2 * NOISE, FLOW), during(60, 70, 0, PRESSURE_M)
    assert dry_hours(flow, pressure_m=pressure_m) == []
    assert dry_hours(flow, pressure_m=pressure_m, declared=True) == [(60, 70)]


def test_spans_cover_what_a_count_of_seconds_does():
    rng = np.random.default_rng(1)
    for _ in range(30):
        from_s = rng.integers(0, 90, 6)
        to_s = from_s + rng.integers(0, 10, 6)
        seconds = np.arange(100)
        is_in = ((seconds >= from_s[:, None]) & (seconds < to_s[:, None])).any(axis=0)
        spans = Spans(from_s, to_s).united()
        assert (spans.hold(seconds) == is_in).all()
        assert spans.share(seconds[::10], seconds[::10] + 10) == pytest.approx(is_in.reshape(10, 10).mean(axis=1))
