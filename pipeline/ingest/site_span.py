"""The site's first and last day, which every stage takes from here so that no stray row can move them.

A stray is a reading, or a few, dated well apart from all others, as by a wrong clock or a slip in typing. It stays in
the raw readings. The judgement rests on those alone, so it is the same in any order of arrival, and a day stops being
a stray as soon as more data join it.
"""

from collections.abc import Callable, Iterable, Mapping
from datetime import date
from itertools import accumulate, pairwise
from statistics import median_low

from pipeline.days import day_range, shift, site_days
from pipeline.lake import Lake
from schemas.tables import TABLES

# Judgement: a yearly round of reads, and a month's delay. A longer silence of the whole site is no reading interval.
LONGEST_READING_INTERVAL_DAYS = 400
_FEW_READINGS = 5  # Judgement: more from one sensor or meter are a record, however short
_THIN_SHARE = 0.25  # Judgement: of an ordinary day's readings
_BREAK_STEPS = 1.5  # of the usual step between days with data: more means that one was missed
_LONE_STEPS = 4  # Judgement: where a day has few readings anyway, a stray lies further off than a long weekend
_STRAY_SHARE = 0.1  # Judgement: of all readings. In so little data nothing can be called a stray.
_ROUTINE_STRETCHES = 12  # Judgement: this many within a year are the way that the site is read


def reading_days(lake: Lake, table: str) -> list[date]:
    """The days of `samples` or of `reads`, in order, without the strays."""
    strays = stray_days(lake, table)
    return [day for day in lake.days(table) if day not in strays]


def stray_days(lake: Lake, table: str) -> set[date]:
    return _strays(lake, table, lake.row_counts(table), lambda first, last: lake.table(table, first, last))


def result_days(lake: Lake) -> list[date]:
    """The days that get results: those with samples, and the silent ones between them."""
    return site_days(reading_days(lake, "samples"))


def site_span(lake: Lake) -> tuple[date, date] | None:
    """The first and last day with samples or reads."""
    days = reading_days(lake, "samples") + reading_days(lake, "reads")
    return (min(days), max(days)) if days else None


def metered_days(lake: Lake) -> set[date]:
    """The days on which customer meters may be estimated: all of the site's, but for silences of over a year."""
    days = sorted({*reading_days(lake, "samples"), *reading_days(lake, "reads")})
    between = (day_range(a, b) for a, b in pairwise(days) if 1 < (b - a).days <= LONGEST_READING_INTERVAL_DAYS)
    return set(days).union(*between)


def within_reach(lake: Lake, days: Iterable[date]) -> list[date]:
    """Those of `days` that lie no more than one reading interval before or after the site's."""
    if (span := site_span(lake)) is None:
        return []
    first, last = shift(span[0], -LONGEST_READING_INTERVAL_DAYS), shift(span[1], LONGEST_READING_INTERVAL_DAYS)
    return [day for day in days if first <= day <= last]


def last_sample_s(lake: Lake) -> float | None:
    """The site's "now": the time of its latest sample."""
    days = reading_days(lake, "samples")
    return _latest_s(lake, lake.table("samples", days[-1], days[-1])) if days else None


def newest_time_s(lake: Lake, table: str, rows: str) -> float | None:
    """The latest time that is no stray among `rows`, which is SQL for rows in the columns of `samples` or `reads`."""

    def between(first: date, last: date) -> str:
        return f"(FROM {rows} WHERE time::DATE BETWEEN '{first}' AND '{last}')"

    counts = dict(lake.rows(f"SELECT time::DATE AS day, count(*) FROM {rows} GROUP BY day ORDER BY day"))
    days = counts.keys() - _strays(lake, table, counts, between)
    return _latest_s(lake, between(max(days), max(days))) if days else None


def _latest_s(lake: Lake, rows: str) -> float:
    return float(lake.rows(f"SELECT epoch(max(time)) FROM {rows}")[0][0])


def _strays(lake: Lake, table: str, counts: Mapping[date, int], between: Callable[[date, date], str]) -> set[date]:
    """`counts` has the rows of each day, in order. Only the days that they put in doubt are read."""
    strays = set()
    for days in _doubtful_stretches(counts, are_meter_reads=table == "reads"):
        per_id = f"SELECT count(DISTINCT time) AS n FROM {between(days[0], days[-1])} GROUP BY {TABLES[table].names[0]}"
        if lake.rows(f"SELECT max(n) FROM ({per_id})")[0][0] <= _FEW_READINGS:
            strays.update(days)
    return strays if len(strays) < len(counts) else set()


def _doubtful_stretches(counts: Mapping[date, int], *, are_meter_reads: bool) -> list[list[date]]:
    """Stretches of days, with a silence on either side, that hold too little to be the site's ordinary data."""
    if not counts:
        return []
    total, thin_rows = sum(counts.values()), _THIN_SHARE * _ordinary_rows(counts)
    full_days = [day for day, rows in counts.items() if rows >= thin_rows]
    step_days = median_low([(b - a).days for a, b in pairwise(full_days)] or [1])
    stretches = _stretches(list(counts), _BREAK_STEPS * step_days)
    lone_days = {days[0] for days in _stretches(list(counts), _LONE_STEPS * step_days) if len(days) == 1}

    def is_doubtful(days: list[date]) -> bool:
        rows = sum(counts[day] for day in days)
        is_reading_round = are_meter_reads and rows > _FEW_READINGS  # many meters on one day, and none for months
        is_lone = days[0] in lone_days and not is_reading_round
        return rows < thin_rows or (is_lone and rows <= _STRAY_SHARE * total)

    doubtful = list(filter(is_doubtful, stretches))

    def is_routine(days: list[date]) -> bool:
        near = sum(abs((other[0] - days[0]).days) <= LONGEST_READING_INTERVAL_DAYS for other in doubtful)
        return near >= _ROUTINE_STRETCHES

    return [days for days in doubtful if not is_routine(days)]


def _ordinary_rows(counts: Mapping[date, int]) -> int:
    """The size of the day that holds the median row. Unlike the median day's, no number of thin days can lower it."""
    sizes = sorted(counts.values())
    half = sum(sizes) / 2
    return next(size for size, so_far in zip(sizes, accumulate(sizes), strict=True) if so_far >= half)


def _stretches(days: list[date], longest_step_days: float) -> list[list[date]]:
    stretches = [days[:1]]
    for before, day in pairwise(days):
        if (day - before).days > longest_step_days:
            stretches.append([])
        stretches[-1].append(day)
    return stretches
