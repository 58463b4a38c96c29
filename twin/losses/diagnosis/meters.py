"""Finds large customers whom the register puts in the wrong district.

Such a meter's own series is in two residuals: with -1 where it is counted, and with +1 where it is missing. With the
residual y and the meter's series x both scaled to independent errors of unit variance, the log odds of that are

    gain = sum over the two districts of (x'y - x'x / 2),    x taken with its sign

A meter that is rightly placed loses as much in its own district as it could gain in another, so a customer who merely
keeps the same hours as a missing one is not blamed.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from twin.arrays import Flags, Floats, median
from twin.losses.diagnosis.suspects import (
    FEWEST_TESTED_DAYS,
    DistrictWeeks,
    Kind,
    Suspicion,
    faulty_days,
    hourly_read_days,
    less_day_mean,
)
from twin.losses.weeks.first_guess import smear_m3_per_h

# Judgement: with fewer of a district's meters read hourly, its unread customers drown any one meter.
_LEAST_READ_SHARE = 0.1
_BLOCK_H = 2  # reads at each meter's own minute smear single hours
_BLOCKS = 24 // _BLOCK_H
# The odds against any misplaced meter at a site, before the data. They are long, as the test is repeated every day.
# They are shared among all the moves that are tried, so a large site needs more evidence for each.
_ODDS_AGAINST = 1e5
_ODDS_AGAINST_WITH_RESIDUAL = 10  # where some input is already known to be wrong
_RIVAL_GAIN = 2.0  # another meter within this of the best fits as well, at odds of 1 to 7
# Judgement: the standard deviations of the usual day's misfit with a right register, as shares of a block's flow.
_READ_MISFIT_SD = 0.02
_UNREAD_MISFIT_SD = 0.25
_LEAKAGE_MISFIT_SD = 0.05  # of the night flow, as pressure is not allowed for
_EVENTFUL_RATIO = 3  # Judgement: a day's squared swings over the median day's, which chance seldom reaches
_LEAST_OWN_SHARE = 0.02  # Judgement: of a meter's squared mark, that must differ from the district's own pattern
_MOST_METERS = 12  # named at one site on one day
# To bound the work at a larger site than this, other districts' meters are tried only where the usual day fits badly.
_FEW_DISTRICTS = 20
_BAD_FIT = 1.5  # its mean squared misfit, in variances
_METERS_AT_ONCE = 128  # their series fit the processor's cache, and bound the memory
_KIND: Kind = "misplaced_meter"
_NOWHERE = ""  # stands for any district that cannot be tested


@dataclass(frozen=True)
class LargeMeters:
    """Large customers who are read hourly. Meters read by hand have only borrowed hours, and would match by chance."""

    ids: Sequence[str]
    districts: Sequence[str]  # where the register puts each; empty for none
    m3_per_h: Floats  # meters by the hours of the longest window; NaN on days that are not known

    @cached_property
    def places(self) -> dict[str, list[int]]:
        """By district, the numbers of those that the register puts there."""
        places: dict[str, list[int]] = {}
        for n, district in enumerate(self.districts):
            places.setdefault(district, []).append(n)
        return places

    def of(self, district: str) -> "LargeMeters":
        own = self.places.get(district, [])
        return LargeMeters([self.ids[n] for n in own], [district] * len(own), self.m3_per_h[own])

    def series(self, meter_id: str, hours: int) -> Floats:
        return np.asarray(self.m3_per_h[list(self.ids).index(meter_id), -hours:])


class _Move(NamedTuple):
    meter: int
    to: str


class OwnFit(NamedTuple):
    """What a district's window says of its own large meters."""

    gains: Floats  # its part of each one's gain
    fits_badly: bool  # so that other districts' meters are worth trying in it


def own_fit(district: DistrictWeeks, own_meters: LargeMeters) -> OwnFit | None:
    """None if too few of its meters are read hourly for the test."""
    if (is_usable := hourly_read_days(district.window, _LEAST_READ_SHARE)).sum() < FEWEST_TESTED_DAYS:
        return None
    fit = _Fit(district, is_usable, own_meters, tries_all=False)
    return OwnFit(fit.gains(()), fit.fits_badly)


