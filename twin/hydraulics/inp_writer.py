"""A solved day as an input file for plain EPANET 2.2 and later, and for WNTR.

EPANET has no curve per node, so outflows are written as the hourly demands that they came to.
"""

import re
from collections.abc import Mapping

import numpy as np

from schemas.units import HOUR_S
from twin.arrays import Floats
from twin.constants import EPANET_GRAVITY_M_PER_S2
from twin.hydraulics.engine import DAMPED_OPTIONS
from twin.hydraulics.inp import ModelText, model_text
from twin.hydraulics.inp_rows import as_text, clock, project_rows
from twin.hydraulics.network import Network
from twin.hydraulics.operation import LEVEL_ROUNDING_M, shifted_controls, start_level_m, valve_loss_floor
from twin.hydraulics.patterns import mean_factors
from twin.hydraulics.scenario import CLOSED, OPEN
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import Solver
from twin.hydraulics.toolkit import ACTIVE, EN, FIRST_ERROR_CODE, Control, Project

_KEPT = (
    "JUNCTIONS RESERVOIRS TANKS PIPES PUMPS VALVES DEMANDS STATUS PATTERNS CURVES CONTROLS RULES ENERGY TIMES OPTIONS"
)
_DRAWING = "TAGS COORDINATES VERTICES LABELS"
_KEPT_OPTIONS = ("UNITS", "HEADLOSS", "VISCOSITY", "SPECIFIC", "CHECKFREQ", "MAXCHECK", "DAMPLIMIT")
MAX_ID_BYTES = 31  # EPANET's own cap
LIFT_PER_KW = 367.25  # head in m times flow in m3/h that 1 kW gives: 3600·1000/(ρ·g)
RUNNING_M3_PER_H = 0.1  # Judgement: a pump with less flow is taken to be off
POWER_CURVE_POINTS = 150  # EPANET joins them with straight lines, so they must lie close


def day_inp(solution: Solution, outflows_m3_per_h: Mapping[str, Floats], title: str) -> str:
    """`solution` has hourly periods. `outflows_m3_per_h` has hours by nodes for each category of demand."""
    with Project(solution.scenario.network.text) as project:
        text = _Writer(project, solution).text(outflows_m3_per_h)
    heading = re.sub(r"[^\w .,:'-]", " ", title)[:70]
    return f"[TITLE]\nLoaded day {heading}\n\n" + _with_own_ids(text, solution.scenario.network)


def _with_own_ids(text: str, network: Network) -> str:
    """Puts back the words that have aliases, where EPANET can read them."""

    def written(number: int, word: str) -> str:
        if len(word.encode()) > MAX_ID_BYTES:
            return f"~u{number}~"
        if word.split() == [word]:
            return word
        can_be_quoted = word in network.node_index or word in network.link_index or word in tags
        return f'"{word}"' if can_be_quoted else f"{'_'.join(word.split())[:20]}~{number}"

    def padded(line: str) -> str:
        # EPANET reads on past the end of a line by the length of its quoted ids. There it must find only spaces.
        data, _, comment = line.partition(";")
        return f"{data} ;{' ' * sum(len(quoted) + 2 for quoted in data.split(chr(34))[1::2])}{comment}"

    tags = set(network.link_tags.values())
    words = tuple(written(number, word) for number, word in enumerate(network.text.words))
    lines = ModelText("", "", words).restore(text).split("\n")
    return "\n".join(padded(line) if '"' in line else line for line in lines)


def with_damping(inp: str) -> str:
    """The file with the options that the solver falls back on where EPANET does not converge."""
    for name, option in (("CHECKFREQ", EN.EN_CHECKFREQ), ("MAXCHECK", EN.EN_MAXCHECK), ("DAMPLIMIT", EN.EN_DAMPLIMIT)):
        inp = re.sub(rf"(?m)^{name} \S+$", f"{name} {DAMPED_OPTIONS[option]}", inp)
    return inp


