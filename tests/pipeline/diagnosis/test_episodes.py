from datetime import date

from hypothesis import given
from hypothesis import strategies as st

from pipeline.days import day_range, shift
from pipeline.diagnosis.episodes import Calendar, Verdict, find_episodes


def day(number):
    return shift(date(2025, 1, 1), number)


def verdicts(numbers, began=0, kind="bulk_meter_bias", subject="Q", size=0.08, district="a", **keys):
    """A window reaches 27 days back."""
    return [
        Verdict(district, day(n), kind, subject, size, 0.02, day(max(began, n - 27)), day(n), **keys) for n in numbers
    ]


def step(night, flow):
    return verdicts([night + 3], night, "open_boundary", "b", flow, is_step=True)


def episodes(found, last, judged_until=None, new_boundaries=()):
    calendar = Calendar(day_range(day(6), day(judged_until or last)), day(last), [day(n) for n in new_boundaries])
    return find_episodes(found, {"a": calendar, "b": calendar}, day(last))


def spans(*arguments, **keys):
    found = episodes(*arguments, **keys)
    return [((one.first_day - day(0)).days, (one.last_day - day(0)).days, one.is_standing) for one in found]


def test_an_episode_reaches_back_to_the_start_of_its_fault_and_bridges_a_lapse():
    assert spans(verdicts([*range(20, 30), *range(37, 50)], began=12), 54) == [(12, 54, True)]


def test_it_ends_with_its_evidence_and_a_return_is_another():
    assert spans(verdicts(range(8, 20)), 40) == [(0, 19, False)]
    assert spans(verdicts(range(8, 20)) + verdicts(range(60, 70), began=52), 69) == [(0, 19, False), (52, 69, True)]


def test_it_stands_while_the_reads_are_due():
    assert spans(verdicts(range(8, 20)), 60, judged_until=19) == [(0, 60, True)]


def test_two_days_of_suspicion_are_no_diagnosis():
    assert spans(verdicts([20, 21]), 21) == []


def test_an_early_guess_yields_to_the_cause_that_is_found_for_the_same_days():
    found = verdicts(range(6, 10), kind="unexplained", subject="") + verdicts(range(10, 30), kind="misplaced_meter")
    assert [one.cause[0] for one in episodes(found, 29)] == ["misplaced_meter"]


def test_a_boundary_is_open_until_a_step_undoes_it_or_the_settings_move_it():
    assert spans(step(10, 2.0), 90) == [(10, 90, True)]
    assert spans(step(10, 2.0) + step(40, -1.8), 90) == [(10, 39, False)]
    assert spans(step(10, 2.0), 90, new_boundaries=[5, 50]) == [(10, 49, False)]
    (wider,) = episodes(step(10, 2.0) + step(40, 1.0), 90)
    assert [wider.verdict_for(day(n)).size for n in (39, 40)] == [2.0, 3.0]


def test_a_step_of_the_meter_between_two_districts_is_no_open_boundary():
    bias = [one for name in "ab" for one in verdicts(range(18, 30), began=10, district=name)]
    assert {one.cause[0] for one in episodes(step(10, 2.0) + bias, 29)} == {"bulk_meter_bias"}


@given(st.lists(st.floats(0.03, 0.2), min_size=4, max_size=40))
def test_a_new_day_leaves_the_sizes_of_earlier_days_alone(sizes):
    found = [one for n, size in enumerate(sizes, 8) for one in verdicts([n], size=size)]
    last = 7 + len(sizes)
    (before,), (after,) = episodes(found[:-1], last - 1), episodes(found, last)
    assert before.first_day == after.first_day
    assert all(before.verdict_for(one) == after.verdict_for(one) for one in day_range(day(0), day(last - 1)))
