"""Each reason for a day's status, on both sides of its threshold."""

import pytest

from tests.twin.losses.district import DEMAND, HOUR, ONES, STEADY_M, at, district, inlet, reads, tank
from twin.losses.daily import day_balance
from twin.losses.status import PROVISIONAL_NOTES

PEAKED = DEMAND + 6 * at(8, 19)  # DEMAND itself is a step, which would pass for a burst
CASES = {
    "all measured": (district(), "final", []),
    "1 of 24 hours of flow estimated": (district(inlet(estimated=at(12))), "final", []),
    "2 hours of flow estimated": (district(inlet(estimated=at(12, 13))), "provisional", ["supply_estimated"]),
    "a tank's noon level estimated": (district(inlet(), tank(at(12))), "final", []),
    "a tank's closing level estimated": (district(inlet(), tank(at(23))), "provisional", ["supply_estimated"]),
    "night hour interpolated": (district(inlet(interpolated=at(3))), "final", []),
    "night hour estimated": (district(inlet(estimated=at(3))), "provisional", ["night_flow_estimated"]),
    "only a daily mean flow": (district(inlet(interpolated=ONES)), "provisional", ["night_flow_estimated"]),
    "4% of consumption estimated": (district(reads=reads(estimated=0.04)), "final", []),
    "6% of consumption estimated": (district(reads=reads(estimated=0.06)), "provisional", ["use_estimated"]),
    "last hour's reads due": (district(reads=reads(estimated=0.6 * at(23))), "provisional", ["use_estimated"]),
    "1.19 times the supply metered": (district(reads=reads(1.7 * DEMAND)), "final", []),
    "1.26 times the supply metered": (district(reads=reads(1.8 * DEMAND)), "provisional", ["use_implausible"]),
    "a tenth metered": (district(inlet(PEAKED + 3), reads=reads(PEAKED / 10)), "provisional", ["use_implausible"]),
    "a large burst by day": (district(inlet(DEMAND + 3 + 30 * (HOUR >= 12))), "final", []),
    "a site without reads": (district(reads=None), "final", []),
    "all reads due": (district(reads=None, reads_due=True), "provisional", []),
    "12 hours of flow estimated": (district(inlet(estimated=1.0 * (HOUR > 11))), "provisional", ["supply_estimated"]),
    "13 hours of flow estimated": (district(inlet(estimated=1.0 * (HOUR > 10))), "incomplete", []),
    "a daily mean flow and no reads": (district(inlet(interpolated=ONES), reads=None), "incomplete", []),
}


@pytest.mark.parametrize(("day", "status", "reasons"), CASES.values(), ids=CASES)
def test_status(day, status, reasons):
    balance = day_balance(day, STEADY_M)
    assert (balance.status, [note for note in balance.notes if note in PROVISIONAL_NOTES]) == (status, reasons)
