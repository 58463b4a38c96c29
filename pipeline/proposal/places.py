"""Finds each tag's place in the model and its unit, from its name, its header and its values."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import log

import numpy as np
from scipy.optimize import linear_sum_assignment

from pipeline.proposal.inbox import Series, unit_name
from pipeline.proposal.likeness import NO_EVIDENCE, ModelDay, misfit, running_flow, unit_penalties
from pipeline.proposal.tag_names import ModelIds, Naming, tag_words, unit_in
from pipeline.readers.notation.unit_names import Mention
from schemas.units import FACTORS, Quantity
from twin.arrays import Floats

# Judgement: the misfit that a model's own errors explain. Its demands are far less sure than its heads.
TOLERATED = {"flow": log(3.5), "pressure": log(1.35), "level": log(1.5)}
_NEAR_FLOW = log(2.0)  # Judgement: within this, a meter with no id in its tag may be a zone's inlet
_REGISTER_SHARE = 0.75  # of changes that are rises: midway between a totaliser and volumes per interval
_CLEAR_LEAD = log(1.3)  # Judgement: by which it must fit that inlet better than any other inlet or meter


@dataclass(frozen=True)
class Place:
    measures: str
    index: int  # of the link or node
    is_head: bool = False  # the values are heights above the model's datum
    doubt: str = ""  # why the place is a guess


@dataclass
class Signal:
    """A tag in the inbox, and what is found out about it."""

    tag: str
    series: Series
    place: Place | None = None
    unit: str = ""
    obstacle: str = ""
    rivals: list[Place] = field(default_factory=list)  # the places that its name allows equally

    @cached_property
    def stated(self) -> Mention | None:
        return self.series.unit or unit_in(self.tag)

    @cached_property
    def reading(self) -> str:
        """If it is a flow meter's."""
        quantity = self.stated.units[0].quantity if self.stated and self.stated.units else None
        if quantity == "flow" or not (self.series.is_cumulative or quantity == "volume"):
            return "flow"
        return "register" if (self.series.changes >= 0).mean() > _REGISTER_SHARE else "volume"

    @cached_property
    def flows(self) -> Floats:
        if self.reading == "flow":
            return self.series.values
        return self.series.per_hour(is_register=self.reading == "register")

    def may_measure(self, by_name: Collection[str]) -> set[str]:
        """The unit overrules the name."""
        if not self.stated:
            return set(by_name or TOLERATED)
        by_unit = {"pressure", "level"} if self.stated.units[0].quantity == "head" else {"flow"}
        return by_unit.intersection(by_name) or by_unit

    def quantity(self, measures: str) -> Quantity:
        return "head" if measures != "flow" else "flow" if self.reading == "flow" else "volume"

    def unit_kind(self, measures: str) -> str:
        return "volume" if self.quantity(measures) == "volume" else measures

    def usual(self, measures: str, unit: str) -> float:
        """In m3/h or m."""
        factor = self.stated.units[0].factor if self.stated else FACTORS[self.quantity(measures)][unit]
        return factor * (self._running if measures == "flow" else float(np.median(self.series.values)))

    @cached_property
    def _running(self) -> float:
        return running_flow(self.flows)


