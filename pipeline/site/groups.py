"""Which districts share a network file, and so are solved together."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from pipeline.site.folder import Site
from pipeline.site.sensor_places import district_tags
from schemas.settings.sensor import Sensor
from schemas.settings.site import Settings
from twin.network.sensors import PlacedSensor

NO_NETWORK = "no_network"  # the group of the districts that have no model


@dataclass(frozen=True)
class Group:
    """Districts that are solved together: those of one network file, or all that have none."""

    name: str  # letters, digits and underscores
    network: Path | None
    districts: tuple[str, ...]
    sensors: tuple[str, ...]


def network_files(site: Site, warnings: list[str]) -> tuple[dict[str, Path], dict[str, tuple[str, ...]]]:
    """Each group's file and districts. The site's network is checked even before any district is on it."""
    settings = site.settings
    by_file: dict[Path, tuple[str, list[str]]] = {}
    for name, district in settings.district.items():
        # A zone has no twin of its own, as its nodes are those of the districts within it.
        if (relative := district.network or settings.network) and not district.contains:
            by_file.setdefault(_resolved(site.path(relative)), (relative, []))[1].append(name)
    if settings.network and not settings.district:
        by_file[site.path(settings.network)] = settings.network, []
    paths, names = {}, {}
    for relative, districts in by_file.values():
        for name in list(districts) if len(districts) > 1 else ():
            if not any(_marks_a_place(settings.sensor[tag]) for tag in district_tags(settings, name)):
                districts.remove(name)
                warnings.append(f"district.{name} has no twin, as none of its meters has a link in {relative}.")
        group = _group_name(relative)
        paths[group], names[group] = site.path(relative), tuple(districts)
    return paths, names


_resolved = lru_cache(maxsize=4096)(Path.resolve)  # every stretch of days asks again


def _marks_a_place(sensor: Sensor) -> bool:
    """Whether a sensor shows where its district lies in a file that several share. A pressure logger does not."""
    if sensor.link:
        return True
    if sensor.measures == "flow":
        return bool(sensor.drives)
    return sensor.measures == "level" and bool(sensor.node)


def _group_name(relative: str) -> str:
    """From the file alone, so that it stays the same when other districts come and go."""
    path = relative.replace("\\", "/").removeprefix("./")
    stem = re.sub("[^A-Za-z0-9]+", "_", path.rpartition("/")[2].rpartition(".")[0] or path)[:40].strip("_")
    if path == f"{stem}.inp" and stem != NO_NETWORK:
        return stem
    return f"{stem or 'network'}_{hashlib.sha256(path.encode()).hexdigest()[:6]}"


def group_tags(settings: Settings, districts: Sequence[str], placed: Mapping[str, PlacedSensor]) -> tuple[str, ...]:
    """The sensors that the districts list, then any others on their network."""
    return tuple(dict.fromkeys([*(tag for name in districts for tag in district_tags(settings, name)), *placed]))
