"""Which calibration applies to a model on a day. Every run imports this, so it imports nothing heavy."""

import json
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

from pipeline.days import shift
from pipeline.lake import Lake
from pipeline.lake.state import StoredCalibration
from schemas.errors import InputError


class Term(NamedTuple):
    """Consecutive days on which one calibration applies in one way."""

    first: date
    last: date
    stored: StoredCalibration
    moved_loggers: Sequence[str]  # their offsets do not apply, as they are not as they were when it was fitted


def timeline(lake: Lake, group: str) -> dict[date, StoredCalibration | None]:
    """A model's calibrations by the first day on which each applies, in order. None is the utility's model as it is."""
    dated = lake.state.dated_calibrations.get(group, {})
    return {date.min: lake.state.calibrations.get(group)} | {date.fromisoformat(d): dated[d] for d in sorted(dated)}


def calibrated_groups(lake: Lake) -> list[str]:
    return sorted(lake.state.calibrations.keys() | lake.state.dated_calibrations.keys())


def terms(lake: Lake, group: str) -> list[Term]:
    found = []
    calibrations = timeline(lake, group)
    for (first, last), stored in zip(_runs(list(calibrations), date.max), calibrations.values(), strict=True):
        if stored is None:
            continue
        moves = {first: list[str]()}
        for day, tags in sorted(lake.state.moved_loggers.get(stored["name"], {}).items()):
            if date.fromisoformat(day) <= last:
                moves[max(date.fromisoformat(day), first)] = tags
        found += [Term(start, end, stored, moves[start]) for start, end in _runs(list(moves), last)]
    return found


def _runs(firsts: list[date], last: date) -> list[tuple[date, date]]:
    return list(zip(firsts, [*(shift(day, -1) for day in firsts[1:]), last], strict=True))


def term_on(lake: Lake, group: str, day: date) -> Term | None:
    return next((term for term in terms(lake, group) if term.first <= day <= term.last), None)


def calibration_spans(lake: Lake) -> list[tuple[str, date, date, str]]:
    """Each model's calibrated days, as group, first day, last day and a key that changes with what is applied."""
    return [
        (group, term.first, term.last, " without ".join([term.stored["name"], *term.moved_loggers]))
        for group in calibrated_groups(lake)
        for term in terms(lake, group)
    ]


def calibration_on(lake: Lake, group: str, day: date) -> StoredCalibration | None:
    """With all of its values that apply on the day. Raises InputError if the lake has lost them."""
    if (term := term_on(lake, group, day)) is None:
        return None
    name, values = term.stored["name"], term.stored["values"]
    if "roughness_factor" not in values:
        values = values | _link_values(lake, name)
    offset_m = {tag: value for tag, value in values["offset_m"].items() if tag not in term.moved_loggers}
    return StoredCalibration(name=name, values=values | {"offset_m": offset_m}, basis=term.stored["basis"])


def _link_values(lake: Lake, name: str) -> dict[str, dict[str, float]]:
    found = lake.rows(f"SELECT by_link FROM {lake.table('calibration_links')} WHERE calibration = ?", [name])
    if not found:
        raise InputError(f"The lake has lost the values of the calibration {name}. Run `dmatwin calibrate` again.")
    values: dict[str, dict[str, float]] = json.loads(found[0][0])
    return values
