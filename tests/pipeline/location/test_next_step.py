"""`dmatwin locate` proposes a next step where two loggers leave a large search area."""

import numpy as np

from tests.burst_site import NODES, burst_site, day
from tests.support import dmatwin


def two_loggers(readings):
    for tag in list(NODES)[2:]:
        readings[tag][:] = np.nan


def test_a_large_area_gets_a_step_test(tmp_path):
    site = burst_site(tmp_path, 2, 1, two_loggers)
    before, during = (f"{day(n)}..{day(n)}" for n in (0, 1))
    outcome = dmatwin("locate", site, "--district", "town", "--before", before, "--during", during)
    assert outcome.status == 0
    assert "A step test at night should leave about" in outcome.out
    assert "These valves are assumed" in outcome.out
    assert "Step 1. Valves to shut: on " in outcome.out