class MeterSearch:
    """Tries each large meter in each district. No district may lie inside another."""

    def __init__(
        self, own_fits: Mapping[str, OwnFit | None], weeks_of: Callable[[str], DistrictWeeks], meters: LargeMeters
    ) -> None:
        """`own_fits` is by district. A window is asked for only where other meters are tried, or one is moved."""
        self._meters, self._names, tries_all = meters, set(own_fits), len(own_fits) <= _FEW_DISTRICTS

        @cache
        def fit_of(name: str) -> _Fit:
            district = weeks_of(name)
            return _Fit(district, hourly_read_days(district.window, _LEAST_READ_SHARE), meters, tries_all=tries_all)

        self._fit_of = fit_of
        self._own_gains = {
            name: None if tries_all or one.fits_badly else one.gains
            for name, one in own_fits.items()
            if one and len(meters.ids)
        }

    def misplaced(self, troubled: Collection[str] = ()) -> list[Suspicion]:
        """A suspicion for each such meter in each district that it affects.

        A move into or out of a `troubled` district, where some input is known to be wrong, needs less evidence.
        """
        if not self._own_gains:
            return []
        search = _Search(self._own_gains, self._fit_of, self._meters, troubled)
        moves: list[_Move] = []
        while len(moves) < _MOST_METERS and (best := search.ranked(moves)[0])[0] > search.least_gain(best[1]):
            moves.append(best[1])
            # One large meter may have stood in for two smaller ones, so each is chosen again beside the others.
            for move in list(moves):
                moves.remove(move)
                moves.append(search.ranked(moves)[0][1])

        suspicions = []
        for move in moves:
            others = [other for other in moves if other != move]
            ranked = search.ranked(others)
            # Where much stays unexplained, a meter may gain merely by covering a part of it, so it counts for less.
            misfit = search.misfit(move, moves)
            enough = ranked[0][0] / misfit - _RIVAL_GAIN
            rivals = [
                (gain / misfit, one) for gain, one in ranked if gain / misfit > max(enough, search.least_gain(one))
            ]
            for gain, one in rivals:
                names = tuple((_KIND, self._meters.ids[rival.meter]) for _, rival in rivals if rival != one)
                found = search.suspicions(one, others, gain, self._names)
                suspicions += [replace(each, rivals=names, is_likeliest=one == rivals[0][1]) for each in found]
        return list(
            {(one.district, one.subject): one for one in sorted(suspicions, key=lambda one: one.is_likeliest)}.values()
        )


