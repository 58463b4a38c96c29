"""A district's settings and register, turned into a demand curve and leak weights for each of its nodes."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from schemas.errors import InputError, SettingsError, suggestion
from schemas.settings.hydraulics import DistrictHydraulics, LeakDistribution
from twin.arrays import Flags, Floats, Ints
from twin.hydraulics.demand import DemandCurve
from twin.hydraulics.leakage import favad_shares, pipe_weights, step_test_weights
from twin.hydraulics.network import Network
from twin.hydraulics.patterns import mean_model_demand
from twin.hydraulics.topology import joined_to, may_open
from twin.loading import buildings
from twin.network.districts import listed

# The published α lies this far below β for β = 1.10 and for 1.15.
ALPHA_BELOW_BETA = 0.001


@dataclass(frozen=True, eq=False)
class Customers:
    """The meters in service that the register puts on a district's nodes."""

    node: Ints  # in the network
    category: NDArray[np.object_]
    floors: Floats  # NaN where unknown
    boosted: Flags


@dataclass(frozen=True, eq=False)
class LeakPart:
    """Leakage with one exponent: K_i = c·w_i."""

    share: float  # of the district's real losses
    exponent: float
    distribution: LeakDistribution
    # By junction of the district. For `demand`, the day's mean demand multiplies them.
    weights: Floats


@dataclass(frozen=True, eq=False)
class DistrictLaws:
    """Arrays cover the district's junctions."""

    nodes: Ints  # its junctions, in the network
    connections: Floats
    pressure_weights: Floats  # of the average zone pressure: connections, else length
    curves: tuple[tuple[DemandCurve, Floats], ...]  # each with its share of each node's reference demand
    leaks: tuple[LeakPart, ...]
    sub_zones: tuple[tuple[Flags, float], ...]  # of a step test, each with its share of the leak coefficient
    warnings: tuple[str, ...]


def district_laws(
    name: str, settings: DistrictHydraulics, network: Network, members: Ints, customers: Customers | None
) -> DistrictLaws:
    """Raises InputError if the data lack what the settings ask for, and SettingsError for an unknown id."""
    size = len(network.node_ids)
    nodes = members[network.is_junction[members]]
    inside = np.zeros(size, dtype=bool)
    inside[nodes] = True
    connections = np.zeros(size) if customers is None else np.bincount(customers.node, minlength=size).astype(float)
    model_demand = np.maximum(mean_model_demand(network), 0.0)
    length_m = _by_length(network, inside, network.length_m)
    warnings: list[str] = []

    def weights(key: str, distribution: LeakDistribution) -> Floats:
        if distribution == "length":
            found = _by_length(network, inside, _pipe_weights(name, settings, network, inside, warnings))
            lack = "the model has no pipe in it"
        elif distribution == "consumers":
            found, lack = connections, "the register puts no meter on its nodes. Give its meters a node, or x and y"
        elif distribution == "equal":
            found = ((connections > 0) | (model_demand > 0)).astype(float)
            lack = "none of its nodes has a meter or a demand. Add a register with nodes"
        else:
            return np.ones(len(nodes))
        if not found[nodes].any():
            raise InputError(f"district.{name}.{key} is '{distribution}', but {lack}, or choose another distribution.")
        return found[nodes]

    service_share = settings.service_leak_pct / 100
    service_exponent = settings.service_leak_exponent or settings.leak_exponent
    leaks = []
    for key, distribution, share, exponent in (
        ("leak_distribution", settings.leak_distribution, 1 - service_share, settings.leak_exponent),
        ("service_leak_distribution", settings.service_leak_distribution, service_share, service_exponent),
    ):
        if share:
            spread = weights(key, distribution)
            powers = favad_shares(exponent) if settings.leak_law == "favad" else {exponent: 1.0}
            leaks += [LeakPart(share * part, power, distribution, spread) for power, part in powers.items() if part]
    pressure_weights = next(w[nodes] for w in (connections, length_m, inside * 1.0) if w[nodes].any())
    return DistrictLaws(
        nodes,
        connections[nodes],
        pressure_weights,
        _curves(name, settings, network, nodes, customers, warnings),
        tuple(leaks),
        _sub_zones(name, settings, network, nodes),
        tuple(dict.fromkeys(warnings)),
    )


def _by_length(network: Network, inside: Flags, by_link: Floats) -> Floats:
    """Half of each pipe at each of its ends."""
    halves = np.zeros(len(inside))
    for ends in (network.start_node, network.end_node):
        links = np.flatnonzero(inside[ends])
        np.add.at(halves, ends[links], by_link[links] / 2)
    return halves


def _pipe_weights(
    name: str, settings: DistrictHydraulics, network: Network, inside: Flags, warnings: list[str]
) -> Floats:
    if not (settings.leak_by_diameter or settings.leak_growth_per_year):
        return network.length_m
    age_years = np.zeros(len(network.link_ids))
    if settings.leak_growth_per_year:
        tags = (re.search(r"(?<!\d)(1[89]|20)\d\d(?!\d)", network.link_tags.get(link, "")) for link in network.link_ids)
        years = np.array([float(tag[0]) if tag else np.nan for tag in tags])
        pipes = network.is_pipe & (inside[network.start_node] | inside[network.end_node])
        if np.isnan(years[pipes]).all():
            raise InputError(
                f"district.{name}.leak_growth_per_year needs the pipes' ages, but none has a year as its tag. "
                "Add lines such as `LINK P12 1974` to the model's [TAGS]."
            )
        if undated := int(np.isnan(years[pipes]).sum()):
            warnings.append(f"district.{name}: {undated} pipes have no year as their tag, and take the mean age.")
        # Only differences in age matter to the weights, so no present year is needed.
        age_years = np.nan_to_num(np.nanmean(years[pipes]) - years)
    diameter_mm = network.diameter_mm if settings.leak_by_diameter else None
    return pipe_weights(network.length_m, diameter_mm, age_years, settings.leak_growth_per_year)


