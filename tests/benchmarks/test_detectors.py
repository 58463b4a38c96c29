from benchmarks.detectors import Leak, match
from twin.detection.changes import Change


def alert(district, kind, day, found):
    return district, Change(kind, 24 * (day + 1), found, 1.0, 0.1, 5.0)


def test_an_alert_counts_for_one_leak_and_the_rest_are_false():
    leaks = [Leak("burst", "a", 20, 30, 1), Leak("burst", "a", 21, 30, 1), Leak("growing_leak", "b", 20, 40, 1)]
    true, growth = alert("a", "burst", 20, 21), alert("b", "rising_leakage", 22, 30)
    early, elsewhere, late = alert("a", "burst", 18, 19), alert("c", "burst", 21, 22), alert("a", "burst", 27, 28)
    assert match(leaks, [late, true, growth, early, elsewhere]) == ([true[1], None, growth[1]], 3)
