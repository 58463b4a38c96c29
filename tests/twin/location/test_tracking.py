"""Plain EPANET makes both the truth and a stale twin: its pipes are 15% off, its demands 25%, and the loggers drift."""

import copy
from functools import cache

import numpy as np
import pytest

from tests.epanet_models import plain_epanet, write_inp
from twin.hydraulics.network_reader import read_network
from twin.hydraulics.scenario import model_scenario
from twin.hydraulics.solver import solve
from twin.location.leaks import FlowLeak
from twin.location.locator import Locator
from twin.location.periods import Period
from twin.location.places import best_place, distances_m
from twin.location.response import Response
from twin.location.tracking import Tracker
from twin.network.sensors import PlacedSensor

SIDE, DAYS = 7, 50
HOURS = np.arange(DAYS * 24)
DAY = HOURS / 24
NODES = [f"N{row}{column}" for row in range(SIDE) for column in range(SIDE)]
PIPES = [(f"N{r}{c}", f"N{r}{c + 1}") for r in range(SIDE) for c in range(SIDE - 1)]
PIPES += [(f"N{r}{c}", f"N{r + 1}{c}") for r in range(SIDE - 1) for c in (0, 3, 6)]
LOGGERS = ["N02", "N06", "N14", "N21", "N26", "N33", "N41", "N45", "N54", "N60", "N62", "N66"]
SHAPE = 1 - 0.55 * np.cos((HOURS - 3) / 24 * 2 * np.pi) - 0.2 * np.cos((HOURS - 2) / 12 * 2 * np.pi)
MEAN_M3_PER_H = 1.5  # at each node, so 74 in all


def town(folder, roughness, flows):
    """`flows` is hours by nodes."""
    pipes = [
        f"P{a}{b} {a} {b} 150 {150 if a[2] == b[2] else 100} {c:.1f}"
        for (a, b), c in zip(PIPES, roughness, strict=True)
    ]
    rows = flows.T.reshape(len(NODES), -1, 24).round(4)
    return write_inp(
        folder,
        junctions="|".join(f"{node} 0 1 {node}" for node in NODES),
        reservoirs="R 50",
        pipes="|".join(["IN R N00 200 200 120", *pipes]),
        patterns="|".join(
            f"{n} {' '.join(map(str, day))}" for n, days in zip(NODES, rows, strict=True) for day in days
        ),
        times=f"DURATION {len(flows) - 1}",
    )


@pytest.fixture(scope="module")
def watch(tmp_path_factory):
    folder, smooth = tmp_path_factory.mktemp("town"), np.full(len(PIPES), 120.0)
    network = read_network(town(folder, smooth, MEAN_M3_PER_H * np.outer(SHAPE[:24], np.ones(len(NODES)))))
    loggers = [PlacedSensor(name, "pressure", network.node(name)) for name in LOGGERS]
    locator = Locator(Response.of(solve(model_scenario(network)), loggers, zones=network.is_junction - 1))

    @cache
    def residuals(case):
        rng = np.random.default_rng(7)
        roughness = smooth * rng.lognormal(-0.05, 0.15, len(PIPES))
        flows = MEAN_M3_PER_H * np.outer(SHAPE, rng.lognormal(0, 0.25, len(NODES)))
        flows *= rng.lognormal(0, 0.2, flows.shape) * np.repeat(rng.lognormal(0, 0.03, (DAYS, 1)), 24, axis=0)
        for node, flow in CASES[case].items():
            flows[:, NODES.index(node)] += flow
        true_m = plain_epanet(town(folder, roughness, flows)).pressure[LOGGERS].to_numpy()
        spread = np.outer(flows.mean(axis=1), np.ones(len(NODES)))
        twin_m = plain_epanet(town(folder, smooth, spread)).pressure[LOGGERS].to_numpy()
        errors_m = rng.normal(0, 0.01, true_m.shape) + rng.normal(0, 0.0003, true_m.shape).cumsum(axis=0)
        return np.column_stack([true_m + errors_m + rng.normal(0, 0.5, len(LOGGERS)) - twin_m, flows.sum(axis=1)])

    def tracker(leaks=()):
        return Tracker(locator, {"town": network.length_m}, leaks)

    def miss_m(leak, node):
        at_node = (network.start_node == network.node(node)) | (network.end_node == network.node(node))
        return distances_m(network, np.array([best_place(network, leak.probability)]))[0, at_node].min()

    return residuals, tracker, miss_m


