"""What all sections of the site file share."""

from datetime import datetime, timedelta
from typing import Annotated, Any
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo, model_validator

from schemas.errors import suggestion

MOST_PROBLEMS = 50  # that one message lists
PASS_UNKNOWN_KEYS = "pass unknown keys"  # a context of validation, in which to find the faults that they hide


class Section(BaseModel):
    """A table of the site file. Unknown keys are refused, with the nearest known one."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any, info: ValidationInfo) -> Any:
        if isinstance(given, dict):
            if info.context == PASS_UNKNOWN_KEYS:
                return {key: value for key, value in given.items() if key in cls.model_fields}
            unknown = [key for key in given if key not in cls.model_fields][:MOST_PROBLEMS]
            problems = [f"unknown key '{key}'. {suggestion(key, cls.model_fields)}" for key in unknown]
            if problems:
                raise ValueError("\n".join(problems))
        return given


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
