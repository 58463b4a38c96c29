import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schemas.errors import InputError
from twin.household import PUBLISHED, draw_pulses, fit_pulses, separate_pulses


def ticks_of(durations_s, flows_l_per_s, start_s=100):
    """A meter that ticks each 0.1 L, timed to 10 ms."""
    volumes_l = np.r_[0, np.cumsum(np.multiply(durations_s, flows_l_per_s))]
    times_s = start_s + np.r_[0, np.cumsum(durations_s)]
    return np.interp(np.arange(0.0501, volumes_l[-1], 0.1), volumes_l, times_s).round(2)


def separated(*levels):
    pulses = separate_pulses(ticks_of(*np.transpose(levels)), days=1)
    return np.column_stack([pulses.start_s - 100, pulses.duration_s, pulses.flow_l_per_s])


CASES = {
    "one": ([(40, 0.1)], [(0, 40, 0.1)]),
    "two apart": ([(40, 0.1), (60, 0), (10, 0.2)], [(0, 40, 0.1), (100, 10, 0.2)]),
    "nested": ([(20, 0.1), (15, 0.25), (30, 0.1)], [(0, 65, 0.1), (20, 15, 0.15)]),
    "staggered": ([(20, 0.1), (15, 0.26), (30, 0.16)], [(0, 35, 0.1), (20, 45, 0.16)]),
    # The second pulse has what the first leaves: (15·0.11 + 30·0.15)/45.
    "staggered with head loss": ([(20, 0.2), (15, 0.31), (30, 0.15)], [(0, 35, 0.2), (20, 45, 0.1367)]),
    "three at once": (
        [(20, 0.1), (10, 0.16), (10, 0.36), (20, 0.3), (20, 0.1)],
        [(0, 80, 0.1), (20, 20, 0.06), (30, 30, 0.2)],
    ),
    "a tap turned down": ([(20, 0.2), (20, 0.1)], [(0, 40, 0.15)]),
    "levels no taps explain": ([(20, 0.2), (20, 0.26), (20, 0.14)], [(0, 60, 0.2)]),
    "chatter": ([(20, 0.1), *[(0.1 / 0.07, 0.07), (0.1 / 0.175, 0.175)] * 10, (20, 0.1)], [(0, 60, 0.1)]),
    # 6 L on the plateau and 0.8 L in the tail.
    "cistern": ([(60, 0.1), *[(0.1 / q, q) for q in 0.1 * 0.7 ** np.arange(1, 9)]], [(0, 68, 0.1)]),
    "over a leak": ([(200, 0.002), (40, 0.1), (200, 0.002)], [(200, 40, 0.1)]),
}


@pytest.mark.parametrize(("levels", "expected"), CASES.values(), ids=CASES)
def test_traces_drawn_by_hand(levels, expected):
    found, expected = separated(*levels), np.array(expected)
    assert found[:, :2] == pytest.approx(expected[:, :2], abs=1.1)
    assert found[:, 2] == pytest.approx(expected[:, 2], abs=0.004)


@pytest.mark.parametrize("ticks_s", [[], [5], np.arange(0, 86400, 20)])
def test_no_use_gives_no_pulses(ticks_s):
    assert not separate_pulses(ticks_s, days=1).volumes_l(3600).any()


@given(st.lists(st.tuples(st.floats(1, 60), st.floats(0.04, 0.6)), min_size=1, max_size=12))
def test_any_use_keeps_its_volume(levels):
    levels = [(5, 0.1), *levels]
    _, duration_s, flow_l_per_s = separated(*levels).T
    assert (duration_s > 0).all() and (flow_l_per_s > 0).all()
    assert duration_s @ flow_l_per_s == pytest.approx(0.1 * len(ticks_of(*np.transpose(levels))))


def test_a_homes_trace_gives_its_pulses_and_their_laws():
    true = draw_pulses(PUBLISHED["C3A"], days=60, seed=1)
    times_s = np.r_[true.start_s, true.start_s + true.duration_s]
    order = np.argsort(times_s)
    flows = np.cumsum(np.r_[true.flow_l_per_s, -true.flow_l_per_s][order]).clip(0)
    found = separate_pulses(ticks_of(np.diff(times_s[order]), flows[:-1], times_s.min()), days=61)

    plain = (true.duration_s * true.flow_l_per_s >= 1) & (true.flow_l_per_s > 0.03)
    nearest = np.abs(true.start_s[plain, None] - found.start_s).argmin(axis=1)
    matched = np.abs(found.start_s[nearest] - true.start_s[plain]) < 2
    matched &= np.isclose(found.duration_s[nearest], true.duration_s[plain], rtol=0.1)
    matched &= np.isclose(found.flow_l_per_s[nearest], true.flow_l_per_s[plain], rtol=0.1)
    assert matched.mean() > 0.94
    assert found.volumes_l(86400).sum() == pytest.approx(true.volumes_l(86400).sum(), rel=0.01)
    for key in ("duration_s", "flow_scale_l_per_s", "flow_shape"):
        assert getattr(fit_pulses(found), key) == pytest.approx(getattr(PUBLISHED["C3A"], key), rel=0.1)


@pytest.mark.parametrize(
    ("ticks_s", "tick_l", "message"),
    [([1, 3, 2], 0.1, "Tick 2"), ([1, np.nan], 0.1, "seconds"), ([1, 90_000], 0.1, "seconds"), ([1], 1, "fit_volumes")],
)
def test_unfit_ticks_are_named(ticks_s, tick_l, message):
    with pytest.raises(InputError, match=message):
        separate_pulses(ticks_s, days=1, tick_l=tick_l)
