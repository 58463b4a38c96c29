"""Local clock times to UTC, through the hour that spring skips and the one that autumn repeats."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache

import numpy as np

from pipeline.readers.notation.timestamps import DAY_US, HOUR_US, SECOND_US
from twin.arrays import Flags, Floats, Ints

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_WINDOW_US = 3 * HOUR_US  # Judgement: readings this near a change show the order and the step of a series
_SEARCH_STEP_US = 7 * DAY_US  # a zone's offset is compared this often, which assumes no two changes within a week
# The count of readings in the hour of a change, over that in the hours beside it. Judgement: each leaves room for a few
# lost readings.
_STEADY_RATIO = 0.75  # 1 for a clock that ignores the change
_REPEATED_RATIO = 1.5  # 2 for a clock that repeats autumn's hour
_SHORT_STEP_SHARE = 0.5  # Judgement: a step below this share of the usual one hides the clock's turning back
_SLOWEST_STEP_RATIO = 1.5  # Judgement: a series with a longer step, over the repeated span, is not read in both passes
_REGISTER_FALL_RATIO = 2  # Judgement: a register that changes by this factor in two hours rolled over or was swapped
_CHANCE_SHARE = 0.02  # Judgement: a gap or a doubling that more of a file's hours show is no sign of a clock change
_EMPTY = -1e300  # stands for an empty cell, which must sort first and equal other empty cells


@dataclass(frozen=True)
class Change:
    """One change of a zone's offset from UTC."""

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
class LocalClock:
    """How the local times of one file become UTC."""

    ends_us: Ints  # of the span of each change, on the local clock
    offsets_us: Ints  # from UTC: before the first change, and after each
    note: str
    warnings: list[str] = field(default_factory=list)
    second_hour_rows: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # counted through all the pieces
    second_hour_us: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # how much later each of them is
    on_standard: Flags = field(default_factory=lambda: np.zeros(0, bool))  # by id: whether it ignores summer time
    standard_us: int = 0

    def to_utc(self, series: Series, rows_before: int = 0) -> Ints:
        """Of one piece of the file. Meaningless for a row that is not on the local clock."""
        if not len(self.ends_us):
            return series.clock_us - int(self.offsets_us[0])
        # Until its span ends a change has not happened: a skipped time is winter's, a repeated one is the first.
        times = series.clock_us - self.offsets_us[np.searchsorted(self.ends_us, series.clock_us, "right")]
        rows = self.second_hour_rows - rows_before
        is_own = (rows >= 0) & (rows < len(times))
        times[rows[is_own]] += self.second_hour_us[is_own]
        if not self.on_standard.any():
            return times
        return np.where(self.on_standard[series.ids], series.clock_us - self.standard_us, times)


def _offset_us(zone: tzinfo, instant_us: int) -> int:
    offset = (_EPOCH + timedelta(microseconds=instant_us)).astimezone(zone).utcoffset() or timedelta()
    return offset // timedelta(microseconds=1)


@lru_cache(maxsize=1024)
def _changes_in(zone: tzinfo, year: int) -> list[Change]:
    """Found to the second by bisection, as a tzinfo does not list its changes."""
    first, last = (int(datetime(y, 1, 1, tzinfo=UTC).timestamp()) * SECOND_US for y in (year, year + 1))
    changes = []
    for low in range(first, last, _SEARCH_STEP_US):
        high = min(low + _SEARCH_STEP_US, last)
        before, after = _offset_us(zone, low), _offset_us(zone, high)
        if before != after:
            while high - low > SECOND_US:
                middle = (low + high) // 2 // SECOND_US * SECOND_US
                low, high = (middle, high) if _offset_us(zone, middle) == before else (low, middle)
            changes.append(Change(high, before, after))
    return changes


def _changes_between(zone: tzinfo, first_us: int, last_us: int) -> list[Change]:
    first_year, last_year = ((_EPOCH + timedelta(microseconds=end)).year for end in (first_us, last_us))
    years = range(first_year, last_year + 1)
    return [change for year in years for change in _changes_in(zone, year) if first_us < change.instant_us <= last_us]


