"""The parsers of numbers, dates and local times, called without a file."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest

from pipeline.readers.grid import Grid, columns_of
from pipeline.readers.notation.clock_changes import Series, local_clock
from pipeline.readers.notation.numbers import read_numbers
from pipeline.readers.notation.timestamps import NO_TIME, parse_stamps

MADRID = ZoneInfo("Europe/Madrid")
AUTUMN_CHANGE = datetime(2025, 10, 26, 1, tzinfo=UTC)


def micros(*times):
    return np.array(times, "datetime64[us]").astype(np.int64)


def numbers(*cells):
    grid = Grid("table", "text", columns_of([[cell] for cell in cells], "table"), np.arange(1, len(cells) + 1))
    (column,), mark = read_numbers(grid, [0], None, "")
    return column.values.tolist(), mark


def test_the_other_cells_decide_an_ambiguous_number():
    assert numbers("1,234", "0,5") == ([1.234, 0.5], ",")
    assert numbers("1,234", "0.5") == ([1234, 0.5], ".")
    assert numbers("1,020", "987") == ([1020, 987], ".")


@pytest.mark.parametrize(
    ("text", "order", "expected"),
    [
        ("03/04/2025 10:30", "dmy", "2025-04-03T10:30"),
        ("03/04/2025 10:30", "mdy", "2025-03-04T10:30"),
        ("31/12/69", "dmy", "2069-12-31"),
        ("01/01/70", "dmy", "1970-01-01"),
        ("2025-03-14 24:00", "ymd", "2025-03-15"),
        ("2025-03-14T14:00+14:00", "ymd", "2025-03-14"),
        ("45717.0104", "ymd", "2025-03-01T00:15"),
    ],
)
def test_a_text_gives_its_time(text, order, expected):
    assert parse_stamps(pa.array([text])).micros(order) == micros(expected)


@pytest.mark.parametrize("text", ["2025-02-29", "1900-01-01", "2025-03-14 24:01", "2025-03-14T14:00+14:30"])
def test_an_impossible_time_is_none(text):
    assert parse_stamps(pa.array([text])).micros("ymd") == NO_TIME


def to_utc(series, declared):
    span_us = int(series.clock_us.min()), int(series.clock_us.max())
    clock = local_clock([series], span_us, MADRID, registers=False, declared=declared)
    return clock.to_utc(series), clock.warnings


def test_a_short_step_shows_the_turn_of_a_clock_that_never_steps_back():
    clock = micros("2025-10-26T01:07", "2025-10-26T02:08", "2025-10-26T02:09", "2025-10-26T03:10")
    times_us, _ = to_utc(Series(np.zeros(4, int), clock, np.ones(4)), declared=True)
    expected = micros("2025-10-25T23:07", "2025-10-26T00:08", "2025-10-26T01:09", "2025-10-26T02:10")
    assert times_us.tolist() == expected.tolist()


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("direction", [1, -1], ids=["oldest first", "newest first"])
def test_regular_series_come_back_from_local_time_through_the_repeated_hour(seed, direction):
    rng = np.random.default_rng(seed)
    start_s, rows = int(AUTUMN_CHANGE.timestamp()) - 5 * 3600, []
    for sensor, step_s in enumerate(rng.choice([300, 900, 1800, 3600], 4).tolist()):
        first_s = start_s + int(rng.integers(step_s))
        rows += [(time_s, sensor) for time_s in range(first_s, start_s + 10 * 3600, step_s)]
    times_s, ids = np.array(sorted(rows)[::direction]).T
    clock = micros(*(datetime.fromtimestamp(time_s, MADRID).replace(tzinfo=None) for time_s in times_s.tolist()))
    times_us, warnings = to_utc(Series(ids, clock, rng.random(len(ids))), declared=False)
    assert times_us.tolist() == (times_s * 10**6).tolist()
    assert not warnings
