"""Local clock times to UTC, through the hour that spring skips and the one that autumn repeats."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache

import numpy as np

from pipeline.readers.notation.timestamps import DAY_US, HOUR_US, NO_TIME, SECOND_US
from twin.arrays import Flags, Floats, Ints

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_WINDOW_US = 3 * HOUR_US  # readings this near a change show the order and the pace of a series


@dataclass(frozen=True)
class Change:
    instant_us: int
    before_us: int  # the offsets from UTC
    after_us: int

    @property
    def start_us(self) -> int:
        """Of the skipped or repeated span, on the local clock."""
        return self.instant_us + min(self.before_us, self.after_us)

    @property
    def length_us(self) -> int:
        return abs(self.after_us - self.before_us)

    @property
    def repeats(self) -> bool:
        return self.after_us < self.before_us

    def __str__(self) -> str:
        return f"{_EPOCH + timedelta(microseconds=self.start_us):%H:%M on %Y-%m-%d}"


@dataclass(frozen=True)
class Series:
    """Rows in file order, with those that have no value: an empty cell still shows which hour comes next."""

    ids: Ints
    clock_us: Ints  # NO_TIME for a row that is not on the local clock
    values: Floats


@dataclass(frozen=True)
class Located:
    times_us: Ints  # meaningless for a row that is not on the local clock
    warnings: list[str]
    note: str


def _offset_us(zone: tzinfo, instant_us: int) -> int:
    offset = (_EPOCH + timedelta(microseconds=instant_us)).astimezone(zone).utcoffset() or timedelta()
    return offset // timedelta(microseconds=1)


@lru_cache(maxsize=1024)
def _changes_in(zone: tzinfo, year: int) -> list[Change]:
    first, last = (int(datetime(y, 1, 1, tzinfo=UTC).timestamp()) * SECOND_US for y in (year, year + 1))
    changes = []
    for low in range(first, last, 7 * DAY_US):
        high = min(low + 7 * DAY_US, last)
        before, after = _offset_us(zone, low), _offset_us(zone, high)
        if before != after:
            while high - low > SECOND_US:
                middle = (low + high) // 2 // SECOND_US * SECOND_US
                low, high = (middle, high) if _offset_us(zone, middle) == before else (low, middle)
            changes.append(Change(high, before, after))
    return changes


def to_utc(series: Series, zone: tzinfo, *, registers: bool, declared: bool) -> Located:
    """`declared` says that the clock is known to follow the zone, so an hour that does not repeat is only a gap."""
    local = series.clock_us != NO_TIME
    first = int(series.clock_us.min(where=local, initial=2**62)) - DAY_US
    last = int(series.clock_us.max()) + DAY_US
    years = range(*((_EPOCH + timedelta(microseconds=end)).year + more for end, more in ((first, 0), (last, 1))))
    changes = [change for year in years for change in _changes_in(zone, year) if first < change.instant_us <= last]
    if not changes:
        return Located(series.clock_us - _offset_us(zone, first), [], f"times in {zone}")
    # Until its span ends a change has not happened: a skipped time is winter's, a repeated one is the first.
    ends = np.array([change.start_us + change.length_us for change in changes])
    offsets = np.array([changes[0].before_us, *(change.after_us for change in changes)])
    times = series.clock_us - offsets[np.searchsorted(ends, series.clock_us, "right")]
    near = _rows_near(series, changes)
    fixed, standard_us, warnings = _ignoring_summer_time(series, near, zone, declared)
    for change, rows in near.items():
        rows = rows[~fixed[series.ids[rows]]]
        if change.repeats and len(rows):
            second, in_doubt = _second_pass(series, rows, change, registers)
            times[second] += change.length_us
            if in_doubt:
                warnings.append(
                    f"the rows are not in order of time, so the two hours from {change} may be swapped. "
                    "Export times in order, or with their offset."
                )
    if not fixed.any():
        return Located(times, warnings, f"times in {zone}")
    times = np.where(fixed[series.ids], series.clock_us - standard_us, times)
    return Located(times, warnings, f"times in {zone}, without summer time{'' if fixed.all() else ' for some ids'}")


def _rows_near(series: Series, changes: list[Change]) -> dict[Change, Ints]:
    edges = [edge for c in changes for edge in (c.start_us - _WINDOW_US, c.start_us + c.length_us + _WINDOW_US)]
    places = np.searchsorted(edges, series.clock_us, "right")
    rows = np.flatnonzero(places % 2)
    return {changes[place // 2]: rows[places[rows] == place] for place in np.unique(places[rows]).tolist()}


def _ignoring_summer_time(
    series: Series, near: dict[Change, Ints], zone: tzinfo, declared: bool
) -> tuple[Flags, int, list[str]]:
    """Which ids stay on standard time, its offset, and what to tell the user.

    A series is counted in the hour before a change, the hour of it and the hour after. A clock that follows the zone
    has none in spring's and twice as many in autumn's; one that ignores it has the same number in all three.
    """
    count = int(series.ids.max()) + 1
    follows, in_spring, in_autumn = np.zeros((3, count), bool)
    shown: dict[bool, Change] = {}
    warnings = []
    for change, rows in near.items():
        if not change.repeats:
            rows = rows[~np.isnan(series.values[rows])]
        hours = (series.clock_us[rows] - change.start_us) // change.length_us
        before, during, after = (np.bincount(series.ids[rows[hours == hour]], minlength=count) for hour in (-1, 0, 1))
        running = (before > 0) & (after > 0)
        steady = running & (during > 0.75 * np.minimum(before, after)) & (during <= np.maximum(before, after))
        if change.repeats:
            follows |= running & (during >= 1.5 * np.maximum(before, after))
            in_autumn |= steady
        else:
            follows |= running & (during == 0)
            in_spring |= steady
            inside = (hours == 0) & (series.clock_us[rows] > change.start_us) & ~steady[series.ids[rows]]
            if inside.any() and not steady.any():
                warnings.append(_skipped(change, zone))
        if steady.any():
            shown.setdefault(change.repeats, change)
    if (in_spring & follows).any():
        warnings.append(_skipped(shown[False], zone))
    fixed = in_spring & ~follows
    if fixed.sum() > follows.sum():
        fixed = ~follows
    if fixed.any():
        change, sign = shown[False], f"there are readings in the hour from {shown[False]}, which {zone} skips"
    elif in_autumn.any() and not follows.any() and not declared:
        fixed[:] = True
        change, sign = shown[True], f"the hour from {shown[True]}, which {zone} repeats, is there only once"
    else:
        return fixed, 0, warnings
    standard_us = min(change.before_us, change.after_us)
    hours_east, minutes = divmod(abs(standard_us) // (60 * SECOND_US), 60)
    name = f"UTC{'-' if standard_us < 0 else '+'}{hours_east}{f':{minutes:02}' if minutes else ''}"
    whose = "The logger seems" if fixed.all() else f"{fixed.sum()} of its series seem"
    warnings.append(
        f"{sign}. {whose} to ignore summer time, so this file is read as {name}. Files that span no clock change "
        f'cannot show this, and are read an hour early in summer: set timezone = "{name}" in its [[source]]'
        + (f', or timezone = "{zone}" if its clock does change.' if change.repeats else ".")
    )
    return fixed, standard_us, warnings


def _skipped(change: Change, zone: tzinfo) -> str:
    return (
        f"there are readings in the hour from {change}, which {zone} skips; they are read as winter time. "
        "If the logger ignores summer time, set 'timezone' in its [[source]] to its offset, such as \"UTC+1\"."
    )


def _second_pass(series: Series, rows: Ints, change: Change, registers: bool) -> tuple[Ints, bool]:
    """The rows that belong to the second of the repeated hours, and whether that is a guess."""
    rows = rows[np.argsort(series.ids[rows], kind="stable")]
    count = int(series.ids.max()) + 1
    ids, clock = series.ids[rows], series.clock_us[rows] - change.start_us
    inside = (clock >= 0) & (clock < change.length_us)
    if not inside.any():
        return rows[:0], False
    steps = np.sign(np.diff(clock)) * (ids[1:] == ids[:-1]) * ~(inside[1:] & inside[:-1])
    forward, backward = (np.bincount(ids[1:][steps == sign], minlength=count) for sign in (1, -1))
    newest_first = np.where(forward == backward, backward.sum() > forward.sum(), backward > forward)
    shuffled = (np.minimum(forward, backward) > 1) & (np.bincount(ids[inside], minlength=count) > 1)
    previous, following = np.full(count, -2 * _WINDOW_US), np.full(count, 2 * _WINDOW_US)
    np.maximum.at(previous, ids[clock < 0], clock[clock < 0])
    np.minimum.at(following, ids[clock >= change.length_us], clock[clock >= change.length_us])

    rows, ids, clock = rows[inside], ids[inside], clock[inside]
    values = np.nan_to_num(series.values[rows], nan=-1e300)
    rank = np.zeros(len(rows))
    if registers:  # a register rises, which tells the order better than the file does, unless it fell to zero
        low, high = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(low, ids, values)
        np.maximum.at(high, ids, values)
        rank = np.where((low > high / 2)[ids] | shuffled[ids], values, 0)
    order = np.lexsort((np.where(newest_first[ids], -rows, rows), rank, ids))
    rows, ids, clock, values = rows[order], ids[order], clock[order], values[order]

    starts = np.append(True, ids[1:] != ids[:-1])
    step = np.diff(clock, prepend=0)
    back = ~starts & (step <= 0)
    turns = np.bincount(ids[back], minlength=count)
    # With no step back, as in 02:08 then 02:09 from an hourly meter, the turn is a step far shorter than the others.
    lead_in = np.zeros(count, np.int64)
    lead_in[ids[starts]] = (clock - previous[ids])[starts]
    lead_out = np.full(count, 2 * _WINDOW_US)
    np.minimum.at(lead_out, ids, following[ids] - clock)
    pace = np.minimum(lead_in, lead_out)[ids]
    back |= (turns[ids] == 0) & ~starts & (step < pace / 2) & (pace <= 1.5 * change.length_us)
    # A series that begins within the hour and goes on after it begins in the second.
    back |= (
        (turns[ids] == 0)
        & starts
        & (previous[ids] < -_WINDOW_US)
        & (following[ids] <= _WINDOW_US + HOUR_US)
        & (np.bincount(ids[back], minlength=count)[ids] == 0)
    )
    passed = np.cumsum(back)
    second = passed > np.maximum.accumulate(np.where(starts, passed - back, 0))
    paired = (turns > 1)[ids] | shuffled[ids]
    second[paired] = _later_of_twins(ids[paired], clock[paired], values[paired])
    return rows[second], bool(shuffled.any()) and not registers


def _later_of_twins(ids: Ints, clock: Ints, values: Floats) -> Flags:
    """For rows sorted by their text or exported twice: of those with one id and time, the ones unlike the first."""
    order = np.lexsort((clock, ids))
    starts = np.ones(len(ids), bool)
    starts[1:] = (np.diff(ids[order]) != 0) | (np.diff(clock[order]) != 0)
    group = np.cumsum(starts) - 1
    first = np.flatnonzero(starts)[group]
    differs = values[order] != values[order][first]
    alike = np.bincount(group, differs)[group] == 0
    later = np.empty(len(ids), bool)
    later[order] = np.where(alike, 2 * (np.arange(len(ids)) - first) >= np.bincount(group)[group], differs)
    return later
