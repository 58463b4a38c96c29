"""Finds the few links whose extra loss explains what roughness and offsets cannot.

Sensitivities rank every link at once. A throttle turns water into other paths, which no linear model follows far, so
the best few are then tried by solving the network.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from twin.arrays import Flags, Floats
from twin.calibration.problem import LOSS_BOUNDS, State
from twin.hydraulics.network import Network

MOST_THROTTLES = 8
SHORTLIST, TRIED, FOLLOWED = 200, 8, 3
ALIKE = 0.998  # the correlation above which two links' effects are tried as one
PRICE = 3.0  # the fall in cost that a throttle must bring, besides the logarithm of the number of candidates
# It must move a logger or a flow meter this much in some hour. Uneven leakage and roughness move them by less.
LEAST_EFFECT_M, LEAST_EFFECT_FLOORS = 0.6, 5
LEAST_LOSS = 10.0  # less is fittings
AS_GOOD = 2.0  # in cost: the 95% limit of a likelihood ratio


@dataclass(frozen=True)
class Verdict:
    """On a throttle that is in the fit."""

    needed: bool
    alternatives: tuple[int, ...]  # links that would fit as well
    effect: float  # the most that it moves a sensor, as a multiple of the least that counts
    seen_by: tuple[int, ...]  # the sensors that it moves, most first


def with_throttles(state: State) -> State:
    """Adds throttles one at a time, while each pays for itself."""
    while len(state.throttles) < min(MOST_THROTTLES, max(state.problem.used.sum() // 2, 1)):
        trial = _best_trial(state, _Ranking(state).new_throttles(), state.throttles, state.values)
        if trial is None:
            break
        trial = relocated(trial, len(state.throttles))
        if state.here.cost - trial.here.cost < _prices(state.problem.network)[trial.throttles[-1]]:
            break
        state = trial
    return state


def relocated(state: State, number: int) -> State:
    """With one of the throttles moved, if it fits better on another link."""
    others, values = without(state, number)
    prices = _prices(state.problem.network)
    for _ in range(3):
        trial = _best_trial(state, _Ranking(state).better_places(number), others, values)
        link = state.throttles[number]
        if trial is None or trial.here.cost + prices[trial.throttles[-1]] >= state.here.cost + prices[link]:
            break
        state, number = trial, len(others)
        others, values = without(state, number)
    return state


def verdicts(state: State) -> list[Verdict]:
    ranking = _Ranking(state)
    return [ranking.verdict(number) for number in range(len(state.throttles))]


def without(state: State, number: int) -> tuple[tuple[int, ...], Floats]:
    """The throttles and the values, less one throttle."""
    others = state.throttles[:number] + state.throttles[number + 1 :]
    return others, np.delete(state.values, state.problem.driver_part.stop + number)


def _best_trial(state: State, losses: dict[int, float], others: tuple[int, ...], values: Floats) -> State | None:
    prices = _prices(state.problem.network)
    tried = (state.moved(np.r_[values, np.log(np.clip(k, *LOSS_BOUNDS))], (*others, n)) for n, k in losses.items())
    trials = [trial for trial in tried if trial is not None]
    for kept, steps in ((FOLLOWED, 3), (1, 10)):
        trials.sort(key=lambda trial: trial.ahead.cost + prices[trial.throttles[-1]])
        trials = [trial.refined(steps, 0.5) for trial in trials[:kept]]
    return trials[0] if trials else None


def _candidates(network: Network) -> Flags:
    return np.isin(network.link_kinds, ("pipe", "cv", "tcv", "prv", "psv", "fcv"))


def _prices(network: Network) -> Floats:
    """A throttle is as likely to be on one of the model's valves as on one of its many more pipes."""
    pipes, valves = network.is_pipe.sum(), (_candidates(network) & ~network.is_pipe).sum()
    return np.asarray(PRICE + np.log(np.where(network.is_pipe, pipes, max(valves, pipes / 10, 1))))


