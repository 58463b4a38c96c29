"""The report's words and units. Pages hold metric values until they pass through here."""

import tomllib
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from functools import cache
from math import isnan
from pathlib import Path
from typing import Literal, TypeVar

from pipeline.report.drawing.cells import Dated, Numeric
from pipeline.report.drawing.formats import UNKNOWN, day_text, month_text, number
from pipeline.report.drawing.page import Figure
from schemas.settings.report import Report
from schemas.units import (
    FT_PER_M,
    GAL_PER_L,
    GPM_PER_M3_PER_H,
    KGAL_PER_M3,
    KM_PER_MILE,
    M3_PER_GAL,
    M_PER_FT,
    MILES_PER_KM,
    PSI_PER_M,
)
from twin.arrays import Floats

Quantity = Literal[
    "volume",
    "daily",
    "flow",
    "pressure",
    "mains",
    "length",
    "per_connection",
    "per_mains",
    "percent",
    "cost",
    "plain",
    "diameter",
]
Amount = TypeVar("Amount", float, Floats)
Spread = float | tuple[float | None, float | None] | None  # a 95% confidence limit, or the lower and upper 95% bounds

# The metric unit, the US one, and the factor from the first to the second.
_UNITS: dict[Quantity, tuple[str, str, float]] = {
    "volume": ("m³", "kgal", KGAL_PER_M3),
    "daily": ("m³/{day}", "kgal/{day}", KGAL_PER_M3),
    "flow": ("m³/h", "gpm", GPM_PER_M3_PER_H),
    "pressure": ("m", "psi", PSI_PER_M),
    "mains": ("km", "mi", MILES_PER_KM),
    "length": ("m", "ft", FT_PER_M),
    "diameter": ("mm", "in", 12e-3 / M_PER_FT),
    "per_connection": ("L/{connection}/{day}", "gal/{connection}/{day}", GAL_PER_L),
    "per_mains": ("m³/km/{day}", "gal/mi/{day}", KM_PER_MILE / M3_PER_GAL),
    "percent": ("%", "%", 1),
    "cost": ("{currency}", "{currency}", 1),
    "plain": ("", "", 1),
}


@cache
def words(*, for_workbook: bool = False) -> Mapping[str, list[str]]:
    """English and Spanish by `section.key`.

    Workbooks take no word of `pages.toml`, so that rewording a page never changes what a program reads. Pages
    take the workbooks' words too, except where `pages.toml` has the same key.
    """
    of_pages = [] if for_workbook else ["repairs", "pages"]
    return read_words(Path(__file__).parent / "words" / f"{name}.toml" for name in ["workbook", "closing", *of_pages])


