"""A leak as it is followed from day to day, and how the lake keeps it."""

import json
from collections import defaultdict
from dataclasses import dataclass, fields
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from pipeline.lake import Lake
from twin.arrays import Floats
from twin.hydraulics.network import Network
from twin.location.growth import Growth
from twin.location.leaks import Leak
from twin.location.places import best_place, is_located, search_area
from twin.location.rivals import Rival

_LISTED_PROBABILITY = 0.99  # what the pipes in `leak_locations` hold together
_LEAST_KEPT_PROBABILITY = 0.5  # Judgement: with less of it on a new model's pipes, an estimate is given up


class Place(NamedTuple):
    """An estimate by the pipes' ids, which outlast a model. The fields are columns of `followed_leaks`."""

    located: bool
    best_pipe: str
    area_pipes: int
    area_km: float
    area_share: float
    listed_pipes: int
    pipes: str  # one a line, in the order of their ranks
    probability: list[float]


@dataclass(eq=False)
class Followed:
    """The tracker's leak, with what its alert needs. Days are numbered as in `pipeline.days`."""

    name: str  # among its district's
    leak: Leak
    place: Place | None = None
    raised_day: int | None = None  # None while it is no alert
    first_start_day: int | None = None  # as it was thought to be when it was raised
    cleared_day: int | None = None
    flow_night: int | None = None  # the night that raised the flow leak whose figures its alert has, if any
    m3_per_h: float = 0.0
    explained_m3_per_h: float = 0.0  # by a step that began with it, and that the night flow knows to be no leak
    is_searched: bool = False  # its district has enough loggers for them to judge a leak
    has_failed: bool = False  # the locator did, on this day
    is_released: bool = False  # its district lost its model or its loggers on this day

    def row(self, day: date, is_revised: bool) -> dict[str, object]:
        """The pipes are stored only on the days that change them."""
        assert self.place is not None
        own = {key: value for key, value in vars(self).items() if key not in ("leak", "place")}
        own["leak"] = {one.name: getattr(self.leak, one.name) for one in fields(Leak) if one.name != "probability"}
        rival, subject = self.leak.rival or (None, None)
        return {
            "district": self.leak.district,
            "name": self.name,
            "day": day,
            "state": json.dumps(own, default=np.generic.item),
            "excess_m3_per_h": self.m3_per_h,
            "rival": rival,
            "rival_subject": subject or None,
            **(self.place._asdict() if is_revised else {}),
        }


def place_of(network: Network, prior: Floats, leak: Leak) -> Place:
    """Where the loggers cannot tell, the search area is the whole district: the pipes that have a prior."""
    probability, mains = leak.probability, np.flatnonzero(prior)
    area, mains_m = search_area(probability), network.length_m[mains].sum()
    located = is_located(leak.is_seen, network.length_m[area].sum(), mains_m)
    best = best_place(network, probability)
    others = mains[np.argsort(-probability[mains], kind="stable")]
    ranked = np.r_[best, others[others != best]]
    if located:
        ranked = ranked[probability[ranked] > 0]
        listed = min(int(np.searchsorted(np.cumsum(probability[ranked]), _LISTED_PROBABILITY)) + 1, len(ranked))
    else:
        area, listed = mains, len(ranked)
    area_m = float(network.length_m[area].sum())
    return Place(
        located,
        network.link_ids[best],
        len(area),
        area_m / 1000,
        area_m / mains_m,
        max(listed, min(len(area) + 1, len(ranked))),
        "\n".join(network.link_ids[pipe] for pipe in ranked),
        probability[ranked].tolist(),
    )


def lay_on(network: Network, prior: Floats, followed: Followed) -> None:
    """Give the leak its last estimate by this model's links. Its place is forgotten if the district lacks a pipe."""
    assert followed.place is not None
    probability = np.zeros(len(prior) + 1)  # the last takes the pipes that the model lacks
    links = [network.link_index.get(pipe, -1) for pipe in followed.place.pipes.split("\n")]
    probability[links] = followed.place.probability
    probability = probability[:-1] * (prior > 0)
    if min(links) < 0 or not prior[links].all():
        probability = probability if probability.sum() >= _LEAST_KEPT_PROBABILITY else prior
        probability, followed.place = probability / probability.sum(), None
    followed.leak.probability = probability


def followed_on(lake: Lake, day: date) -> dict[str, list[Followed]]:
    """By district, as they stood at the end of this day."""
    by_district = defaultdict(list)
    for last_day, one in last_states(lake, day):
        if last_day == day and not one.is_released:
            by_district[one.leak.district].append(one)
    return by_district


def last_states(lake: Lake, until: date | None = None) -> list[tuple[date, Followed]]:
    """Every leak that was followed, as it last stood, with that day. `lay_on` gives it its probabilities."""
    latest = ", ".join(f"arg_max({column}, day)" for column in ("state", *Place._fields))  # which passes over nulls
    rows = lake.rows(f"""
        SELECT max(day), {latest} FROM {lake.table("followed_leaks", None, until)}
        GROUP BY district, name ORDER BY district, name""")
    return [(day, _restored(json.loads(state), Place(*place))) for day, state, *place in rows]


def _restored(state: dict[str, Any], place: Place) -> Followed:
    own = state.pop("leak")
    own |= {"growth": Growth(*own["growth"]), "rival": own["rival"] and Rival(*own["rival"])}
    return Followed(leak=Leak(probability=np.zeros(0), **own), place=place, **state)
