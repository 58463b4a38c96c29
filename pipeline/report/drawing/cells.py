"""Text for a page that remembers the value it stands for, so that a download can give the value itself."""

from datetime import date
from typing import Self


class Numeric(str):
    """Text that a table aligns like a number. `value` and its spread are in `unit`, and are not rounded."""

    value: float | None = None
    unit: str = ""
    limit95: float | None = None
    bounds95: tuple[float | None, float | None] | None = None

    def standing_for(
        self, value: float, unit: str = "", spread: float | tuple[float | None, float | None] | None = None
    ) -> Self:
        self.value, self.unit = value, unit
        self.limit95, self.bounds95 = (None, spread) if isinstance(spread, tuple) else (spread, None)
        return self


class Dated(str):
    """A day, a month or a span of days, in words."""

    iso: str = ""

    def standing_for(self, *days: date | str) -> Self:
        self.iso = "/".join(map(str, days))
        return self
