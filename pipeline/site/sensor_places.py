"""Finds the network file that each sensor is in, and its place there."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from schemas.errors import SettingsError, suggestion
from schemas.settings.sensor import Sensor
from schemas.settings.site import Settings
from twin.hydraulics.network import Network
from twin.network.districts import listed, stub_beyond
from twin.network.sensors import PlacedSensor, place_sensor


def place_sensors(
    settings: Settings,
    districts: Mapping[str, Sequence[str]],
    networks: Mapping[str, Network],
    warnings: list[str],
    off_duty: Collection[str] = (),
    only: Collection[str] | None = None,
) -> dict[str, dict[str, PlacedSensor]]:
    """The sensors of each open network, by group and tag. `districts` has every group that names a network.

    Raises SettingsError for an id that is in none of the networks where it should be. But a sensor that is
    `off_duty`, as it serves on other days, is left out if its place is missing or another sensor drives the same thing.
    With `only`, no other tags are placed.
    """
    listed_in: dict[str, list[str]] = defaultdict(list)  # each tag's groups, with the one that it feeds first
    for key in ("inflows", "outflows", "tanks", "loggers"):
        for group, names in districts.items():
            for tag in (tag for name in names for tag in getattr(settings.district[name], key)):
                if group not in listed_in[tag]:
                    listed_in[tag].append(group)
    unmodelled = settings.district.keys() - {name for names in districts.values() for name in names}
    unmodelled_tags = {
        tag for name in unmodelled if not settings.district[name].contains for tag in district_tags(settings, name)
    }
    placed: dict[str, dict[str, PlacedSensor]] = {group: {} for group in networks}
    chosen = {tag: sensor for tag, sensor in settings.sensor.items() if only is None or tag in only}
    named = {name for sensor in chosen.values() for name in (sensor.link, sensor.node, sensor.drives)}
    groups_with_id: dict[str | None, list[str]] = defaultdict(list)  # the groups with each of those ids
    for group, network in networks.items():
        for name in named.intersection(network.node_ids + network.link_ids):
            groups_with_id[name].append(group)
    for tag, sensor in chosen.items():
        place = sensor.link or sensor.node or sensor.drives
        belongs_to_no_model = tag in unmodelled_tags and tag not in listed_in
        if not place or belongs_to_no_model:
            continue
        candidates = listed_in.get(tag) or groups_with_id[place]
        holders = [group for group in candidates if group in networks and _holds(networks[group], sensor)]
        if not holders:
            wanted = listed_in.get(tag) or list(districts)
            is_in_no_file = wanted and networks.keys() >= set(wanted)  # else it may be in one that could not be opened
            if is_in_no_file and tag not in off_duty:
                _refuse(tag, sensor, [networks[group] for group in wanted])
            continue
        # A meter between two districts may be in the files of both. Any other sensor must be in just one.
        is_boundary_meter = tag in listed_in and sensor.measures == "flow"
        if is_boundary_meter and len(holders) > 1:
            holders = [g for g in holders if _on_edge(settings, districts[g], networks[g], tag)] or holders[:1]
        driving = [group for group in holders if _holds_driven(networks[group], sensor)] or holders[:1]
        if not is_boundary_meter:
            holders = driving if sensor.drives else holders
            if len(holders) > 1:
                warnings.append(
                    f"sensor.{tag} is left out of the twin, as its place is in several models: "
                    f"{listed(networks[group].name for group in holders)}. List it in one district's loggers."
                )
                continue
        for group in holders:
            placed[group][tag] = place_sensor(tag, sensor, networks[group], with_drive=group in driving)
    for sensors in placed.values():
        _settle_doubles(sensors, off_duty)
    return placed


def district_tags(settings: Settings, name: str) -> tuple[str, ...]:
    district = settings.district[name]
    return (*district.inflows, *district.outflows, *district.tanks, *district.loggers)


def as_on_one_model(settings: Settings, districts: Sequence[str], network: Network, tag: str) -> Sensor:
    """The sensor without what it names in other models, for one that is laid out apart from the rest of the site."""
    sensor = settings.sensor[tag]
    feeds_another_model = tag in settings.shared_meters and all(
        tag not in settings.district[name].inflows for name in districts
    )
    if not _holds(network, sensor) or (feeds_another_model and not _on_edge(settings, districts, network, tag)):
        return sensor.model_copy(update={"link": None, "node": None, "drives": None})
    return sensor if _holds_driven(network, sensor) else sensor.model_copy(update={"drives": None})


def _holds(network: Network, sensor: Sensor) -> bool:
    if sensor.link or sensor.node:
        return sensor.link in network.link_index or sensor.node in network.node_index
    return _holds_driven(network, sensor)


def _holds_driven(network: Network, sensor: Sensor) -> bool:
    return sensor.drives in network.link_index or (sensor.measures != "flow" and sensor.drives in network.node_index)


def _on_edge(settings: Settings, districts: Sequence[str], network: Network, tag: str) -> bool:
    """Whether a link of the meter's id is that meter. Ids repeat across files, so it may be just another pipe."""
    if len(districts) > 1:
        return True
    sensor = settings.sensor[tag]
    stub = stub_beyond(network, network.link_index[sensor.link or sensor.drives or ""])
    if stub is None:
        return False
    sources = ~network.is_junction
    return bool(sources[stub if tag in settings.district[districts[0]].inflows else ~stub].any())


def _refuse(tag: str, sensor: Sensor, networks: Sequence[Network]) -> None:
    if len(networks) == 1:
        place_sensor(tag, sensor, networks[0])  # which raises a more exact error
    key = "link" if sensor.link else "node" if sensor.node else "drives"
    known = {name for network in networks for name in (network.node_ids if key == "node" else network.link_ids)}
    name = getattr(sensor, key)
    raise SettingsError(
        f"sensor.{tag}.{key}: '{name}' is in none of {listed(n.name for n in networks)}. {suggestion(name, known)}"
    )


def _settle_doubles(sensors: dict[str, PlacedSensor], off_duty: Collection[str]) -> None:
    drivers: dict[tuple[bool, str], str] = {}  # by whether a node is driven, as a link may have the same id
    for tag, sensor in sorted(sensors.items(), key=lambda item: item[0] in off_duty):
        if sensor.drives is not None:
            other = drivers.setdefault((sensor.drives in ("reservoir", "tank"), sensor.driven), tag)
            if other != tag and tag in off_duty:
                del sensors[tag]
            elif other != tag:
                raise SettingsError(
                    f"sensor.{tag}.drives: sensor.{other} already drives '{sensor.driven}'. Remove one."
                )
