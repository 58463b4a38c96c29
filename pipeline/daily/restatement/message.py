"""Says which published figures moved, by how much and why, and how to date the change instead."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

from pipeline.daily.restatement.causes import Cause, some
from pipeline.daily.restatement.dating import DAY, DAY_BEFORE
from pipeline.daily.restatement.history import Move, Moves
from pipeline.days import shift
from pipeline.lake import Lake
from pipeline.lake.published import closed_months

DATING_LEAD = "If the earlier input was wrong, that is as it should be. If the site changed, date the change instead:"
# So that a message fits a screen. The histories have the rest.
_CAUSES_SHOWN, _DISTRICTS_SHOWN, _MONTHS_SHOWN = 8, 8, 3
_VOLUMES = {
    "supplied_m3": "water supplied",
    "billed_metered_m3": "billed metered consumption",
    "apparent_losses_m3": "apparent losses",
    "real_losses_m3": "real losses",
}
_INDICATORS = {
    "ili": "ILI",
    "real_losses_l_per_connection_day": "real losses in L per connection and day",
    "real_losses_m3_per_km_day": "real losses in m3 per km and day",
    "recoverable_losses_m3": "recoverable losses in m3",
    "real_losses_cost": "the cost of real losses",
    "apparent_losses_cost": "the cost of apparent losses",
}


class Message(NamedTuple):
    warnings: list[str]  # one for each edit of the settings, a model or the register
    notes: list[str]  # a line for each other cause


def describe(lake: Lake, moves: Moves, *, is_trial: bool = False) -> Message:
    """A closed month keeps its figures, so it is only named."""
    closed, verb = set(closed_months(lake)), "The next run would restate" if is_trial else "This run restated"
    warnings, notes = [], []
    for cause, all_moves in sorted(_by_cause(moves).items(), key=lambda item: -len(item[1].days)):
        own = Moves(*([move for move in part if _month(move) not in closed] for part in all_moves))
        headline = f"{verb} {_extent(own)}, because {cause.text}"
        if not cause.is_written:
            notes += [f"{headline}: {_changes(own.days)}."] if own.days else []
            continue
        lines = [f"{headline}.", *_district_lines(own)] if any(own) else [f"No open day moves, though {cause.text}."]
        if kept := sorted({f"{_month(move):%Y-%m}" for part in all_moves for move in part if _month(move) in closed}):
            lines.append(f"  Closed months keep their figures, which would have moved too: {some(kept)}.")
        last_day = max((move.old["day"] for move in all_moves.days), default=max(lake.days("balance"), default=None))
        warnings.append("\n".join(lines + _dating_lines(cause, last_day or date.today())))
    return Message(_first_few(warnings), _first_few(notes))


def _month(move: Move) -> date:
    day: date = move.old.get("month") or move.old["day"]
    return day.replace(day=1)


def _by_cause(moves: Moves) -> dict[Cause, Moves]:
    by_cause: dict[Cause, Moves] = defaultdict(lambda: Moves([], []))
    for move in moves.days:
        by_cause[move.cause].days.append(move)
    # A month also has the causes of its other days, so it is told with the days of it that moved.
    of_month = {(move.old["district"], _month(move)): move.cause for move in moves.days}
    for move in moves.months:
        cause = of_month.get((move.old["district"], move.old["month"]), move.cause)
        is_told_there = cause.is_written and set(move.cause.dated) <= set(cause.dated)
        by_cause[cause if is_told_there or not move.cause.is_written else move.cause].months.append(move)
    return by_cause


def _first_few(texts: list[str]) -> list[str]:
    more = len(texts) - _CAUSES_SHOWN
    return texts[:_CAUSES_SHOWN] + [f"There are {more:,} more causes. The table balance_history keeps all."] * (
        more > 0
    )


def _extent(moves: Moves) -> str:
    districts = sorted({move.old["district"] for move in moves.days or moves.months})
    if moves.days:
        return f"{_span(moves.days)} of {some(districts)}"
    months = sorted({f"{move.old['month']:%Y-%m}" for move in moves.months})
    return f"the indicators of {some(districts)} for {some(months)}"


def _span(moves: Sequence[Move]) -> str:
    days = sorted({move.old["day"] for move in moves})
    return f"1 final day ({days[0]})" if len(days) == 1 else f"{len(days):,} final days ({days[0]} to {days[-1]})"


def _district_lines(moves: Moves) -> list[str]:
    by_district: dict[str, Moves] = defaultdict(lambda: Moves([], []))
    for move in moves.days:
        by_district[move.old["district"]].days.append(move)
    for move in moves.months:
        by_district[move.old["district"]].months.append(move)
    lines = []
    for district, own in sorted(by_district.items(), key=lambda item: -_size_m3(item[1].days))[:_DISTRICTS_SHOWN]:
        if own.days:
            lines.append(f"  {district}, {_span(own.days)}: {_changes(own.days)}.")
        months = [(move.old["month"], change) for move in own.months if (change := _indicator_change(move))]
        lines += [f"  {district}, {month:%Y-%m}: {change}." for month, change in months[-_MONTHS_SHOWN:]]
    if (more := len(by_district) - _DISTRICTS_SHOWN) > 0:
        lines.append(f"  {more:,} more DMAs move by less.")
    return lines


def _dating_lines(cause: Cause, last_day: date) -> list[str]:
    """The change is most likely to have come just after the last day that it moved."""
    if not cause.dated:
        return []
    text = "\n".join(cause.dated).replace(DAY, str(shift(last_day, 1))).replace(DAY_BEFORE, str(last_day))
    return [DATING_LEAD, *(f"  {line}" for line in text.splitlines())]


def _size_m3(moves: Sequence[Move]) -> float:
    return sum(abs(((move.new or {}).get("real_losses_m3") or 0) - (move.old["real_losses_m3"] or 0)) for move in moves)


def _changes(moves: Sequence[Move]) -> str:
    """Volumes are compared over the days that still have a balance."""
    statuses = Counter(move.new["status"] if move.new else "withdrawn" for move in moves)
    parts = [f"{n:,} become{'s' * (n == 1)} {status}" for status, n in statuses.items() if status != "final"]
    pairs = [(move.old, move.new) for move in moves if move.new and move.new["status"] != "incomplete"]
    for column, name in _VOLUMES.items():
        old, new = (sum(pair[side][column] or 0 for pair in pairs) for side in (0, 1))
        if round(old, 1) != round(new, 1):
            parts.append(
                f"{name} {old:z,.1f} -> {new:z,.1f} m3" + (f" ({(new - old) / abs(old):+.1%})" if round(old, 1) else "")
            )
    if pressures := [
        (old["pressure_m"], new["pressure_m"]) for old, new in pairs if old["pressure_m"] and new["pressure_m"]
    ]:
        old_m, new_m = (f"{sum(side) / len(side):.1f}" for side in zip(*pressures, strict=True))
        parts += [f"average zone pressure {old_m} -> {new_m} m"] * (old_m != new_m)
    return ", ".join(parts) or "their totals move by under 0.1 m3"


def _indicator_change(move: Move) -> str:
    """The first indicator that moved, as the others mostly follow it."""
    if move.new is None or not move.new["days"]:
        return ""
    for column, name in _INDICATORS.items():
        old, new = ("none" if row[column] is None else f"{row[column]:z,.2f}" for row in (move.old, move.new))
        if old != new:
            change = f"{name} {old} -> {new}"
            if (bands := (move.old["ili_band"], move.new["ili_band"]))[0] != bands[1] and all(bands):
                change += f", band {bands[0]} -> {bands[1]}"
            return change if move.new["days"] == move.old["days"] else f"{change}, now over {move.new['days']} days"
    return ""
