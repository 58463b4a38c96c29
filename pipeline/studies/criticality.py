"""`study criticality`: takes each pipe, or each valve segment, out of service, and ranks them by unserved demand."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.console import progress
from pipeline.location.shutoff import open_segments
from pipeline.report.drawing.page import Bars
from pipeline.studies.base_case import BaseCase
from pipeline.studies.findings import Findings
from pipeline.studies.link_filter import LinkFilter
from pipeline.studies.sweep import check_size, sweep
from pipeline.workers import threaded
from schemas.errors import SettingsError
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import Solver
from twin.hydraulics.topology import may_open
from twin.network.districts import listed
from twin.network.segments import Segments, Supply
from twin.studies.criticality import Closures, Effect, Outage, first_alike, ranking, supply_of
from twin.studies.day import hour_state, solved
from twin.studies.screening import Screening
from twin.studies.service import resilience_index

# Of outages × periods × nodes. Judgement: fewer are all solved within about a minute, and are not worth screening.
SCREENED_FROM_NODE_STATES = 10_000_000
_Row = dict[str, Any]


@dataclass(frozen=True)
class CriticalityRequest:
    links: LinkFilter
    by_segment: bool | None = None  # None: if a file lists the valves
    valves_file: Path | None = None
    crs: str | None = None
    clock_hour: int | None = None
    service_pressure_m: float | None = None
    solve_all: bool = False
    workers: int | None = None


def real_run(base: BaseCase, solver: Solver, clock_hour: int | None) -> Solution:
    """The unchanged day, or one hour of it as a steady state."""
    real = base.solve(solver)
    return real if clock_hour is None else solved(solver.solve(hour_state(solver, real, base.hour(clock_hour))))


def span_words(clock_hour: int | None) -> str:
    return "the whole day" if clock_hour is None else f"the hour from {clock_hour:02d}:00"


def study_criticality(base: BaseCase, request: CriticalityRequest) -> Findings:
    network, service_m, links = base.network, base.service_m(request.service_pressure_m), request.links
    valves_file = request.valves_file or base.valves_file
    by_segment = bool(valves_file) if request.by_segment is None else request.by_segment
    if request.valves_file and not by_segment:
        raise SettingsError("--valves gives the segments' valves, and --by pipe takes no segments. Drop one of them.")
    if not (by_segment or links.kinds or links.ids):
        links = replace(links, kinds=["pipe"])
    chosen, warnings = links.chosen(base), list[str]()
    with Solver(network) as solver:
        real = real_run(base, solver, request.clock_hour)
        supply = supply_of(real)
        chosen &= may_open(network) | supply.passable
        if not chosen.any() and request.links != LinkFilter(district=links.district):
            raise SettingsError(f"No open link of {network.name} meets all the conditions. Drop one of them.")
        if by_segment:
            segments, warnings = open_segments(network, valves_file, request.crs or base.crs, supply)
            first_links = segments.first_links
            studied = first_links[np.isin(segments.of_link[first_links], segments.of_link[chosen])].tolist()
        else:
            studied = np.flatnonzero(chosen).tolist()
        check_size(network, len(studied), real.scenario.periods, "Take one --hour, one --district or a --min-diameter.")
        rows, outages = _segment_outages(segments, studied) if by_segment else _link_outages(supply, studied)
        closures = Closures(real, service_m, base.customers)
        effects = outage_effects(solver, closures, outages, request.solve_all, request.workers)
    rows = [rows[place] | effects[place]._asdict() for place in ranking(effects)]
    if np.isnan(base.customers).any():
        rows = [row | {"customers_affected": None, "customers_without_water": None} for row in rows]
    name = "criticality" + "-segments" * by_segment + (f"-{links.district}" if links.district else "")
    findings = base.findings("Segment criticality" if by_segment else "Pipe criticality", name)
    findings.inputs += filter(None, [valves_file])
    for warning in warnings:
        findings.warn(warning)
    key = "segment" if by_segment else "pipe"
    index = resilience_index(real, service_m)
    findings.data = {"resilience_index": index, f"{key}s": rows}
    findings.rows(f"{key}s", rows, link="links" if by_segment else "pipe")
    _summarise(findings, rows, key, index, span_words(request.clock_hour))
    _show(findings, base, rows, key)
    return findings


def outage_effects(
    solver: Solver, closures: Closures, outages: Sequence[Outage], solve_all: bool, workers: int | None
) -> list[Effect]:
    """In the outages' order. A long study shares solves between outages, and screens out those that need none."""
    real, network = closures.real, solver.network
    is_long = len(outages) * real.scenario.periods * len(network.node_ids) > SCREENED_FROM_NODE_STATES
    alike, effects = list(range(len(outages))), dict[int, Effect]()
    if is_long and not solve_all:
        alike = first_alike(real, outages)
        distinct = sorted(set(alike))
        estimates = _screened(closures, [outages[place] for place in distinct], workers)
        effects = {distinct[place]: effect for place, effect in estimates.items()}
    left = sorted(set(alike) - effects.keys())
    effects |= zip(left, sweep("Solving outages", solver, closures, [outages[n] for n in left], workers), strict=True)
    return [effects[place] for place in alike]


