"""Chooses the changes that the data support, and gives the last day's losses with the doubt about that choice.

The residual is whitened, so its errors are independent with unit variance, and each candidate's size has a standard
normal prior. Given the changes already chosen, a candidate with mark x on the residual y has

    precision = 1 + x'x,    size = x'y / precision,    log Bayes factor = (size^2 x precision - log precision) / 2

where x and y are what the chosen changes leave of them. Changes are chosen one at a time, and then placed again.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats
from twin.losses.weeks.candidates import Candidates

# Judgement: a change is chosen at odds of about 4 to 1, and dropped below 3 to 1. Less likely ones count by their odds.
_LOG_ODDS_TO_CHOOSE = 1.5
_LOG_ODDS_TO_KEEP = 1.0
_MOST_CHANGES = 12  # three a week; beyond that they are scatter
_PLACING_PASSES = 2


@dataclass(frozen=True)
class Losses:
    """The last day's real losses."""

    m3: float
    variance_m6: float
    weights: Floats  # by which the whitened residual gives the losses, under the chosen changes
    step_on_last_day: float  # the probability of one


@dataclass(frozen=True)
class _Given:
    """The estimate given some changes, and what each candidate would do if it were added to them."""

    m3: float
    variance_m6: float
    sizes_per_mark: Floats  # the chosen changes' part in the weights
    log_odds: Floats
    shift_m3: Floats
    added_variance_m6: Floats


class ChangeSearch:
    def __init__(self, residual: Floats, weights: Floats, variance_m6: float, candidates: Candidates) -> None:
        """`weights` and `variance_m6` are those of the estimate if nothing changed."""
        self._weights, self._m3, self._variance_m6 = weights, float(weights @ residual), variance_m6
        self._candidates = candidates
        marks = candidates.marks
        self._strength = np.einsum("ij,ij->j", marks, marks)
        self._match = residual @ marks
        # What each candidate does to the true losses, beyond what the estimate without changes makes of its mark.
        self._missed_m3 = candidates.losses_m3 - weights @ marks
        self._overlaps: dict[int, Floats] = {}
        self._known: dict[frozenset[int], _Given] = {}

    def losses(self) -> Losses:
        """The estimate under the chosen changes, averaged over each one's time and existence, and over one more."""
        chosen = self._choose()
        best = self._given(chosen)
        m3, variance_m6, no_step = best.m3, best.variance_m6, 1.0
        for doubted in [None, *chosen]:
            rest = self._given([one for one in chosen if one != doubted])
            odds = np.exp(np.append(rest.log_odds, 0) - max(rest.log_odds.max(), 0))  # the last is no change at all
            probability = odds / odds.sum()
            estimates_m3 = rest.m3 + np.append(rest.shift_m3, 0)
            mean_m3 = float(probability @ estimates_m3)
            spread_m6 = probability @ (np.append(rest.added_variance_m6, 0) + (estimates_m3 - mean_m3) ** 2)
            m3 += mean_m3 - best.m3
            variance_m6 += max(rest.variance_m6 + spread_m6 - best.variance_m6, 0)
            no_step *= 1 - probability[:-1] @ self._candidates.is_step_on_last_day
        weights = self._weights + self._candidates.marks[:, sorted(chosen)] @ best.sizes_per_mark
        return Losses(m3, variance_m6, weights, 1 - no_step)

    def _choose(self) -> list[int]:
        chosen: list[int] = []
        for _ in range(_MOST_CHANGES):
            candidate, log_odds = self._likeliest(chosen)
            if log_odds < _LOG_ODDS_TO_CHOOSE:
                break
            chosen = self._placed_again([*chosen, candidate])
        return chosen

    def _placed_again(self, chosen: list[int]) -> list[int]:
        """A change that was chosen first may have stood in for two, so each is judged again beside the others."""
        for _ in range(_PLACING_PASSES):
            for one in list(chosen):
                chosen = [other for other in chosen if other != one]
                candidate, log_odds = self._likeliest(chosen)
                if log_odds >= _LOG_ODDS_TO_KEEP:
                    chosen.append(candidate)
        return chosen

    def _likeliest(self, chosen: Sequence[int]) -> tuple[int, float]:
        """The best candidate to add, and the log odds of a change of its kind at any time."""
        log_odds, kind = self._given(chosen).log_odds, self._candidates.kind
        best = int(np.argmax(log_odds))
        return best, float(log_odds[best] + np.log(np.exp(log_odds[kind == kind[best]] - log_odds[best]).sum()))

    def _given(self, changes: Sequence[int]) -> _Given:
        key = frozenset(changes)
        if key not in self._known:
            self._known[key] = self._work_out(sorted(key))
        return self._known[key]

    def _work_out(self, chosen: list[int]) -> _Given:
        marks = self._candidates.marks
        for one in chosen:
            if one not in self._overlaps:
                self._overlaps[one] = marks[:, one] @ marks
        overlaps = np.array([self._overlaps[one] for one in chosen]).reshape(len(chosen), marks.shape[1])
        covariance = np.linalg.inv(np.eye(len(chosen)) + overlaps[:, chosen])  # of the chosen changes' sizes
        taken_over = covariance @ overlaps
        precision = 1 + np.maximum(self._strength - np.einsum("ij,ij->j", overlaps, taken_over), 0)
        size = (self._match - self._match[chosen] @ taken_over) / precision
        missed_m3 = self._missed_m3 - self._missed_m3[chosen] @ taken_over
        log_odds = self._candidates.log_odds + (size**2 * precision - np.log(precision)) / 2
        log_odds[chosen] = -np.inf
        sizes_per_mark = covariance @ self._missed_m3[chosen]
        return _Given(
            m3=self._m3 + float(sizes_per_mark @ self._match[chosen]),
            variance_m6=self._variance_m6 + float(sizes_per_mark @ self._missed_m3[chosen]),
            sizes_per_mark=sizes_per_mark,
            log_odds=log_odds,
            shift_m3=missed_m3 * size,
            added_variance_m6=missed_m3**2 / precision,
        )
