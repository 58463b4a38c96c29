"""The site file as a whole, and the site as it stood on a day."""

from bisect import bisect_right
from datetime import date
from functools import cached_property
from typing import Any, Self, cast

from pydantic import Field, ValidationInfo, field_validator, model_validator

from schemas.crs import CrsName
from schemas.errors import suggestion
from schemas.settings.alerts import Alerts
from schemas.settings.base import Section, ZoneName
from schemas.settings.dated import Change, change_problems
from schemas.settings.district import Defaults, District, with_defaults
from schemas.settings.notifications import Notifications
from schemas.settings.planned_work import PlannedWork
from schemas.settings.references import reference_problems, zones_around
from schemas.settings.report import Report
from schemas.settings.sensor import Sensor
from schemas.settings.source import Source


class Settings(Section):
    """The file as it is written, for all time. Whatever concerns a day must take its settings from `on`."""

    name: str
    """The site's name in reports."""
    timezone: ZoneName
    """An IANA zone, such as `Europe/Madrid`. A day is a calendar day in it."""
    network: str | None = None
    """The EPANET file."""
    crs: CrsName | None = None
    """The coordinate system of the models and of the register's `x` and `y`, such as `EPSG:25830`. Maps are then
    written in their place on Earth, and the register may give `longitude` and `latitude`."""
    meters: str | None = None
    """The customer register."""
    known_volumes: str | None = None
    """A table of authorised consumption that no meter sees."""
    repair_log: str | None = None
    """A table of the repairs that were made to the network."""
    weather: str | None = None
    """A table of past and expected temperature and rain, by day or hour, for the forecasts."""
    valves: str | None = None
    """A table of the isolation valves that are no links of the model, for valve segments."""
    sensors: str | None = None
    """A spreadsheet with a row for each sensor, and a column for each of its keys."""
    districts: str | None = None
    """A spreadsheet with a row for each district, and a column for each of its keys."""
    change: tuple[Change, ...] = ()
    """A new `network`, from the day `from`."""
    source: tuple[Source, ...] = ()
    sensor: dict[str, Sensor] = Field(default_factory=dict)
    defaults: Defaults = Defaults()
    district: dict[str, District] = Field(default_factory=dict)
    planned_work: tuple[PlannedWork, ...] = ()
    alerts: Alerts = Alerts()
    notifications: Notifications = Notifications()
    report: Report = Report()

    @field_validator("sensors", "districts", mode="before")
    @classmethod
    def _names_a_file(cls, given: Any, info: ValidationInfo) -> Any:
        if isinstance(given, dict):
            raise ValueError(f"this key names a spreadsheet. Did you mean '{str(info.field_name)[:-1]}'?")
        return given

    @field_validator("defaults", mode="before")
    @classmethod
    def _suits_all_districts(cls, given: Any) -> Any:
        of_one = [key for key in District.file_keys() if key not in Defaults.file_keys()]
        if found := [key for key in of_one if isinstance(given, dict) and key in given]:
            cure = "Move it to that district's [district.NAME] table."
            dated = " To date a default, put it in a [[defaults.change]] with its `from`."
            raise ValueError(
                "\n".join(
                    f"'{key}' describes one district. {cure}" + dated * (key in ("from", "until")) for key in found
                )
            )
        return given

    @model_validator(mode="before")
    @classmethod
    def _apply_defaults(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        defaults, districts = given.get("defaults"), given.get("district")
        if not isinstance(defaults, dict) or not isinstance(districts, dict):
            return given
        merged = {
            name: with_defaults(keys, defaults) if isinstance(keys, dict) else keys for name, keys in districts.items()
        }
        return given | {"district": merged}

    @model_validator(mode="after")
    def _consistent_on_every_day(self) -> Self:
        problems = change_problems(self.change, ["network"]) + self._name_problems()
        problems += [
            f"the change from {change.first_day}: network takes a file's name, in quotes."
            for change in self.change
            if not isinstance(change.keys.get("network", ""), str)
        ]
        problems += [
            f"planned_work.{n}.district: {problem}"
            for n, work in enumerate(self.planned_work, 1)
            for problem in self.unknown_districts(work.district)
        ]
        problems += [
            f"notifications.route.{n}.districts: {problem}"
            for n, route in enumerate(self.notifications.route, 1)
            for problem in self.unknown_districts(route.districts or ())
        ]
        first_days: dict[str, date] = {}
        for day in [] if problems else [date.min, *self.change_days]:
            then = self.on(day)
            for problem in reference_problems(then.district, then.sensor):
                first_days.setdefault(problem, day)
        problems += [problem if day == date.min else f"from {day}: {problem}" for problem, day in first_days.items()]
        if problems:
            raise ValueError("\n".join(problems))
        return self

    def unknown_districts(self, names: tuple[str, ...]) -> list[str]:
        """A message for each of `names` that no district has, or had."""
        known = self.district.keys() | {district.formerly for district in self.district.values()}
        return [f"'{name}' is not a district. {suggestion(name, self.district)}" for name in names if name not in known]

    def _name_problems(self) -> list[str]:
        """A district's former name may stay in the file only as a district that ended before this one began."""
        problems, renamed_to = [], dict[str, str]()
        for name, district in self.district.items():
            if (former := district.formerly) is None:
                continue
            where = f"district.{name}.formerly"
            earlier = self.district.get(former)
            if earlier and (earlier.until or date.max) >= (district.first_day or date.min):
                problems.append(
                    f"{where}: '{former}' is still a district. Remove [district.{former}], or give it an `until` "
                    "before this district's `from`."
                )
            elif renamed_to.setdefault(former, name) != name:
                problems.append(
                    f"{where}: district.{renamed_to[former]} was '{former}' too. Only one can keep its past."
                )
        return problems

    @cached_property
    def change_days(self) -> list[date]:
        """Each day on which the site differs from the day before, in order."""
        days = {change.first_day for change in self.change}
        for table in (*self.sensor.values(), *self.district.values()):
            days.update(table.change_days)
        for district in self.district.values():
            days.update(district.lifetime_edges)
        return sorted(days)

    @cached_property
    def present_names(self) -> dict[str, str]:
        """For each name that a district has had, the one that it has now. All its days go under that."""
        following = {district.formerly: name for name, district in self.district.items() if district.formerly}
        present = {}
        for former, name in following.items():
            while name in following:
                name = following[name]
            present[former] = name
        return present

    @cached_property
    def first_names(self) -> dict[str, str]:
        """The earliest name of each district that the file tells of. Fingerprints use it, as a rename keeps it."""
        first = {name: name for name in self.district}
        return first | {name: former for former, name in self.present_names.items() if not self._was_renamed(former)}

    def _was_renamed(self, name: str) -> bool:
        return name in self.district and self.district[name].formerly is not None

    @cached_property
    def districts_within(self) -> dict[str, list[str]]:
        """For each district of one day's settings, all those that are nested in it, at any depth."""
        within: dict[str, list[str]] = {name: [] for name in self.district}
        for name, zones in zones_around(self.district).items():
            for zone in zones:
                within[zone].append(name)
        return within

    @cached_property
    def shared_meters(self) -> set[str]:
        """The meters of one day's settings that lead from one district into another."""
        inflows = {tag for district in self.district.values() for tag in district.inflows}
        return inflows & {tag for district in self.district.values() for tag in district.outflows}

    def on(self, day: date) -> Self:
        """The site as it stood on a day: that day's districts, keys and network, with no dates left in them."""
        if not self.change_days:
            return self
        stretch = bisect_right(self.change_days, day)
        if stretch not in self._stood:
            self._stood[stretch] = self._undated(day)
        return self._stood[stretch]

    @cached_property
    def _stood(self) -> dict[int, Self]:
        return {}

    def _undated(self, day: date) -> Self:
        keys: dict[str, Any] = {name: getattr(self, name) for name in self.model_fields_set - {"change"}}
        for change in sorted(self.change, key=lambda change: change.first_day):
            keys |= change.keys if change.first_day <= day else {}
        present = self.present_names
        districts = {
            present.get(name, name): district.on(day)
            for name, district in self.district.items()
            if district.exists_on(day)
        }
        # A zone need not be edited when a district within it begins, ends or is renamed.
        absent = self.district.keys() - districts.keys()
        for name, district in districts.items():
            if not absent.isdisjoint(district.contains):
                inner = dict.fromkeys(present.get(one, one) for one in district.contains)
                districts[name] = District.model_validate(
                    district.model_dump(exclude_unset=True) | {"contains": [one for one in inner if one not in absent]}
                )
        keys |= {"sensor": {tag: sensor.on(day) for tag, sensor in self.sensor.items()}, "district": districts}
        if "defaults" in keys:
            keys["defaults"] = self.defaults.on(day)
        return cast("Self", self.model_construct(**keys))
