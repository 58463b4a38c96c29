"""Sensors whose values are stored, but reach neither a balance nor the twin."""

from collections.abc import Iterator
from datetime import date

from schemas.errors import listed
from schemas.settings.site import Settings

_MOST_NAMED = 12
# By what a sensor measures: what such sensors are, the cure with a model, and the keys of a district that list them.
_CURES = {
    "flow": ("flow meters", "", "inflows or outflows"),
    "pressure": ("pressure loggers", "Give each its node, and `drives` if it is at a PRV's outlet", "loggers"),
    "level": ("level sensors", "", "tanks"),
}


def has_model(settings: Settings) -> bool:
    """On any day."""
    every = (settings.on(day) for day in (date.min, *settings.change_days))
    return any(one.network or then.network for then in every for one in then.district.values())


def unused_sensors(settings: Settings) -> dict[str, list[str]]:
    """By what they measure. One that serves on any day is not among them, nor is one that is set aside."""
    if not settings.district:  # the site is still being set up
        return {}
    districts = [one.on(day) for one in settings.district.values() for day in (date.min, *one.change_days)]
    in_districts = {tag for one in districts for tag in (*one.inflows, *one.outflows, *one.tanks, *one.loggers)}
    is_modelled = has_model(settings)
    unused: dict[str, list[str]] = {}
    for tag, sensor in settings.sensor.items():
        versions = [sensor.on(day) for day in (date.min, *sensor.change_days)]
        is_placed = is_modelled and any(one.link or one.node or one.drives for one in versions)
        if not (tag in in_districts or is_placed or versions[-1].exclude):
            unused.setdefault(sensor.measures, []).append(tag)
    return unused


def unused_sensor_warnings(settings: Settings) -> Iterator[str]:
    for measures, tags in unused_sensors(settings).items():
        kind, on_model, keys = _CURES[measures]
        cure = f"List each in a district's {keys}."
        if on_model and has_model(settings):
            cure = f"{on_model}. Until then the model's pressures go unchecked, and real losses rest on them."
        yield f"No balance or twin uses these {kind}: {listed(tags, _MOST_NAMED)}. {cure} Set `exclude` on a spare one."
