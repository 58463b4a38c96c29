"""A model, its sensors and some days, as a least-squares problem, solved by Gauss and Newton's method."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from twin.arrays import Flags, Floats, Ints
from twin.calibration.head_loss import LinkSlopes, link_slopes, velocity_head_m
from twin.calibration.robust import DRIVER_DOUBT, Linear, Priors, covariance, medians, minimise
from twin.calibration.roughness import FACTOR_BOUNDS, PER_RESISTANCE, RoughnessGroups
from twin.calibration.sensitivity import Linearised, hourly_sensitivities
from twin.hydraulics.errors import NotSolvedError
from twin.hydraulics.network import Network
from twin.hydraulics.solution import Solution
from twin.loading.adjustments import Calibration
from twin.network.sensors import PlacedSensor

LOSS_BOUNDS = (1.0, 1e7)  # from an open gate valve to one that is as good as shut
MOST_DRIVER_OFFSET_M = 30.0
LEAST_RESISTANCE_ERROR, LEAST_OFFSET_ERROR_M = 0.1, 0.05  # engineering judgement
LEAST_SOLVED_SHARE = 0.98  # of the hours solved before, so that no step gains by losing hard hours


class Observed(NamedTuple):
    """One loaded day."""

    solution: Solution
    residuals: Floats  # hours by sensors: modelled less measured, with no offset; NaN where either is unknown


@dataclass(frozen=True, eq=False)
class Problem:
    """Its parameters, in order: the groups' ln(factor), drivers' offsets, throttles' ln K and sensors' offsets."""

    network: Network
    groups: RoughnessGroups
    sensors: Sequence[PlacedSensor]  # that drive nothing
    drivers: Sequence[PlacedSensor]
    floor: Floats  # by sensor
    observe: Callable[[Calibration, int], Observed]  # loads the day of that number
    days: Sequence[int]
    used: Flags  # by sensor
    free_drivers: Flags

    @property
    def driver_part(self) -> slice:
        return slice(len(self.groups.names), len(self.groups.names) + len(self.drivers))

    @property
    def loggers(self) -> Flags:
        """The sensors that may have an offset."""
        return self.used & [sensor.measures == "pressure" for sensor in self.sensors]

    def start(self) -> "State":
        """The model as the utility has it."""
        return self.state((), np.zeros(self.driver_part.stop))

    def state(self, throttles: tuple[int, ...], values: Floats) -> "State":
        """Loads the days with the network's parameters at `values`."""
        calibration = self.calibration(throttles, values)
        return State(self, throttles, values, [self.observe(calibration, day) for day in self.days])

    def calibration(self, throttles: tuple[int, ...], values: Floats) -> Calibration:
        """Rounded to what the data can support, so that the last bits of a sum do not make another calibration."""
        ids, part = self.network.link_ids, self.driver_part
        factors = [float(f"{factor:.4g}") for factor in np.exp(values[: part.start])]
        groups = self.groups.of_link.tolist()
        return Calibration(
            {name: factors[n] for name, n in zip(ids, groups, strict=True) if n >= 0 and factors[n] != 1},
            {ids[k]: float(f"{loss:.4g}") for k, loss in zip(throttles, np.exp(values[part.stop :]), strict=True)},
            {d.tag: m for d, m in zip(self.drivers, values[part].round(3).tolist(), strict=True) if m},
        )