class _Fit:
    """One district's residual, and the marks that meters would leave in it, scaled to errors of unit variance.

    Each has two parts: the usual working day and weekend day, whose misfit never averages out, and each day's swings
    around those. Leakage, and whatever follows the district's consumption as a meter's bias does, are taken out.
    """

    def __init__(self, district: DistrictWeeks, is_usable: Flags, meters: LargeMeters, *, tries_all: bool) -> None:
        self.window = window = district.window
        self._meters = meters
        self._first_hours = np.searchsorted(
            window.day * _BLOCKS + window.clock_hours // _BLOCK_H, np.arange(window.days * _BLOCKS)
        )
        self._block_hours = np.maximum(np.diff(self._first_hours, append=len(window.day)), 1)
        metered_m3_per_h = np.nan_to_num(window.reads.metered_m3_per_h)
        smear = smear_m3_per_h(metered_m3_per_h, window.has_reads)
        self.residual_m3_per_h = window.supplied_m3_per_h - metered_m3_per_h
        self.is_usable = is_usable & ~self._is_eventful(is_usable)
        self._kinds = [
            days for kind in (window.is_weekend, ~window.is_weekend) if (days := self.is_usable & kind).any()
        ]

        usual, swings = self._parts(self.residual_m3_per_h)
        variance = (swings**2).sum(axis=0) / max(self.is_usable.sum() - len(self._kinds), 1)
        # Each block's own few days are pooled with its neighbours', so that none is trusted too much by chance.
        sd_m3_per_h = (
            np.sqrt(np.maximum(variance, (np.roll(variance, 1) + variance + np.roll(variance, -1)) / 3)) + 1e-9
        )
        self._swing_weights = 1 / sd_m3_per_h
        flows = self._blocks(
            np.array([metered_m3_per_h, np.nan_to_num(window.reads.unread_m3_per_h), window.supplied_m3_per_h])
        )
        read, unread, supplied = np.stack([flows[:, days].mean(axis=1) for days in self._kinds], axis=1)
        self._usual_weights = 1 / np.sqrt(
            sd_m3_per_h**2 / np.array([[days.sum()] for days in self._kinds])
            + (_READ_MISFIT_SD * read) ** 2
            + (_UNREAD_MISFIT_SD * unread) ** 2
            + (_LEAKAGE_MISFIT_SD * supplied.min()) ** 2
        )
        # The usual days' own levels are free, since weights that differ by block would let their means back in.
        levels = np.zeros((len(self._kinds), usual.size + swings.size))
        for n, weights in enumerate(self._usual_weights):
            levels[n, n * _BLOCKS : (n + 1) * _BLOCKS] = weights
        # Supply and reads have opposite errors in them, so their sum stands for consumption without either.
        hourly = np.array([window.supplied_m3_per_h + metered_m3_per_h, smear, self.residual_m3_per_h])
        *common, residual = self._scaled(hourly)
        self._taken_out = np.linalg.qr(np.vstack([levels, *common]).T)[0]
        self.residual = self._left(residual)

        is_own = np.zeros(len(meters.ids), bool)
        is_own[meters.places.get(district.name, [])] = True
        self.fits_badly = bool((self.residual[: usual.size] ** 2).mean() > _BAD_FIT)
        self.tried = np.flatnonzero(is_own | tries_all | self.fits_badly)
        self.is_own = is_own[self.tried]  # this and the `rows` below are by tried meter
        self._gains: dict[tuple[int, ...], Floats] = {}

    def signed_m3_per_h(self, rows: Sequence[int] | slice) -> Floats:
        """What moving each of these meters would add to the district's metered consumption."""
        hourly = self._meters.m3_per_h[self.tried[rows], -len(self.window.day) :]
        return np.asarray(np.where(self.is_own[rows], -1, 1)[:, None] * hourly)

    def marks(self, rows: Sequence[int] | slice) -> Floats:
        """They are not kept: a city's meters in all the districts that fit badly would take gigabytes."""
        whole = self._scaled(self.signed_m3_per_h(rows))
        marks = self._left(whole)
        # What is left of a meter that is the district's whole pattern is only the residual's own noise, which fits it.
        marks[(marks**2).sum(axis=1) < _LEAST_OWN_SHARE * (whole**2).sum(axis=1)] = 0
        return marks

    def gains(self, moved_rows: Sequence[int]) -> Floats:
        """This district's part of each tried meter's gain, once these meters are moved."""
        if (key := tuple(moved_rows)) not in self._gains:
            residual, gains = self._left_after(moved_rows), np.empty(len(self.tried))
            for first in range(0, len(gains), _METERS_AT_ONCE):
                marks = self.marks(rows := slice(first, first + _METERS_AT_ONCE))
                gains[rows] = marks @ residual - np.einsum("ij,ij->i", marks, marks) / 2
            self._gains[key] = gains
        return self._gains[key]

    def share_by_day(self, row: int, other_rows: Sequence[int]) -> Floats:
        """How much of a meter's mark each day shows, once the other meters are moved."""
        left_m3_per_h = self.residual_m3_per_h - np.nan_to_num(self.signed_m3_per_h(other_rows)).sum(axis=0)
        seen, mark = (less_day_mean(self.window, one) for one in (left_m3_per_h, self.signed_m3_per_h([row])[0]))
        products, squares = self.window.by_day(seen * mark), self.window.by_day(mark**2)
        # A day on which the customer is closed says nothing.
        is_telling = self.is_usable & (squares > np.nanmean(squares) / 4)
        return np.where(is_telling, products / np.maximum(squares, 1e-12), np.nan)

    def misfit(self, rows: Sequence[int]) -> float:
        """The usual days' mean squared misfit, in variances, once these meters are moved."""
        return float((self._left_after(rows)[: len(self._kinds) * _BLOCKS] ** 2).mean())

    def _left_after(self, rows: Sequence[int]) -> Floats:
        return np.asarray(self.residual - self.marks(rows).sum(axis=0)) if rows else self.residual

    def _is_eventful(self, is_usable: Flags) -> Flags:
        """Days on which a burst or a repair would look like a business that opens."""
        means = self._blocks(less_day_mean(self.window, self.residual_m3_per_h))
        departures = np.zeros(len(means))
        for days in (is_usable & self.window.is_weekend, is_usable & ~self.window.is_weekend):
            if days.any():
                departures[days] = ((means[days] - median(means[days])) ** 2).sum(axis=1)
        return np.asarray(departures > _EVENTFUL_RATIO * median(departures[is_usable]))

    def _blocks(self, hourly: Floats) -> Floats:
        """Days by blocks, in place of the last axis."""
        means = np.add.reduceat(hourly, self._first_hours, axis=-1) / self._block_hours
        return np.asarray(means.reshape(*hourly.shape[:-1], self.window.days, _BLOCKS))

    def _parts(self, hourly: Floats) -> tuple[Floats, Floats]:
        """The usual days, and each day's swings around its usual day. A day that is not known swings by nothing."""
        means = self._blocks(hourly)
        day_means = means @ np.full((_BLOCKS, 1), 1 / _BLOCKS)
        means, is_known = means - day_means, np.isfinite(day_means)
        means, kinds = np.where(is_known, means, 0), np.array(self._kinds, float)  # kinds by days
        usual_days = kinds @ means / np.maximum(kinds @ is_known, 1)
        return usual_days, (means - kinds.T @ usual_days) * (is_known & self.is_usable[:, None])

    def _scaled(self, hourly: Floats) -> Floats:
        usual, swings = self._parts(hourly)
        parts = np.concatenate([usual * self._usual_weights, swings * self._swing_weights], axis=-2)
        return parts.reshape(*hourly.shape[:-1], parts.shape[-2] * _BLOCKS)

    def _left(self, scaled: Floats) -> Floats:
        return np.asarray(scaled - (scaled @ self._taken_out) @ self._taken_out.T)