def counts_local_clock(hours: Ints, rows: Ints, zone: tzinfo) -> bool | None:
    """Whether times that should be UTC skip or repeat an hour just where the local clock does.

    False if they run steadily through such an hour, and None if they show neither. `rows` counts those in each of
    `hours`, which are numbered from 1970.
    """
    first_hour = int(hours.min())
    changes = _changes_between(zone, first_hour * HOUR_US - DAY_US, int(hours.max()) * HOUR_US + DAY_US)
    if not changes:
        return None
    counts = np.bincount(hours - first_hour, rows)
    before, during, after = counts[:-2], counts[1:-1], counts[2:]
    running = (before > 0) & (after > 0)
    signs = {False: running & (during == 0), True: running & (during >= _REPEATED_RATIO * np.maximum(before, after))}
    verdicts = set()
    for change in changes:
        at = change.start_us // HOUR_US - first_hour - 1
        if 0 <= at < len(running) and running[at]:
            sign = signs[change.repeats]
            if sign[at] and sign.sum() - 1 <= _CHANCE_SHARE * running.sum():
                verdicts.add(True)
            elif not change.repeats and during[at]:  # an export may have dropped autumn's second hour
                verdicts.add(False)
    return verdicts.pop() if len(verdicts) == 1 else None


def local_clock(
    pieces: Iterable[Series], span_us: tuple[int, int], zone: tzinfo, *, registers: bool, declared: bool
) -> LocalClock:
    """Of a file whose first and last local times are `span_us`. Only its rows near a change are held in memory.

    `declared` says that the clock is known to follow the zone, so an hour that does not repeat is missing data.
    """
    first, last = span_us[0] - DAY_US, span_us[1] + DAY_US
    changes = _changes_between(zone, first, last)
    ends_us = np.array([change.start_us + change.length_us for change in changes], np.int64)
    offsets_us = np.array([_offset_us(zone, first), *(change.after_us for change in changes)])
    note = f"times in {zone}"
    if not changes:
        return LocalClock(ends_us, offsets_us, note)
    series, file_rows, id_count = _gathered_near(pieces, changes)
    windows = _windows(series, changes)
    near = {changes[window // 2]: np.flatnonzero(windows == window) for window in np.unique(windows).tolist()}
    on_standard, standard_us, warnings = _ignoring_summer_time(series, id_count, near, zone, declared)
    later_us = np.zeros(len(file_rows), np.int64)
    for change, rows in near.items():
        rows = rows[~on_standard[series.ids[rows]]]
        if change.repeats and len(rows):
            second, in_doubt = _second_hour(series, rows, change, registers)
            later_us[second] = change.length_us
            if in_doubt:
                warnings.append(
                    f"the rows are not in order of time, so the two hours from {change} may be swapped. "
                    "Export times in order, or with their offset."
                )
    if on_standard.any():
        note += f", without summer time{'' if on_standard.all() else ' for some ids'}"
    is_second = later_us > 0
    return LocalClock(
        ends_us, offsets_us, note, warnings, file_rows[is_second], later_us[is_second], on_standard, standard_us
    )


def _windows(series: Series, changes: list[Change]) -> Ints:
    """How many edges of the windows around the changes each row lies past. That is odd for a row within one."""
    edges = [edge for c in changes for edge in (c.start_us - _WINDOW_US, c.start_us + c.length_us + _WINDOW_US)]
    return np.searchsorted(edges, series.clock_us, "right")


def _gathered_near(pieces: Iterable[Series], changes: list[Change]) -> tuple[Series, Ints, int]:
    """The rows within the windows, their places in the file, and the count of all its ids."""
    found, rows_before, id_count = [], 0, 0
    for piece in pieces:
        rows = np.flatnonzero(_windows(piece, changes) % 2)
        found.append((piece.ids[rows], piece.clock_us[rows], piece.values[rows], rows + rows_before))
        rows_before += len(piece.ids)
        id_count = max(id_count, int(piece.ids.max(initial=0)) + 1)
    ids, clock_us, values, file_rows = map(np.concatenate, zip(*found, strict=True))
    return Series(ids, clock_us, values), file_rows, id_count


def _ignoring_summer_time(
    series: Series, count: int, near: dict[Change, Ints], zone: tzinfo, declared: bool
) -> tuple[Flags, int, list[str]]:
    """Which of the `count` ids stay on standard time, its offset, and what to tell the user.

    A series is counted in the hour before a change, the hour of it and the hour after. A clock that follows the zone
    has none in spring's and twice as many in autumn's; one that ignores it has the same number in all three.
    """
    follows, steady_in_spring, steady_in_autumn = np.zeros((3, count), bool)
    shown: dict[bool, Change] = {}  # the first change that some series ignores, by whether it is autumn's
    warnings = []
    for change, rows in near.items():
        if not change.repeats:
            rows = rows[~np.isnan(series.values[rows])]
        hours = (series.clock_us[rows] - change.start_us) // change.length_us
        before, during, after = (np.bincount(series.ids[rows[hours == hour]], minlength=count) for hour in (-1, 0, 1))
        running = (before > 0) & (after > 0)
        steady = running & (during > _STEADY_RATIO * np.minimum(before, after)) & (during <= np.maximum(before, after))
        if change.repeats:
            follows |= running & (during >= _REPEATED_RATIO * np.maximum(before, after))
            steady_in_autumn |= steady
        else:
            follows |= running & (during == 0)
            steady_in_spring |= steady
            inside = (hours == 0) & (series.clock_us[rows] > change.start_us) & ~steady[series.ids[rows]]
            if inside.any() and not steady.any():
                warnings.append(_skipped_hour_warning(change, zone))
        if steady.any():
            shown.setdefault(change.repeats, change)
    if (steady_in_spring & follows).any():
        warnings.append(_skipped_hour_warning(shown[False], zone))
    on_standard = steady_in_spring & ~follows
    if on_standard.sum() > follows.sum():  # series that show nothing go with the majority
        on_standard = ~follows
    if on_standard.any():
        change, evidence = shown[False], f"there are readings in the hour from {shown[False]}, which {zone} skips"
    elif steady_in_autumn.any() and not follows.any() and not declared:
        on_standard[:] = True
        change, evidence = shown[True], f"the hour from {shown[True]}, which {zone} repeats, is there only once"
    else:
        return on_standard, 0, warnings
    standard_us = min(change.before_us, change.after_us)
    name = _offset_name(standard_us)
    whose = "The logger seems" if on_standard.all() else f"{on_standard.sum()} of its series seem"
    warnings.append(
        f"{evidence}. {whose} to ignore summer time, so this file is read as {name}. Files that span no clock change "
        f'cannot show this, and are read an hour early in summer: set timezone = "{name}" in its [[source]]'
        + (f', or timezone = "{zone}" if its clock does change.' if change.repeats else ".")
    )
    return on_standard, standard_us, warnings


def _offset_name(offset_us: int) -> str:
    """As the setting `timezone` takes it, such as UTC+1 or UTC-3:30."""
    hours, minutes = divmod(abs(offset_us) // (60 * SECOND_US), 60)
    return f"UTC{'-' if offset_us < 0 else '+'}{hours}{f':{minutes:02}' if minutes else ''}"


def _skipped_hour_warning(change: Change, zone: tzinfo) -> str:
    return (
        f"there are readings in the hour from {change}, which {zone} skips; they are read as winter time. "
        "If the logger ignores summer time, set 'timezone' in its [[source]] to its offset, such as \"UTC+1\"."
    )


def _second_hour(series: Series, rows: Ints, change: Change, registers: bool) -> tuple[Ints, bool]:
    """The rows that belong to the second of the repeated hours, and whether that is a guess.

    Each series' rows within the repeated span are put in their true order. Those from the point where its clock turns
    back are in the second hour. Here `clock` counts from the start of the span.
    """
    rows = rows[np.argsort(series.ids[rows], kind="stable")]
    count = int(series.ids.max()) + 1
    ids, clock = series.ids[rows], series.clock_us[rows] - change.start_us
    inside = (clock >= 0) & (clock < change.length_us)
    if not inside.any():
        return rows[:0], False
    newest_first, shuffled = _file_order(ids, clock, inside, count)
    # Each series' nearest time before and after the span, or one beyond the window if it has none.
    previous, following = np.full(count, -2 * _WINDOW_US), np.full(count, 2 * _WINDOW_US)
    np.maximum.at(previous, ids[clock < 0], clock[clock < 0])
    np.minimum.at(following, ids[clock >= change.length_us], clock[clock >= change.length_us])

    rows, ids, clock = rows[inside], ids[inside], clock[inside]
    values = np.nan_to_num(series.values[rows], nan=_EMPTY)
    rank = np.zeros(len(rows))
    if registers:  # a register rises, which tells the order better than the file does, unless it fell to zero
        low, high = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(low, ids, values)
        np.maximum.at(high, ids, values)
        rank = np.where((low > high / _REGISTER_FALL_RATIO)[ids] | shuffled[ids], values, 0)
    order = np.lexsort((np.where(newest_first[ids], -rows, rows), rank, ids))
    rows, ids, clock, values = rows[order], ids[order], clock[order], values[order]

    second, turns = _after_the_turn(ids, clock, previous, following, change.length_us)
    paired = (turns > 1)[ids] | shuffled[ids]
    second[paired] = _later_of_duplicates(ids[paired], clock[paired], values[paired])
    return rows[second], bool(shuffled.any()) and not registers


def _file_order(ids: Ints, clock: Ints, inside: Flags, count: int) -> tuple[Flags, Flags]:
    """For each series, whether the file has it newest first, and whether in no order of time at all."""
    same_series, both_inside = ids[1:] == ids[:-1], inside[1:] & inside[:-1]
    directions = np.sign(np.diff(clock)) * same_series * ~both_inside  # inside the span, a step back is the clock's
    forward, backward = (np.bincount(ids[1:][directions == sign], minlength=count) for sign in (1, -1))
    newest_first = np.where(forward == backward, backward.sum() > forward.sum(), backward > forward)
    goes_both_ways = np.minimum(forward, backward) > 1
    return newest_first, goes_both_ways & (np.bincount(ids[inside], minlength=count) > 1)


def _after_the_turn(ids: Ints, clock: Ints, previous: Ints, following: Ints, length_us: int) -> tuple[Flags, Ints]:
    """Which rows, in their true order, follow the clock's turning back; and how often each series steps back."""
    count = len(previous)
    starts = np.append(True, ids[1:] != ids[:-1])
    step_us = np.diff(clock, prepend=0)
    steps_back = ~starts & (step_us <= 0)
    turns = np.bincount(ids[steps_back], minlength=count)
    never_steps_back = turns[ids] == 0

    # With no step back, as in 02:08 then 02:09 from an hourly meter, the turn is a step far shorter than the others.
    lead_in_us = np.zeros(count, np.int64)
    lead_in_us[ids[starts]] = (clock - previous[ids])[starts]
    lead_out_us = np.full(count, 2 * _WINDOW_US)
    np.minimum.at(lead_out_us, ids, following[ids] - clock)
    usual_us = np.minimum(lead_in_us, lead_out_us)[ids]
    is_short_step = ~starts & (step_us < _SHORT_STEP_SHARE * usual_us)
    is_frequent = usual_us <= _SLOWEST_STEP_RATIO * length_us
    is_turn = steps_back | (never_steps_back & is_short_step & is_frequent)

    # A series that begins within the hour and goes on after it begins in the second.
    begins_inside = previous[ids] < -_WINDOW_US
    goes_on = following[ids] <= _WINDOW_US + HOUR_US
    has_no_turn = np.bincount(ids[is_turn], minlength=count)[ids] == 0
    is_turn |= starts & begins_inside & goes_on & has_no_turn

    turns_so_far = np.cumsum(is_turn)
    turns_of_earlier_series = np.maximum.accumulate(np.where(starts, turns_so_far - is_turn, 0))
    return turns_so_far > turns_of_earlier_series, turns


def _later_of_duplicates(ids: Ints, clock: Ints, values: Floats) -> Flags:
    """For rows sorted by their text or exported twice: of those with one id and time, the ones unlike the first.

    Where all have the same value, the later half.
    """
    order = np.lexsort((clock, ids))
    starts = np.ones(len(ids), bool)
    starts[1:] = (np.diff(ids[order]) != 0) | (np.diff(clock[order]) != 0)
    group = np.cumsum(starts) - 1
    first = np.flatnonzero(starts)[group]
    differs = values[order] != values[order][first]
    alike = np.bincount(group, differs)[group] == 0
    in_later_half = 2 * (np.arange(len(ids)) - first) >= np.bincount(group)[group]
    later = np.empty(len(ids), bool)
    later[order] = np.where(alike, in_later_half, differs)
    return later