def plain_epanet_difference_m(inp: str, solution: Solution) -> float:
    """The largest difference in head between the solution and EPANET's own run of the file, at the hours' starts."""
    network = solution.scenario.network
    wanted = {int(solution.time_s[step]): solution.head_m[step] for step in solution.first_steps()}
    difference_m = 0.0
    with Project(model_text(inp, "The exported model")) as project:
        project.open_hydraulics()
        ids = (project.text.restore(project.call("getnodeid", n + 1)) for n in range(len(network.node_ids)))
        order = np.array([network.node_index.get(name, -1) for name in ids])
        project.call("initH", EN.EN_NOSAVE)
        while True:
            code, time_s = project.attempt("runH")
            if code >= FIRST_ERROR_CODE:
                return np.inf
            if time_s in wanted:
                differences_m = np.abs(project.node_values(EN.EN_HEAD) - wanted[time_s][order])[order >= 0]
                difference_m = float(np.fmax.reduce(differences_m, initial=difference_m))
            if not project.call("nextH"):
                return difference_m


class _Writer:
    def __init__(self, project: Project, solution: Solution) -> None:
        self.project, self.call, self.solution = project, project.call, solution
        self.scenario, self.network = solution.scenario, solution.scenario.network
        self.first_steps = solution.first_steps()
        self.patterns: dict[str, Floats] = {}
        network = self.network
        forced = [network.link(name) for name in self.scenario.flows_m3_per_h]
        touched = {*self.scenario.heads_m, *(network.node_ids[n] for k in forced for n in self.ends(k))}
        # A plain tank can be neither reset nor given a flow, so such a tank is written as a reservoir.
        self.replayed_tanks = [name for name in network.tanks if name in touched]

    def ends(self, link: int) -> tuple[int, int]:
        return int(self.network.start_node[link]), int(self.network.end_node[link])

    def text(self, outflows_m3_per_h: Mapping[str, Floats]) -> str:
        self.resample_patterns()
        self.set_pipes_and_tanks()
        controls = self.set_operation()
        self.curve_rated_pumps()
        every = project_rows(self.project, controls)
        rows = {name: every[name] for name in f"{_KEPT} {_DRAWING}".split()}
        rows["TANKS"] = [row for row in rows["TANKS"] if row.split()[0] not in map(self.node_id, self.tank_nodes())]
        rows["RESERVOIRS"] = self.reservoirs()
        rows["DEMANDS"] = self.demands({**outflows_m3_per_h, "boundary_flow": self.forced_flows()})
        rows["PATTERNS"] = [
            f"{name} " + " ".join(f"{factor:.7g}" for factor in factors[first : first + 12].tolist())
            for name, factors in self.patterns.items()
            for first in range(0, len(factors), 12)
        ]
        rows["TIMES"] = self.times()
        rows["OPTIONS"] = [row for row in rows["OPTIONS"] if row.startswith(_KEPT_OPTIONS)]
        rows["OPTIONS"] += ["TRIALS 200", "ACCURACY 0.001", "UNBALANCED CONTINUE 10", "QUALITY NONE"]
        return as_text(rows)

    def node_id(self, node: int) -> str:
        return str(self.call("getnodeid", node + 1))

    def tank_nodes(self) -> list[int]:
        return [self.network.node_index[name] for name in self.replayed_tanks]

    def resample_patterns(self) -> None:
        """The model's patterns of speed and price, on the day's hours."""
        starts_s = (self.scenario.model_start_s or 0) + np.arange(self.scenario.periods, dtype=np.int64) * HOUR_S
        pumps = [self.network.link(name) + 1 for name in self.network.pumps]
        used = {self.call("getlinkvalue", k, code) for k in pumps for code in (EN.EN_LINKPATTERN, EN.EN_PUMP_EPAT)}
        for pattern in sorted(map(int, (used | {self.call("getoption", EN.EN_GLOBALPATTERN)}) - {0})):
            factors = [self.call("getpatternvalue", pattern, n + 1) for n in range(self.call("getpatternlen", pattern))]
            hourly = mean_factors(self.network.times, np.array(factors), starts_s, HOUR_S)
            self.patterns[self.call("getpatternid", pattern)] = hourly

    def set_pipes_and_tanks(self) -> None:
        scenario, network = self.scenario, self.network
        factor = np.ones(len(network.link_ids)) if scenario.roughness_factor is None else scenario.roughness_factor
        extra = np.zeros(len(network.link_ids)) if scenario.extra_minor_loss is None else scenario.extra_minor_loss
        least = valve_loss_floor(network) * self.solution.valve_losses_floored
        is_active = self.project.link_values(EN.EN_INITSTATUS) == ACTIVE
        for link in np.flatnonzero((factor != 1) | (extra != 0) | (least > 0)).tolist():
            self.call("setlinkvalue", link + 1, EN.EN_ROUGHNESS, network.roughness[link] * factor[link])
            self.call(
                "setlinkvalue", link + 1, EN.EN_MINORLOSS, max(network.minor_loss[link] + extra[link], least[link])
            )
            if network.link_kinds[link] == "tcv" and is_active[link]:
                self.set_initial(link, max(network.setting[link] + extra[link], least[link]))
        for name, tank in network.tanks.items():
            level_m = min(
                max(start_level_m(scenario, name), tank.min_level_m + LEVEL_ROUNDING_M),
                tank.max_level_m - LEVEL_ROUNDING_M,
            )
            self.project.attempt("setnodevalue", network.node_index[name] + 1, EN.EN_TANKLEVEL, level_m)

    def set_operation(self) -> list[Control]:
        """The model's controls on the day's clock, and timed ones for the links that something else drove."""
        network, call = self.network, self.call
        driven = {network.link(name) for name in (*self.scenario.settings, *self.scenario.flows_m3_per_h)}
        driven |= set(np.flatnonzero(network.link_kinds == "pcv").tolist())
        # The written demands include leakage, so a rule on them would act at other times.
        driven |= {link for premise in network.demand_premises for link in network.rule_links[premise.rule]}
        if self.replayed_tanks:
            driven |= set(np.flatnonzero(network.operated).tolist())
        # A rule cannot be kept for only some of its links.
        while more := {link for links in network.rule_links.values() if links & driven for link in links} - driven:
            driven |= more
        for rule in range(call("getcount", EN.EN_RULECOUNT), 0, -1):
            if network.rule_links.get(rule, frozenset()) <= driven:
                call("deleterule", rule)
        shifted, left = shifted_controls(self.scenario)
        controls = [control for control in shifted.values() if control.link - 1 not in driven]
        for link in left.keys() - driven:
            self.set_initial(link, left[link])
        for link, settings in self.replay(sorted(driven)).items():
            if network.link_kinds[link] == "cv":
                call("setlinktype", link + 1, EN.EN_PIPE, EN.EN_UNCONDITIONAL)
            elif network.link_kinds[link] == "pcv":  # new in EPANET 2.3
                call("setlinkvalue", link + 1, EN.EN_VALVE_TYPE, EN.EN_TCV)
            call("setlinkvalue", link + 1, EN.EN_LINKPATTERN, 0)
            self.set_initial(link, settings[0])
            for step in (np.flatnonzero(settings[1:] != settings[:-1]) + 1).tolist():
                setting = min(max(settings[step], EN.EN_SET_CLOSED), EN.EN_SET_OPEN)
                controls.append(Control(EN.EN_TIMER, link + 1, setting, 0, self.solution.time_s[step]))
        return controls

    def replay(self, links: list[int]) -> dict[int, Floats]:
        """The setting of each link at each step, found by solving the day again. An unsolved step keeps the last."""
        if not links:
            return {}
        seen: dict[int, list[float]] = {}
        with Solver(self.network) as solver:
            solver.solve(self.scenario, lambda state: seen.update({state.time_s: [solver.setting(k) for k in links]}))
        steps = np.maximum(np.searchsorted(list(seen), self.solution.time_s, side="right") - 1, 0)
        settings = dict(zip(links, np.array(list(seen.values()))[steps].T, strict=True))
        return settings | {
            link: self.loss_coefficients(link) for link in links if self.network.link_kinds[link] == "pcv"
        }

    def loss_coefficients(self, link: int) -> Floats:
        """K = 2g·Δh/v² at each step: the TCV setting that loses the same head as the link did."""
        solution, (start, end) = self.solution, self.ends(link)
        speed = solution.flow_m3_per_h[:, link] / 3600 / (np.pi / 4 * (self.network.diameter_mm[link] / 1000) ** 2)
        loss = (
            np.abs(solution.head_m[:, start] - solution.head_m[:, end])
            * 2
            * EPANET_GRAVITY_M_PER_S2
            / np.fmax(speed**2, 1e-8)
        )
        return np.where(solution.status[:, link] > 0, np.round(np.nan_to_num(loss), 3), CLOSED)

    def set_initial(self, link: int, setting: float) -> None:
        kind = self.network.link_kinds[link]
        if kind == "pump" and setting > 0:
            self.call("setlinkvalue", link + 1, EN.EN_INITSETTING, 1.0 if setting == OPEN else setting)
        if setting in (OPEN, CLOSED) or kind in ("pipe", "cv", "gpv", "pump"):
            self.call("setlinkvalue", link + 1, EN.EN_INITSTATUS, float(setting > 0))
        else:
            self.call("setlinkvalue", link + 1, EN.EN_INITSETTING, setting)

    def curve_rated_pumps(self) -> None:
        """EPANET's versions read a power in kW differently, so it is written as the curve H = P/(ρ·g·Q)."""
        for name, pump in self.network.pumps.items():
            if pump.power_kw:
                link = self.network.link(name)
                ran = self.solution.flow_m3_per_h[:, link]
                ran = ran[ran > RUNNING_M3_PER_H]
                if not ran.size:
                    ran = np.array([pump.power_kw * 7])  # the flow at a lift of about 50 m
                flows = np.geomspace(ran.min() / 2, ran.max() * 2, POWER_CURVE_POINTS)
                self.call("addcurve", f"power_{link + 1}")
                curve = self.call("getcount", EN.EN_CURVECOUNT)
                self.call("setcurve", curve, flows.tolist(), (LIFT_PER_KW * pump.power_kw / flows).tolist(), len(flows))
                self.call("setlinkvalue", link + 1, EN.EN_PUMP_HCURVE, curve)

    def reservoirs(self) -> list[str]:
        rows = []
        for node in (*np.flatnonzero(self.network.node_kinds == "reservoir").tolist(), *self.tank_nodes()):
            heads_m = self.solution.head_m[self.first_steps, node]
            heads_m = np.where(np.isnan(heads_m), np.nanmean(heads_m), heads_m)
            if np.ptp(heads_m) < 1e-6:
                rows.append(f"{self.node_id(node)} {heads_m[0]:.5f}")
            else:
                rows.append(f"{self.node_id(node)} " + self.scaled(f"head_{node + 1}", heads_m))
        return rows

    def forced_flows(self) -> Floats:
        """A forced flow is a demand on one side of its closed link, and an injection on the other."""
        outflow = np.zeros((self.scenario.periods, len(self.network.node_ids)))
        for link in map(self.network.link, self.scenario.flows_m3_per_h):
            flow = self.solution.flow_m3_per_h[:, link] * (self.solution.status[:, link] == 0)
            outflow[:, self.ends(link)] += np.outer(flow[self.first_steps], (1, -1))
        return outflow

    def demands(self, outflows_m3_per_h: Mapping[str, Floats]) -> list[str]:
        known = {category: np.nan_to_num(flows) for category, flows in outflows_m3_per_h.items()}
        used = {category: np.abs(flows).max(axis=0) > 1e-9 for category, flows in known.items()}
        return [
            f"{self.node_id(node)} {self.scaled(f'{category}_{node + 1}', flows[:, node])} ;{category}"
            for node in np.flatnonzero(self.network.is_junction).tolist()
            for category, flows in known.items()
            if used[category][node]
        ]

    def scaled(self, pattern: str, hourly: Floats) -> str:
        """A base value and the name of a new pattern that together give the hourly values."""
        while pattern in self.patterns:
            pattern += "_"
        base = float(f"{np.abs(hourly).mean():.7g}")
        self.patterns[pattern] = hourly / base
        return f"{base} {pattern}"

    def times(self) -> list[str]:
        hourly = (f"{kind} TIMESTEP 1:00" for kind in ("HYDRAULIC", "PATTERN", "REPORT"))
        rule_step = clock(self.call("gettimeparam", EN.EN_RULESTEP))
        return [f"DURATION {clock(self.scenario.duration_s)}", *hourly, f"RULE TIMESTEP {rule_step}"]
