"""What the models and the register say about a site, kept in the lake so that most runs need not open them."""

from __future__ import annotations

from importlib.metadata import version
from typing import TYPE_CHECKING, NamedTuple

from pipeline.console import log
from pipeline.ingest.inbox import content_hash
from pipeline.lake import Lake, LakeWriter, digest, empty
from pipeline.lake.state import DistrictFacts, GroupFacts
from pipeline.site.folder import Site

if TYPE_CHECKING:
    from pipeline.site.layout import Layout

# These keys change only the indicators, so no day is solved again for them.
_INDICATOR_KEYS = {
    *("mains_km", "service_length_m", "condition", "production_cost_per_m3", "tariff_per_m3"),
    *("ili_band_a_limit", "ili_least_size", "ili_least_pressure_m"),
}


# These keys of a sensor act only through its validated data, which have their own fingerprint.
_VALIDATION_KEYS = {"reading", "hold_hours"}


class _Customers(NamedTuple):
    """A district's meters in service."""

    meters: int
    homes: int
    fingerprint: int  # of all that the twin takes from the register


def model_failures(lake: Lake) -> list[str]:
    """Why some groups have no twin, although they have a network."""
    return [group["failure"] for group in lake.state.groups.values() if group["failure"]]


def load_layout(site: Site, lake: Lake) -> Layout:
    from pipeline.site.layout import site_layout

    register = None
    if lake.digests("register"):
        register = lake.frame(f"FROM {lake.table('register')}").astype({"boosted": "boolean", "billed": bool})
    return site_layout(site, register)


def layout_key(site: Site, lake: Lake) -> str:
    settings = site.settings
    models = {
        name: content_hash(site.path(name)) for key, name in site.named_files().items() if key.endswith("network")
    }
    keys = settings.model_dump(exclude_unset=True, include={"network", "timezone", "sensor", "district"})
    return digest(version("dmatwin"), keys, models, lake.digests("register"))


def refresh_facts(site: Site, lake: LakeWriter) -> Layout | None:
    """Gives the layout if it had to be worked out."""
    key = layout_key(site, lake)
    if lake.state.layout_key == key:
        return None
    layout = load_layout(site, lake)
    for warning in layout.warnings:
        log.warning("%s", warning)
    meters = layout.meters if layout.meters is not None else lake.frame(f"FROM {empty('register')}")
    with lake.attached("placed", meters):
        lake.replace("meter_places", "FROM placed")
        found = lake.rows("""
            SELECT district::VARCHAR, count(*) FILTER (removed IS NULL),
                count(*) FILTER (removed IS NULL AND category = 'residential'),
                sum(hash(hash(node, category, floors, boosted, removed IS NULL)))
            FROM placed GROUP BY 1""")
    customers = {district: _Customers(*counts) for district, *counts in found}
    facts = {name: _facts(site, layout, name, customers.get(name)) for name in site.settings.district}
    lake.state.districts = facts
    lake.state.groups = _groups(site, layout, facts, customers)
    lake.state.layout_key = key
    return layout


def _facts(site: Site, layout: Layout, name: str, customers: _Customers | None) -> DistrictFacts:
    meters, homes = (customers.meters, customers.homes) if customers else (0, 0)
    district, modelled = site.settings.district[name], layout.districts[name]
    return DistrictFacts(
        connections=district.connections if district.connections is not None else meters or None,
        households=district.households if district.households is not None else homes or None,
        mains_km=district.mains_km if district.mains_km is not None else modelled.mains_km,
        meters=meters,
        businesses=meters - homes,
        tank_volumes={tag: [part.tolist() for part in curve] for tag, curve in modelled.tank_volumes.items()},
    )


def _groups(
    site: Site, layout: Layout, facts: dict[str, DistrictFacts], customers: dict[str, _Customers]
) -> dict[str, GroupFacts]:
    settings, groups = site.settings, {}
    inflows = {tag for district in settings.district.values() for tag in district.inflows}
    shared = inflows & {tag for district in settings.district.values() for tag in district.outflows}
    judged: set[str] = set()  # a sensor in several models has its fit reported by the first
    for group in layout.groups:
        plan = layout.plans.get(group.name)
        own = [tag for tag in (plan.judged if plan else ()) if tag not in judged]
        judged.update(own)
        levels = {sensor.node for tag in group.sensors if (sensor := settings.sensor[tag]).measures == "level"}
        key = digest(
            version("dmatwin"),
            settings.timezone,
            any(source.kind == "amr" for source in settings.source),
            group.network and content_hash(group.network),
            [
                (tag, settings.sensor[tag].model_dump(exclude=_VALIDATION_KEYS), tag in shared, tag in own)
                for tag in group.sensors
            ],
            [
                (
                    name,
                    settings.district[name].model_dump(exclude_unset=True, exclude=_INDICATOR_KEYS),
                    list(customers[name]) if name in customers else None,
                )
                for name in group.districts
            ],
            [facts[name]["tank_volumes"] for name in group.districts],
            group.name in layout.failures,
        )
        groups[group.name] = GroupFacts(
            districts=list(group.districts),
            sensors=list(group.sensors),
            judged=own,
            nodes=len(plan.network.node_ids) if plan else 0,
            free_tanks=bool(plan and set(plan.network.tanks) - levels),
            failure=layout.failures.get(group.name),
            key=key,
        )
    return groups