def read_words(paths: Iterable[Path]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for path in paths:
        sections = tomllib.loads(path.read_text(encoding="utf-8"))
        found |= {f"{name}.{key}": pair for name, section in sections.items() for key, pair in section.items()}
    return found


class Locale:
    """Words, numbers, units and dates in the language and units of `[report]`."""

    def __init__(
        self, settings: Report, *, for_workbook: bool = False, more_words: Mapping[str, list[str]] | None = None
    ) -> None:
        self.settings = settings
        self.language = settings.language
        self._words = {
            key: spanish if settings.language == "es" else english
            for key, (english, spanish) in {**words(for_workbook=for_workbook), **(more_words or {})}.items()
        }
        us = settings.units == "us"
        self.is_as_in_lake = settings.language == "en" and not us  # whose sentences are English and metric
        parts = {
            "day": self.text("unit.day"),
            "connection": self.text("unit.connection"),
            "currency": settings.currency,
        }
        self._units = {
            quantity: (other if us else metric).format(**parts) for quantity, (metric, other, _) in _UNITS.items()
        }
        self._factors = {quantity: factor if us else 1 for quantity, (_, _, factor) in _UNITS.items()}

    def text(self, key: str, /, **values: object) -> str:
        text = self._words[key]
        return text.format(**values) if values else text

    def code(self, section: str, code: str | None) -> str:
        """A code of the lake in plain words. One that is not known here is shown as it is."""
        if not isinstance(code, str):
            return UNKNOWN
        kind, _, tag = code.partition(":")
        text = self._words.get(f"{section}.{kind}")
        return code if text is None else text.format(tag=tag)

    def unit(self, quantity: Quantity) -> str:
        return self._units[quantity]

    def convert(self, value: Amount, quantity: Quantity) -> Amount:
        return value * self._factors[quantity]

    def column(self, key: str, quantity: Quantity) -> str:
        return f"{self.text(key)} ({self.unit(quantity)})" if self.unit(quantity) else self.text(key)

    def number(self, value: float | None, quantity: Quantity = "plain", limit: Spread = None) -> Numeric:
        """Converted to the report's units: "306", "306 ± 20", or "306 (0 to 730)" for bounds that are not symmetric."""
        if value is None or isnan(value):
            return Numeric(UNKNOWN)
        text = number(self.convert(value, quantity), self.language, 1 if quantity == "percent" else None)
        spread = self.spread(value, quantity, limit)
        if spread:
            text = f"{text}\xa0{spread}" if spread.startswith("±") else f"{text} ({spread})"
        return self._standing_for(text, value, quantity, limit)

    def _standing_for(self, text: str, value: float, quantity: Quantity, limit: Spread) -> Numeric:
        def shown(amount: float | None) -> float | None:
            return None if amount is None else self.convert(amount, quantity)

        spread = (shown(limit[0]), shown(limit[1])) if isinstance(limit, tuple) else shown(limit)
        return Numeric(text).standing_for(self.convert(value, quantity), self.unit(quantity), spread)

    def spread(self, value: float, quantity: Quantity, limit: Spread) -> str:
        """As in "± 20" or "0 to 730", to the decimals of `value`. Empty where it is unknown."""
        text = number(self.convert(value, quantity), self.language, 1 if quantity == "percent" else None)
        decimals = len(text.partition("," if self.language == "es" else ".")[2]) if value else None

        def distance(amount: float) -> str:
            amount = self.convert(amount, quantity)
            is_lost = decimals is not None and not round(amount, decimals)  # "± 0" would claim an exact figure
            return number(amount, self.language, None if is_lost else decimals)

        if not isinstance(limit, tuple):
            return "" if limit is None or isnan(limit) else f"±\xa0{distance(limit)}"
        low, high = limit
        if low is None or high is None or isnan(low + high):
            return ""
        if distance(value - low) == distance(high - value):
            return f"±\xa0{distance(high - value)}"
        ends = [number(self.convert(end, quantity), self.language, decimals if end else 0) for end in (low, high)]
        return self.text("common.range", low=ends[0], high=ends[1]).replace(" ", "\xa0")

    def amount(self, value: float | None, quantity: Quantity, limit: Spread = None) -> Numeric:
        """As `number`, followed by the unit."""
        text = self.number(value, quantity, limit)
        if value is None or text == UNKNOWN:
            return text
        return self._standing_for(f"{text}\xa0{self.unit(quantity)}".rstrip(), value, quantity, limit)

    def figure(self, key: str, value: float, quantity: Quantity, remark: str = "") -> Figure:
        return Figure(self.text(key), self.number(value, quantity), "" if isnan(value) else self.unit(quantity), remark)

    def count(self, value: float) -> Numeric:
        return Numeric(number(value, self.language, 0)).standing_for(value)

    def abridged(self, names: Sequence[str], most: int, separator: str = ", ") -> str:
        """As in "a, b and 3 more"."""
        shown = separator.join(names[:most])
        if len(names) <= most:
            return shown
        return self.text("common.more_names", names=shown, count=self.count(len(names) - most))

    def days_of(self, days: int, total: int) -> Numeric:
        """As in "30 of 31 days"."""
        return Numeric(self.text("overview.short", days=days, total=total)).standing_for(days)

    def day(self, day: date) -> str:
        return Dated(day_text(day, self.language).replace(" ", "\xa0")).standing_for(f"{day:%Y-%m-%d}")

    def month(self, day: date) -> str:
        return Dated(month_text(day, self.language)).standing_for(f"{day:%Y-%m}")

    def span(self, first: date, last: date) -> str:
        if first == last:
            return self.day(first)
        return Dated(f"{self.day(first)} – {self.day(last)}").standing_for(first, last)
