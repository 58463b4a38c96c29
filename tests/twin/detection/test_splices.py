"""Known changes of the site. The detectors are told their day, and nothing of their size."""

from dataclasses import replace

import numpy as np
import pytest

from tests.twin.detection.test_watch import HOUR, Watch, between, nights, use_m3_per_h

CHANGE_DAY = 26  # a Saturday
AFTER = between(CHANGE_DAY)


def supply(event, seed, leak=0.0):
    own, other = use_m3_per_h(seed) + 4, np.roll(use_m3_per_h(seed + 100), 1) + 3
    return {
        "meter reads higher": (own + leak) * np.where(AFTER, 1.15, 1),
        "meter reads lower": (own + leak) * np.where(AFTER, 0.85, 1),
        "merged": own + leak + other * AFTER,
        "split": own + leak + other * ~AFTER,
    }[event]


def watch(supplied):
    is_changed = nights(HOUR == 24 * CHANGE_DAY).supplied_m3_per_h > 0
    return Watch(replace(nights(supplied), is_changed=is_changed))


EVENTS = ["meter reads higher", "meter reads lower", "merged", "split"]


@pytest.mark.parametrize("event", ["meter reads higher", "merged"])
def test_a_change_is_a_leak_only_if_it_is_not_known(event):
    assert Watch(nights(supply(event, 0))).leaks != []
    known = watch(supply(event, 0))
    assert known.leaks == []
    assert known.causes[CHANGE_DAY + 1].cause == "site_change"


@pytest.mark.parametrize(("seed", "event"), list(enumerate(EVENTS, 1)))
def test_a_burst_two_days_after_a_change_is_found(event, seed):
    (burst,) = watch(supply(event, seed, 6 * between(CHANGE_DAY + 2, 14))).leaks
    assert burst.found_night in (CHANGE_DAY + 3, CHANGE_DAY + 4)
    assert burst.m3_per_h == pytest.approx(6, rel=0.25)


@pytest.mark.parametrize(("seed", "event"), list(enumerate(EVENTS, 5)))
def test_an_open_burst_lasts_through_a_change_until_its_repair(event, seed):
    (burst,) = watch(supply(event, seed, 6 * between(20, 14, days=18))).leaks
    assert (burst.kind, burst.found_night) == ("burst", 21)
    assert burst.cleared_night in (39, 40)