class _Ranking:
    """What a loss coefficient on each link would gain in a linear model, with all other parameters fitted again."""

    def __init__(self, state: State) -> None:
        self.state, self.network = state, state.problem.network
        self.weights = state.here.weighed.weights
        self.columns = np.concatenate(
            list(state.by_link(lambda slopes: slopes.by_minor_loss * _candidates(self.network)))
        )
        self.prices = _prices(self.network)

    @cached_property
    def _products(self) -> tuple[Floats, Floats]:
        """Each link's column times itself, and times the columns of the parameters."""
        weighted = self.columns * self.weights[:, :, None]
        cross = np.concatenate([np.tensordot(self.state.jacobian, weighted, ((0, 1), (0, 1))), weighted.sum(axis=0)])
        return np.einsum("tsk,tsk->k", weighted, self.columns), cross

    def _fits(self, removed: int | None = None) -> tuple[Floats, Floats, Floats]:
        """Each link's best K and its gain, and the parameters' covariance, perhaps in place of one throttle."""
        state, (own, cross) = self.state, self._products
        residuals, spread = np.nan_to_num(state.here.residuals), state.covariance
        if removed is not None:
            place = state.problem.driver_part.stop + removed
            residuals = residuals - state.jacobian[:, :, place]
            spread = spread - np.outer(spread[place], spread[place]) / spread[place, place]
        pull = self.weights * residuals
        gradient = np.r_[np.tensordot(pull, state.jacobian, 2), pull.sum(axis=0)]
        gradient += state.priors.curvature(state.here.values) @ state.here.values
        slope = np.tensordot(pull, self.columns, 2) - gradient @ spread @ cross
        curvature = np.maximum(own - np.einsum("pk,pk->k", cross, spread @ cross), 1e-6 * own + 1e-300)
        loss = np.clip(-slope / curvature, 0, LOSS_BOUNDS[1])
        gain = -slope * loss - curvature * loss**2 / 2
        gain[[link for n, link in enumerate(state.throttles) if n != removed]] = 0
        return loss, gain, spread

    def new_throttles(self) -> dict[int, float]:
        """Unlike links to try, each with a first K."""
        loss, gain, spread = self._fits()
        links = np.argsort(-gain, kind="stable")[:SHORTLIST]
        if not (links := links[gain[links] > 1]).size:
            return {}
        # A link cannot turn away more water than it carries. The other paths stiffen as they fill, hence the 2.
        diverted = self.state.diverted(links) * loss[links]
        possible = 2 / np.maximum(diverted, 2)
        gains = gain[links] * possible * (2 - possible)
        columns, cross = self.columns[:, :, links], self._products[1][:, links]
        gram = np.tensordot(columns * self.weights[:, :, None], columns, ((0, 1), (0, 1))) - cross.T @ spread @ cross
        norms = np.sqrt(np.maximum(np.diag(gram), 1e-300))
        chosen: list[int] = []
        for n in np.argsort(self.prices[links] - gains, kind="stable").tolist():
            if len(chosen) < TRIED and gains[n] > 2 and np.all(gram[n, chosen] < ALIKE * norms[n] * norms[chosen]):
                chosen.append(n)
        return {int(links[n]): loss[links[n]] / (1 - min(diverted[n], 0.8)) ** 2 for n in chosen}

    def _swaps(self, number: int) -> tuple[Floats, Floats]:
        """Each link's K and gain in place of a throttle. None for one that would turn away more than it carries."""
        loss, gain, _ = self._fits(number)
        links = np.argsort(-gain, kind="stable")[:SHORTLIST]
        possible = np.arange(len(gain)) == self.state.throttles[number]
        possible[links] |= self.state.diverted(links) * loss[links] < 1
        return loss, np.where(possible, gain, -np.inf)

    def better_places(self, number: int) -> dict[int, float]:
        loss, gain = self._swaps(number)
        worth = gain - self.prices
        links = np.argsort(-worth, kind="stable")[:FOLLOWED]
        return {int(link): loss[link] for link in links if worth[link] > worth[self.state.throttles[number]] + 0.05}

    def verdict(self, number: int) -> Verdict:
        state, link = self.state, self.state.throttles[number]
        _, gain = self._swaps(number)
        rivals = [k for k in np.argsort(-gain, kind="stable").tolist() if k != link and gain[k] > gain[link] - AS_GOOD]
        others, values = without(state, number)
        bare = state.moved(values, others)
        if bare is None:
            return Verdict(True, tuple(rivals), np.inf, ())
        effects = np.nan_to_num(np.abs(bare.residuals - state.residuals)).max(axis=0)
        is_flow = [sensor.measures == "flow" for sensor in state.problem.sensors]
        effects /= np.where(is_flow, LEAST_EFFECT_FLOORS * state.problem.floor, LEAST_EFFECT_M)
        seen_by = tuple(n for n in np.argsort(-effects, kind="stable").tolist() if effects[n] > 0.5)
        bare = bare.refined(2, 0.5)
        needed = (
            effects.max() >= 1
            and state.values[state.problem.driver_part.stop + number] >= np.log(LEAST_LOSS)
            and bare.ahead.cost - state.here.cost >= self.prices[link]
        )
        return Verdict(bool(needed), tuple(rivals), float(effects.max()), seen_by)
