"""Reads a model into a `Network`, through EPANET itself."""

import re
from collections.abc import Callable, Iterable, Iterator
from os import PathLike
from pathlib import Path

import numpy as np

from twin.arrays import Flags, Floats, Ints
from twin.hydraulics.errors import ModelError, RefusedLinesError
from twin.hydraulics.inp import ModelText, read_model_text
from twin.hydraulics.inp_rows import project_text
from twin.hydraulics.leakage import Leak, favad_leaks
from twin.hydraulics.network import LINK_KINDS, NODE_KINDS, DemandPremise, ModelDemand, Network, Pump, Tank, Times
from twin.hydraulics.toolkit import EN, Control, Project


def read_network(path: str | PathLike[str]) -> Network:
    """Read an EPANET input file. Raises ModelError, which names the line."""
    return parse_network(read_model_text(Path(path)))


def edited_network(network: Network, edit: Callable[[Project], object]) -> Network:
    """A copy changed through the toolkit, such as with a new valve. Indices may move: see `Scenario.on`."""
    with Project(network.text) as project:
        edit(project)
        return parse_network(project_text(project))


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
