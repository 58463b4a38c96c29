"""Finds partly closed valves: the few links whose extra head loss, K·v²/2g, explains what roughness and offsets cannot.

Sensitivities rank every link at once. Closing a valve diverts water into other paths, which no linear model follows
far, so the best few are then tried by solving the network. A link's gain is the fall in the cost (robust.py) that a
valve on it brings. A valve is kept only if its gain exceeds a penalty.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from twin.arrays import Flags, Floats
from twin.calibration.problem import LOSS_BOUNDS, State
from twin.hydraulics.network import Network

# Judgement: more valves than these would fit the model's other errors.
MAX_VALVES, SENSORS_PER_VALVE = 8, 2
# Judgement, for speed: the links that are checked for diversion, then solved once, then refined by a few steps.
SHORTLISTED, TRIED, REFINED = 200, 8, 3
LEAST_SHORTLISTED_GAIN, LEAST_TRIED_GAIN = 1, 2  # both are well below any penalty, so they only save time
ALIKE_CORRELATION = 0.998  # Judgement: links whose effects correlate more, as in series, are tried as one.
VALVE_PENALTY = 3.0  # Judgement: the gain that a valve must bring, besides ln(number of candidates).
PIPES_PER_VALVE = 10  # Judgement: a modelled valve is at most this many times likelier than a pipe.
# It must move a logger (in m) or a flow meter (in noise floors) this much in some hour. Uneven leakage and roughness
# move them by less.
LEAST_EFFECT_M, LEAST_EFFECT_FLOORS = 0.6, 5
SEEN_EFFECT = 0.5  # Judgement: a sensor that moves by this share of the least effect is said to see the valve.
LEAST_LOSS = 10.0  # Judgement: a smaller K is that of ordinary fittings.
EQUALLY_GOOD_COST = 2.0  # the 95% confidence limit of a log-likelihood ratio, χ²(1)/2 = 1.92, rounded
MAX_MOVES, LEAST_GAIN_TO_MOVE = 3, 0.05  # Judgement: these stop a valve from wandering among equally good links.
COARSE_GAIN = 0.5  # Judgement: trials are only compared, so their refining stops at this gain a step.
MOST_DIVERTED_SHARE = 0.8  # Judgement: caps the correction of a first K for diversion at 25 times.


@dataclass(frozen=True)
class Verdict:
    """Whether a partly closed valve should stay in the fit, and how well it is located."""

    needed: bool
    alternatives: tuple[int, ...]  # links that would fit as well
    effect: float  # the most that it moves a sensor, as a multiple of the least that counts
    seen_by: tuple[int, ...]  # the sensors that it moves, most first


def with_partly_closed_valves(state: State) -> State:
    """Adds valves one at a time, for as long as the gain of each exceeds its penalty."""
    most = min(MAX_VALVES, max(state.problem.used.sum() // SENSORS_PER_VALVE, 1))
    while len(state.valve_links) < most:
        trial = _best_trial(state, _Ranking(state).new_candidates(), state.valve_links, state.values)
        if trial is None:
            break
        trial = relocated(trial, len(state.valve_links))
        gain = state.current.cost - trial.current.cost
        if gain < _penalties(state.problem.network)[trial.valve_links[-1]]:
            break
        state = trial
    return state


def relocated(state: State, number: int) -> State:
    """The state with valve `number` moved, if it fits better on another link. A moved valve becomes the last."""
    others, values = without_valve(state, number)
    penalties = _penalties(state.problem.network)
    for _ in range(MAX_MOVES):
        trial = _best_trial(state, _Ranking(state).better_places(number), others, values)
        link = state.valve_links[number]
        if (
            trial is None
            or trial.current.cost + penalties[trial.valve_links[-1]] >= state.current.cost + penalties[link]
        ):
            break
        state, number = trial, len(others)
        others, values = without_valve(state, number)
    return state


def verdicts(state: State) -> list[Verdict]:
    ranking = _Ranking(state)
    return [ranking.verdict(number) for number in range(len(state.valve_links))]


def without_valve(state: State, number: int) -> tuple[tuple[int, ...], Floats]:
    """The valves' links and the network's parameters, less valve `number`."""
    others = state.valve_links[:number] + state.valve_links[number + 1 :]
    return others, np.delete(state.values, state.problem.driver_part.stop + number)


def _best_trial(state: State, losses: dict[int, float], others: tuple[int, ...], values: Floats) -> State | None:
    """Adds each candidate (link: first K) to the valves `others`, and refines the best few and then the very best."""
    penalties = _penalties(state.problem.network)
    tried = (
        state.moved(np.r_[values, np.log(np.clip(loss, *LOSS_BOUNDS))], (*others, link))
        for link, loss in losses.items()
    )
    trials = [trial for trial in tried if trial is not None]
    for kept, steps in ((REFINED, 3), (1, 10)):
        trials.sort(key=lambda trial: trial.predicted.cost + penalties[trial.valve_links[-1]])
        trials = [trial.refined(steps, COARSE_GAIN) for trial in trials[:kept]]
    return trials[0] if trials else None


def _candidates(network: Network) -> Flags:
    return np.isin(network.link_kinds, ("pipe", "cv", "tcv", "prv", "psv", "fcv"))


def _penalties(network: Network) -> Floats:
    """By link, VALVE_PENALTY + ln(number of candidates like it), as the best of many gains something by chance.

    A partly closed valve is taken to be as likely on one of the model's valves as on one of its many more pipes.
    """
    pipes, valves = network.is_pipe.sum(), (_candidates(network) & ~network.is_pipe).sum()
    return np.asarray(VALVE_PENALTY + np.log(np.where(network.is_pipe, pipes, max(valves, pipes / PIPES_PER_VALVE, 1))))


class _Ranking:
    """What a loss coefficient on each link would gain in a linear model, with all other parameters fitted again."""

    def __init__(self, state: State) -> None:
        self.state, self.network = state, state.problem.network
        self.weights = state.current.weighed.weights
        # Hours by sensors by links: d(reading)/dK, which is the column that a valve there would add to the Jacobian.
        self.columns = np.concatenate(
            list(state.by_link(lambda slopes: slopes.by_minor_loss * _candidates(self.network)))
        )
        self.penalties = _penalties(self.network)

    @cached_property
    def _normal_products(self) -> tuple[Floats, Floats]:
        """aᵀWa and JᵀWa, for each link's column a, the parameters' Jacobian J and the weights W."""
        weighted = self.columns * self.weights[:, :, None]
        cross = np.concatenate([np.tensordot(self.state.jacobian, weighted, ((0, 1), (0, 1))), weighted.sum(axis=0)])
        return np.einsum("tsk,tsk->k", weighted, self.columns), cross

    def _linear_gains(self, removed: int | None = None) -> tuple[Floats, Floats, Floats]:
        """Each link's best K and its gain, and the parameters' covariance C; in place of valve `removed`, if given.

        With the other parameters fitted again, the cost changes by slope·K + curvature·K²/2. For residuals r and the
        cost's gradient g, slope = aᵀWr − gᵀC·JᵀWa and curvature = aᵀWa − (JᵀWa)ᵀC·JᵀWa (the Schur complement).
        """
        state, (own, cross) = self.state, self._normal_products
        residuals, covariance = np.nan_to_num(state.current.residuals), state.covariance
        if removed is not None:
            place = state.problem.driver_part.stop + removed
            residuals = residuals - state.jacobian[:, :, place]
            covariance = covariance - np.outer(covariance[place], covariance[place]) / covariance[place, place]
        weighted_residuals = self.weights * residuals
        gradient = np.r_[np.tensordot(weighted_residuals, state.jacobian, 2), weighted_residuals.sum(axis=0)]
        gradient += state.priors.curvature(state.current.values) @ state.current.values
        slope = np.tensordot(weighted_residuals, self.columns, 2) - gradient @ covariance @ cross
        curvature = np.maximum(own - np.einsum("pk,pk->k", cross, covariance @ cross), 1e-6 * own + 1e-300)
        loss = np.clip(-slope / curvature, 0, LOSS_BOUNDS[1])
        gain = -slope * loss - curvature * loss**2 / 2
        gain[[link for n, link in enumerate(state.valve_links) if n != removed]] = 0
        return loss, gain, covariance

    def new_candidates(self) -> dict[int, float]:
        """The links to try for one more valve, each with a first K. No two have the same effect on the sensors."""
        loss, gain, covariance = self._linear_gains()
        links = np.argsort(-gain, kind="stable")[:SHORTLISTED]
        if not (links := links[gain[links] > LEAST_SHORTLISTED_GAIN]).size:
            return {}
        # A link cannot divert more water than it carries, so only a share of its K may be attainable. The other paths
        # stiffen as they fill, hence the 2. A share s of the best step on a parabola gives s·(2 − s) of its gain.
        diverted = self.state.diverted_share(links) * loss[links]
        attainable = 2 / np.maximum(diverted, 2)
        gains = gain[links] * attainable * (2 - attainable)
        columns, cross = self.columns[:, :, links], self._normal_products[1][:, links]
        gram = (
            np.tensordot(columns * self.weights[:, :, None], columns, ((0, 1), (0, 1))) - cross.T @ covariance @ cross
        )
        norms = np.sqrt(np.maximum(np.diag(gram), 1e-300))
        chosen: list[int] = []
        for n in np.argsort(self.penalties[links] - gains, kind="stable").tolist():
            if len(chosen) == TRIED:
                break
            is_distinct = np.all(gram[n, chosen] < ALIKE_CORRELATION * norms[n] * norms[chosen])
            if gains[n] > LEAST_TRIED_GAIN and is_distinct:
                chosen.append(n)
        # The loss is K·v²/2g, so K must grow to give the same loss with the flow that is left.
        return {int(links[n]): loss[links[n]] / (1 - min(diverted[n], MOST_DIVERTED_SHARE)) ** 2 for n in chosen}

    def _swaps(self, number: int) -> tuple[Floats, Floats]:
        """Each link's K and gain in place of valve `number`; −inf where it would divert more than it carries."""
        loss, gain, _ = self._linear_gains(number)
        links = np.argsort(-gain, kind="stable")[:SHORTLISTED]
        possible = np.arange(len(gain)) == self.state.valve_links[number]
        possible[links] |= self.state.diverted_share(links) * loss[links] < 1
        return loss, np.where(possible, gain, -np.inf)

    def better_places(self, number: int) -> dict[int, float]:
        """The links, each with a first K, on which valve `number` promises to fit better."""
        loss, gain = self._swaps(number)
        net_gain = gain - self.penalties
        to_beat = net_gain[self.state.valve_links[number]] + LEAST_GAIN_TO_MOVE
        links = np.argsort(-net_gain, kind="stable")[:REFINED]
        return {int(link): loss[link] for link in links if net_gain[link] > to_beat}

    def verdict(self, number: int) -> Verdict:
        """Solves the days with the valve open again, to see what it alone does."""
        state, link = self.state, self.state.valve_links[number]
        _, gain = self._swaps(number)
        ranked = np.argsort(-gain, kind="stable").tolist()
        rivals = [other for other in ranked if other != link and gain[other] > gain[link] - EQUALLY_GOOD_COST]
        others, values = without_valve(state, number)
        reopened = state.moved(values, others)
        if reopened is None:
            return Verdict(True, tuple(rivals), np.inf, ())
        effects = np.nan_to_num(np.abs(reopened.residuals - state.residuals)).max(axis=0)
        is_flow = [sensor.measures == "flow" for sensor in state.problem.sensors]
        effects /= np.where(is_flow, LEAST_EFFECT_FLOORS * state.problem.floor, LEAST_EFFECT_M)
        seen_by = tuple(n for n in np.argsort(-effects, kind="stable").tolist() if effects[n] > SEEN_EFFECT)
        reopened = reopened.refined(2, COARSE_GAIN)
        moves_a_sensor = effects.max() >= 1
        exceeds_fittings = state.values[state.problem.driver_part.stop + number] >= np.log(LEAST_LOSS)
        needed = (
            moves_a_sensor and exceeds_fittings and reopened.predicted.cost - state.current.cost >= self.penalties[link]
        )
        return Verdict(bool(needed), tuple(rivals), float(effects.max()), seen_by)
