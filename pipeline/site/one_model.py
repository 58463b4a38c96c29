"""The layout of one model and the districts on it, for which no other model of the site is read."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

from pipeline.site.folder import Site
from pipeline.site.layout import Layout, Layouts
from pipeline.site.sensor_places import as_on_one_model, district_tags
from schemas.settings.site import Settings
from twin.hydraulics.network_reader import read_network


def one_model_layout(site: Site, path: Path, districts: Sequence[str], unlisted: Collection[str] | None) -> Layout:
    """`site` is that of one day. It has one group, and no customers. Raises ModelError or SettingsError.

    `unlisted` holds the sensors that lie on the model although none of its districts lists them. Only all the models
    together can tell those for sure, so if it is None, any that no district lists is taken if its id is there.
    """
    settings, network = site.settings, read_network(path)
    if unlisted is None:
        unlisted = settings.sensor.keys() - {tag for name in settings.district for tag in district_tags(settings, name)}
    tags = {tag for name in districts for tag in district_tags(settings, name)}.union(unlisted)
    own: dict[str, Any] = {
        "district": {name: settings.district[name] for name in districts},
        "sensor": {tag: as_on_one_model(settings, districts, network, tag) for tag in settings.sensor if tag in tags},
    }
    apart = Settings.model_construct(**{key: getattr(settings, key) for key in settings.model_fields_set} | own)
    return replace(Layouts(replace(site, settings=apart), None, {path: network}).on(date.max), site=site)
