"""Puts a scenario's boundaries, settings and calibration into an open project, undoing those of the last one."""

from bisect import bisect_right
from collections.abc import Mapping
from math import isnan

import numpy as np

from schemas.errors import SettingsError
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Floats, Ints
from twin.hydraulics.network import Network
from twin.hydraulics.scenario import CLOSED, OPEN, Scenario
from twin.hydraulics.toolkit import ACTIVE, EN, Control, Project

NEVER_S = 10**9  # a time step that no run reaches
# Open valves with next to no loss make EPANET's matrix singular at low flow. 0.1 costs 5 mm at 1 m/s.
VALVE_LOSS_FLOOR = 0.1
# Smaller valves get no floor. Judgement: such a size is often a default, with a speed that means nothing.
LEAST_FLOORED_DIAMETER_MM = 40
# EPANET will not close a pipe that has a check valve. This loss coefficient lets through as little as a closed link.
SHUT_LOSS = 1e14
LEVEL_ROUNDING_M = 1e-9  # a tank this near its lowest or highest level is at that level
NEARLY_EMPTY_M = 0.05  # Judgement: no tank falls this far in half a second, so fuller ones need no check
# A full or empty tank's level is searched for in quarters of the last bit of its head, this many to either side.
LEVEL_SEARCH_STEPS = 32


def valve_loss_floor(network: Network) -> Floats:
    """The least minor loss coefficient of each link, for a run in which EPANET fails without one."""
    return np.asarray(VALVE_LOSS_FLOOR * (~network.is_pipe & (network.diameter_mm >= LEAST_FLOORED_DIAMETER_MM)))


