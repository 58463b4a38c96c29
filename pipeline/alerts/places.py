"""Which district each sensor lies in, and which districts touch."""

import operator
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from datetime import date
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from pipeline.ingest.inbox import content_hash
from pipeline.lake import LakeWriter, digest
from pipeline.lake.state import CachedPlaces, Places
from pipeline.site.folder import SETTINGS_FILE, Site
from schemas.errors import SettingsError, suggestion
from schemas.settings.references import zones_around
from schemas.settings.site import Settings

if TYPE_CHECKING:
    from pipeline.site.plans import Plan

_FEW_DISTRICTS = 10  # Judgement: among more, opposite steps often coincide by chance.


class _OnModel(NamedTuple):
    districts: list[str]
    at_nodes: dict[str, str]  # the district of each sensor at a node
    linked: set[tuple[str, str]]  # the pairs of districts that a link joins


class DatedPlaces:
    """The places from the start, and the entries that each change altered. A retired sensor keeps its last district."""

    def __init__(self, cached: CachedPlaces) -> None:
        self.first, self.changes = cached["places"], cached.get("changes", {})
        self._days = sorted(self.changes)
        self._stood = [self.first]

    def on(self, day: date) -> Places:
        count = bisect_right(self._days, str(day))
        for changed in self._days[len(self._stood) - 1 : count]:
            self._stood.append(_by_field(operator.or_, self._stood[-1], self.changes[changed]))
        return self._stood[count]


def find_places(site: Site, lake: LakeWriter) -> DatedPlaces:
    """Kept in the lake, so that the models are opened only when they or the settings have changed."""
    settings = site.settings
    key = digest(
        version("dmatwin"),
        [content_hash(site.path(name)) for name in _models(site)],
        settings.model_dump(mode="json", exclude_unset=True, include={"network", "change", "sensor", "district"}),
        settings.alerts.neighbours,
    )
    if lake.state.alert_places is None or lake.state.alert_places["key"] != key:
        (_, first), *later = _places_by_stretch(site)
        changes, stood = {}, first
        for day, places in later:
            changes[str(day)] = _by_field(_new_entries, stood, places)
            stood = _by_field(operator.or_, stood, places)
        lake.state.alert_places = {"key": key, "places": first, "changes": changes}
    return DatedPlaces(lake.state.alert_places)


def _by_field(combine: Callable[[Any, Any], Any], before: Places, after: Places) -> Places:
    pairs = cast("dict[str, Any]", before), cast("dict[str, Any]", after)
    return cast("Places", {field: combine(pairs[0][field], pairs[1][field]) for field in before})


def _new_entries(before: dict[str, object], after: dict[str, object]) -> dict[str, object]:
    return {name: entry for name, entry in after.items() if before.get(name) != entry}


def bulk_sensors(settings: Settings) -> list[tuple[str, str]]:
    """Each district with each sensor that its supply is worked out from."""
    return [(name, tag) for name, d in settings.district.items() for tag in (*d.inflows, *d.outflows, *d.tanks)]


def _models(site: Site) -> list[str]:
    return [name for key, name in site.named_files().items() if key.endswith("network")]


def _places_by_stretch(site: Site) -> Iterator[tuple[date, Places]]:
    present, known = site.settings.present_names, [*site.settings.district]
    for name in (name for pair in site.settings.alerts.neighbours for name in pair):
        if present.get(name, name) not in known:
            where = f"{site.folder / SETTINGS_FILE}: alerts.neighbours"
            raise SettingsError(f"{where}: no district is named '{name}'. {suggestion(name, known)}")
    listed = {(present.get(a, a), present.get(b, b)) for a, b in site.settings.alerts.neighbours}
    layouts = None
    if _models(site):
        from pipeline.site.layout import Layouts

        layouts = Layouts(site, None)
    on_models: dict[Plan, _OnModel] = {}  # a model that a change leaves alone keeps its plan
    for first, _, then in site.stretches():
        plans = layouts.on(first).plans.values() if layouts else ()
        on_models |= {plan: _on_model(then.settings, plan) for plan in plans if plan not in on_models}
        yield first, _places(then.settings, [on_models[plan] for plan in plans], listed)


def _places(settings: Settings, models: Sequence[_OnModel], listed: set[tuple[str, str]]) -> Places:
    # A zone comes before its districts, so that a sensor which they share lies in the innermost.
    around = zones_around(settings.district)
    names = sorted(settings.district, key=lambda name: len(around[name]))
    fed_by = {tag: name for name in names for tag in settings.district[name].inflows}
    at_nodes = {tag: name for model in models for tag, name in model.at_nodes.items()}
    model_of = {name: n for n, model in enumerate(models) for name in model.districts}
    linked = {pair for model in models for pair in model.linked}
    share_a_meter = {
        (name, fed_by[tag])
        for name, district in settings.district.items()
        for tag in district.outflows
        if tag in fed_by
    }
    pairs = {(a, b) for a, b in listed if a in around and b in around} | share_a_meter | linked

    loggers: dict[str, list[str]] = {name: [] for name in names}
    for tag, name in at_nodes.items():
        if settings.sensor[tag].measures == "pressure":
            loggers[name].append(tag)
    loggers |= {name: list(district.loggers) for name, district in settings.district.items() if district.loggers}
    touching: dict[str, set[str]] = {name: set() for name in names}
    for a, b in pairs:
        touching[a].add(b)
        touching[b].add(a)

    def may_touch(a: str, b: str) -> bool:
        """One model would show whether its districts touch. Of others nothing is known."""
        in_one_model = a == b or (a in model_of and model_of[a] == model_of.get(b))
        is_nested = a in around[b] or b in around[a]
        return b not in touching[a] and not in_one_model and not is_nested

    candidates = names if len(names) <= _FEW_DISTRICTS else []
    of_loggers = {tag: name for name, tags in loggers.items() for tag in tags}
    of_bulk_sensors = {tag: name for name, tag in sorted(bulk_sensors(settings), key=lambda one: len(around[one[0]]))}
    return Places(
        district=of_loggers
        | at_nodes
        | of_bulk_sensors
        | fed_by,  # the later wins, so a shared meter lies where it feeds
        loggers=loggers,
        neighbours={name: sorted(others) for name, others in touching.items()},
        possible_neighbours={a: [b for b in candidates if may_touch(a, b)] for a in names},
    )


def _on_model(settings: Settings, plan: "Plan") -> _OnModel:
    names = sorted(plan.members, key=lambda name: -len(plan.members[name]))  # so that a zone yields to its districts
    owner = np.full(len(plan.network.node_ids), -1)  # -1 is in no district
    for n, name in enumerate(names):
        owner[plan.members[name]] = n
    ends = np.c_[owner[plan.network.start_node], owner[plan.network.end_node]]
    pairs = {(names[a], names[b]) for a, b in np.unique(ends, axis=0) if a != b and min(a, b) >= 0}
    inlets = {
        int(nodes[plan.sensors[tag].index]): name
        for name in plan.members
        for tag in settings.district[name].inflows
        for nodes in (plan.network.start_node, plan.network.end_node)
        if tag in plan.sensors
    }
    at_nodes = {}
    for tag, sensor in plan.sensors.items():
        if sensor.measures == "pressure" and sensor.drives == "valve" and sensor.index in inlets:
            at_nodes[tag] = inlets[sensor.index]  # between a PRV and the meter, it shows the district beyond
        elif sensor.measures != "flow" and owner[sensor.index] >= 0:
            at_nodes[tag] = names[owner[sensor.index]]
    return _OnModel(names, at_nodes, pairs)