def _sub_zones(
    name: str, settings: DistrictHydraulics, network: Network, nodes: Ints
) -> tuple[tuple[Flags, float], ...]:
    if not settings.step_test:
        return ()
    passable = may_open(network)
    left = joined_to(network, passable, ~network.is_junction)[nodes]
    zones = []
    for number, step in enumerate(settings.step_test, 1):
        where = f"district.{name}.step_test.{number}"
        try:
            passable[[network.link(link) for link in step.closed]] = False
        except SettingsError as error:
            raise SettingsError(f"{where}.closed: {error}") from None
        zone = left & ~joined_to(network, passable, ~network.is_junction)[nodes] if step.closed else left
        if not zone.any():
            raise InputError(f"{where} shuts off no further node in the model. List every link that was closed.")
        zones.append(zone)
        left = left & ~zone
    if left.any():
        raise InputError(
            f"district.{name}.step_test leaves out the nodes {listed(network.node_ids[n] for n in nodes[left])}. "
            "Add a last sub-zone without `closed`, with the night flow that remained."
        )
    flow, use, pressure = np.array(
        [(step.night_flow_m3_per_h, step.night_use_m3_per_h, step.pressure_m) for step in settings.step_test]
    ).T
    return tuple(zip(zones, step_test_weights(flow, use, pressure, settings.leak_exponent).tolist(), strict=True))


def _curves(
    name: str,
    settings: DistrictHydraulics,
    network: Network,
    nodes: Ints,
    customers: Customers | None,
    warnings: list[str],
) -> tuple[tuple[DemandCurve, Floats], ...]:
    size = len(network.node_ids)
    mixes = {category.lower(): mix for category, mix in settings.demand_law_by_category.items()}
    boosted = np.zeros(size)
    if customers is not None:
        known = set(customers.category.tolist()) if mixes else set()
        count = np.maximum(np.bincount(customers.node, minlength=size), 1)
        boosted = np.bincount(customers.node, customers.boosted, size) / count
        direct = ~customers.boosted
        shares = {c: np.bincount(customers.node, direct & (customers.category == c), size) / count for c in mixes}
    else:
        known = {demand.category.lower() for demand in network.demands} - {""}
        by_category = {c: np.maximum(mean_model_demand(network, c), 0.0) for c in (known | {""} if mixes else ())}
        total = np.maximum(sum(by_category.values(), np.zeros(size)), 1e-12)
        shares = {category: by_category.get(category, np.zeros(size)) / total for category in mixes}
    for category in mixes.keys() - known:
        warnings.append(
            f"district.{name}.demand_law_by_category: no use here is of the category '{category}'. "
            + suggestion(category, known)
        )
    by_law: dict[str, Floats] = defaultdict(lambda: np.zeros(size))
    rest = np.maximum(1 - boosted - sum(shares.values(), np.zeros(size)), 0.0)
    for mix, share in (*((mixes[category], shares[category]) for category in mixes), (settings.demand_law, rest)):
        for law, part in mix.items():
            by_law[law] += share * part / sum(mix.values())
    reference_m, alpha = _building_parameters(settings, nodes, customers)
    # Building types give α for DDP3 alone. The other two laws need it above 1, as the most that use can reach.
    alphas: Mapping[str, float | Floats] = dict.fromkeys(
        ("ddp1", "ddp2"), settings.demand_alpha or settings.demand_beta
    )
    curves = [
        (DemandCurve(law, settings.min_pressure_m, reference_m, alphas.get(law, alpha), settings.demand_beta), share)
        for law, share in by_law.items()
    ]
    return tuple(
        (curve, share[nodes]) for curve, share in (*curves, (buildings.BOOSTER, boosted)) if share[nodes].max() > 1e-9
    )


def _building_parameters(
    settings: DistrictHydraulics, nodes: Ints, customers: Customers | None
) -> tuple[float | Floats, float | Floats]:
    """p_ref and α: as given, else from the floors of a node's customers, else from the type, else the defaults."""
    beta, hand_share = settings.demand_beta, settings.hand_regulated_pct / 100
    reference_m, alpha = DemandCurve().reference_pressure_m, beta - ALPHA_BELOW_BETA
    if settings.building is not None:
        alpha = buildings.table_alpha(settings.building, beta, hand_share)
        if floors := buildings.DIRECT_FLOORS.get(settings.building):
            reference_m = buildings.reference_pressure_m(floors * buildings.FLOOR_M)
    if customers is None or not (told := ~customers.boosted & np.isfinite(customers.floors)).any():
        return settings.reference_pressure_m or reference_m, settings.demand_alpha or alpha
    references_m, alphas = np.full(len(nodes), reference_m), np.full(len(nodes), alpha)
    order = np.argsort(customers.node[told], kind="stable")
    housed, starts = np.unique(customers.node[told][order], return_index=True)
    for place, heights in zip(
        nodes.searchsorted(housed), np.split(customers.floors[told][order], starts[1:]), strict=True
    ):
        shares = buildings.floor_shares(heights)
        references_m[place] = buildings.reference_pressure_m(len(shares) * buildings.FLOOR_M)
        alphas[place] = buildings.fitted_alpha(shares, beta, hand_share)
    return settings.reference_pressure_m or references_m, settings.demand_alpha or alphas