class Placer:
    def __init__(self, day: ModelDay, known_units: Mapping[str, Collection[str]], *, is_us: bool) -> None:
        """`known_units` are those of the sensors in the settings, by what they measure."""
        self.day, self.network, self._is_us = day, day.network, is_us
        self._known_units = known_units

    def modelled(self, signal: Signal, place: Place, unit: str) -> float:
        if place.measures == "flow":
            return self.day.flow_m3_per_h(place.index)
        datum_m = 0.0 if place.is_head else float(self.network.elevation_m[place.index])
        if self.network.node_kinds[place.index] == "tank":
            return self.day.nearest_level_m(place.index, datum_m, signal.usual("level", unit))
        return self.day.head_m(place.index, datum_m)

    def misfit(self, signal: Signal, place: Place, unit: str) -> float:
        return misfit(signal.usual(place.measures, unit), self.modelled(signal, place, unit))

    def place_by_name(self, signals: list[Signal]) -> None:
        """Sets each signal's place and unit where its tag holds an id."""
        ids = ModelIds(self.network)
        for signal in signals:
            ranked = [(one.rank, place) for one in ids.namings(signal.tag) for place in self._places(signal, one)]
            best = max((rank for rank, _ in ranked), default=None)
            signal.rivals = list(dict.fromkeys(place for rank, place in ranked if rank == best))
        named = [signal for signal in signals if signal.rivals]
        shared = self._shared_units(named)
        for signal in named:
            place, signal.unit = min(self._costs(signal, shared).items(), key=lambda item: item[1])[0]
            others = {self._id(one) for one in signal.rivals if self._id(one) != self._id(place)}
            if others:
                place = replace(place, doubt=f"the tag also fits {', '.join(sorted(others))}; the values fit this best")
            is_unlike = self.misfit(signal, place, signal.unit) > TOLERATED[place.measures]
            signal.place = None if place.doubt and is_unlike and not others else place

    def place_by_size(self, signals: list[Signal], inlets: list[int]) -> None:
        """Puts flow meters whose tags hold no id on the unmetered inlets of zones, where their sizes leave no doubt."""
        inlets = [link for link in inlets if self.day.flow_m3_per_h(link) > 0]
        if not signals or not inlets:
            return
        places = [Place("flow", link, doubt="the tag holds no id; only its size fits this inlet") for link in inlets]
        trials = []
        for unit, penalty in unit_penalties("flow", is_us=self._is_us).items():
            units = [
                next(iter(self._units(one, "flow"))) if one.stated or one.reading != "flow" else unit for one in signals
            ]
            misfits = [[self.misfit(s, place, u) for place in places] for s, u in zip(signals, units, strict=True)]
            costs = np.minimum(misfits, TOLERATED["flow"])
            pairs = list(zip(*linear_sum_assignment(costs), strict=True))
            trials.append((sum(costs[pair] + penalty for pair in pairs), units, costs, pairs))
        _, units, costs, pairs = min(trials, key=lambda trial: trial[0])
        pairs = [pair for pair in pairs if costs[pair] < _NEAR_FLOW]
        left_over = np.delete(costs, [row for row, _ in pairs], axis=0)
        for row, column in pairs:
            runner_up = np.append(np.delete(costs[row], column), left_over[:, column]).min(initial=np.inf)
            if costs[row, column] < runner_up - _CLEAR_LEAD:
                signals[row].place, signals[row].unit = places[column], units[row]

    def _id(self, place: Place) -> str:
        if place.measures == "flow":
            return f"the link '{self.network.link_ids[place.index]}'"
        return f"the node '{self.network.node_ids[place.index]}'"

    def _places(self, signal: Signal, naming: Naming) -> Iterator[Place]:
        network, measures = self.network, signal.may_measure(naming.measures)
        doubt = "" if naming.is_sure else f"'{naming.id}' may be the sensor's own number, and not an id"
        says_what = bool(naming.measures or signal.stated)
        if naming.is_link:
            link = network.link(naming.id)
            if "flow" in measures:
                yield Place("flow", link, doubt=doubt)
            elif "pressure" in measures and not network.is_pipe[link]:
                ends = {-1: network.start_node[link], 1: network.end_node[link]}
                for node in (int(node) for side, node in ends.items() if naming.side in (0, side)):
                    yield from [Place("pressure", node, doubt=doubt)] if network.is_junction[node] else []
            return
        node = network.node(naming.id)
        kind = network.node_kinds[node]
        if measures == {"flow"}:
            # The flow of a source, a tank or a dead end is that of its only link.
            links = np.flatnonzero((network.start_node == node) | (network.end_node == node))
            yield from [Place("flow", int(links[0]), doubt=doubt)] if len(links) == 1 else []
        elif kind == "reservoir":
            yield from [Place("level", node, True, doubt)] if says_what else []
        elif kind == "tank" or "pressure" in measures:
            yield from (Place("level" if kind == "tank" else "pressure", node, head, doubt) for head in (False, True))

    def _units(self, signal: Signal, measures: str) -> dict[str, float]:
        """Each with what is added to its misfit."""
        if signal.stated:
            return {unit_name(signal.stated, signal.quantity(measures))[0]: 0.0}
        return unit_penalties(signal.unit_kind(measures), is_us=self._is_us)

    def _costs(self, signal: Signal, shared: Mapping[str, str]) -> dict[tuple[Place, str], float]:
        """A sensor leaves the unit that others of its kind share only if that is clearly wrong for it."""
        costs = {}
        for place in signal.rivals:
            tolerated, common = TOLERATED[place.measures], shared.get(signal.unit_kind(place.measures))
            for unit, penalty in self._units(signal, place.measures).items():
                if not place.is_head or unit in ("m", "ft"):
                    is_odd = common is not None and unit != common and not signal.stated
                    extra = tolerated * is_odd + (0 if unit == common else penalty) + NO_EVIDENCE / 3 * place.is_head
                    costs[place, unit] = self.misfit(signal, place, unit) + extra
        return costs or {(signal.rivals[0], next(iter(self._units(signal, signal.rivals[0].measures)))): np.inf}

    def _shared_units(self, signals: list[Signal]) -> dict[str, str]:
        """For each kind of sensor, the one unit that suits them best together."""
        totals: dict[str, dict[str, float]] = defaultdict(dict)
        known = {kind: set(units) for kind, units in self._known_units.items()}
        for signal in signals:
            best: dict[tuple[str, str], float] = {}
            costs = self._costs(signal, {})
            measures = min(costs, key=lambda key: costs[key])[0].measures
            kind = signal.unit_kind(measures)
            if signal.stated:
                known.setdefault(kind, set()).update(self._units(signal, measures))
                continue
            for (place, unit), cost in costs.items():
                if place.measures == measures:
                    best[kind, unit] = min(cost, best.get((kind, unit), 2 * TOLERATED[measures]))
            for unit in self._units(signal, measures):
                totals[kind][unit] = totals[kind].get(unit, 0) + best.get((kind, unit), 2 * TOLERATED[measures])
        return {
            kind: min(own, key=lambda unit: own[unit] - NO_EVIDENCE * (unit in known.get(kind, ())))
            for kind, own in totals.items()
        }


def new_signal(tag: str, series: Series) -> Signal:
    """With an obstacle if it is no flow, pressure or level."""
    signal = Signal(tag, series)
    if signal.stated and not signal.stated.units:
        signal.obstacle = f"its unit, {signal.stated.text}, is none of flow, pressure or level"
    elif series.values.any() and np.isin(series.values, (0, 1)).all() and not signal.stated:
        signal.obstacle = "its values are 0 and 1, as for on and off"
    return signal


def is_unnamed_inlet(signal: Signal, *, needs_word: bool) -> bool:
    said = tag_words(signal.tag)
    is_flow = signal.may_measure(said.measures) == {"flow"} and not said.is_other_signal
    return is_flow and (said.inlet_of is not None or not needs_word)
