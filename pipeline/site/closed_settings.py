"""The settings behind the published figures: on a closed day, those with which it was closed."""

from collections.abc import Callable, Mapping
from datetime import date
from functools import cached_property
from typing import Self, cast

from schemas.settings.district import District
from schemas.settings.sensor import Sensor
from schemas.settings.site import Settings


class ClosedSettings(Settings):
    """Answers `on` for closed days from the lake, so that a report needs no case for them."""

    _current: Settings
    _edges: list[date]
    _closed_on: Callable[[date], Settings | None]

    @classmethod
    def over(
        cls,
        current: Settings,
        edges: list[date],
        closed_on: Callable[[date], Settings | None],
        districts: Mapping[str, District],
        sensors: Mapping[str, Sensor],
    ) -> Self:
        """`closed_on` is None for an open day, and changes on `edges`. The districts and sensors have left the file."""
        keys = {name: getattr(current, name) for name in current.model_fields_set}
        keys |= {"district": {**current.district, **districts}, "sensor": {**current.sensor, **sensors}}
        settings = cls.model_construct(**keys)
        settings._current, settings._edges, settings._closed_on = current, edges, closed_on
        return cast("Self", settings)

    @cached_property
    def change_days(self) -> list[date]:
        return sorted({*self._current.change_days, *self._edges})

    def on(self, day: date) -> Self:
        return cast("Self", self._closed_on(day) or self._current.on(day))


def as_in_file(settings: Settings) -> Settings:
    """For what is never frozen, such as the models' drawings."""
    return settings._current if isinstance(settings, ClosedSettings) else settings
