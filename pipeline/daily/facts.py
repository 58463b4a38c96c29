"""What the models and the register say about a site, kept in the lake so that most runs need not open them."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date
from functools import cache
from importlib.metadata import version
from typing import TYPE_CHECKING

from pipeline.console import log
from pipeline.daily.customers import store_meter_places, stored_register
from pipeline.days import shift
from pipeline.ingest.inbox import content_hash
from pipeline.lake import Lake, LakeWriter, digest
from pipeline.lake.state import GroupSpan
from pipeline.memory import give_back_memory
from pipeline.site.folder import Site

if TYPE_CHECKING:
    from pipeline.site.layout import Group, LaidStretch, Layout, Layouts, Plan
    from schemas.settings.district import District
    from schemas.settings.sensor import Sensor
    from schemas.settings.site import Settings

# These keys change only the indicators, so no day is solved again for them.
INDICATOR_KEYS = {
    *("mains_km", "service_length_m", "condition", "production_cost_per_m3", "tariff_per_m3"),
    *("ili_band_a_limit", "ili_least_size", "ili_least_pressure_m"),
    *("connection_length_m", "supply_zone", "supply_pipe_l_per_connection_day", "survey_cost"),
}
# These keys name districts and files. The fingerprint has what they name instead.
_NAMING_KEYS = {"formerly", "contains", "network"}
# These keys of a sensor act only through its validated data, which have their own fingerprint.
_VALIDATION_KEYS = {"reading", "hold_hours", "scale", "offset", "exclude", "change"}
# A window of days is reckoned with its last day's allowances, so it starts again where one of these changes.
_ALLOWANCE_KEYS = {
    "meter_under_registration_pct",
    "unauthorised_use_pct",
    "data_handling_error_pct",
    "unbilled_unmetered_pct",
}


def model_failures(lake: Lake) -> list[str]:
    """Why some groups have no twin, although they have a network."""
    spans = (span for own in lake.state.group_spans.values() for span in own)
    return list(dict.fromkeys(span["failure"] for span in spans if span["failure"]))


def groups_on(lake: Lake, day: date) -> dict[str, GroupSpan]:
    """The groups of a day, as they stood."""
    iso, spans = str(day), lake.state.group_spans
    return {name: span for name, own in spans.items() for span in own if span["first"] <= iso <= span["last"]}


def load_layouts(site: Site, lake: Lake) -> Layouts:
    from pipeline.site.layout import Layouts

    return Layouts(site, stored_register(lake))


def layout_key(site: Site, lake: Lake) -> str:
    names = {name for key, name in site.named_files().items() if key.endswith("network")}
    models = {name: content_hash(site.path(name)) for name in sorted(names)}
    keys = site.settings.model_dump(exclude_unset=True, include={"network", "change", "timezone", "sensor", "district"})
    guessed = [source.name for source in site.settings.source if source.guessed]
    return digest(version("dmatwin"), keys, models, lake.digests("register"), guessed)


def refresh_facts(site: Site, lake: LakeWriter) -> Layouts | None:
    """Gives the layouts if they had to be worked out. They serve for solving, and have no meters."""
    key = layout_key(site, lake)
    if lake.state.layout_key == key:
        return None
    layouts = load_layouts(site, lake)
    for warning in layouts.warnings:
        log.warning("%s", warning)
    store_meter_places(lake, layouts.placer)
    lake.state.group_spans = _group_spans(site, layouts.stretches())
    lake.state.groups = {name: own[-1] for name, own in lake.state.group_spans.items()}
    lake.state.layout_key = key
    layouts.drop_register()
    give_back_memory()
    return layouts


def _group_spans(site: Site, stretches: Sequence[LaidStretch]) -> dict[str, list[GroupSpan]]:
    """Each group's facts. A span runs on through the changes that do not concern its group."""
    spans: dict[str, list[GroupSpan]] = {}
    keys = _Fingerprints(site)
    for stretch in stretches:
        for name, span in _groups(stretch, keys).items():
            own = spans.setdefault(name, [])
            follows = own and date.fromisoformat(own[-1]["last"]) == shift(stretch.first, -1)
            if follows and {**own[-1], "first": span["first"], "last": span["last"]} == span:
                own[-1]["last"] = span["last"]
            else:
                own.append(span)
    return spans


