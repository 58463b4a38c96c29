"""Follows the leaks of one network from day to day: it finds them, places them, and sees them repaired.

Each day uses the data up to that day alone. A leak is always sought in what the known leaks leave unexplained, so two
that overlap get two places.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from twin.arrays import Floats
from twin.constants import Z95
from twin.location.allowances import ALLOWANCES, LeakEffect
from twin.location.comparison import Comparison
from twin.location.growth import Growth, fit_growth
from twin.location.history import HISTORY_DAYS, REFERENCE_DAYS, History
from twin.location.leaks import SEEN_IN_TRACKING_LN_ODDS, FlowLeak, Leak
from twin.location.locator import ROUNDS, Location, Locator
from twin.location.periods import Period
from twin.location.places import REACH_M, best_place, distances_m
from twin.location.response import node_shares

# The latest days are compared with a week that ends so many days ago. The longer ones see leaks that grow slowly.
SEARCHES = ((3, 4), (4, 12), (7, 28), (7, 60))  # days compared, and days ago
RAISING_LN_ODDS = 12.0  # Judgement: the odds are tried four times a day, and real errors have longer tails than ours
LEAST_SUPPLY_SHARE = 0.015  # Judgement: a smaller leak cannot be placed well enough to be worth a crew's visit
SAME_PLACE_PROBABILITY = 0.5  # that a growing leak lies within a crew's reach of new growth, which is then its own
REVISING_DAYS = 14  # after which a burst's evidence is complete, and a growing leak's is taken up weekly
REPAIR_DAYS = (1, 4)  # compared with the week before: a large leak's end shows in a day, and a small one's in four
LEFT_SHARE = 0.4  # Judgement: a leak is over when less than this share of it is left
CLEAR_SDS = 3.0  # the standard deviations that a fall must reach
_SEARCHES_FOLLOWED_UP = 2  # of those that pass the screen, which bounds a day's work
_STRICTEST = (0,) * len(ALLOWANCES)  # the screen allows for the least, so that it lets every real leak through
_SMALLEST_PROBABILITY = 1e-6  # a pipe with less is dropped, so that an estimate is small to store
_MOST_GAIN = 2.0  # Judgement: an inflow that disagrees with the loggers by more than this holds something else
_LEAST_SCALE_M3_PER_H = 0.01


class Tracker:
    """`leaks` is all that lasts from one day to the next.

    `priors` weighs each district's links, as by their length. Leaks are sought in the `searched` districts, or all.
    """

    def __init__(
        self,
        locator: Locator,
        priors: Mapping[str, Floats],
        leaks: Sequence[Leak] = (),
        searched: Collection[str] | None = None,
    ) -> None:
        self.locator, self.priors, self.leaks = locator, priors, list(leaks)
        self._searched = priors.keys() if searched is None else searched
        self._prior = np.sum(list(priors.values()), axis=0)
        self._scale_m3_per_h = max(self._least_m3_per_h(self._prior), _LEAST_SCALE_M3_PER_H)
        self._effects: dict[tuple[bytes, float, float], LeakEffect] = {}

    def follow(self, period: Period, today: int, flow_leaks: Sequence[FlowLeak] = ()) -> None:
        """Bring `leaks` up to this day. The period may hold later days, which are not looked at."""
        self.leaks = [leak for leak in self.leaks if (leak.cleared_day or today) > today - HISTORY_DAYS]
        history = History(self.locator, period, today, self.leaks, self._effect)
        if history.is_today_whole:
            self._clear_repaired(history)
            if self._searched:
                self._search(history)
            for leak in self._open():
                if _is_due(leak, today):
                    self._revise(history, leak)
        self._take_up(history, flow_leaks)

    def _open(self) -> list[Leak]:
        return [leak for leak in self.leaks if leak.cleared_day is None]

    def _clear_repaired(self, history: History) -> None:
        for days in REPAIR_DAYS if self._open() else ():
            before = history.reference(history.today - days - 1, self._scale_m3_per_h, reach_days=REFERENCE_DAYS)
            while before is not None and (leak := self._repaired(history, before, history.latest(days))):
                leak.cleared_day = history.today - days + 1

    def _repaired(self, history: History, before: Period, during: Period) -> Leak | None:
        """The leak whose end best explains the change, if any does."""
        running = [leak for leak in self._open() if leak.is_seen and leak.growth.start_day < before.day[-1]]
        if not running:
            return None
        others = history.others(before, during)

        def fall(leak: Leak, comparison: Comparison) -> tuple[float, float]:
            """As a share of the leak, and in standard deviations."""
            n = others.index(leak)
            m3_per_h, sd = -comparison.known_changes_m3_per_h[n], comparison.known_sds_m3_per_h[n]
            return m3_per_h / max(comparison.known[n].before_m3_per_h, 1e-9), m3_per_h / max(sd, 1e-9)

        def has_ended(leak: Leak) -> bool:
            share, sds = fall(leak, alone[leak])
            return share > 1 - LEFT_SHARE and sds >= CLEAR_SDS

        # Leaks near each other share a fall between them, so each that has a good part of it is tried on its own.
        together = history.compare(before, during, may_end=running)
        likely = [leak for leak in running if fall(leak, together)[0] > LEFT_SHARE]
        alone = {leak: history.compare(before, during, may_end=[leak]) for leak in likely}
        best = max(filter(has_ended, likely), key=lambda leak: fall(leak, alone[leak])[1], default=None)
        if best is None:
            return None
        # A new leak or a moved valve can pass for a repair. Locating fits the known leaks again beside those.
        self.locator.locate(alone[best], self._prior, rounds=ROUNDS - 1)
        return best if has_ended(best) else None

    def _search(self, history: History) -> None:
        """Find at most one new leak. A second is found on the next day, in what this one leaves."""
        screened = []
        for days, ago in SEARCHES:
            before = history.reference(history.today - ago, self._scale_m3_per_h)
            during = history.whole_days(history.today - days + 1, history.today)
            if before is not None and history.today in during.day[-1:]:
                comparison = history.compare(before, during)
                if (ln_odds := self.locator.rough_ln_odds(comparison, self._prior, _STRICTEST)) >= RAISING_LN_ODDS:
                    screened.append((ln_odds, before, comparison))
        for _, before, comparison in sorted(screened, key=lambda each: -each[0])[:_SEARCHES_FOLLOWED_UP]:
            found = self.locator.locate(comparison, self._prior, rounds=1)
            if found.ln_odds < SEEN_IN_TRACKING_LN_ODDS:
                continue
            found = self.locator.locate(comparison, self._prior, (found.probability, found.m3_per_h), ROUNDS - 1)
            district = max(self.priors, key=lambda name: found.probability[self.priors[name] > 0].sum())
            if district in self._searched and self._is_leak(found, district):
                self._add(history, district, found, before)
                return

    def _is_leak(self, found: Location, district: str) -> bool:
        """It must be clear, be worth a visit, and run round the clock, as irrigation and daytime use do not."""
        is_clear = found.ln_odds >= RAISING_LN_ODDS and found.m3_per_h > Z95 * found.sd_m3_per_h
        is_large = found.m3_per_h > self._least_m3_per_h(self.priors[district])
        is_steady = (found.part_m3_per_h + found.part_sd_m3_per_h).min() > found.m3_per_h / 2
        return bool(is_clear and is_large and is_steady)

    def _least_m3_per_h(self, prior: Floats) -> float:
        inside = node_shares(self.locator.network, prior) > 0
        return LEAST_SUPPLY_SHARE * float(self.locator.response.outflow_m3_per_h.mean(axis=0)[inside].sum())

    def _add(self, history: History, district: str, found: Location, before: Period) -> None:
        """A new leak, unless it is more growth of one that is followed already."""
        today, network = history.today, self.locator.network
        new = Leak(district, today, Growth(today, today, 0.0), found.probability, today)
        self._update(history, new, found, before)
        is_near = np.isfinite(distances_m(network, np.array([best_place(network, new.probability)]), REACH_M)[0])
        growing = [leak for leak in self._open() if not leak.growth.is_burst]
        old = max(growing, key=lambda leak: leak.probability[is_near].sum(), default=None)
        if new.growth.is_burst or old is None or old.probability[is_near].sum() < SAME_PLACE_PROBABILITY:
            self.leaks.append(new)
        else:
            old.growth = old.growth._replace(full_day=today, m3_per_h=old.growth.m3_per_h + new.growth.m3_per_h)
            old.estimated_day = today

    def _revise(self, history: History, leak: Leak) -> None:
        today, growth = history.today, leak.growth
        leak.estimated_day = today
        since = growth.full_day if growth.is_burst else min(growth.full_day, today - REFERENCE_DAYS + 1)
        during = history.whole_days(max(since, growth.start_day + 1, today - 2 * REVISING_DAYS), today)
        if not len(during.day):  # it has only just begun
            during = history.latest(1 + (growth.start_day < today))
        if not len(during.day):
            return
        guess = (leak.probability, leak.gain * float(growth.on(during.day).mean())) if leak.is_seen else None
        # A leak that grew may have begun before the days with which it was first compared.
        earlier_day = growth.start_day - 1 - (0 if growth.is_burst else REFERENCE_DAYS)
        is_gone = []
        for last in sorted({min(earlier_day, leak.reference_day), leak.reference_day}):
            if (before := history.reference(last, max(self._scale_m3_per_h, growth.m3_per_h), leak)) is None:
                continue
            comparison = history.compare(before, during, leak)
            found = self.locator.locate(comparison, self.priors[leak.district], guess, rounds=1 if guess else ROUNDS)
            # Other changes may since have hidden a leak that was plain. What was known of it then is the better guess.
            if not leak.is_seen or found.ln_odds >= min(
                max(SEEN_IN_TRACKING_LN_ODDS, leak.ln_odds / 2), RAISING_LN_ODDS
            ):
                self._update(history, leak, found, before)
                if leak.is_seen and leak.growth.m3_per_h < LEFT_SHARE * min(growth.m3_per_h, self._scale_m3_per_h):
                    leak.cleared_day = today  # another leak has proved to be what was seen
                return
            is_gone.append(found.m3_per_h + CLEAR_SDS * found.sd_m3_per_h < LEFT_SHARE * leak.gain * growth.m3_per_h)
        if is_gone and all(is_gone):
            leak.cleared_day = today

    def _update(self, history: History, leak: Leak, found: Location, before: Period) -> None:
        probability = found.probability * (self.priors[leak.district] > 0)
        probability = np.where(probability < _SMALLEST_PROBABILITY * probability.sum(), 0.0, probability)
        leak.probability = (probability / probability.sum()).astype(np.float32).astype(float)
        leak.rival, leak.ln_odds = found.rival, max(leak.ln_odds, found.ln_odds)
        leak.reference_day, leak.estimated_day = int(before.day[-1]), history.today
        if leak.is_seen:
            leak.sd_m3_per_h = found.size.sd_m3_per_h
            if history.is_today_whole:
                leak.gain = float(np.clip(found.m3_per_h / max(found.size.m3_per_h, 1e-9), 1 / _MOST_GAIN, _MOST_GAIN))
                growth = fit_growth(*history.daily_sizes(leak, found, before), leak.found_day)
                growth = growth if growth.m3_per_h else leak.growth._replace(m3_per_h=found.m3_per_h)
                leak.growth = growth._replace(m3_per_h=growth.m3_per_h / leak.gain)

    def _take_up(self, history: History, flow_leaks: Sequence[FlowLeak]) -> None:
        """Match each leak that the night flow shows to one that is followed already, or begin to follow it."""
        today, showing = history.today, {(one.district, one.found_day): one for one in flow_leaks}
        for leak in self._open():
            own = [showing[key] for day in leak.flow_leaks if (key := (leak.district, day)) in showing]
            if not leak.is_seen and own:
                leak.growth = own[0].growth(today)
            elif not leak.is_seen:
                leak.cleared_day = today
        taken = {(leak.district, day) for leak in self.leaks for day in leak.flow_leaks}
        for one in (showing[key] for key in sorted(showing.keys() - taken)):
            if (same := self._explaining(one, today)) is None:
                prior = self.priors[one.district]
                same = Leak(one.district, today, one.growth(today), prior / prior.sum(), one.start_day - 1)
                self.leaks.append(same)
                self._revise(history, same)
            same.flow_leaks.append(one.found_day)

    def _explaining(self, one: FlowLeak, today: int) -> Leak | None:
        """The leak that rose most since this one began, if those that the loggers show make up half of it."""
        seen = [leak for leak in self.leaks if leak.is_seen and leak.district == one.district]
        days = np.array([one.start_day - REFERENCE_DAYS // 2, today])
        rises = [float(np.diff(leak.growth.on(days))[0]) for leak in seen]
        return seen[int(np.argmax(rises))] if seen and sum(rises) >= one.m3_per_h / 2 else None

    def _effect(self, leak: Leak) -> LeakEffect:
        """Kept for as long as the leak's estimate stands."""
        if _estimate_of(leak) not in self._effects:
            standing = set(map(_estimate_of, self.leaks))
            self._effects = {key: effect for key, effect in self._effects.items() if key in standing}
            effect = self.locator.effect_of(leak.probability, leak.gain * leak.growth.m3_per_h)
            self._effects[_estimate_of(leak)] = effect.times(leak.gain)
        return self._effects[_estimate_of(leak)]


def _estimate_of(leak: Leak) -> tuple[bytes, float, float]:
    return leak.probability.tobytes(), leak.growth.m3_per_h, leak.gain


def _is_due(leak: Leak, today: int) -> bool:
    is_young = 0 < today - leak.found_day <= REVISING_DAYS
    return is_young or (not leak.growth.is_burst and today - leak.estimated_day >= REFERENCE_DAYS)
