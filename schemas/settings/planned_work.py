"""The `[[planned_work]]` tables."""

from datetime import date, datetime, time, timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from schemas.settings.base import Identifier, Section
from schemas.units import YEARS

WorkKind = Literal["flushing", "shut_off", "rezoning", "other"]
# Judgement: no burst is raised during planned work, so a slip in the year or month must not pass.
LONGEST_WORK_DAYS = 31


def _moment(given: Any) -> date:
    """A time, or a bare day."""
    moment = given
    if isinstance(given, str):
        try:
            moment = (date if len(given.strip()) <= len("2025-03-04") else datetime).fromisoformat(given.strip())
        except ValueError:
            moment = None
    if not isinstance(moment, date) or moment.year not in YEARS:
        raise ValueError(f"'{given}' is not a time. Write it as 2025-03-04T22:00:00, or give a day alone.")
    return moment


Moment = Annotated[datetime | date, BeforeValidator(_moment)]


class PlannedWork(Section):
    district: tuple[Identifier, ...] = Field(min_length=1)
    """The DMA, or a list of all those that the work affects."""
    kind: WorkKind
    """What is done. After `rezoning`, the DMA's new flow is its normal one."""
    start: Moment = Field(alias="from")
    """When it starts, such as `2025-03-04T22:00:00`, by the site's clock unless it has an offset. A day alone means
    its start."""
    until: Moment
    """When it ends. A day alone means its end."""
    note: str | None = None
    """Any words, such as the number of the work order."""

    @field_validator("district", mode="before")
    @classmethod
    def _one_or_several(cls, given: Any) -> Any:
        return given if isinstance(given, list | tuple) else [given]

    @model_validator(mode="after")
    def _is_a_period(self) -> Self:
        start, end = self.period
        if (start.tzinfo is None) != (end.tzinfo is None):
            raise ValueError("only one of `from` and `until` has an offset from UTC. Give it for both, or for neither.")
        if end <= start:
            raise ValueError(f"it ends at {self.until}, which is not after its start, {self.start}. Correct the times.")
        if end - start > timedelta(LONGEST_WORK_DAYS):
            raise ValueError(
                f"it lasts over {LONGEST_WORK_DAYS} days, in which no burst would be raised. Correct the times, or "
                "declare each part of the work by itself."
            )
        return self

    @property
    def period(self) -> tuple[datetime, datetime]:
        start = self.start if isinstance(self.start, datetime) else datetime.combine(self.start, time())
        end = self.until if isinstance(self.until, datetime) else datetime.combine(self.until + timedelta(1), time())
        return start, end