class _Fingerprints:
    """Of each model and each version of a table, worked out once however many stretches it lasts."""

    def __init__(self, site: Site) -> None:
        self.first_names = site.settings.first_names
        self.model = cache(content_hash)
        self._nodes = cache(_nodes_key)
        self._tables: dict[int, str] = {}

    def sensor(self, sensor: Sensor) -> str:
        if id(sensor) not in self._tables:
            self._tables[id(sensor)] = digest(sensor.model_dump(exclude=_VALIDATION_KEYS | {"guessed"}))
        return self._tables[id(sensor)]

    def district(self, district: District) -> str:
        if id(district) not in self._tables:
            keys = district.model_dump(exclude_unset=True, exclude=INDICATOR_KEYS | _NAMING_KEYS)
            self._tables[id(district)] = digest(keys)
        return self._tables[id(district)]

    def boundary(self, name: str, district: District, plan: Plan | None) -> str:
        """Of the meters around a district, and of the nodes within them."""
        meters = (sorted(tags) for tags in (district.inflows, district.outflows, district.tanks))
        return digest(*meters, plan and self._nodes(plan, name))


def _nodes_key(plan: Plan, name: str) -> str:
    return digest(sorted(plan.network.node_ids[n] for n in plan.members[name].tolist()))


def _loggers(settings: Settings, name: str, plan: Plan | None, drives: str | None) -> dict[str, str]:
    """A district's pressure loggers and their places: those that it lists, or else those on its part of the model."""
    tags = list(settings.district[name].loggers)
    if plan and not tags:
        placed = (one for one in plan.sensors.values() if one.measures == "pressure" and one.drives == drives)
        tags = [one.tag for one in placed if one.index in plan.members[name]]
    return {tag: f"{settings.sensor[tag].node}/{settings.sensor[tag].elevation_m}" for tag in tags}


def _settings_notes(layout: Layout, group: Group, name: str) -> list[str]:
    """What in the settings is known to be wrong, or is only a guess, and bears on a district's balance."""
    from pipeline.site.sensor_places import district_tags

    settings = layout.site.settings
    tags = [*district_tags(settings, name), *(tag for tag in group.sensors if settings.sensor[tag].drives)]
    is_guessed = any(settings.sensor[tag].guessed for tag in tags) or any(one.guessed for one in settings.source)
    return ["meter_not_listed"] * (name in layout.unlisted) + ["settings_guessed"] * is_guessed


def _groups(stretch: LaidStretch, keys: _Fingerprints) -> dict[str, GroupSpan]:
    from pipeline.site.sensor_places import district_tags

    layout, groups = stretch.layout, {}
    settings = layout.site.settings
    shared, within = settings.shared_meters, settings.districts_within
    judged: set[str] = set()  # a sensor in several models has its fit reported by the first
    for group in layout.groups:
        plan = layout.plans.get(group.name)
        own = [tag for tag in (plan.judged if plan else ()) if tag not in judged]
        judged.update(own)
        levels = {sensor.node for tag in group.sensors if (sensor := settings.sensor[tag]).measures == "level"}
        sensors = {tag: digest(keys.sensor(settings.sensor[tag]), tag in shared, tag in own) for tag in group.sensors}
        listed = {tag for name in group.districts for tag in district_tags(settings, name)}
        # A sensor that only watches counts on the days when it has data, so that adding one leaves the past alone.
        watching = {tag: key for tag, key in sensors.items() if tag not in listed and not settings.sensor[tag].drives}
        tank_volumes = {
            tag: [part.tolist() for part in curve]
            for name in group.districts
            for tag, curve in layout.districts[name].tank_volumes.items()
        }
        notes = {name: found for name in group.districts if (found := _settings_notes(layout, group, name))}
        key = digest(
            *sorted((keys.first_names[name], found) for name, found in notes.items()),
            settings.timezone,
            any(source.kind == "amr" for source in settings.source),
            sorted(sensors.items() - watching.items()),
            sorted(
                (keys.first_names[name], [keys.district(settings.district[one]) for one in (name, *within[name])])
                for name in group.districts
            ),
        )
        boundaries = {name: keys.boundary(name, settings.district[name], plan) for name in group.districts}
        carries_age = any(settings.district[name].water_age for name in group.districts)
        groups[group.name] = GroupSpan(
            first=str(stretch.first),
            last=str(stretch.last),
            districts=list(group.districts),
            sensors=list(group.sensors),
            judged=own,
            watching=watching,
            nodes=len(plan.network.node_ids) if plan else 0,
            free_tanks=bool(plan and (set(plan.network.tanks) - levels or carries_age)),
            failure=layout.failures.get(group.name),
            key=key,
            model=digest(
                group.network and keys.model(group.network), sorted(tank_volumes.items()), group.name in layout.failures
            ),
            tank_volumes=tank_volumes,
            mains_km={name: layout.districts[name].mains_km for name in group.districts},
            boundaries=boundaries,
            windows={
                name: digest(
                    boundary,
                    settings.district[name].model_dump(include=_ALLOWANCE_KEYS),
                    [keys.first_names[inner] for inner in within[name]],
                )
                for name, boundary in boundaries.items()
            },
            loggers={name: _loggers(settings, name, plan, drives=None) for name in group.districts},
            outlets={name: _loggers(settings, name, plan, drives="valve") for name in group.districts},
            settings_notes=notes,
        )
    return groups
