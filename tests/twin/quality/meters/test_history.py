from dataclasses import replace

import numpy as np
import pytest

from tests.twin.quality.meters.cases import HOUR, M3, START, ints, reads_of
from twin.quality.meters.abridging import AbridgedReads
from twin.quality.meters.backward_steps import net_off_reverse_flow
from twin.quality.meters.history import REASONS, read_history
from twin.quality.meters.jumps import exceeds_domestic_meter
from twin.quality.meters.reads import UNKNOWN, Reads
from twin.quality.meters.wild_reads import wild_reads
from twin.quality.origins import ESTIMATED, INTERPOLATED, MEASURED


def outcome(reads):
    """The reasons found, and each interval's volume in litres."""
    history = read_history(reads, 1)
    litres = [None if ml == UNKNOWN else ml / 1000 for ml in history.intervals.volume_ml]
    return [list(REASONS)[code] for code in history.faults.reason], litres


@pytest.mark.parametrize(
    ("register_m3", "reasons", "litres"),
    [
        ([50, 50.01, 50.03], [], [10, 20]),
        ([50, 50.01, 907, 50.03, 50.04], ["wild_read"], [10, 20, 10]),
        ([50, 50.01, 7, 8, 50.04], ["wild_read"], [10, 30]),
        ([50, 50.01, 0, 50.03], ["dropped_to_zero"], [10, 20]),
        ([999.98, 999.99, 0.02, 0.03], ["rollover"], [10, 30, 10]),
        ([99.98, 99.99, 0.02, 0.03], ["swap_or_reset"], [10, None, 10]),  # no register has just two digits
        ([990, 990.01, 0.02, 0.03], ["swap_or_reset"], [10, None, 10]),  # a rollover would be 10 m3 in an hour
        ([50, 50.01, 49.98, 49.99, 50, 50.02], ["reverse_flow"], [10, 0, 0, 0, 10]),
        ([50, 50.01, 48.5, 48.51], ["swap_or_reset"], [10, None, 10]),
        ([5000, 5000.01, 4998.5, 4998.51], ["reverse_flow"], [10, 0, 0]),  # under a thousandth of the register
        ([50, 50.01, 50.02, 60.02, 60.03], ["jump"], [10, 10, None, 10]),
        ([50, 50.01, 50.02, 53.02, 53.03], [], [10, 10, 3000, 10]),  # a domestic meter can pass 3 m3/h
        ([50, 50.01, 60.01, 70.01, 70.02], [], [10, 10_000, 10_000, 10]),  # not isolated
        ([50, 60, 60.01, 70.01, 70.02, 80.02], [], [10_000, 10, 10_000, 10, 10_000]),  # not rare
    ],
)
def test_hourly_registers(register_m3, reasons, litres):
    assert outcome(reads_of(register_m3)) == (reasons, litres)


def test_the_worked_example_of_the_manual():
    reads = reads_of([999.92, 999.94, 555.55, 999.98, 0.01, 0.03, 50.03, 50.05])
    assert outcome(reads) == (["wild_read", "rollover", "jump"], [20, 40, 30, 20, None, 20])


@pytest.mark.parametrize(
    ("register_m3", "wild"), [([999.99, 0.01, 0.02, 0.03, 99_999, 0.05], 4), ([999.94, 0, 999.98, 999.99, 0.01], 1)]
)
def test_good_reads_between_a_rollover_and_a_wild_read_are_kept(register_m3, wild):
    assert np.flatnonzero(wild_reads(AbridgedReads.of(reads_of(register_m3)))[0]).tolist() == [wild]


NEW_METER_M3 = list(0.2 + 0.4 * np.arange(30))


@pytest.mark.parametrize(
    ("register_m3", "wild"),
    [
        ([7000, 7000.4, *NEW_METER_M3, 50_012, 12.6, 13], [32]),
        ([7000, 7000.4, *NEW_METER_M3, 9999], [32]),  # it is the last read
        ([7000, 0, *(7000 + np.array(NEW_METER_M3)), 0.2, 0.6], [1]),  # the swap comes after the wild read
        # No swap: the thousands were dropped for a month, as the second read after that bears out.
        ([7000, 7000.1, *NEW_METER_M3, 7012.2, 7012.6], list(range(2, 32))),
        ([7000, 7000.4, *[0] * 30, 7012.2], list(range(2, 32))),  # no new meter stands still
    ],
)
def test_a_month_of_good_reads_between_a_swap_and_a_wild_read_is_kept(register_m3, wild):
    reads = reads_of(register_m3, 24 * np.arange(len(register_m3)))
    assert np.flatnonzero(wild_reads(AbridgedReads.of(reads))[0]).tolist() == wild


@pytest.mark.parametrize(
    ("quarters_m3", "next_read_m3", "reason"),
    [
        ([30, 28, 31, 29], 2, "swap_or_reset"),  # a rollover would be 52 m3
        ([30, 28, 31, 29], 20, "swap_or_reset"),
        ([50, 48, 51, 49], 2, "rollover"),
        ([12, 60, 14, 11], 20, "rollover"),  # this customer's summers take as much
        ([30], 20, "swap_or_reset"),
    ],
)
def test_a_quarterly_read_drops_from_950(quarters_m3, next_read_m3, reason):
    register_m3 = [*(950 - sum(quarters_m3) + np.cumsum([0, *quarters_m3])), next_read_m3]
    assert outcome(reads_of(register_m3, 91 * 24 * np.arange(len(register_m3))))[0] == [reason]


