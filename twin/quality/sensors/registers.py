"""A totaliser's flows: flow = (next read − this read) / time between them.

The volume between two good reads is known whatever lies between them, so wild reads are left out, not replaced.
"""

from typing import NamedTuple

import numpy as np

from schemas.settings.sensor import LONGEST_HOLD_DAYS, Sensor
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats, Ints, expand
from twin.quality.meters.backward_steps import FEWEST_DIGITS, ROLLOVER_PARTS
from twin.quality.meters.reads import following, last_where, preceding
from twin.quality.sensors.faults import GOOD, JUMP, RESET, ROLLOVER, SENTINEL, STUCK, WILD_READ
from twin.quality.sensors.filling import LONGEST_INTERPOLATED_S
from twin.quality.sensors.series import sample_ends

# Judgement, all of these. The high flow is the upper quartile of the flows of the last week.
_REMEMBERED_DAYS = 7
_IMPLAUSIBLE_RATIO = 20  # times the high flow: more than a burst main draws
_FITTING_RATIO = 2  # times the flow around: what a rollover or reverse flow may pass
_ALIKE_RATIO = 3  # flows within this factor of each other are alike
_LONGEST_PULSE_S = 6 * HOUR_S  # a longer wait for one pulse is a stop
_LONGEST_REFRESH_S = 1.5 * HOUR_S  # a logger may refresh its total only hourly, however often it is polled
_JUST_BELOW_SHARE = 0.01
_WILD_READ_ROUNDS = 6  # leaving out some wild reads can lay bare others around them
_COUNTER_RANGES = (2.0**15, 2.0**16, 2.0**24, 2.0**31, 2.0**32)  # where a controller's counters start again


class RegisterFlows(NamedTuple):
    """By read."""

    m3_per_h: Floats  # after the read; NaN where the register does not tell it
    reason: Ints
    until_s: Ints
    is_resting: Flags  # the register is silent because it has nothing to add
    is_spread: Flags  # the flow is a mean across reads that are missing or rejected


def register_flows(time_s: Ints, reported: Floats, reason: Ints, sensor: Sensor, day_edges_s: Ints) -> RegisterFlows:
    """`reason` says which reads are already rejected. A rollover, reset or jump is noted at the read before it."""
    reason = np.where(_passes_a_code(reported, reason), GOOD, reason)
    for _ in range(_WILD_READ_ROUNDS):
        good = np.flatnonzero(reason == GOOD)
        is_wild = _Steps(time_s[good], reported[good], day_edges_s).wild_reads()
        if not is_wild.any():
            break
        reason[good[is_wild]] = WILD_READ
    good = np.flatnonzero(reason == GOOD)
    steps = _Steps(time_s[good], reported[good], day_edges_s)
    volume, step_reason = steps.volumes()
    rate, is_caught_up = steps.rates_over_standstills(volume)
    reason[good[:-1]] = np.where(is_caught_up, STUCK, step_reason)

    # A register that is logged on change falls silent while nothing flows, or until its next pulse.
    usual_end_s = sample_ends(time_s)
    is_late = time_s[good[1:]] > usual_end_s[good[:-1]]
    is_resting = (np.abs(volume) <= steps.pulse) | (steps.duration_s <= (sensor.hold_hours or 0) * HOUR_S)
    is_spread = (is_late & ~is_resting) | (np.diff(good) > 1) | is_caught_up
    rate[steps.duration_s > LONGEST_HOLD_DAYS * DAY_S] = np.nan

    step = np.searchsorted(good, np.arange(len(time_s)), "right") - 1  # -1 before the first; the last leads nowhere
    flow = np.append(rate, [np.nan, np.nan])[step] * sensor.factor() * HOUR_S
    # A read with no flow stands for an hour at most, so that the last of daily reads cannot fill its day.
    until_s = np.where(np.isnan(flow), np.minimum(usual_end_s, time_s + HOUR_S), following(time_s, 0))
    is_resting, is_spread = (np.append(flags, [False, False])[step] for flags in (is_resting & is_late, is_spread))
    return RegisterFlows(flow, reason, until_s, is_resting, is_spread & ~np.isnan(flow))


def _passes_a_code(reported: Floats, reason: Ints) -> Flags:
    """A register really shows 9999 or 65535 on its way up, and then the read before is just below."""
    last_good = last_where(reason == GOOD)
    rise = reported - reported[last_good]
    passes: Flags = (reason == SENTINEL) & (last_good >= 0) & (rise >= 0) & (rise <= _JUST_BELOW_SHARE * reported)
    return passes