def shifted_controls(scenario: Scenario) -> tuple[dict[int, Control], dict[int, float]]:
    """The model's controls on the scenario's clock, and the settings that its timed ones or the day before left.

    The model's run is taken to repeat, after its duration rounded up to whole days.
    """
    network = scenario.network
    left = {network.link(name): setting for name, setting in scenario.start_settings.items()}
    if scenario.model_start_s is None:
        return dict(network.controls), left
    cycle_s = max(-(-network.times.duration_s // DAY_S), 1) * DAY_S
    start_s = scenario.model_start_s % cycle_s
    controls = {}
    fired: list[tuple[float, int, Control]] = []  # seconds ago, −index and the control
    for index, control in network.controls.items():
        if control.kind == EN.EN_TIMER:  # a timed control's `level` is its time in seconds
            if control.level >= cycle_s:
                continue
            if control.level <= start_s:
                fired.append((start_s - control.level, -index, control))
            control = control._replace(level=(control.level - start_s) % cycle_s)
        elif control.kind == EN.EN_TIMEOFDAY:
            fired.append(((start_s + network.times.clock_start_s - control.level) % DAY_S, -index, control))
        controls[index] = control
    # A link keeps the setting of its latest control, and of the last in the file where several fired together.
    oldest_first = [control for *_, control in sorted(fired, reverse=True)]
    return controls, left | {control.link - 1: _control_setting(control) for control in oldest_first}


def _control_setting(control: Control) -> float:
    return {EN.EN_SET_OPEN: OPEN, EN.EN_SET_CLOSED: CLOSED}.get(control.setting, control.setting)


def start_level_m(scenario: Scenario, name: str) -> float:
    tank = scenario.network.tanks[name]
    return min(max(scenario.tank_levels_m.get(name, tank.initial_level_m), tank.min_level_m), tank.max_level_m)


class Operator:
    """Operates the links, reservoirs and tanks of one open project, and remembers what it has changed there.

    Links and nodes are indices into the network's arrays. A link is "held" while a setting of ours takes the place of
    the model's controls. Settings are those of `Scenario.settings`.
    """

    def __init__(self, project: Project, network: Network) -> None:
        self._project, self._network = project, network
        self._roughness, self._minor_loss = network.roughness, network.minor_loss
        self._reservoirs: list[int] = np.flatnonzero(network.node_kinds == "reservoir").tolist()
        self._tanks = {network.node_index[name]: tank for name, tank in network.tanks.items()}
        self._tank_nodes = np.array(list(self._tanks), dtype=np.int64)
        self._empty_head_m = network.elevation_m[self._tank_nodes] + [t.min_level_m for t in self._tanks.values()]
        self._controls = dict(network.controls)
        self._is_active_tcv = (network.link_kinds == "tcv") & (project.link_values(EN.EN_INITSTATUS) == ACTIVE)
        self._initial_settings = network.setting
        self._held: dict[int, float] = {}  # the setting to give back to each link that is held
        self._applied: dict[int, float] = {}  # the setting at which each is held
        self.floored = False  # whether open valves have VALVE_LOSS_FLOOR

    def start(self, scenario: Scenario) -> list[int]:
        """Begin a run. Returns the times at which anything that we schedule changes."""
        network, call = self._network, self._project.call
        self._scenario, self.floored = scenario, False
        self.hold({})
        self._set_pipes()
        controls, start_settings = shifted_controls(scenario)
        for index in network.controls:
            if controls.get(index) != self._controls.get(index):
                self._set_control(index, controls.get(index))
        self._controls = controls
        for node in self._reservoirs:
            self._set_head(node, np.nan)
        for name in scenario.tank_levels_m:
            if name not in network.tanks:
                raise SettingsError(f"{network.name} has no tank '{name}' to give a level to.")
        self.set_levels({network.node_index[name]: start_level_m(scenario, name) for name in network.tanks})
        times_s = self._set_clock()
        call("initH", EN.EN_INITFLOW)
        for link, setting in start_settings.items():
            self._set_link(link, setting)
        # Lists, as each step reads single values of them.
        self._times_s = [int(time_s) for time_s in times_s]
        self._settings = {network.link(name): one.at(times_s).tolist() for name, one in scenario.settings.items()}
        self._flows = {network.link(name): one.at(times_s).tolist() for name, one in scenario.flows_m3_per_h.items()}
        self._heads = {network.node(name): one.at(times_s).tolist() for name, one in scenario.heads_m.items()}
        return self._times_s

    def scheduled(self, time_s: int) -> tuple[dict[int, float], dict[int, float]]:
        """Set the heads for a step, and return its settings and forced flows. A link with both takes the setting."""
        if not (self._heads or self._settings or self._flows):
            return {}, {}
        row = bisect_right(self._times_s, time_s) - 1
        for node, heads_m in self._heads.items():
            if node not in self._tanks:
                self._set_head(node, heads_m[row])
            elif not isnan(heads_m[row]) and time_s in self._scenario.heads_m[self._network.node_ids[node]].times_s:
                self.set_levels({node: heads_m[row] - self._network.elevation_m[node]})
        settings = {link: values[row] for link, values in self._settings.items() if not isnan(values[row])}
        flows = {link: values[row] for link, values in self._flows.items() if not isnan(values[row])}
        return settings, {link: flow for link, flow in flows.items() if link not in settings}

    def hold(self, settings: Mapping[int, float]) -> None:
        """Keep these links at these settings, and hand all others back to the model's controls."""
        if not (settings or self._held):
            return
        changed = self._held.keys() ^ settings.keys()
        for link in changed:
            if link in settings:
                self._held[link] = self.setting(link)
            else:
                self._set_link(link, self._held.pop(link))
                del self._applied[link]
        for link in changed:
            if self._network.operated[link]:
                self._switch_controls(link, on=link not in settings)
        for link, setting in settings.items():
            # A rule that also acts on other links stays on, and may have moved this one.
            if self._applied.get(link) != setting or self._network.rule_links:
                self._set_link(link, setting)
                self._applied[link] = setting

    def prepare_demand_rules(self, outflow_m3_per_h: Floats, period: int) -> None:
        """Have the rules on demand judge the step's true demands, before EPANET moves on.

        EPANET holds only the constant terms of Newton's method, with the forced flows. So each rule's threshold is
        moved by as much as EPANET's figure is off. As in EPANET, the system's demand is what is wanted, without leaks
        and injections, and a junction's is all that leaves it.
        """
        project = self._project
        wanted = sum(np.maximum(demand.reference_m3_per_h[period], 0.0).sum() for demand in self._scenario.demands)
        system_excess = np.maximum(project.node_values(EN.EN_BASEDEMAND), 0.0).sum() - wanted
        node_excess = project.node_values(EN.EN_DEMAND) - outflow_m3_per_h
        for rule, number, node, m3_per_h in self._network.demand_premises:
            excess = system_excess if node is None else node_excess[node]
            *test, _ = project.call("getpremise", rule, number)  # the binding's setpremisevalue cannot be called
            project.call("setpremise", rule, number, *test, float(m3_per_h + excess))

    def free_setting(self, link: int) -> float:
        """The setting at which a held link lets water through as the model has it."""
        return OPEN if self._held[link] == CLOSED else self._held[link]

    def controls(self) -> list[Control]:
        return list(self._controls.values())

    def set_levels(self, levels_m: Mapping[int, float]) -> None:
        """Set tanks' levels, by node. A level outside a tank's range leaves it empty or full."""
        for node, level_m in levels_m.items():
            tank = self._tanks[node]
            if tank.min_level_m + LEVEL_ROUNDING_M < level_m < tank.max_level_m - LEVEL_ROUNDING_M:
                self._project.call("setnodevalue", node + 1, EN.EN_TANKLEVEL, level_m)
            elif level_m <= tank.min_level_m + LEVEL_ROUNDING_M:
                self._set_end_level(node, tank.min_level_m, inward=1)
            else:
                self._set_end_level(node, tank.max_level_m, inward=-1)

    def _set_end_level(self, node: int, end_m: float, inward: int) -> None:
        """Put a tank exactly at its lowest or highest level.

        EPANET shuts a tank only when it is at that level to the last bit, and refuses a level beyond it. So the level
        is approached from outside, in steps finer than the rounding on the way into feet, until EPANET accepts it.
        """
        step_m = inward * float(np.spacing(abs(self._network.elevation_m[node]) + end_m)) / 4
        for steps in range(-LEVEL_SEARCH_STEPS, LEVEL_SEARCH_STEPS + 1):
            refused = self._project.attempt("setnodevalue", node + 1, EN.EN_TANKLEVEL, end_m + steps * step_m)[0]
            if not refused:
                break

    def empty_drained_tanks(self, head_m: Floats) -> bool:
        """Empty the tanks that have under half a second's water left. True if there was one.

        EPANET rounds that time to 0, overlooks it, and draws on the empty tank for a whole step.
        """
        above_m = head_m[self._tank_nodes] - self._empty_head_m
        # Plain Python, as this runs at every step and tanks are few.
        nearly_empty = [
            node
            for node, height_m in zip(self._tanks, above_m.tolist(), strict=True)
            if LEVEL_ROUNDING_M < height_m < NEARLY_EMPTY_M
        ]
        if not nearly_empty:
            return False
        drained = {}
        for node in nearly_empty:
            codes = (EN.EN_TANKVOLUME, EN.EN_MINVOLUME, EN.EN_DEMAND)
            volume_m3, least_m3, inflow_m3_per_h = (self._project.call("getnodevalue", node + 1, c) for c in codes)
            half_second_outflow_m3 = -inflow_m3_per_h / HOUR_S / 2
            if volume_m3 - least_m3 < half_second_outflow_m3:
                drained[node] = -np.inf
        self.set_levels(drained)
        return bool(drained)

    def floor_valve_losses(self) -> bool:
        """Give open valves a small loss for the rest of the run. False if that changes nothing."""
        if self.floored:
            return False
        floor, before = valve_loss_floor(self._network), self._minor_loss
        tcvs = np.flatnonzero((self._network.link_kinds == "tcv") & (floor > 0)).tolist()
        low_tcv_settings = {link: loss for link in tcvs if 0 <= (loss := self.setting(link)) < VALVE_LOSS_FLOOR}
        self._before_floor = before, low_tcv_settings
        self._minor_loss = self._set_each(EN.EN_MINORLOSS, before, np.maximum(before, floor))
        for link in low_tcv_settings:
            self._set_link(link, VALVE_LOSS_FLOOR)
        self.floored = bool(low_tcv_settings) or bool((floor > before).any())
        return self.floored

    def unfloor_valve_losses(self) -> None:
        """Undo `floor_valve_losses`, where it did not help."""
        before, low_tcv_settings = self._before_floor
        self._minor_loss, self.floored = self._set_each(EN.EN_MINORLOSS, self._minor_loss, before), False
        for link, loss in low_tcv_settings.items():
            self._set_link(link, loss)

    def _set_clock(self) -> Ints:
        """Put EPANET on the scenario's clock. Returns the times at which a step must start."""
        scenario, network, call = self._scenario, self._network, self._project.call
        times, offset_s = network.times, scenario.model_start_s or 0
        end_s = scenario.duration_s
        schedules = (*scenario.settings.values(), *scenario.heads_m.values(), *scenario.flows_m3_per_h.values())
        changes = [np.arange(0, end_s, scenario.period_s), np.array([0, end_s]), *(s.times_s for s in schedules)]
        if scenario.through_end:
            changes.append(np.arange(0, end_s, times.report_step_s))
        # Demand patterns are ours, so EPANET need step through patterns only for heads and speeds.
        patterned = bool(network.head_patterns or network.speed_patterns)
        pattern_start_s = times.pattern_start_s + offset_s
        if patterned:
            changes.append(np.arange(-pattern_start_s % times.pattern_step_s, end_s, times.pattern_step_s))
        call("settimeparam", EN.EN_DURATION, end_s)
        call("settimeparam", EN.EN_REPORTSTEP, NEVER_S)
        call("settimeparam", EN.EN_PATTERNSTEP, times.pattern_step_s if patterned else NEVER_S)
        call("settimeparam", EN.EN_PATTERNSTART, pattern_start_s if patterned else 0)
        call("settimeparam", EN.EN_STARTTIME, (times.clock_start_s + offset_s) % DAY_S)
        return np.unique(np.clip(np.concatenate(changes), 0, end_s)).astype(np.int64)

    def _set_pipes(self) -> None:
        network, factor, extra = self._network, self._scenario.roughness_factor, self._scenario.extra_minor_loss
        roughness = network.roughness if factor is None else network.roughness * factor
        minor_loss = network.minor_loss if extra is None else network.minor_loss + extra
        self._roughness = self._set_each(EN.EN_ROUGHNESS, self._roughness, roughness)
        self._minor_loss = self._set_each(EN.EN_MINORLOSS, self._minor_loss, minor_loss)
        # A TCV's setting is its loss coefficient, and takes the place of its minor loss.
        settings = network.setting if extra is None else network.setting + extra * self._is_active_tcv
        self._initial_settings = self._set_each(EN.EN_INITSETTING, self._initial_settings, settings)

    def _set_each(self, code: int, old: Floats, new: Floats) -> Floats:
        """Send EPANET only the link values that changed. Returns `new`."""
        for link in np.flatnonzero(old != new).tolist():
            self._project.call("setlinkvalue", link + 1, code, new[link])
        return new

    def _set_head(self, node: int, head_m: float) -> None:
        """Hold a reservoir at a head. NaN gives it back the model's head and pattern."""
        call, network = self._project.call, self._network
        as_modelled = isnan(head_m)
        call("setnodevalue", node + 1, EN.EN_PATTERN, network.head_patterns.get(node, 0) if as_modelled else 0)
        call("setnodevalue", node + 1, EN.EN_TANKLEVEL, network.elevation_m[node] if as_modelled else head_m)

    def setting(self, link: int) -> float:
        """The setting that would put a link back as it is now."""
        kind = self._network.link_kinds[link]
        if link in self._applied and kind == "cv":
            return self._applied[link]
        # Unlike the status, the state tells a link that was shut from one that a full tank or a high head holds shut.
        shut = self._project.call("getlinkvalue", link + 1, EN.EN_PUMP_STATE) == EN.EN_PUMP_CLOSED
        if kind in ("pipe", "cv", "gpv"):
            return CLOSED if shut and kind != "cv" else OPEN
        setting: float = self._project.call("getlinkvalue", link + 1, EN.EN_SETTING)
        if kind == "pump":
            return CLOSED if shut else setting
        regulating = setting != 0 or self._project.call("getlinkvalue", link + 1, EN.EN_STATUS) == ACTIVE
        if regulating:
            return setting
        return CLOSED if shut else OPEN

    def _set_link(self, link: int, setting: float) -> None:
        network, kind = self._network, self._network.link_kinds[link]
        if kind == "cv":
            self._project.call(
                "setlinkvalue", link + 1, EN.EN_MINORLOSS, SHUT_LOSS if setting <= 0 else self._minor_loss[link]
            )
        elif setting in (OPEN, CLOSED) or kind in ("pipe", "gpv"):
            self._project.call("setlinkvalue", link + 1, EN.EN_STATUS, float(setting > 0))
        elif setting < 0 and kind not in ("prv", "psv"):
            raise SettingsError(f"The {kind} '{network.link_ids[link]}' cannot take the negative setting {setting:g}.")
        else:
            self._project.call("setlinkvalue", link + 1, EN.EN_SETTING, setting)

    def _switch_controls(self, link: int, on: bool) -> None:
        """Switch a link's controls, rules and speed pattern. A rule goes off only while all its links are held."""
        network, call = self._network, self._project.call
        for index, control in self._controls.items():
            if control.link == link + 1:
                self._set_control(index, control if on else None)
        for rule, links in network.rule_links.items():
            if link in links:
                call("setruleenabled", rule, int(not links <= self._held.keys()))
        if link in network.speed_patterns:
            call("setlinkvalue", link + 1, EN.EN_LINKPATTERN, network.speed_patterns[link] if on else 0)

    def _set_control(self, index: int, control: Control | None) -> None:
        # EPANET obeys a disabled control on a junction's pressure. One with no link it does not.
        self._project.call("setcontrol", index, *(control or Control(0, 0, 0.0, 0, 0.0)))
        self._project.call("setcontrolenabled", index, int(control is not None))
