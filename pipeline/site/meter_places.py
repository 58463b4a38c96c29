"""Gives each meter of the register its district and its node, on every day.

A meter is placed by its node's id, else by x and y. A district that the register gives prevails over that of the node,
except where the register has only been overtaken by the settings: if the district does not exist on the day, or if the
node has lain in it on an earlier day of the row. The meter then goes where its node goes.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import date
from hashlib import blake2b

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pipeline.days import day_number, day_numbers, numbered_day
from pipeline.site.district_names import district_names, latest_names
from pipeline.site.territories import Nodes, Territory
from schemas.errors import suggestion
from schemas.settings.district import District
from schemas.settings.references import zones_around
from schemas.settings.site import Settings
from twin.arrays import Flags, Ints
from twin.hydraulics.network import Network
from twin.loading.district_laws import Customers
from twin.network.districts import listed

__all__ = ["MeterPlacer", "PlacedMeters", "Territory"]

_Names = NDArray[np.object_]  # None where there is no name
_NONE = -1  # in place of the index of a district or a node


class _Placing:
    """Places a register's rows on one state of the site after another."""

    def __init__(self, register: pd.DataFrame, settings: Settings) -> None:
        self.rows, self._source = register.reset_index(drop=True), settings.meters or "the register"
        # Many rows share a node or a district, so each name is looked up once. The code −1 is no name.
        self._node_code, self._node_ids = pd.factorize(self.rows["node"])
        self._given_code, given = pd.factorize(self.rows["district"])
        latest = latest_names(settings)
        spelt = district_names(pd.Series(given, dtype=object), latest)
        self._given = pd.Index([latest.get(name, name) for name in spelt], object)
        self._is_unknown: Flags = np.append(~spelt.isin(list(latest)), False)[self._given_code]
        self._xy, self._crs = self.rows[["x", "y"]], settings.crs
        self._has_only_xy: Flags = (self._node_code < 0) & self._xy.notna().all(axis=1).to_numpy()
        self._nearest: tuple[bytes, Ints] | None = None
        self._has_agreed = np.zeros(len(self.rows), bool)  # the node lies in the district given, in the latest state
        self._follows_node = np.zeros(len(self.rows), bool)  # it did in an earlier one
        self.problems: list[tuple[Flags, str]] = []  # of the latest state

    def place(
        self,
        districts: Mapping[str, District],
        territories: Sequence[Territory],
        all_divided: bool,
    ) -> tuple[_Names, _Names]:
        """Each row's district and node. `districts` are those of the day."""
        around, index = zones_around(districts), pd.Index(list(districts), dtype=object)
        nodes, self.problems = Nodes(territories, around), []
        name_of = np.array([*districts, None], dtype=object)
        given = np.append(index.get_indexer(self._given), _NONE)[self._given_code]
        if (is_unknown := self._is_unknown).any():
            name = self._given[self._given_code[is_unknown][0]]
            problem = f"name a district that the settings lack, such as '{name}'. {suggestion(name, districts)}"
            self.problems.append((is_unknown, problem))
        modelled = {zone for name in nodes.homes for zone in (name, *around.get(name, ()))}
        is_modelled = np.append(index.isin(modelled), True)[given] & ~is_unknown & bool(territories)

        node = self._by_id(nodes, name_of[given], is_modelled & all_divided)
        self._by_place(nodes, node, np.where(self._follows_node, _NONE, given), name_of, is_modelled)
        of_node = index.get_indexer(pd.Index(nodes.district, object))[node]
        is_within = np.eye(len(name_of), dtype=bool)  # by district, and the same or a zone around it
        for name, zones in around.items():
            is_within[index.get_loc(name), [index.get_loc(zone) for zone in zones]] = True
        self._has_agreed = (given != _NONE) & is_within[of_node, given]
        is_by_node = (given == _NONE) | self._has_agreed | (self._follows_node & (of_node != _NONE))
        problem = "are on a node outside the district given for them. The district is used, not the node."
        self.problems.append((~is_by_node & (node != _NONE) & is_modelled, problem))
        self._latest = nodes, node

        district = np.where(is_unknown, _NONE, np.where(is_by_node, of_node, given))
        if len(districts) == 1 and not nodes.homes:
            district[self._given_code < 0] = 0
        problem = "lie in no district, so their use is in no balance. Give each a district or a node."
        self.problems.append((district == _NONE, problem))
        return name_of[district], nodes.ids[np.where(is_by_node & ~is_unknown, node, _NONE)]

    def move_on(self, rows: Flags) -> None:
        """The latest state is over. Those of `rows` whose node lay in the district given follow it from now on."""
        rows = rows & self._has_agreed
        if (rows & self._has_only_xy).any():
            # A point is put on a pipe of the district given even where another's is nearer, which is no agreement.
            nodes, node = self._latest
            rows &= ~self._has_only_xy | (self._anywhere(nodes) == node)
        self._follows_node |= rows

    def warning(self, rows: Flags, problem: str, when: str = "") -> str:
        first, names = int(self.rows["line"][rows].iloc[0]), listed(self.rows["meter_id"][rows].head(3))
        return f"{self._source}: {when}{rows.sum():,} meters ({names}; first on line {first}) {problem}"

    def _by_id(self, nodes: Nodes, given: _Names, must_exist: Flags) -> Ints:
        ids = pd.Series([*self._node_ids.tolist(), None], dtype=object)
        found, is_shared = nodes.by_id(ids, pd.Series(None, ids.index, dtype=object))
        node: Ints = found[self._node_code]
        is_ambiguous = is_shared[self._node_code]
        if (rows := np.flatnonzero(is_ambiguous)).size:
            own_ids = pd.Series(ids.to_numpy()[self._node_code[rows]], dtype=object)
            node[rows], is_ambiguous[rows] = nodes.by_id(own_ids, pd.Series(given[rows], dtype=object))
        problem = "are on a node whose id is in the models of several districts. Give them a district."
        self.problems.append((is_ambiguous, problem))
        if (is_lost := (self._node_code >= 0) & must_exist & (node == _NONE) & ~is_ambiguous).any():
            name = ids[self._node_code[is_lost][0]]
            nearest = suggestion(name, nodes.ids[nodes.is_junction].tolist())
            self.problems.append(
                (is_lost, f"are on a node that is no junction of their model, such as '{name}'. {nearest}")
            )
        return node

    def _by_place(self, nodes: Nodes, node: Ints, within: Ints, name_of: _Names, is_modelled: Flags) -> None:
        """Fills in `node` for the rows that have only x and y."""
        rows = np.flatnonzero(self._has_only_xy & is_modelled)
        for district in np.unique(within[rows]):
            own, name = rows[within[rows] == district], name_of[district]
            if name in nodes.homes:
                node[own] = nodes.by_place(self._xy.iloc[own], name, self._crs)
            else:
                node[own] = self._anywhere(nodes)[own]
        problem = "are far from every pipe. Give x and y in the model's coordinates."
        self.problems.append((self._has_only_xy & is_modelled & (node == _NONE), problem))

    def _anywhere(self, nodes: Nodes) -> Ints:
        """The nearest node of all to each row that has only x and y. It is kept for as long as the models are."""
        models = _models_key(nodes.territories)
        if self._nearest is None or self._nearest[0] != models:
            nearest = np.full(len(self.rows), _NONE)
            nearest[self._has_only_xy] = nodes.by_place(self._xy[self._has_only_xy], None, self._crs)
            self._nearest = models, nearest
        return self._nearest[1]