def _screened(closures: Closures, outages: Sequence[Outage], workers: int | None) -> dict[int, Effect]:
    screening = Screening(closures.real, closures.service_m, closures.customers)
    batches, effects = screening.batches(outages), dict[int, Effect]()
    work = [[outages[place] for place in batch] for batch in batches]
    estimates = map(screening.estimate, work) if workers == 1 else threaded(screening.estimate, work)
    with progress("Screening outages", sum(map(len, batches))) as advance:
        for batch, found in zip(batches, estimates, strict=True):
            effects |= {place: effect for place, effect in zip(batch, found, strict=True) if effect}
            advance(len(batch))
    return effects


def _link_outages(supply: Supply, links: list[int]) -> tuple[list[_Row], list[Outage]]:
    return [{"pipe": supply.network.link_ids[link]} for link in links], [Outage.of_link(supply, link) for link in links]


def _segment_outages(segments: Segments, first_links: list[int]) -> tuple[list[_Row], list[Outage]]:
    """Each segment is named after its first link."""
    network, rows, outages = segments.network, [], []
    for link in first_links:
        found = segments.outage(link)
        to_shut = [shut.valve for shut in found.shut if shut.side != "closed"]
        rows.append(
            {
                "segment": network.link_ids[link],
                "kind": "pipe" if network.is_pipe[link] else str(network.link_kinds[link]),
                "links": [network.link_ids[each] for each in found.links],
                "length_m": float(network.length_m[found.links].sum()),
                "valves": [name for name in to_shut if name is not None],
            }
        )
        outages.append(Outage.of_segment(found))
    return rows, outages


def _summarise(findings: Findings, rows: list[_Row], key: str, index: float, span: str) -> None:
    unsolved = [row[key] for row in rows if row["method"] == "unsolved"]
    isolating = sum(row["nodes_without_water"] > 0 for row in rows)
    whose = ""
    if unsolved:
        findings.fail(f"Closing {listed(unsolved)} leaves hours with no hydraulic solution, so these have no figures.")
        whose = f"{len(unsolved):,} could not be solved, and of the others "
    outcome = f"{whose}{isolating:,} leave some node without water"
    if unsolved and len(unsolved) == len(rows):
        outcome = "none could be solved"
    findings.say(f"Each of {len(rows):,} {key}s was closed for {span}; {outcome}.")
    if screened := sum(row["method"] == "screened" for row in rows):
        findings.say(
            f"{screened:,} were screened, not solved: by a cautious estimate they harm only the nodes that they cut "
            "off. --solve-all solves them too."
        )
    findings.say(
        f"With none closed, Todini's resilience index is {index:.3f}."
        if np.isfinite(index)
        else "With none closed, the sources already lack the head for the service pressure."
    )


def _show(findings: Findings, base: BaseCase, rows: list[_Row], key: str) -> None:
    harmful = [row for row in rows if row["unserved_m3"] > 0]
    bars = Bars("", [row[key] for row in harmful[:10]], [row["unserved_m3"] for row in harmful[:10]])
    findings.page.chart("Unserved demand", [bars], unit="m³")
    unserved_m3 = {link: row["unserved_m3"] for row in harmful for link in row.get("links", [row[key]])}
    title = f"Unserved demand with the {key} closed"
    findings.page.network_map(title, base.network, links=unserved_m3, unit="m³", warm=True)
    columns = {key: key, "kind": "kind", "length_m": "length m", "unserved_m3": "unserved m3"}
    columns |= {"nodes_affected": "nodes affected", "nodes_without_water": "without water"}
    columns |= {"customers_affected": "customers affected", "lowest_pressure_m": "lowest m"}
    columns |= {"resilience_index": "resilience"}
    if any(row["method"] != "solved" for row in rows):
        columns["method"] = "method"
    findings.table(columns, rows)
