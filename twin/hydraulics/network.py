"""A model as arrays, read by EPANET itself. Nodes and links keep EPANET's order: junctions come first."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import gcd
from os import PathLike
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schemas.errors import SettingsError, suggestion
from twin.arrays import Flags, Floats, Ints
from twin.hydraulics.errors import ModelError, RefusedLinesError
from twin.hydraulics.inp import ModelText, read_model_text
from twin.hydraulics.inp_rows import project_text
from twin.hydraulics.leakage import Leak, favad_leaks
from twin.hydraulics.toolkit import EN, Control, Project

NODE_KINDS = np.array(["junction", "reservoir", "tank"])
LINK_KINDS = np.array(["cv", "pipe", "pump", "prv", "psv", "pbv", "fcv", "tcv", "gpv", "pcv"])


@dataclass(frozen=True)
class Tank:
    initial_level_m: float
    min_level_m: float
    max_level_m: float
    levels_m: Floats  # with volumes_m3, its shape
    volumes_m3: Floats


@dataclass(frozen=True)
class Pump:
    flows_m3_per_h: Floats  # with heads_m, its curve; empty at constant power
    heads_m: Floats
    power_kw: float  # 0 where it has a curve


@dataclass(frozen=True)
class ModelDemand:
    """The model's demands that share a pattern and a category."""

    pattern: str  # "" for none
    category: str
    factors: Floats
    nodes: Ints
    base_m3_per_h: Floats  # with the demand multiplier


class DemandPremise(NamedTuple):
    """A rule's test of a junction's demand, or of the system's. `rule` and `number` count from 1."""

    rule: int
    number: int
    node: int | None
    m3_per_h: float


@dataclass(frozen=True)
class Times:
    duration_s: int
    hydraulic_step_s: int
    pattern_step_s: int
    pattern_start_s: int
    report_step_s: int
    clock_start_s: int


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    text: ModelText
    node_ids: tuple[str, ...]
    node_kinds: NDArray[np.str_]  # of NODE_KINDS
    elevation_m: Floats  # a tank's floor; a reservoir's head
    xy: Floats  # nodes by 2; NaN where the model has none
    link_ids: tuple[str, ...]
    link_kinds: NDArray[np.str_]  # of LINK_KINDS; "cv" is a pipe with a check valve
    start_node: Ints
    end_node: Ints
    length_m: Floats  # 0 for pumps and valves
    diameter_mm: Floats
    roughness: Floats  # Hazen-Williams C, Darcy-Weisbach mm or Manning n
    minor_loss: Floats
    setting: Floats  # at the start: m, m3/h, a loss coefficient or a speed
    closed: Flags  # at the start
    operated: Flags  # by a control, a rule or a speed pattern
    link_tags: Mapping[str, str]
    vertices: Mapping[int, Floats]  # of the links that bend
    headloss: Literal["H-W", "D-W", "C-M"]
    tanks: Mapping[str, Tank]
    pumps: Mapping[str, Pump]
    demands: tuple[ModelDemand, ...]
    leaks: tuple[Leak, ...]  # its emitters and [LEAKAGE]
    pressure_driven: tuple[float, float, float] | None  # p_min, p_ref and exponent, if it asks for that analysis
    controls: Mapping[int, Control]  # the enabled ones, by EPANET's index
    rule_links: Mapping[int, frozenset[int]]  # what each enabled rule acts on
    head_patterns: Mapping[int, int]  # EPANET's pattern index by reservoir
    speed_patterns: Mapping[int, int]  # and by pump
    times: Times
    demand_premises: tuple[DemandPremise, ...] = ()

    @property
    def name(self) -> str:
        return self.text.name

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.node_ids)}

    @cached_property
    def link_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.link_ids)}

    @cached_property
    def is_junction(self) -> Flags:
        return np.asarray(self.node_kinds == "junction")

    @cached_property
    def is_pipe(self) -> Flags:
        return np.isin(self.link_kinds, ("pipe", "cv"))

    @property
    def warnings(self) -> list[str]:
        """What in the file was read in a way that may surprise, and what EPANET may solve wrongly."""
        warnings = list(self.text.warnings)
        if rated := [f"'{name}'" for name, pump in self.pumps.items() if pump.power_kw]:
            warnings.append(
                f"{self.name}: {len(rated)} pumps, such as {rated[0]}, have a constant power. These can stall at zero "
                "flow with any head. Give them curves."
            )
        times = self.times
        if (
            times.duration_s
            and self.tanks
            and times.pattern_start_s % gcd(times.hydraulic_step_s, times.pattern_step_s)
        ):
            warnings.append(
                f"{self.name}: with this Pattern Start, patterns change between time steps. They are followed on "
                "time, where EPANET waits for its next step, so tank levels differ from EPANET's."
            )
        return warnings

    def node(self, name: str) -> int:
        """The index of a node. Raises SettingsError with the nearest id."""
        if name not in self.node_index:
            raise SettingsError(f"{self.name} has no node '{name}'. {suggestion(name, self.node_ids)}")
        return self.node_index[name]

    def link(self, name: str) -> int:
        """The index of a link. Raises SettingsError with the nearest id."""
        if name not in self.link_index:
            raise SettingsError(f"{self.name} has no link '{name}'. {suggestion(name, self.link_ids)}")
        return self.link_index[name]

    def link_line(self, link: int) -> Floats:
        """The points of a link as it is drawn, from its start node to its end node."""
        return np.vstack([self.xy[self.start_node[link]], *self.vertices.get(link, ()), self.xy[self.end_node[link]]])

    def edited(self, edit: Callable[[Project], object]) -> "Network":
        """A copy changed through the toolkit, such as with a new valve. Indices may move: see `Scenario.on`."""
        with Project(self.text) as project:
            edit(project)
            return parse_network(project_text(project))

    def __repr__(self) -> str:
        return f"<Network {self.name}: {len(self.node_ids)} nodes, {len(self.link_ids)} links>"


