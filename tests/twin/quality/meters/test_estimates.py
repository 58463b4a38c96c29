import numpy as np
import pytest

from tests.twin.quality.meters.cases import DAY, M3, START, ints, peers_of, reads_of
from twin.quality.meters.estimates import (
    AFTER_READS,
    BEFORE_READS,
    NEVER_READ,
    MeterDays,
    MissingData,
    Reference,
    Service,
    levels,
    missing_data,
    regular_reference,
    service_start_s,
)
from twin.quality.meters.history import Intervals, read_history
from twin.quality.meters.reads import UNKNOWN

NO_INTERVALS = Intervals(*[ints()] * 5)


def at(*days):
    return START + DAY * ints(*days)


def missing_days(register_m3, registered=True, removed=30):
    """Meter 0 is read on days 5 and 10, and meter 1 never."""
    history = read_history(reads_of(register_m3, hours=[120, 240]), 2)
    service = Service(np.array([registered, True]), at(0, 0), at(removed, 30))
    missing = missing_data(service, history, START, START + 20 * DAY)
    days = [(times_s - START) // DAY for times_s in (missing.start_s, missing.end_s)]
    return set(zip(missing.meter, *days, missing.side, strict=True))


def test_a_registered_meter_is_missing_outside_its_reads():
    before, after, never = (0, 0, 5, BEFORE_READS), (0, 10, 30, AFTER_READS), (1, 0, 30, NEVER_READ)
    assert missing_days([50, 51]) == {before, after, never}
    assert missing_days([0, 1]) == {after, never}
    assert missing_days([50, 51], removed=10) == {before, never}
    assert missing_days([50, 51], registered=False) == {never}
    assert missing_days([50, 1], registered=False) == {(0, 5, 10, AFTER_READS), never}


def test_a_meter_that_consumed_twice_as_much_as_its_peers_has_twice_their_level():
    missing = MissingData(ints(0), at(3), at(4), ints(AFTER_READS), ints(UNKNOWN), at(1), at(3))
    days = MeterDays(ints(0, 0, 0), ints(0, 1, 2), ints(9 * M3, 480_000, 240_000), ints(24, 24, 12))
    reference = regular_reference(missing, days, peers_of([10] * 96), ints(0))
    assert reference.volume_ml.tolist() == [720_000]
    assert levels(missing, reference, NO_INTERVALS, ints()) == pytest.approx([0.002], rel=0.015)  # steps of 2% and 1%


def test_a_meter_read_by_hand_looks_back_a_hundred_days():
    missing = MissingData(ints(0), at(200), at(210), ints(AFTER_READS), ints(UNKNOWN), at(186), at(200))
    known = Intervals(ints(0, 0), at(50, 150), at(150, 200), ints(40 * M3, 10 * M3), ints(1, 1))
    none = Reference(ints(UNKNOWN), ints(UNKNOWN))
    # Half of the first interval and all of the second: 30 m3 against the peers' 20 m3.
    assert levels(missing, none, known, ints(20, 10) * 10**9) == pytest.approx([0.0015], rel=0.005)
    assert np.isnan(levels(missing, none, NO_INTERVALS, ints())).all()


def test_a_first_read_of_one_days_consumption_allows_two_days_of_service():
    missing = MissingData(ints(0), at(0), at(10), ints(BEFORE_READS), ints(240_000), at(10), at(24))
    start_s = service_start_s(missing, np.array([0.001]), peers_of([10] * 24))
    assert (start_s - START) / DAY == pytest.approx([8], abs=0.02)