class _Search:
    def __init__(
        self,
        own_gains: Mapping[str, Floats | None],
        fit_of: Callable[[str], _Fit],
        meters: LargeMeters,
        troubled: Collection[str],
    ) -> None:
        """`own_gains` has each district that can be tested. It is None where other districts' meters are tried too."""
        self._tested, self._fit_of, self._meters, self._troubled = own_gains, fit_of, meters, troubled

    def least_gain(self, move: _Move) -> float:
        is_troubled = move.to in self._troubled or self._meters.districts[move.meter] in self._troubled
        odds_against = _ODDS_AGAINST_WITH_RESIDUAL if is_troubled else _ODDS_AGAINST
        return float(np.log(odds_against * len(self._meters.ids) * len(self._tested)))

    def ranked(self, moved: Sequence[_Move]) -> list[tuple[float, _Move]]:
        """The few best moves to add to those made, each meter to its best district, with their gains."""
        leaving, arriving = np.zeros((2, len(self._meters.ids)))
        target = np.full(len(leaving), _NOWHERE, object)
        touched = {name for move in moved for name in (move.to, self._meters.districts[move.meter])}
        for name, own_gains in self._tested.items():
            if own_gains is not None and name not in touched:
                leaving[self._meters.places.get(name, [])] = own_gains
                continue
            fit = self._fit_of(name)
            gains, is_own = fit.gains(self._rows(name, moved)), fit.is_own
            leaving[fit.tried[is_own]] = gains[is_own]
            is_better = ~is_own & (gains > arriving[fit.tried])
            arriving[fit.tried[is_better]], target[fit.tried[is_better]] = gains[is_better], name
        gains = leaving + arriving
        gains[[move.meter for move in moved]] = -np.inf
        return [(float(gains[n]), _Move(int(n), target[n])) for n in np.argsort(-gains, kind="stable")[:_MOST_METERS]]

    def misfit(self, move: _Move, moves: Sequence[_Move]) -> float:
        """The worst that is left in the districts of one move, and at least 1."""
        names = (name for name in (move.to, self._meters.districts[move.meter]) if name in self._tested)
        return max([1.0, *(self._fit_of(name).misfit(self._rows(name, moves)) for name in names)])

    def suspicions(self, move: _Move, others: Sequence[_Move], gain: float, names: set[str]) -> list[Suspicion]:
        """In the district that the meter is missing from and in the one that counts it, as far as they are known."""
        meter_id, registered = self._meters.ids[move.meter], self._meters.districts[move.meter]
        tested = [name for name in (move.to, registered) if name in self._tested]
        clearest = max(tested, key=lambda name: np.linalg.norm(self._fit_of(name).marks(self._rows(name, [move]))))
        shares = self._fit_of(clearest).share_by_day(self._rows(clearest, [move])[0], self._rows(clearest, others))
        first, last = faulty_days(shares)
        mean_m3_per_h, found = float(np.nanmean(self._meters.m3_per_h[move.meter])), []
        for name, sign in ((move.to, 1), (registered, -1)):
            if name not in names:
                continue
            suspicion = Suspicion(name, _KIND, meter_id, sign * mean_m3_per_h, 0, float(np.sqrt(2 * gain)), first, last)
            if name in self._tested:
                fit = self._fit_of(name)
                moved_m3_per_h = np.nan_to_num(fit.signed_m3_per_h(self._rows(name, [move, *others]))).sum(axis=0)
                seen, expected = (
                    fit.window.usual_day(less_day_mean(fit.window, one), fit.is_usable[fit.window.day])
                    for one in (fit.residual_m3_per_h, moved_m3_per_h)
                )
                suspicion = replace(suspicion, seen_m3_per_h=seen, expected_m3_per_h=expected)
            found.append(suspicion)
        return found

    def _rows(self, name: str, moves: Sequence[_Move]) -> list[int]:
        """Those of a district's marks that these moves take out of its residual."""
        meters = [move.meter for move in moves if name in (move.to, self._meters.districts[move.meter])]
        return list(np.searchsorted(self._fit_of(name).tried, meters))