class MeterPlacer:
    """Collects where the register's meters lie, as `place` is told how the site stood from one day after another."""

    def __init__(self, register: pd.DataFrame, settings: Settings) -> None:
        """`settings` are those for all time."""
        self._settings = settings
        self._placing = _Placing(register, settings)
        rows = self._placing.rows
        self._first, self._last = day_numbers(rows["first_day"], date.min), day_numbers(rows["last_day"], date.max)
        self._shape: object = None  # all that the places depend on, in the latest state
        self._began = day_number(date.min)  # the first day of that state
        # Each row's present place and the day on which it came there, and the places that rows have left.
        self._district: _Names = np.full(len(rows), None, dtype=object)
        self._node: _Names = self._district.copy()
        self._since = self._first.copy()
        self._left: list[pd.DataFrame] = []
        self._rows: pd.DataFrame | None = None  # both of those, once they are asked for
        self._warnings: dict[str, str] = {}  # by problem, for the first state that had it

    def place(self, first: date, territories: Sequence[Territory], all_divided: bool) -> None:
        """The site stood so from the day `first`, or from the start in the first call.

        `all_divided` says that every model was opened and divided, so that a node that is not found does not exist.
        """
        districts = self._settings.on(first).district
        members = [(name, nodes.tobytes()) for territory in territories for name, nodes in territory.members.items()]
        shape = zones_around(districts), _models_key(territories), members, all_divided
        if shape == self._shape:
            return
        placing = self._placing
        if self._shape is not None:
            day = day_number(first)
            self._warnings = self._warnings_up_to(day - 1)
            placing.move_on(self._first < day)
            self._began = day
        district, node = placing.place(districts, territories, all_divided)
        moved = np.flatnonzero((district != self._district) | (node != self._node))
        self._left.append(self._places(moved, self._began - 1))
        self._since[moved] = np.maximum(self._first[moved], self._began)
        self._district, self._node, self._shape, self._rows = district, node, shape, None

    @property
    def warnings(self) -> list[str]:
        return list(self._warnings_up_to(day_number(date.max)).values()) if self._settings.district else []

    def rows(self) -> pd.DataFrame:
        """Of the table `meter_places`."""
        if self._rows is None:
            self._rows = self._all_rows()
        return self._rows

    def meters_on(self, day: date) -> pd.DataFrame:
        """The rows that hold on a day, which are one at most for each meter."""
        rows, when = self.rows(), np.datetime64(day)
        return rows[(rows["first_day"] <= when) & (rows["last_day"] >= when)]

    def customers_on(self, territories: Sequence[Territory], day: date) -> dict[str, Customers]:
        """The meters in service on a day, on that day's territories."""
        meters, when = self.meters_on(day), np.datetime64(day)
        return _customers(meters[~(meters["installed"] > when) & ~(meters["removed"] < when)], territories)

    def _all_rows(self) -> pd.DataFrame:
        present = self._places(np.arange(len(self._first)), day_number(date.max))
        places = pd.concat([*self._left, present], ignore_index=True)
        details = self._placing.rows.iloc[places.pop("row")].reset_index(drop=True)
        return details.assign(**{name: places[name] for name in ("district", "node", "first_day", "last_day")})

    def _places(self, rows: Ints, last_day: int) -> pd.DataFrame:
        """The present places of those of `rows` that hold on some day up to `last_day`."""
        rows = rows[self._since[rows] <= np.minimum(self._last[rows], last_day)]
        return pd.DataFrame(
            {
                "row": rows,
                "district": pd.array(self._district[rows], "str"),
                "node": pd.array(self._node[rows], "str"),
                "first_day": self._since[rows].astype("datetime64[D]"),
                "last_day": np.minimum(self._last[rows], last_day).astype("datetime64[D]"),
            }
        )

    def _warnings_up_to(self, last_day: int) -> dict[str, str]:
        """With the problems of the latest state, for the rows that hold in it. Each is told when it gains rows."""
        holds = (self._first <= last_day) & (self._last >= self._began)
        when = f"from {numbered_day(self._began)}, " if self._began > day_number(date.min) else ""
        warnings = dict(self._warnings)
        for rows, problem in self._placing.problems:
            if (rows := rows & holds).any():
                warnings.setdefault(self._placing.warning(rows, problem), self._placing.warning(rows, problem, when))
        return warnings


