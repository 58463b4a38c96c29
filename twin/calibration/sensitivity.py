"""The derivatives of sensors' readings with respect to a loss in any link or an outflow at any node (adjoint method).

They come from the solved state, with no further run of the model, and hold for small changes.

With the outflows fixed, a link of conductance c passes dQ = c·(dH_start − dH_end − e) more when a loss e is added to
it. Continuity at each junction, and one equation for each head that is held, make a sparse system M·x = b. It is
factored once a step, and one solve with Mᵀ for each sensor gives its derivatives for all the links and nodes at once.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu

from twin.arrays import Flags, Floats, Ints
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import ACTIVE
from twin.network.sensors import PlacedSensor, held_node

_CELLS_AT_ONCE = 2_000_000  # steps × links × outputs in one solve: 16 MB an array
_SEEPAGE = 1e-9  # m3/h per m at each node, which keeps a zone with no held head solvable

# Solves M·x = b, or Mᵀ·x = b if its second argument is True. Both x and b are steps by equations by cases.
StepSolver = Callable[[Floats, bool], Floats]


class Linearised:
    """A solved day as one linear system for each step.

    `conductance` is dQ/dh in m3/h per m, as steps by links. `drivers` are the loggers that set a reservoir's head or a
    valve's setting. `zones` numbers each node's metered zone, with −1 for none. A zone's supply is measured, so an
    outflow at one of its nodes is made up by all of them, in proportion to what they draw.
    """

    def __init__(
        self, solution: Solution, conductance: Floats, drivers: Sequence[PlacedSensor], zones: Ints | None = None
    ) -> None:
        self.solution, self.conductance, self.drivers = solution, conductance, drivers
        self.network = network = solution.scenario.network
        self.nodes = len(network.node_ids)
        self.zones = np.full(self.nodes, -1) if zones is None else zones
        # The rows of each kind of cause. The valves' settings and the tanks' levels follow them.
        self.link_causes = slice(0, len(network.link_ids))
        self.driver_causes = slice(self.link_causes.stop, self.link_causes.stop + len(drivers))
        self.node_causes = slice(self.driver_causes.stop, self.driver_causes.stop + self.nodes)
        # The flow through a valve that holds a head is an unknown of its own, after the nodes' heads.
        self.valves = np.flatnonzero(np.isin(network.link_kinds, ("prv", "psv")))
        self.size = self.nodes + len(self.valves)
        self.setting_causes = slice(self.node_causes.stop, self.node_causes.stop + len(self.valves))
        self.free: Flags = network.is_junction & np.isfinite(solution.head_m)
        self.holding: Flags = (solution.status[:, self.valves] == ACTIVE) & solution.solved[:, None]
        # Each row that is not continuity pins one unknown: a held head, or the flow of an idle valve.
        held = np.array([held_node(network, valve) for valve in self.valves.tolist()], dtype=np.int64)
        self.pinned = np.tile(np.arange(self.size), (len(solution.time_s), 1))
        self.pinned[:, self.nodes :] = np.where(self.holding, held, self.pinned[:, self.nodes :])
        self.driver_rows = np.zeros(len(drivers), dtype=np.int64)
        self.driving = np.zeros((len(solution.time_s), len(drivers)), dtype=bool)
        for n, driver in enumerate(drivers):
            row, self.driving[:, n] = self._driven(driver)
            self.driver_rows[n] = row
            self.pinned[self.driving[:, n], row] = driver.index

    def _driven(self, driver: PlacedSensor) -> tuple[int, Flags]:
        """The row that a logger's head takes over, and the steps in which it does."""
        solution, scenario = self.solution, self.solution.scenario
        has_effect = np.isfinite(solution.head_m[:, driver.index])
        if driver.drives == "valve":
            valve = int(self.valves.searchsorted(self.network.link(driver.driven)))
            row, schedule = self.nodes + valve, scenario.settings.get(driver.driven)
            has_effect &= self.holding[:, valve]
        else:
            row, schedule = self.network.node(driver.driven), scenario.heads_m.get(driver.driven)
        return row, has_effect & (schedule is not None and np.isfinite(schedule.at(solution.time_s)))

    def by_step(self, sensors: Sequence[PlacedSensor]) -> Iterator[Floats]:
        """Each step's derivatives, as causes by effects.

        The causes are a loss in each link, each driver's head, an outflow in m3/h at each node, the head that each
        of `valves` holds, and each tank's level. The effects are each sensor's reading and each tank's inflow.
        """
        heads, flows = self.outputs(sensors)
        at_once = max(_CELLS_AT_ONCE // flows.size, 1)
        for first in range(0, len(self.solution.time_s), at_once):
            yield from self._derivatives(
                np.arange(first, min(first + at_once, len(self.solution.time_s))), heads, flows
            )

    def own_conductance(self, step: int, links: Ints) -> Floats:
        """The flow that each link loses to other paths for each metre of loss added to it, in m3/h."""
        meters = [PlacedSensor("", "flow", link) for link in links.tolist()]
        return np.asarray(-self._derivatives(np.array([step]), *self.outputs(meters))[0, links, np.arange(len(links))])

    def own_resistance(self, step: int, links: Ints) -> Floats:
        """The fall in the head across each closed link for each m3/h that would pass it, in m."""
        starts, ends, each = self.network.start_node[links], self.network.end_node[links], np.arange(len(links))
        heads = np.zeros((self.size, len(links)))
        heads[starts, each], heads[ends, each] = 1.0, -1.0
        flows = np.zeros((len(self.network.link_ids), len(links)))
        by_node = self._derivatives(np.array([step]), heads, flows)[0, self.node_causes]
        return np.asarray(by_node[ends, each] - by_node[starts, each])

    def outputs(self, sensors: Sequence[PlacedSensor]) -> tuple[Floats, Floats]:
        """The weights of the heads and of the flows in each reading, and then in each tank's inflow."""
        network = self.network
        tanks = [network.node_index[name] for name in network.tanks]
        heads = np.zeros((self.size, len(sensors) + len(tanks)))
        flows = np.zeros((len(network.link_ids), heads.shape[1]))
        for n, sensor in enumerate(sensors):
            (flows if sensor.measures == "flow" else heads)[sensor.index, n] = sensor.sign
        for n, tank in enumerate(tanks, len(sensors)):
            flows[:, n] = (network.end_node == tank) * 1.0 - (network.start_node == tank)
        return heads, flows

    def solver(self, steps: Ints) -> StepSolver:
        """Factors M in these steps."""
        try:
            factors = splu(
                self._transposed(steps), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1, panel_size=1
            )
        except RuntimeError:  # two boundaries hold one head, so neither can move
            return lambda right_side, transposed: np.zeros_like(right_side)
        return lambda right_side, transposed: factors.solve(
            right_side.reshape(-1, right_side.shape[2]), "N" if transposed else "T"
        ).reshape(right_side.shape)

    def adjoint(self, solve: StepSolver, steps: Ints, heads: Floats, flows: Floats) -> Floats:
        """How each output responds to the right side of each equation, as steps by equations by outputs."""
        network = self.network
        right_side = np.tile(heads, (len(steps), 1, 1))
        links, outputs = np.nonzero(flows)
        weighted_conductance = self.conductance[steps][:, links] * flows[links, outputs]
        each = np.arange(len(steps))[:, None]
        np.add.at(right_side, (each, network.start_node[links], outputs), weighted_conductance)
        np.add.at(right_side, (each, network.end_node[links], outputs), -weighted_conductance)
        right_side[:, self.nodes :] = flows[self.valves] * self.holding[steps, :, None]
        return solve(right_side, True)

    def _derivatives(self, steps: Ints, heads: Floats, flows: Floats) -> Floats:
        """Steps by causes by outputs. `heads` and `flows` define the outputs, as `outputs` gives them."""
        network, conductance = self.network, self.conductance[steps]
        adjoint = self.adjoint(self.solver(steps), steps, heads, flows)
        by_driver = adjoint[:, self.driver_rows] * self.driving[steps, :, None]
        by_tank = adjoint[:, [network.node_index[name] for name in network.tanks]]
        by_setting = adjoint[:, self.nodes :] * self.holding[steps, :, None]
        adjoint = adjoint[:, : self.nodes] * self.free[steps, :, None]
        by_link = (adjoint[:, network.start_node] - adjoint[:, network.end_node] - flows) * conductance[:, :, None]
        return np.concatenate([by_link, by_driver, self._made_up(steps, -adjoint), by_setting, by_tank], axis=1)

    def _made_up(self, steps: Ints, by_node: Floats) -> Floats:
        """The effects of an outflow at each node, less those of taking as much from the whole of its zone."""
        zoned = np.flatnonzero(self.zones >= 0)
        if not zoned.size:
            return by_node
        zones = self.zones[zoned]
        drawn = np.fmax(self.solution.demand_m3_per_h[steps] + self.solution.leakage_m3_per_h[steps], 0.0)[:, zoned]
        for effects, weights in zip(by_node, drawn, strict=True):
            shares = weights / np.maximum(np.bincount(zones, weights), 1e-12)[zones]
            means = csr_array((shares, (zones, zoned)), (zones.max() + 1, self.nodes)) @ effects
            effects[zoned] -= means[zones]
        return by_node

    def _transposed(self, steps: Ints) -> csc_array:
        """Mᵀ of several steps along one diagonal, as a call for each costs more than a small network's factoring."""
        start, end, valves = self.network.start_node, self.network.end_node, self.valves
        conductance, holding = self.conductance[steps], self.holding[steps] * 1.0
        nodes, own = np.arange(self.nodes), self.nodes + np.arange(len(valves))
        rows = np.concatenate([start, end, start, end, start[valves], end[valves], nodes])
        columns = np.concatenate([start, end, end, start, own, own, nodes])
        seepage = np.full((len(steps), self.nodes), _SEEPAGE)
        values = np.hstack([conductance, conductance, -conductance, -conductance, holding, -holding, seepage])
        free = np.pad(self.free[steps], ((0, 0), (0, len(valves))))
        base = self.size * np.arange(len(steps))[:, None]
        kept, pins = free[:, rows] & (values != 0), ~free
        entries = np.concatenate([values[kept], np.ones(pins.sum())])
        all_rows = np.concatenate([(base + rows)[kept], (base + np.arange(self.size))[pins]])
        all_columns = np.concatenate([(base + columns)[kept], (base + self.pinned[steps])[pins]])
        return csc_array((entries, (all_columns, all_rows)), shape=(free.size, free.size))


def hourly_sensitivities(
    linearised: Linearised, sensors: Sequence[PlacedSensor], to_parameters: Callable[[int, Floats], Floats]
) -> Floats:
    """d(mean reading)/d(parameter), as periods by sensors by parameters.

    `to_parameters(step, by_cause)` turns rows for all causes but the tanks into rows for the parameters. What a
    parameter has done to the tanks' levels so far is carried from step to step. Links switch at the same times.
    """
    solution, network = linearised.solution, linearised.network
    scenario, causes = solution.scenario, linearised.setting_causes.stop
    hours = solution.duration_s / 3600
    lasting = np.maximum(hours, 1e-9)
    weights = lasting / np.bincount(solution.period, lasting)[solution.period]
    rise_m_per_m3 = _rise_m_per_m3(solution)
    levels: Floats | None = None  # parameters by tanks
    means = np.zeros(0)
    for step, derivatives in enumerate(linearised.by_step(sensors)):
        effects = to_parameters(step, derivatives[:causes])
        if levels is None:
            levels = np.zeros((len(effects), len(network.tanks)))
            means = np.zeros((scenario.periods, len(sensors), len(effects)))
        if network.tanks:
            effects = effects + levels @ derivatives[causes:]
            levels += effects[:, len(sensors) :] * rise_m_per_m3[step] * hours[step]
            levels *= rise_m_per_m3[min(step + 1, len(hours) - 1)] > 0
        means[solution.period[step]] += weights[step] * effects[:, : len(sensors)].T
    return means


def _rise_m_per_m3(solution: Solution) -> Floats:
    """Steps by tanks; 0 where a tank is full, empty or held at a measured level."""
    network = solution.scenario.network
    rise = np.zeros((len(solution.time_s), len(network.tanks)))
    for n, (name, tank) in enumerate(network.tanks.items()):
        if name not in solution.scenario.heads_m and len(tank.levels_m) > 1:
            level_m = solution.pressure_m[:, network.node_index[name]]
            slopes = np.diff(tank.levels_m) / np.maximum(np.diff(tank.volumes_m3), 1e-9)
            moving = (level_m > tank.min_level_m + 1e-3) & (level_m < tank.max_level_m - 1e-3)
            rise[:, n] = moving * slopes[np.searchsorted(tank.levels_m[1:-1], level_m)]
    return rise