def read_network(path: str | PathLike[str]) -> Network:
    """Read an EPANET input file. Raises ModelError, which names the line."""
    return parse_network(read_model_text(Path(path)))


def parse_network(text: ModelText) -> Network:
    with np.errstate(all="ignore"):
        try:
            network = _parse(text)
        except RefusedLinesError as refused:
            network = _parse(text.without(refused.lines))
    numbers = {
        "an elevation": [network.elevation_m],
        "a link's size or setting": [network.length_m, network.diameter_mm, network.roughness, network.setting],
        "a demand or a pattern": [values for d in network.demands for values in (d.factors, d.base_m3_per_h)],
        "an emitter or a leak": [leak.coefficient for leak in network.leaks],
    }
    for what, arrays in numbers.items():
        if not all(np.isfinite(values).all() for values in arrays):
            raise ModelError(f"{_place_of_infinity(text)}: {what} is not a finite number. Correct it.")
    return network


def _place_of_infinity(text: ModelText) -> str:
    sections = "JUNCTIONS RESERVOIRS TANKS PIPES PUMPS VALVES DEMANDS STATUS PATTERNS EMITTERS LEAKAGE OPTIONS"
    not_finite = re.compile(r"(?i)[-+]?(nan|inf|infinity|[\d.]+e\+?\d{3,})")
    rows = text.numbered_rows(*sections.split())
    return next((text.place(n) for n, fields in rows if any(map(not_finite.fullmatch, fields[1:]))), text.name)


