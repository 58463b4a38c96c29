"""What all sections of the site file share."""

import re
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo, model_validator
from pydantic_core import ErrorDetails

from schemas.errors import suggestion

MOST_PROBLEMS = 50  # that one message lists
PASS_UNKNOWN_KEYS = "pass unknown keys"  # a context of validation, in which to find the faults that they hide


class Section(BaseModel):
    """A table of the site file. Unknown keys are refused, with the nearest known one."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    @classmethod
    def file_keys(cls) -> list[str]:
        """As the file spells them, which for `from` is not as Python can."""
        return [field.alias or name for name, field in cls.model_fields.items()]

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Without the cached properties, such as the table on each day, which were worked out from the old keys."""
        copy = super().model_copy(update=update, deep=deep)
        for name in vars(copy).keys() - type(self).model_fields.keys():
            del vars(copy)[name]
        return copy

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any, info: ValidationInfo) -> Any:
        if isinstance(given, dict):
            known = cls.file_keys()
            if info.context == PASS_UNKNOWN_KEYS:
                return {key: value for key, value in given.items() if key in known}
            unknown = [key for key in given if key not in known][:MOST_PROBLEMS]
            problems = [f"unknown key '{key}'. {suggestion(key, known)}" for key in unknown]
            if problems:
                raise ValueError("\n".join(problems))
        return given


def explain(error: ErrorDetails) -> list[str]:
    """A line for each fault that pydantic found, with its key and its cure."""
    key = ".".join(str(part + 1) if isinstance(part, int) else part for part in error["loc"])
    message = error["msg"].removeprefix("Value error, ")
    if error["type"] == "missing":
        message = "this key is required. Add it."
    elif error["type"] == "literal_error":
        known = re.findall("'([^']*)'", error["ctx"]["expected"])
        message = f"'{error['input']}' is not allowed. {suggestion(str(error['input']), known)}"
    elif error["type"] == "tuple_type":
        is_tables = len(error["loc"]) == 1 or error["loc"][-1] == "change"
        message = f"write each as [[{key}]]." if is_tables else 'this takes a list, such as ["A", "B"].'
    elif error["type"] != "value_error":
        message = f"{message}, not {error['input']!r}."
    return [f"{key}: {line}" if key else line for line in message.split("\n")]


def _known_zone(name: str) -> str:
    try:
        zone = ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"'{name}' is not a time zone. {suggestion(name, available_timezones())}") from None
    if any(datetime(2025, month, 1, tzinfo=zone).dst() == timedelta(minutes=30) for month in (1, 7)):
        raise ValueError(f"'{name}' moves its clocks by half an hour, but days need whole hours. Name a zone near it.")
    return name


ZoneName = Annotated[str, AfterValidator(_known_zone)]
# Models often number their nodes, and `node = 12` means the id "12".
Identifier = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]
