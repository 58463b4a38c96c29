"""Gives each meter of the register its district and its node."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from schemas.errors import suggestion
from twin.arrays import Flags, Ints
from twin.hydraulics.network import Network
from twin.loading.district_laws import Customers
from twin.network.districts import listed
from twin.network.nearest import joined, nearest_nodes, pipe_segments


class Territory(NamedTuple):
    """A network, and the districts on it."""

    network: Network
    members: Mapping[str, Ints]  # the nodes of each district that could be found


class _Nodes:
    """The junctions of all the networks, numbered in one series."""

    def __init__(self, territories: Sequence[Territory]) -> None:
        sizes = [len(territory.network.node_ids) for territory in territories]
        self.territories = territories
        self.firsts: list[int] = np.cumsum([0, *sizes]).tolist()
        # A last entry answers for the index −1, which is no node.
        self.ids = np.array([*(name for t in territories for name in t.network.node_ids), None], dtype=object)
        self.district = np.full(len(self.ids), None, dtype=object)
        self.is_junction = np.concatenate([*(t.network.is_junction for t in territories), [False]])
        self.homes: dict[str, tuple[Territory, int]] = {}  # each district's network, and its first number
        for territory, first in zip(territories, self.firsts, strict=False):
            for name, members in territory.members.items():
                self.district[first + members] = name
                self.homes[name] = territory, first

    def by_id(self, ids: pd.Series, districts: pd.Series) -> tuple[Ints, Flags]:
        """Each meter's node, or −1, and whether its id is in several districts with nothing to choose between them."""
        table = pd.DataFrame({"id": self.ids, "district": self.district}, dtype=object)[self.is_junction]
        inside = table.dropna()
        repeated = inside["id"].duplicated(keep=False)
        only_outside = table[~table["id"].isin(inside["id"])].drop_duplicates("id")
        unique = pd.concat([inside[~repeated], only_outside])
        found = np.append(unique.index, -1)[pd.Index(unique["id"]).get_indexer(ids)]
        shared = ids.isin(inside["id"][repeated]).to_numpy()
        if shared.any():
            pairs = pd.MultiIndex.from_arrays([ids[shared], districts[shared]])
            found[shared] = np.append(inside.index, -1)[pd.MultiIndex.from_frame(inside).get_indexer(pairs)]
        return found, shared & districts.isna().to_numpy()

    def by_place(self, xy: pd.DataFrame, district: str | None) -> Ints:
        """The node of each point's nearest pipe, within the district if one is given; −1 if there is none near."""
        if district is None:
            homes = zip(self.territories, self.firsts, strict=False)
            segments = joined(pipe_segments(t.network, t.network.is_junction, first) for t, first in homes)
        else:
            territory, first = self.homes[district]
            allowed = np.zeros(len(territory.network.node_ids), dtype=bool)
            allowed[territory.members[district]] = True
            segments = pipe_segments(territory.network, allowed & territory.network.is_junction, first)
        return nearest_nodes(segments, xy.to_numpy(dtype=np.float64))


def district_names(given: pd.Series, districts: Collection[str]) -> pd.Series:
    """The names as the settings spell them, where they differ only in letter case or spacing and fit one district."""

    def folded(name: str) -> str:
        return " ".join(normalize("NFKC", name).casefold().split())

    counts = Counter(map(folded, districts))
    spelt = {folded(name): name for name in districts if counts[folded(name)] == 1}
    return given.map({name: spelt.get(folded(name), name) for name in given.dropna().unique()})


def place_meters(
    register: pd.DataFrame, source: str, districts: Sequence[str], territories: Sequence[Territory], all_divided: bool
) -> tuple[pd.DataFrame, dict[str, Customers], list[str]]:
    """The register with `district` and `node` filled in, each district's customers, and warnings.

    A meter is placed by its node's id, else by x and y. A district that is given prevails over that of the node.
    `all_divided` says that every model was opened and divided, so that a node that is not found does not exist.
    """
    meters = register.reset_index(drop=True)
    nodes, warnings = _Nodes(territories), []

    def warn(rows: Flags, problem: str) -> None:
        if rows.any():
            first = int(meters["line"][rows].iloc[0])
            names = listed(meters["meter_id"][rows].head(3))
            warnings.append(f"{source}: {rows.sum():,} meters ({names}; first on line {first}) {problem}")

    given_district = (
        district_names(meters["district"], districts).astype(object).where(meters["district"].notna(), None)
    )
    unknown = (given_district.notna() & ~given_district.isin(districts)).to_numpy()
    if unknown.any():
        name = given_district[unknown].iloc[0]
        warn(unknown, f"name a district that the settings lack, such as '{name}'. {suggestion(name, districts)}")

    has_node_id = meters["node"].notna().to_numpy()
    found, ambiguous = nodes.by_id(meters["node"].astype(object), given_district)
    warn(ambiguous, "are on a node whose id is in the models of several districts. Give them a district.")
    modelled = (given_district.isna() | given_district.isin(list(nodes.homes))).to_numpy() & bool(territories)
    if (lost := has_node_id & modelled & (found < 0) & ~ambiguous & all_divided).any():
        name = meters["node"][lost].iloc[0]
        nearest = suggestion(name, nodes.ids[nodes.is_junction].tolist())
        warn(lost, f"are on a node that is no junction of their model, such as '{name}'. {nearest}")

    has_only_xy = ~has_node_id & modelled & (meters["x"].notna() & meters["y"].notna()).to_numpy()
    for district, rows in meters.loc[has_only_xy, ["x", "y"]].groupby(given_district[has_only_xy].fillna("")):
        found[rows.index] = nodes.by_place(rows, str(district) or None)
    warn(has_only_xy & (found < 0), "are far from every pipe. Give x and y in the model's coordinates.")

    district_of_node = pd.Series(nodes.district[found], dtype=object)
    in_other_district = (found >= 0) & (given_district.notna() & (given_district != district_of_node)).to_numpy()
    warn(
        in_other_district & modelled,
        "are on a node outside the district given for them. The district is used, not the node.",
    )
    found[in_other_district] = -1
    district = given_district.where(given_district.notna(), district_of_node).where(~unknown, None)
    if len(districts) == 1 and not nodes.homes:
        district = district.where(given_district.notna(), districts[0])
    warn(
        district.isna().to_numpy(), "lie in no district, so their use is in no balance. Give each a district or a node."
    )
    placed = meters.assign(district=district.astype("str"), node=pd.Series(nodes.ids[found], dtype="str"))
    return placed, _customers(placed, found, nodes), warnings


def _customers(meters: pd.DataFrame, found: Ints, nodes: _Nodes) -> dict[str, Customers]:
    serving = meters[(found >= 0) & meters["removed"].isna()]
    categories = pd.Categorical(serving["category"])
    category = np.append(categories.categories.to_numpy(dtype=object), "")[categories.codes]  # few distinct objects
    floors = serving["floors"].to_numpy(dtype=np.float64, na_value=np.nan)
    boosted = serving["boosted"].to_numpy(dtype=bool, na_value=False)
    node = found[serving.index]
    return {
        str(name): Customers(node[rows] - nodes.homes[str(name)][1], category[rows], floors[rows], boosted[rows])
        for name, rows in serving.groupby("district").indices.items()
    }