class _Steps:
    """From each read to the next, in the register's own unit. Rates are per second."""

    def __init__(self, time_s: Ints, reads: Floats, day_edges_s: Ints) -> None:
        self.time_s, self.reads = time_s, reads
        self.change, self.duration_s = np.diff(reads), np.diff(time_s)
        self.rate = self.change / self.duration_s
        self.high_rate, self.pulse = np.full((2, len(self.change)), np.nan)  # NaN while the register has not risen
        day = np.searchsorted(day_edges_s, time_s[1:], "right") - 1
        for own in np.unique(day):
            first, start, end, past = np.searchsorted(day, [own - _REMEMBERED_DAYS, own, own + 1, own + 2])
            if len(rises := first + np.flatnonzero(self.change[first:past] > 0)):
                self.high_rate[start:end] = np.quantile(self.rate[rises], 0.75, method="lower")
                self.pulse[start:end] = self.change[rises].min() * (1 + 1e-6)  # differences of floats are inexact

    def _is_implausible(self, volume: Floats, duration_s: Ints, step: Ints | slice) -> Flags:
        is_implausible: Flags = volume > _IMPLAUSIBLE_RATIO * self.high_rate[step] * duration_s
        return is_implausible

    def wild_reads(self) -> Flags:
        """Flags the reads between a drop and a rise, in either order, that leave the register back on its track."""
        is_leap = self._is_implausible(self.change, self.duration_s, slice(None))
        odd = np.flatnonzero(is_leap | (self.change < 0))
        leaves, rejoins = odd[:-1], odd[1:]
        net = self.reads[rejoins + 1] - self.reads[leaves]
        is_on_track = (net >= 0) & ~self._is_implausible(net, self.time_s[rejoins + 1] - self.time_s[leaves], leaves)
        is_pair = (is_leap[leaves] != is_leap[rejoins]) & is_on_track
        is_pair &= _is_every_other(is_pair)  # the good reads between two pairs stay
        is_wild = np.zeros(len(self.reads), bool)
        is_wild[expand(leaves[is_pair] + 1, (rejoins - leaves)[is_pair])[1]] = True

        # One read may be off its track by less than a leap, or by a second leap the same way.
        before, read, after = self.reads[:-2], self.reads[1:-1], self.reads[2:]
        falls_far = (read < before / 2) & (after >= before) & (self.rate > self.high_rate)[1:]
        overshoots = is_leap[:-1] & (read > after) & (after >= before)
        # A mistyped digit in a daily read is seldom a leap, but makes a rise and a fall that no flow fits.
        is_unfit = np.abs(self.rate) > _FITTING_RATIO * self.high_rate
        is_mistyped = is_unfit[:-1] & is_unfit[1:] & ((read < before) | (read > after)) & (after > before)
        is_wild[1:-1] |= (falls_far | overshoots | is_mistyped) & ~is_wild[:-2] & ~is_wild[2:]
        return is_wild

    def volumes(self) -> tuple[Floats, Ints]:
        """Each step's volume, NaN after a reset or jump, and its reason."""
        around = np.maximum(preceding(self.rate, 0), following(self.rate, 0))
        is_short = (self.duration_s <= LONGEST_INTERPOLATED_S) & (around > 0)
        fitting = _FITTING_RATIO * np.where(is_short, around, self.high_rate) * self.duration_s
        before, after = self.reads[:-1], self.reads[1:]
        digits = np.maximum(np.floor(np.log10(np.maximum(before, 1))) + 1, FEWEST_DIGITS)
        counter = np.append(_COUNTER_RANGES, np.inf)[np.searchsorted(_COUNTER_RANGES, before, "right")]
        full_range = np.minimum(10**digits, counter)
        rolled = full_range + self.change
        # A counter's range may lie just below the register's true one, so the digits get a second chance.
        rolled = np.where(rolled <= fitting, rolled, 10**digits + self.change)
        is_drop = self.change < 0
        is_rollover = is_drop & (rolled <= fitting) & (rolled <= full_range / ROLLOVER_PARTS)

        # A net totaliser runs back with reverse flow, but no faster than it may run forward.
        is_reverse = (after > before / 2) & (-self.change <= _FITTING_RATIO * self.high_rate * self.duration_s)
        is_reset = is_drop & ~is_rollover & ~is_reverse
        since_moved_s = self.time_s[1:] - self.time_s[self._standstill_starts()]
        is_jump = self._is_implausible(self.change, since_moved_s, slice(None)) & (self.rate > _ALIKE_RATIO * around)
        volume = np.select([is_rollover, is_reset | is_jump], [rolled, np.nan], self.change)
        return volume, np.select([is_rollover, is_reset, is_jump], [ROLLOVER, RESET, JUMP], GOOD)

    def rates_over_standstills(self, volume: Floats) -> tuple[Floats, Flags]:
        """Each step's rate, and whether the register was stuck in it.

        A rise after a standstill is shared with that standstill if water flowed all along: the rise is one coarse
        pulse, or a logger's refresh, or a stuck register catching up. Otherwise the standstill was a real stop.
        """
        rate, step = volume / self.duration_s, np.arange(len(volume))
        start = self._standstill_starts()
        span_s = self.time_s[1:] - self.time_s[start]
        stands_again = following(volume, 1) == 0
        is_pulse = (volume <= self.pulse) & (stands_again | (step - start == 1)) & (span_s <= _LONGEST_PULSE_S)
        is_refresh = stands_again & (span_s <= _LONGEST_REFRESH_S)
        catches_up = rate > _ALIKE_RATIO * np.maximum(self.high_rate, following(rate, 0))
        catches_up &= ~is_pulse & ~is_refresh & (span_s <= LONGEST_HOLD_DAYS * DAY_S)
        rises = np.flatnonzero((volume > 0) & (step > start) & (is_pulse | is_refresh | catches_up))
        rise, shared = expand(start[rises], (step - start + 1)[rises])
        rate[shared] = (volume / span_s)[rises[rise]]
        is_stuck = np.zeros(len(volume), bool)
        is_stuck[shared] = catches_up[rises[rise]]
        return rate, is_stuck

    def _standstill_starts(self) -> Ints:
        """For each step, the read since which the register had stood still; its own first read if it had not."""
        starts: Ints = preceding(last_where(self.change != 0), -1) + 1
        return starts


def _is_every_other(flags: Flags) -> Flags:
    """True of the first, third, fifth and so on of each run of True."""
    is_chosen: Flags = (np.arange(len(flags)) - last_where(~flags)) % 2 == 1
    return is_chosen
