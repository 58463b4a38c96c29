"""Checks that the districts of one day name sensors and districts that exist, and count no water twice."""

from collections.abc import Mapping

from schemas.errors import suggestion
from schemas.settings.district import District
from schemas.settings.sensor import Sensor

_MEASURES = {"inflows": "flow", "outflows": "flow", "tanks": "level", "loggers": "pressure"}


def reference_problems(districts: Mapping[str, District], sensors: Mapping[str, Sensor]) -> list[str]:
    if problems := _nesting_problems(districts):
        return problems
    around = zones_around(districts)
    owners: dict[tuple[str, str], list[str]] = {}
    for name, district in districts.items():
        for key, measures in _MEASURES.items():
            where = f"district.{name}.{key}"
            for tag in getattr(district, key):
                listed_in = owners.setdefault((key, tag), [])
                # A zone and a district within it may share a meter, as both balances need it.
                others = [other for other in listed_in if other not in around[name] and name not in around[other]]
                if tag not in sensors:
                    problems.append(f"{where}: no [sensor] is named '{tag}'. {suggestion(tag, sensors)}")
                elif sensors[tag].measures != measures:
                    problems.append(f"{where}: '{tag}' measures {sensors[tag].measures}, not {measures}.")
                elif key != "loggers" and others:
                    problems.append(
                        f"{where}: '{tag}' is already in district.{others[-1]}.{key}, so its water would count twice. "
                        "Remove one. If one district lies inside the other, list it in the other's `contains`."
                    )
                listed_in.append(name)
        if both := set(district.inflows) & set(district.outflows):
            problems.append(f"district.{name}: '{min(both)}' is in both inflows and outflows. Remove one.")
    return problems


def zones_around(districts: Mapping[str, District]) -> dict[str, list[str]]:
    """For each district, the zones that it lies in, from the innermost outwards. A cycle ends where it closes."""
    zone_of = {inner: name for name, district in districts.items() for inner in district.contains}
    around: dict[str, list[str]] = {name: [] for name in districts}
    for name, zones in around.items():
        while (zone := zone_of.get(zones[-1] if zones else name)) is not None and zone not in zones:
            zones.append(zone)
    return around


def _nesting_problems(districts: Mapping[str, District]) -> list[str]:
    problems, zone_of = [], dict[str, str]()
    for name, district in districts.items():
        where = f"district.{name}.contains"
        for inner in district.contains:
            if inner not in districts:
                problems.append(f"{where}: there is no district '{inner}'. {suggestion(inner, districts)}")
            elif inner in zone_of:
                problems.append(
                    f"{where}: '{inner}' is already in district.{zone_of[inner]}.contains. List it only in the zone "
                    "directly around it."
                )
            zone_of[inner] = name
    looped = [name for name, zones in zones_around(districts).items() if name in zones]
    return problems + [f"district.{name}.contains: '{name}' lies inside itself. Remove a name." for name in looped[:1]]
