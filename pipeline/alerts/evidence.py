"""An alert's evidence, kept as facts so that it can be worded in the site's language and units.

A fact is one line of JSON: the key of a sentence in `evidence_words.toml`, and its metric figures. Facts are joined
with `+`. A line that is not JSON is taken as words already, which is what the first release stored.
"""

import json
import tomllib
from datetime import date
from functools import cache
from pathlib import Path
from string import Formatter
from typing import Any

from pipeline.alerts.finding import figure
from pipeline.lake import Lake, literal
from schemas.settings.report import Report
from schemas.units import (
    FT_PER_M,
    GAL_PER_L,
    GPM_PER_M3_PER_H,
    KGAL_PER_M3,
    MILES_PER_KM,
    PSI_PER_M,
)
from twin.location.rival_words import RIVAL_SENTENCES

_DECIMALS_KEPT = 6  # more than any sentence shows, and fewer than differ between a backfill and a daily run
# The metric unit, the US one, and the factor from the first to the second.
_UNITS = {
    "flow": (" m3/h", " gpm", GPM_PER_M3_PER_H),
    "trickle": (" L/h", " gal/h", GAL_PER_L),
    "volume": (" m3", " kgal", KGAL_PER_M3),
    "pressure": (" m", " psi", PSI_PER_M),
    "level": (" m", " ft", FT_PER_M),
    "mains": (" km", " mi", MILES_PER_KM),
    "share": ("%", "%", 1.0),
    "number": ("", "", 1.0),
}
_SPANISH_MARKS = str.maketrans({",": "\u202f", ".": ","})


def fact(key: str, /, **figures: str | float | date | None) -> str:
    """One sentence of evidence."""
    if key not in sentences():
        raise KeyError(f"evidence_words.toml has no sentence '{key}'.")
    return json.dumps({"key": key} | {name: _stored(value) for name, value in figures.items()}) + "\n"


def fact_sql(key: str, /, **figures: str) -> str:
    """SQL for a `fact`, from SQL for each figure."""
    pairs = "".join(f", {literal(name)}, {sql}" for name, sql in figures.items())
    return f"json_object('key', {literal(key)}{pairs})::VARCHAR"


def worded(facts: str, report: Report) -> str:
    """The facts as sentences, in the language and units of `[report]`."""
    return _Wording(report).of(facts)


def evidence_by_id(lake: Lake, report: Report, alerts: str) -> dict[str, str]:
    """The evidence of the alerts in this SQL, in words. One that was withdrawn under the first release has no facts."""
    rows = lake.rows(f"""SELECT alert_id, coalesce(facts, evidence, '')
        FROM {alerts} LEFT JOIN {lake.table("alert_facts")} USING (alert_id)""")
    return {alert_id: worded(facts, report) for alert_id, facts in rows}


def sentence(key: str, report: Report, /, **figures: str | float | date | None) -> str:
    return worded(fact(key, **figures), report)


@cache
def sentences() -> dict[str, list[str]]:
    """English and Spanish by key."""
    own = tomllib.loads((Path(__file__).parent / "evidence_words.toml").read_text(encoding="utf-8"))
    return own | {f"rival_{kind}": pair for kind, pair in RIVAL_SENTENCES.items()}


def _stored(value: str | float | date | None) -> str | float | None:
    if isinstance(value, str | date):
        return str(value)
    if value is None:
        return None
    return int(value) if float(value).is_integer() else round(float(value), _DECIMALS_KEPT)


class _Wording(Formatter):
    """Fills a sentence's fields, whose forms are listed at the top of the words file."""

    def __init__(self, report: Report) -> None:
        self._is_spanish, self._is_us = report.language == "es", report.units == "us"

    def of(self, facts: str) -> str:
        lines = filter(None, map(str.strip, facts.split("\n")))
        return " ".join(self._sentence(**json.loads(line)) if line.startswith('{"key"') else line for line in lines)

    def _sentence(self, /, key: str, **figures: object) -> str:
        return self.vformat(sentences()[key][self._is_spanish], (), figures)

    def format_field(self, value: Any, format_spec: str) -> str:
        form, _, option = format_spec.partition(" ")
        quantity, _, decimals = form.partition(".")
        if value is None:
            return "?"
        if form == "facts":
            return self.of(value)
        if form == "days":
            return self._sentence("one_day" if value == 1 else "many_days", count=value)
        if quantity not in _UNITS:
            return format(value, format_spec)
        metric, us, factor = _UNITS[quantity]
        amount = float(value) * (100 if quantity == "share" else factor if self._is_us else 1)
        text = f"{amount:{',' * (option == 'grouped')}.{decimals}f}" if decimals else figure(amount)
        unit = "" if option == "bare" else us if self._is_us else metric
        return (text.translate(_SPANISH_MARKS) if self._is_spanish else text) + unit