def _parse(text: ModelText) -> Network:
    with Project(text) as project:
        project.open_hydraulics()
        call = project.call
        nodes = range(1, call("getcount", EN.EN_NODECOUNT) + 1)
        links = range(1, call("getcount", EN.EN_LINKCOUNT) + 1)
        node_ids = tuple(map(text.restore, project.each("getnodeid", nodes)))
        link_ids = tuple(map(text.restore, project.each("getlinkid", links)))
        node_kinds = NODE_KINDS[project.each("getnodetype", nodes)]
        link_kinds = LINK_KINDS[project.each("getlinktype", links)]
        ends = np.array(project.each("getlinknodes", links), dtype=np.int64).reshape(-1, 2) - 1
        length_m = np.where(np.isin(link_kinds, ("pipe", "cv")), project.link_values(EN.EN_LENGTH), 0.0)
        pumps = np.flatnonzero(link_kinds == "pump").tolist()
        reservoirs = np.flatnonzero(node_kinds == "reservoir").tolist()
        speed_patterns = {
            link: pattern for link in pumps if (pattern := int(call("getlinkvalue", link + 1, EN.EN_LINKPATTERN)))
        }
        controls, rule_links = _controls(project), _rule_links(project)
        operated = np.zeros(len(links), dtype=bool)
        operated[[control.link - 1 for control in controls.values()]] = True
        operated[[*speed_patterns, *(link for acted in rule_links.values() for link in acted)]] = True
        model, *pressure_driven = call("getdemandmodel")
        timings = (EN.EN_DURATION, EN.EN_HYDSTEP, EN.EN_PATTERNSTEP, EN.EN_PATTERNSTART, EN.EN_REPORTSTEP)
        return Network(
            text=text,
            node_ids=node_ids,
            node_kinds=node_kinds,
            elevation_m=project.node_values(EN.EN_ELEVATION),
            xy=np.array([_coordinates(project, node) for node in nodes]),
            link_ids=link_ids,
            link_kinds=link_kinds,
            start_node=ends[:, 0].copy(),
            end_node=ends[:, 1].copy(),
            length_m=length_m,
            diameter_mm=project.link_values(EN.EN_DIAMETER),
            roughness=project.link_values(EN.EN_ROUGHNESS),
            minor_loss=project.link_values(EN.EN_MINORLOSS),
            setting=project.link_values(EN.EN_INITSETTING),
            closed=project.link_values(EN.EN_INITSTATUS) == 0,
            operated=operated,
            link_tags={
                text.restore(row[1]): text.restore(row[2])
                for row in text.rows("TAGS")
                if len(row) > 2 and row[0].upper() == "LINK"
            },
            vertices=_vertices(project, links),
            headloss=("H-W", "D-W", "C-M")[int(call("getoption", EN.EN_HEADLOSSFORM))],
            tanks={node_ids[n]: _tank(project, n + 1) for n in np.flatnonzero(node_kinds == "tank").tolist()},
            pumps={link_ids[k]: _pump(project, k + 1) for k in pumps},
            demands=_demands(project, int(np.sum(node_kinds == "junction"))),
            leaks=_leaks(project, ends, length_m, node_kinds == "junction"),
            pressure_driven=tuple(pressure_driven) if model == EN.EN_PDA else None,
            controls=controls,
            rule_links=rule_links,
            head_patterns={
                node: pattern for node in reservoirs if (pattern := int(call("getnodevalue", node + 1, EN.EN_PATTERN)))
            },
            speed_patterns=speed_patterns,
            times=Times(*(call("gettimeparam", code) for code in (*timings, EN.EN_STARTTIME))),
            demand_premises=tuple(_demand_premises(project, rule_links, node_kinds == "junction")),
        )


def _coordinates(project: Project, node: int) -> tuple[float, float]:
    code, x, y = project.attempt("getcoord", node)
    return (np.nan, np.nan) if code else (x, y)


def _vertices(project: Project, links: range) -> dict[int, Floats]:
    if next(project.text.rows("VERTICES"), None) is None:
        return {}
    return {
        link - 1: np.array([project.call("getvertex", link, vertex + 1) for vertex in range(count)])
        for link in links
        if (count := project.call("getvertexcount", link))
    }


def _tank(project: Project, node: int) -> Tank:
    codes = (EN.EN_TANKLEVEL, EN.EN_MINLEVEL, EN.EN_MAXLEVEL, EN.EN_TANKDIAM, EN.EN_VOLCURVE)
    initial, lowest, highest, diameter_m, curve = (project.call("getnodevalue", node, code) for code in codes)
    if curve:
        levels_m, volumes_m3 = map(np.array, project.call("getcurve", int(curve)))
    else:
        levels_m = np.array([0.0, max(highest, 1.0)])
        volumes_m3 = levels_m * np.pi * diameter_m**2 / 4
    return Tank(initial, lowest, highest, levels_m, volumes_m3)