@pytest.mark.parametrize(
    ("register_m3", "reasons"),
    [
        ([1340, 1370, 2300], ["unconfirmed"]),
        ([1340, 1370, 2300, 2330], []),  # the next read confirms it
        ([1340, 1370, 2300, 1430], ["wild_read"]),
        ([1340, 1370, 1510], []),  # under five times the usual
        ([1340, 1345, 1440], []),  # under 100 m3 more
        ([1000, 1300, 1330, 1360, 2300], []),  # this customer's summers take a third as much
        ([137, 1673], ["unconfirmed"]),  # an extra digit, with no earlier quarter
        ([1370, 2300], []),
        ([3, 2300], []),  # a new meter
    ],
)
def test_a_last_quarterly_read_far_above_the_usual_is_kept_but_unconfirmed(register_m3, reasons):
    found, litres = outcome(reads_of(register_m3, 91 * 24 * np.arange(len(register_m3))))
    assert (found, sum(litres)) == (reasons, 1000 * (register_m3[-1] - register_m3[0]))


def test_a_swap_is_no_wild_read():
    assert not wild_reads(AbridgedReads.of(reads_of([100, 101, 7, 8, 9])))[0].any()


def test_an_error_code_is_a_jump_however_often_it_comes():
    reasons, litres = outcome(reads_of([0.01, 9999, 0.01, 9999, 0.01, 9999, 0.01], span_s=HOUR))
    assert (reasons, litres) == (["jump"] * 3, [10, None, 10, None, 10, None])


def test_a_first_interval_read_by_hand_is_believed_unless_it_ends_on_nines():
    assert outcome(reads_of([100, 20_100], hours=[0, 720])) == (["unconfirmed"], [20_000_000])
    assert outcome(reads_of([100, 99_999], hours=[0, 720])) == (["jump"], [None])


def test_a_domestic_meter_passes_96_m3_on_the_first_day_and_24_on_the_next():
    assert exceeds_domestic_meter(ints(119, 121) * M3, ints(48, 48) * HOUR).tolist() == [False, True]


@pytest.mark.parametrize(
    ("still_h", "rise_m3", "reasons"),
    [(48, 0.98, ["stuck"]), (48, 0.02, []), (168, 0.02, ["not_advancing"]), (168, 3.4, ["stuck"]), (19, 0.5, [])],
)
def test_a_standstill_after_ten_days_at_20_litres_an_hour(still_h, rise_m3, reasons):
    reads = reads_of([50, 54.8, 54.8, 54.8 + rise_m3], [0, 240, 240 + still_h, 241 + still_h])
    found, litres = outcome(replace(reads, covered=np.array([True, True, False, False])))
    assert (found, litres) == (reasons, [rise_m3 * 1000])


def test_a_fault_names_its_read_and_the_intervals_their_origin():
    history = read_history(reads_of([50, 50.01, 907, 50.03, 2, 2.01]), 1)
    assert history.faults.line.tolist() == [4, 6]
    assert (history.faults.start_s - START).tolist() == [2 * HOUR, 3 * HOUR]
    assert history.intervals.origin.tolist() == [MEASURED, INTERPOLATED, ESTIMATED, MEASURED]


def test_reverse_flow_is_netted_off_within_its_run_alone():
    assert net_off_reverse_flow(ints(5, -3, 1, 4), np.ones(4, bool)).tolist() == [5, 0, 0, 2]
    assert net_off_reverse_flow(ints(5, -3, 1, 4), np.arange(4) < 3).tolist() == [5, 0, 0, 4]


@pytest.mark.parametrize("seed", range(10))
def test_volume_is_conserved_through_wild_reads_and_a_rollover(seed):
    random = np.random.default_rng(seed)
    true_m3 = 998 + np.cumsum(random.integers(1, 60, 200)) / 1000
    shown_m3 = true_m3 % 1000
    shown_m3[random.choice(np.arange(110, 195, 5), 4, replace=False)] = random.choice([0, 777, 99_999], 4)
    reasons, litres = outcome(reads_of(shown_m3))
    assert reasons.count("rollover") == 1
    assert sum(litres) == pytest.approx(1000 * (true_m3[-1] - true_m3[0]), abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_any_reads_give_no_negative_volume_and_meters_do_not_affect_each_other(seed):
    random = np.random.default_rng(seed)
    meters = [reads_of(np.abs(np.cumsum(random.standard_cauchy(40)))) for _ in range(3)]
    together = read_history(Reads.joined([replace(own, meter=own.meter + n) for n, own in enumerate(meters)]), 3)
    alone = np.concatenate([read_history(own, 1).intervals.volume_ml for own in meters])
    assert together.intervals.volume_ml.tolist() == alone.tolist()
    assert ((alone >= 0) | (together.intervals.origin == ESTIMATED)).all()
