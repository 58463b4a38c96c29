"""Tables whose keys change on dates, as in `[[sensor.FT1.change]]`."""

from bisect import bisect_right
from collections.abc import Collection, Mapping
from datetime import date, datetime
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from schemas.errors import suggestion
from schemas.settings.base import Section, explain


def _local_day(given: Any) -> date:
    if isinstance(given, datetime):
        raise ValueError(f"settings change at the start of a local day. Give the day alone, as in {given.date()}.")
    try:
        return given if isinstance(given, date) else date.fromisoformat(given)
    except (TypeError, ValueError):
        raise ValueError(f"{given!r} is not a day. Write it as year-month-day, as in 2025-03-01.") from None


Day = Annotated[date, BeforeValidator(_local_day)]


class Change(BaseModel):
    """New values for some keys of a table. The table that owns it checks them."""

    model_config = ConfigDict(extra="allow", frozen=True)

    first_day: Day = Field(alias="from")

    @property
    def keys(self) -> Mapping[str, Any]:
        return self.model_extra or {}


def change_problems(changes: Collection[Change], allowed: Collection[str]) -> list[str]:
    """Changes that set nothing, set a key that is not `allowed`, or contradict each other."""
    problems, seen = [], dict[tuple[date, str], Any]()
    for change in changes:
        where = f"the change from {change.first_day}"
        if not change.keys:
            problems.append(f"{where} sets no key. Give the new values under its `from`, or remove it.")
        for key, value in change.keys.items():
            if key == "until":
                problems.append(f"{where} has 'until'. To end a change, add another that sets its keys back.")
            elif key not in allowed:
                problems.append(f"{where} has '{key}', which is no key that can change. {suggestion(key, allowed)}")
            elif seen.setdefault((change.first_day, key), value) != value:
                problems.append(f"two changes from {change.first_day} give different values to '{key}'. Keep one.")
    return problems


class Dated(Section):
    """Its own keys hold from the start. `on` gives the table as it stood on a day, with no dates left in it."""

    DATE_KEYS: ClassVar[frozenset[str]] = frozenset({"change"})
    FIXED_KEYS: ClassVar[frozenset[str]] = frozenset()  # other keys that no change may set

    change: tuple[Change, ...] = ()
    """New values for any of these keys, from the day `from` until a later change sets them again."""

    @model_validator(mode="after")
    def _changes_are_valid(self) -> Self:
        if self.change:
            allowed = [key for key in type(self).model_fields if key not in self.DATE_KEYS | self.FIXED_KEYS]
            if problems := change_problems(self.change, allowed):
                raise ValueError("\n".join(problems))
            self.on(date.max)
        return self

    @cached_property
    def change_days(self) -> list[date]:
        return sorted({change.first_day for change in self.change})

    def on(self, day: date) -> Self:
        if self.DATE_KEYS.isdisjoint(self.model_fields_set):
            return self
        return self._versions[bisect_right(self.change_days, day)]

    @cached_property
    def _versions(self) -> list[Self]:
        """Before the first change, and from each of `change_days`."""
        keys = self.model_dump(exclude_unset=True, exclude=set(self.DATE_KEYS))
        versions = [self.model_validate(keys)]
        for day in self.change_days:
            for change in self.change:
                keys |= change.keys if change.first_day == day else {}
            try:
                versions.append(self.model_validate(keys))
            except ValidationError as error:
                lines = (line for item in error.errors() for line in explain(item))
                raise ValueError("\n".join(f"the change from {day}: {line}" for line in lines)) from None
        return versions