def _pump(project: Project, link: int) -> Pump:
    curve = int(project.call("getlinkvalue", link, EN.EN_PUMP_HCURVE))
    flows, heads = project.call("getcurve", curve) if curve else ([], [])
    return Pump(np.array(flows), np.array(heads), project.call("getlinkvalue", link, EN.EN_PUMP_POWER))


def _demands(project: Project, junctions: int) -> tuple[ModelDemand, ...]:
    """All the junctions' demands, grouped by pattern and category."""
    call = project.call
    default, multiplier = int(call("getoption", EN.EN_DEMANDPATTERN)), call("getoption", EN.EN_DEMANDMULT)
    grouped: dict[tuple[int, str], dict[int, float]] = {}
    counts = project.each("getnumdemands", range(1, junctions + 1))
    nodes = [node for node, count in enumerate(counts, 1) for _ in range(count)]
    numbers = [number for count in counts for number in range(1, count + 1)]
    found = (project.each(getter, nodes, numbers) for getter in ("getbasedemand", "getdemandpattern", "getdemandname"))
    for node, base, pattern, category in zip(nodes, *found, strict=True):
        if base:
            bases = grouped.setdefault((pattern or default, category.strip()), {})
            bases[node - 1] = bases.get(node - 1, 0.0) + base * multiplier
    patterns = {0: ("", np.ones(1))}
    for pattern in {pattern for pattern, _ in grouped} - {0}:
        factors = [call("getpatternvalue", pattern, n + 1) for n in range(call("getpatternlen", pattern))]
        patterns[pattern] = project.text.restore(call("getpatternid", pattern)), np.array(factors or [1.0])
    return tuple(
        ModelDemand(
            patterns[pattern][0],
            project.text.restore(category),
            patterns[pattern][1],
            np.array(list(bases), dtype=np.int64),
            np.array(list(bases.values())),
        )
        for (pattern, category), bases in grouped.items()
    )


def _leaks(project: Project, ends: Ints, length_m: Floats, is_junction: Flags) -> tuple[Leak, ...]:
    """A pipe's [LEAKAGE], given per 100 m, is shared by the junctions at its ends."""
    at_junction = is_junction[ends]
    hundreds_of_m = at_junction * (length_m / 100 / np.maximum(at_junction.sum(axis=1), 1))[:, None]

    def by_node(code: int) -> Floats:
        at_ends = hundreds_of_m * project.link_values(code)[:, None]
        return np.bincount(ends.ravel(), at_ends.ravel(), len(is_junction)).astype(float)

    area_mm2, expansion_mm2_per_m = by_node(EN.EN_LEAK_AREA), by_node(EN.EN_LEAK_EXPAN)
    exponent, backflow = (project.call("getoption", code) for code in (EN.EN_EMITEXPON, EN.EN_EMITBACKFLOW))
    emitters = Leak(project.node_values(EN.EN_EMITTER), exponent, bool(backflow))
    return tuple(leak for leak in (emitters, *favad_leaks(area_mm2, expansion_mm2_per_m)) if leak.coefficient.any())


def _controls(project: Project) -> dict[int, Control]:
    indices = range(1, project.call("getcount", EN.EN_CONTROLCOUNT) + 1)
    return {n: project.control(n) for n in indices if project.call("getcontrolenabled", n)}


def _rule_links(project: Project) -> dict[int, frozenset[int]]:
    acted = {}
    for rule in range(1, project.call("getcount", EN.EN_RULECOUNT) + 1):
        if project.call("getruleenabled", rule):
            _, thens, elses, _ = project.call("getrule", rule)
            actions = [("getthenaction", n) for n in range(thens)] + [("getelseaction", n) for n in range(elses)]
            acted[rule] = frozenset(project.call(getter, rule, n + 1)[0] - 1 for getter, n in actions)
    return acted


def _demand_premises(project: Project, rules: Iterable[int], is_junction: Flags) -> Iterator[DemandPremise]:
    for rule in rules:
        for number in range(1, project.call("getrule", rule)[0] + 1):
            _, subject, node, variable, _, _, value = project.call("getpremise", rule, number)
            if variable == EN.EN_R_DEMAND and (subject == EN.EN_R_SYSTEM or is_junction[node - 1]):
                yield DemandPremise(rule, number, None if subject == EN.EN_R_SYSTEM else node - 1, value)