@dataclass(frozen=True, eq=False)
class State:
    """The problem at some values of the network's parameters."""

    problem: Problem
    throttles: tuple[int, ...]  # links
    values: Floats
    observed: list[Observed]

    @cached_property
    def residuals(self) -> Floats:
        return np.where(self.problem.used, np.concatenate([day.residuals for day in self.observed]), np.nan)

    @cached_property
    def priors(self) -> Priors:
        problem, part = self.problem, self.problem.driver_part
        # A loss coefficient may be anything over several powers of ten.
        others = np.r_[np.zeros(len(problem.drivers)), np.full(len(self.throttles), 0.01), 0 * problem.floor]
        doubt = np.r_[np.zeros(len(self.values)), problem.loggers]
        doubt[part] = DRIVER_DOUBT
        return Priors(block_diag(np.linalg.inv(problem.groups.covariance), np.diag(others)), doubt, problem.floor)

    @cached_property
    def here(self) -> Linear:
        """With the best offsets."""
        return self.linear(self.residuals, np.zeros((*self.residuals.shape, len(self.values))), 0.0)

    @cached_property
    def ahead(self) -> Linear:
        """Where one more step is expected to lead."""
        return self.linear(self.residuals, self.jacobian, 1.0)

    @property
    def offsets_m(self) -> Floats:
        return self.here.values[len(self.values) :]

    @cached_property
    def jacobian(self) -> Floats:
        """Hours by sensors by the network's parameters."""
        return np.concatenate([self._jacobian(day.solution) for day in self.observed])

    @cached_property
    def covariance(self) -> Floats:
        free = np.less(*self._bounds(1.0))
        return covariance(self.jacobian, self.here.weighed.weights, self.priors.curvature(self.here.values), free)

    @cached_property
    def errors(self) -> Floats:
        """The parameters' standard errors, with an allowance for what the model lacks, which no data average out."""
        problem, part = self.problem, self.problem.driver_part
        least = np.full(len(self.covariance), LEAST_OFFSET_ERROR_M)
        least[: part.start] = LEAST_RESISTANCE_ERROR * PER_RESISTANCE[problem.network.headloss]
        least[part.stop : len(self.values)] = 2 * LEAST_RESISTANCE_ERROR
        return np.asarray(np.sqrt(np.diag(self.covariance) + least**2))

    def by_link(self, loss_m: Callable[[LinkSlopes], Floats]) -> Iterator[Floats]:
        """Each day's hours by sensors by links, for a parameter of each link whose unit adds the loss `loss_m`."""
        for day in self.observed:
            slopes = link_slopes(day.solution)
            linearised = Linearised(day.solution, slopes.conductance, self.problem.drivers)
            yield hourly_sensitivities(linearised, self.problem.sensors, partial(_of_links, loss_m(slopes)))

    def diverted(self, links: Ints) -> Floats:
        """The share of each link's flow that a unit of K turns into other paths, at the first day's peak."""
        solution = self.observed[0].solution
        step = int(np.nan_to_num(solution.demand_m3_per_h.sum(axis=1), nan=-np.inf).argmax())
        linearised = Linearised(solution, link_slopes(solution).conductance, self.problem.drivers)
        flow = np.nan_to_num(solution.flow_m3_per_h[step])
        loss_m = np.abs(velocity_head_m(self.problem.network, flow)[links])
        return np.asarray(linearised.own_conductance(step, links) * loss_m / np.maximum(np.abs(flow[links]), 1e-9))

    def linear(self, residuals: Floats, jacobian: Floats, reach: float) -> Linear:
        """The minimum if the model were linear, within `reach` times the longest step."""
        count, (low, high) = len(self.values), self._bounds(reach)
        start = np.r_[self.values, -medians(residuals) * self.problem.loggers]
        best = minimise(residuals + start[count:], jacobian, start, self.priors, low, high)
        # An offset that a zone's loggers share belongs to its driver, and no small step leads there.
        for driver in range(count)[self.problem.driver_part] if reach else ():
            follows = np.median(jacobian[:, :, driver], axis=0) * self.problem.loggers
            if (zone := follows < -0.5).sum() < 2:
                continue
            shift = np.median(best.values[count:][zone] / follows[zone])
            shift = np.clip(shift, low[driver] - best.values[driver], high[driver] - best.values[driver])
            if abs(shift) > 0.2:
                moved = np.r_[best.values[:count], best.values[count:] - follows * shift]
                moved[driver] += shift
                shifted = best.residuals + (jacobian[:, :, driver] - follows) * shift
                best = min(best, minimise(shifted, jacobian, moved, self.priors, low, high), key=lambda x: x.cost)
        return best

    def moved(self, values: Floats, throttles: tuple[int, ...] | None = None) -> "State | None":
        """None if the model then loses hours."""
        try:
            state = self.problem.state(self.throttles if throttles is None else throttles, values)
        except NotSolvedError:
            return None
        kept = np.isfinite(state.residuals).sum() >= LEAST_SOLVED_SHARE * np.isfinite(self.residuals).sum()
        return state if kept else None

    def refined(self, steps: int, least_gain: float = 0.2) -> "State":
        """After up to `steps` loadings of the days. Stops when a step would gain less than `least_gain`."""
        state, reach = self, 1.0
        for _ in range(steps):
            aim = state.ahead if reach == 1 else state.linear(state.residuals, state.jacobian, reach)
            if state.here.cost - aim.cost < least_gain:
                break
            trial = state.moved(state._reaching(aim.values[: len(state.values)]))
            if trial is not None and trial.here.cost < state.here.cost:
                state, reach = trial, min(2 * reach, 1.0)
            else:
                reach *= min(np.max(np.abs(aim.values[: len(state.values)] - state.values) / state._longest) / reach, 1)
                reach /= 3
        return state

    def without_sensors(self, dropped: Flags) -> "State":
        return replace(self, problem=replace(self.problem, used=self.problem.used & ~dropped))

    def _reaching(self, aim: Floats) -> Floats:
        """The values at which each throttle has the flow and the loss that the linear model expects at `aim`.

        A step δ in ln K is expected to scale its flow by 1 − f·δ and its loss by 1 + δ·(1 − 2f), and K = loss/flow².
        f runs from 0, with no way round, to a half, for a valve that is nearly shut.
        """
        if not self.throttles:
            return aim
        first = self.problem.driver_part.stop
        now, step = self.values[first:], (aim - self.values)[first:]
        f = np.clip(self.diverted(np.array(self.throttles)) * np.exp(now), 0, 0.5)
        change = np.maximum(1 + step * (1 - 2 * f), 0.1) / (1 - f * step) ** 2
        return np.concatenate([aim[:first], np.clip(now + np.log(change), *np.log(LOSS_BOUNDS))])

    @property
    def _longest(self) -> Floats:
        """Steps over which the linear model roughly holds."""
        problem = self.problem
        longest = np.full(len(self.values), 1.5)
        longest[: problem.driver_part.start] = 0.7 * PER_RESISTANCE[problem.network.headloss]
        longest[problem.driver_part] = MOST_DRIVER_OFFSET_M
        return longest

    def _bounds(self, reach: float) -> tuple[Floats, Floats]:
        problem, part = self.problem, self.problem.driver_part
        limits = np.tile(np.log(LOSS_BOUNDS), (len(self.values), 1))
        limits[: part.start] = np.log(FACTOR_BOUNDS[problem.network.headloss])
        limits[part] = np.outer(problem.free_drivers, [-MOST_DRIVER_OFFSET_M, MOST_DRIVER_OFFSET_M])
        low, high = (np.clip(self.values + side * reach * self._longest, *limits.T) for side in (-1, 1))
        offsets_m = np.where(problem.loggers, np.inf, 0.0)
        return np.r_[low, -offsets_m], np.r_[high, offsets_m]

    def _jacobian(self, solution: Solution) -> Floats:
        problem, slopes = self.problem, link_slopes(solution)
        links, throttles = len(problem.network.link_ids), list(self.throttles)
        pipes = np.flatnonzero(problem.groups.of_link >= 0)
        members = csr_array(
            (np.ones(len(pipes)), (problem.groups.of_link[pipes], pipes)), (len(problem.groups.names), links)
        )
        by_loss = slopes.by_minor_loss[:, throttles] * np.exp(self.values[problem.driver_part.stop :])

        def to_parameters(step: int, by_cause: Floats) -> Floats:
            by_group = members @ (by_cause[:links] * slopes.by_roughness[step, :, None])
            # A driver that reads high is at a lower head than it says.
            return np.concatenate([by_group, -by_cause[links:], by_cause[throttles] * by_loss[step, :, None]])

        linearised = Linearised(solution, slopes.conductance, problem.drivers)
        return hourly_sensitivities(linearised, problem.sensors, to_parameters)


def _of_links(loss_m: Floats, step: int, by_cause: Floats) -> Floats:
    return np.asarray(by_cause[: loss_m.shape[1]] * loss_m[step, :, None])
