"""Which district each sensor lies in, and which districts touch."""

from importlib.metadata import version

import numpy as np

from pipeline.ingest.inbox import content_hash
from pipeline.lake import LakeWriter, digest
from pipeline.lake.state import Places
from pipeline.site.folder import SETTINGS_FILE, Site
from schemas.errors import SettingsError, suggestion
from schemas.settings.site import Settings

_FEW_DISTRICTS = 10  # Judgement: among more, opposite steps often coincide by chance.


def find_places(site: Site, lake: LakeWriter) -> Places:
    """Kept in the lake, so that the models are opened only when they or the settings have changed."""
    settings = site.settings
    key = digest(
        version("dmatwin"),
        [content_hash(site.path(name)) for name in _models(site)],
        settings.model_dump(exclude_unset=True, include={"network", "sensor", "district"}),
        settings.alerts.neighbours,
    )
    if lake.state.alert_places is None or lake.state.alert_places["key"] != key:
        lake.state.alert_places = {"key": key, "places": _places(site)}
    return lake.state.alert_places["places"]


def bulk_sensors(settings: Settings) -> list[tuple[str, str]]:
    """Each district with each sensor that its supply is worked out from."""
    return [(name, tag) for name, d in settings.district.items() for tag in (*d.inflows, *d.outflows, *d.tanks)]


def _models(site: Site) -> list[str]:
    return [name for key, name in site.named_files().items() if key.endswith("network")]


def _places(site: Site) -> Places:
    settings, names = site.settings, list(site.settings.district)
    for name in (name for pair in settings.alerts.neighbours for name in pair if name not in settings.district):
        where = f"{site.folder / SETTINGS_FILE}: alerts.neighbours"
        raise SettingsError(f"{where}: no district is named '{name}'. {suggestion(name, names)}")
    fed_by = {tag: name for name, district in settings.district.items() for tag in district.inflows}
    at_nodes, model_of, linked = _on_models(site)
    share_a_meter = {
        (name, fed_by[tag])
        for name, district in settings.district.items()
        for tag in district.outflows
        if tag in fed_by
    }
    pairs = {(a, b) for a, b in settings.alerts.neighbours} | share_a_meter | linked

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
        return b not in touching[a] and not in_one_model

    candidates = names if len(names) <= _FEW_DISTRICTS else []
    of_loggers = {tag: name for name, tags in loggers.items() for tag in tags}
    of_bulk_sensors = {tag: name for name, tag in bulk_sensors(settings)}
    return Places(
        district=of_loggers
        | at_nodes
        | of_bulk_sensors
        | fed_by,  # the later wins, so a shared meter lies where it feeds
        loggers=loggers,
        neighbours={name: sorted(others) for name, others in touching.items()},
        possible_neighbours={a: [b for b in candidates if may_touch(a, b)] for a in names},
    )


def _on_models(site: Site) -> tuple[dict[str, str], dict[str, str], set[tuple[str, str]]]:
    """The district of each sensor at a node, each district's group, and the pairs of districts that a link joins."""
    if not _models(site):
        return {}, {}, set()
    from pipeline.site.layout import site_layout

    at_nodes: dict[str, str] = {}
    model_of: dict[str, str] = {}
    pairs: set[tuple[str, str]] = set()
    for group, plan in site_layout(site, None).plans.items():
        names, owner = list(plan.members), np.full(len(plan.network.node_ids), -1)  # -1 is in no district
        for n, nodes in enumerate(plan.members.values()):
            owner[nodes] = n
        ends = np.c_[owner[plan.network.start_node], owner[plan.network.end_node]]
        pairs |= {(names[a], names[b]) for a, b in np.unique(ends, axis=0) if a != b and min(a, b) >= 0}
        inlets = {
            int(nodes[plan.sensors[tag].index]): name
            for name in names
            for tag in site.settings.district[name].inflows
            for nodes in (plan.network.start_node, plan.network.end_node)
            if tag in plan.sensors
        }
        for tag, sensor in plan.sensors.items():
            if sensor.measures == "pressure" and sensor.drives == "valve" and sensor.index in inlets:
                at_nodes[tag] = inlets[sensor.index]  # between a PRV and the meter, it shows the district beyond
            elif sensor.measures != "flow" and owner[sensor.index] >= 0:
                at_nodes[tag] = names[owner[sensor.index]]
        model_of |= dict.fromkeys(names, group)
    return at_nodes, model_of, pairs