def _models_key(territories: Sequence[Territory]) -> bytes:
    """A fingerprint of the nodes and pipes. The same model may have been read again."""
    key = blake2b()
    for network, _ in territories:
        key.update("\n".join(network.node_ids).encode())
        arrays = network.is_junction, network.xy, network.is_pipe, network.start_node, network.end_node
        for array in (*arrays, *network.vertices.values()):
            key.update(array.tobytes())
    return key.digest()


def _customers(meters: pd.DataFrame, territories: Sequence[Territory]) -> dict[str, Customers]:
    placed = PlacedMeters(meters)
    return {name: own for network, members in territories for name, own in placed.customers(network, members).items()}


class PlacedMeters:
    """Placed meters as arrays, from which each of many models takes its own without the cost of a frame."""

    def __init__(self, meters: pd.DataFrame) -> None:
        self._rows_of = meters.groupby("district").indices
        self._node_code, node_ids = pd.factorize(meters["node"])
        self._node_ids = np.append(node_ids.to_numpy(dtype=object), "")  # the last is for meters on no node
        categories = pd.Categorical(meters["category"])
        names = np.append(categories.categories.to_numpy(dtype=object), "")
        self._category = names[categories.codes]  # few distinct objects
        self._floors = meters["floors"].to_numpy(dtype=np.float64, na_value=np.nan)
        self._boosted = meters["boosted"].to_numpy(dtype=bool, na_value=False)

    def customers(
        self, network: Network, districts: Collection[str], serves: Callable[[Ints], Flags] | None = None
    ) -> dict[str, Customers]:
        """The twin's view of the meters on the nodes of each district that has any. `serves` chooses among rows."""
        customers = {}
        for name in sorted(name for name in districts if name in self._rows_of):
            rows = self._rows_of[name]
            rows = rows if serves is None else rows[serves(rows)]
            codes, places = np.unique(self._node_code[rows], return_inverse=True)
            node = np.array([network.node_index.get(one, _NONE) for one in self._node_ids[codes]], np.int64)[places]
            rows, node = rows[node != _NONE], node[node != _NONE]
            if len(rows):
                customers[name] = Customers(node, self._category[rows], self._floors[rows], self._boosted[rows])
        return customers