CASES = {
    "quiet": {},
    "overlap": {"N15": 6 * ((DAY > 12.4) & (DAY < 38.5)), "N61": 6 * np.clip((DAY - 15) / 25, 0, 1) ** 1.5},
    "irrigation": {"N15": 12 * (DAY > 12) * (HOURS % 24 < 5)},
}


def period_of(values):
    return Period(values, HOURS[: len(values)] // 24, HOURS[: len(values)] % 24 // 6)


def followed(tracker, values, days=range(DAYS), flow_leaks=lambda day: ()):
    for day in days:
        tracker.follow(period_of(values), day, flow_leaks(day))
    return tracker.leaks


def test_two_leaks_that_overlap_get_two_places_and_only_the_repaired_one_is_cleared(watch):
    residuals, tracker, miss_m = watch
    # The night flow takes the burst for two, and is late to see its repair.
    shown = [FlowLeak("town", 13, 12, True, 3.0), FlowLeak("town", 14, 13, True, 3.0)]
    burst, growing = followed(
        tracker(), residuals("overlap"), flow_leaks=lambda day: shown[: max(day - 12, 0) * (day < 42)]
    )
    assert burst.growth.is_burst and burst.growth.start_day == 12 and burst.found_day <= 14
    assert burst.cleared_day in (38, 39) and burst.flow_leaks == [13, 14]
    assert not growing.growth.is_burst and growing.cleared_day is None
    assert miss_m(burst, "N15") <= 150 and miss_m(growing, "N61") <= 150
    assert [burst.growth.m3_per_h, growing.growth.m3_per_h] == pytest.approx([6, 6], rel=0.3)


def test_a_day_uses_no_later_data_and_a_run_can_be_taken_up_from_its_leaks(watch):
    residuals, tracker, _ = watch
    values = residuals("overlap")
    whole = followed(tracker(), values, range(17))
    first = followed(tracker(), values[: 15 * 24], range(15))
    resumed = followed(tracker(copy.deepcopy(first)), values[: 17 * 24], range(15, 17))
    assert [leak.growth for leak in resumed] == [leak.growth for leak in whole] != []
    assert np.array_equal(resumed[0].probability, whole[0].probability)


@pytest.mark.parametrize("case", ["quiet", "irrigation"])
def test_ordinary_days_and_a_draw_at_night_raise_nothing(watch, case):
    residuals, tracker, _ = watch
    assert followed(tracker(), residuals(case), range(25)) == []


@pytest.mark.parametrize("error_m", [-0.5 * (DAY > 12.3), -0.03 * np.maximum(DAY - 10, 0)], ids=["jump", "drift"])
def test_a_faulty_logger_raises_nothing(watch, error_m):
    residuals, tracker, _ = watch
    values = residuals("quiet").copy()
    values[:, LOGGERS.index("N66")] += error_m
    assert followed(tracker(), values, range(25)) == []


def test_a_leak_that_only_the_night_flow_shows_has_a_wide_area_and_ends_with_it(watch):
    residuals, tracker, _ = watch
    shown = [FlowLeak("town", 13, 12, True, 0.3)]
    (leak,) = followed(tracker(), residuals("quiet"), range(18), lambda day: shown * (13 <= day < 16))
    assert not leak.is_seen and leak.cleared_day == 16 and leak.growth.m3_per_h == 0.3
    assert leak.probability.max() < 0.1


def test_a_morning_run_places_a_new_burst_from_the_hours_that_it_has(watch):
    residuals, tracker, miss_m = watch
    (leak,) = followed(
        tracker(), residuals("overlap")[: 13 * 24 + 6], [13], lambda _: [FlowLeak("town", 13, 12, True, 6.0)]
    )
    assert miss_m(leak, "N15") <= 300 and leak.growth == (12, 12, 6.0, 1)


def test_gaps_in_the_loggers_change_little(watch):
    residuals, tracker, miss_m = watch
    values = residuals("overlap").copy()
    values[np.random.default_rng(1).random(values.shape) < 0.1] = np.nan
    values[8 * 24 : 14 * 24, 0] = values[9 * 24 : 10 * 24] = np.nan
    (burst,) = followed(tracker(), values, range(11, 17))
    assert burst.growth.is_burst and miss_m(burst, "N15") <= 150
