"""Finds each repair's pipe and district on the model of its day, and measures along the mains."""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pipeline.alerts.repairs.record import Repair
from pipeline.site.district_names import latest_names
from pipeline.site.folder import Site
from schemas.errors import suggestion
from schemas.settings.references import zones_around

if TYPE_CHECKING:
    from pipeline.daily.district_plans import DistrictPlans
    from pipeline.lake import Lake
    from pipeline.site.layout import Plan

_FURTHEST_M = 100.0  # Judgement: a service pipe and a phone's error. Beyond it the main is not in the model.


class _OnModel(NamedTuple):
    pipe: str
    away_m: float
    districts: tuple[str, ...]  # of its two ends


class Mains:
    """The site's models. A repair with a pipe or coordinates opens its district's, and the others only if it must."""

    def __init__(self, site: Site, lake: Lake) -> None:
        self._site, self._lake = site, lake
        self._district_plans: dict[int, DistrictPlans] = {}  # by the number of the stretch of days
        self._owners: dict[Plan, dict[int, str]] = {}

    def place(self, repairs: Sequence[Repair], alert_districts: Mapping[str, str | None]) -> list[Repair]:
        """In the same order, with `district` and `pipe` filled in where they can be, and `problem` where not."""
        placed = [self._named(repair, alert_districts) for repair in repairs]
        for first, last, then in self._site.stretches():
            own = {
                n: one for n, one in enumerate(placed) if first <= one.day <= last and (one.pipe or one.x is not None)
            }
            around = zones_around(then.settings.district)
            by_plan: dict[Plan, dict[int, Repair]] = defaultdict(dict)
            for n, repair in own.items():
                if plan := self._own_plan(repair):
                    by_plan[plan][n] = repair
            for plan, repairs_on in by_plan.items():
                for n, repair in self._settled_on([plan], repairs_on, around).items():
                    if repair.problem is None:
                        placed[n] = repair
                        del own[n]
            # Without a model, a pipe's name is only a label.
            if own and any((models := self._models(min(one.day for one in own.values()))).every()):
                is_by_pipe = all(one.x is None for one in own.values())
                plans = models.naming({str(one.pipe) for one in own.values()}) if is_by_pipe else list(models.every())
                for n, repair in self._settled_on(plans, own, around).items():
                    placed[n] = repair
        return [
            one if one.district or one.problem else replace(one, problem="No model places it. Give its district.")
            for one in placed
        ]

    def distance_m(self, repair: Repair, other_pipe: str) -> float | None:
        """None if no model of the repair's district has both pipes, or no mains join them."""
        from twin.location.places import distances_m

        if (plan := self._own_plan(repair)) is None:
            return None
        index = plan.network.link_index
        if repair.pipe not in index or other_pipe not in index:
            return None
        distance_m = distances_m(plan.network, np.array([index[repair.pipe]]))[0, index[other_pipe]]
        return round(float(distance_m), 1) if np.isfinite(distance_m) else None

    @cached_property
    def _latest_names(self) -> dict[str, str]:
        return latest_names(self._site.settings)

    def _own_plan(self, repair: Repair) -> Plan | None:
        return self._models(repair.day).of(repair.district)

    def _models(self, day: date) -> DistrictPlans:
        from pipeline.daily.district_plans import DistrictPlans

        stretch = bisect_right(self._site.settings.change_days, day)
        if stretch not in self._district_plans:
            self._district_plans[stretch] = DistrictPlans(self._site, self._lake, day)
        return self._district_plans[stretch]

    def _settled_on(
        self, plans: Sequence[Plan], repairs: Mapping[int, Repair], around: Mapping[str, Sequence[str]]
    ) -> dict[int, Repair]:
        found = [self._on_model(plan, list(repairs.values())) for plan in plans]
        return {
            n: _settled(repair, [place for place in places if place], around)
            for (n, repair), *places in zip(repairs.items(), *found, strict=True)
        }

    def _named(self, repair: Repair, alert_districts: Mapping[str, str | None]) -> Repair:
        """With the district that it names, or else that of its alert."""
        latest, problem = self._latest_names, None
        if repair.district and repair.district not in latest:
            problem = f"'{repair.district}' is not a district. {suggestion(repair.district, latest)}"
        elif repair.alert_id and repair.alert_id not in alert_districts:
            problem = f"No alert has the id '{repair.alert_id}'. Correct it, or leave it out."
        district = latest.get(repair.district or "") or latest.get(alert_districts.get(repair.alert_id or "") or "")
        return replace(repair, district=district, problem=problem)

    def _on_model(self, plan: Plan, repairs: Sequence[Repair]) -> list[_OnModel | None]:
        from twin.network.pipe_places import nearest_on_pipes

        network = plan.network
        if plan not in self._owners:
            self._owners[plan] = {node: name for name, nodes in plan.members.items() for node in nodes.tolist()}
        owners = self._owners[plan]
        points = [(one.x, one.y) for one in repairs if one.x is not None and one.pipe not in network.link_index]
        nearest = dict(zip(points, nearest_on_pipes(network, np.array(points)), strict=False)) if points else {}

        def on_model(repair: Repair) -> _OnModel | None:
            if repair.pipe in network.link_index:
                pipe, away_m = repair.pipe, 0.0
            elif repair.x is not None and (near := nearest.get((repair.x, repair.y))) and near.away_m <= _FURTHEST_M:
                pipe, away_m = near.pipe, near.away_m
            else:
                return None
            link = network.link_index[pipe]
            ends = (int(network.start_node[link]), int(network.end_node[link]))
            return _OnModel(pipe, away_m, tuple(sorted({owners[node] for node in ends if node in owners})))

        return [on_model(repair) for repair in repairs]


def _settled(repair: Repair, places: Sequence[_OnModel], around: Mapping[str, Sequence[str]]) -> Repair:
    """`places` has one for each model that holds its pipe, or has a pipe near its coordinates."""

    def failed(problem: str) -> Repair:
        return replace(repair, problem=repair.problem or problem)

    if not places:
        if repair.pipe:
            return failed(f"No model has a pipe '{repair.pipe}'. Give the model's id, or coordinates.")
        return failed(f"No pipe of a model is within {_FURTHEST_M:.0f} m of it. Check its coordinates.")
    fitting = sorted(
        (place.away_m, name, place.pipe)
        for place in places
        for name in place.districts
        if repair.district in (None, name, *around.get(name, ()))
    )
    if not fitting:
        names = " and ".join(name for place in places for name in place.districts)
        if not names:  # a trunk main, which is a zone's if it is anyone's
            return replace(repair, pipe=places[0].pipe) if repair.district else failed("It lies in no district.")
        return failed(f"Pipe '{places[0].pipe}' lies in {names}, not in {repair.district}. Correct one of the two.")
    away_m, district, pipe = fitting[0]
    if rivals := [name for other_m, name, _ in fitting[1:] if other_m == away_m]:
        return failed(f"Pipe '{pipe}' may be in {district} or in {rivals[0]}. Give its district.")
    return replace(repair, district=district, pipe=pipe)
