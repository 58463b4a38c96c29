"""Which of the noted edits account for a district's restated days."""

from collections.abc import Iterable, Sequence
from datetime import date
from functools import cache
from typing import NamedTuple

from pipeline.days import shift
from pipeline.lake import Lake
from pipeline.lake.state import Edit
from twin.losses.weeks import WINDOW_DAYS

# What a user wrote. An edit of the kind `indicators` can move a month's figures, but no day's.
WRITTEN_KINDS = ("settings", "indicators", "model", "register")
KINDS = (*WRITTEN_KINDS, "data", "calibration", "upgrade")
ALWAYS, FOR_EVER = str(date.min), str(date.max)
_UNNAMED = "readings were added, corrected or forgotten"
_MOST_NAMED = 3


def new_edit(
    kind: str, text: str, districts: Iterable[str] = (), first: str = ALWAYS, last: str = FOR_EVER, dated: str = ""
) -> Edit:
    return Edit(kind=kind, text=text, districts=sorted(districts), first=first, last=last, dated=dated, summed_until="")


def days_text(first: str, last: str) -> str:
    """To follow the text of an edit. It is empty for all time."""
    if last == FOR_EVER:
        return f" for the days from {first} on" * (first != ALWAYS)
    return f" for the days up to {last}" if first == ALWAYS else f" for the days from {first} to {last}"


def some(names: Sequence[str], count: int | None = None) -> str:
    """The first few of `count` names."""
    shown = names[:_MOST_NAMED]
    more = (count or len(names)) - len(shown)
    return ", ".join(shown) + (f" and {more:,} more" if more else "")


class Cause(NamedTuple):
    text: str
    is_written: bool  # a user's edit is among them, and not only data, a calibration or an upgrade
    dated: tuple[str, ...]  # how to date each edit that has no date


class Causes:
    """Edits are matched by their districts and days. Where several could have moved a figure, all are named."""

    def __init__(self, lake: Lake) -> None:
        self._edits = lake.state.edits
        self._concerning = cache(self._find_concerning)

    def of(self, district: str, first: date, last: date) -> Cause:
        """For one day, or for a period's figures with their indicators."""
        low, high = str(first), str(last)

        def begun(edits: Iterable[Edit]) -> list[Edit]:
            return [edit for edit in edits if edit["first"] <= high and (edit["kind"] != "indicators" or low < high)]

        def covering(edits: Iterable[Edit]) -> list[Edit]:
            return [edit for edit in begun(edits) if low <= edit["last"]]

        # An edit also reaches neighbours, through the twin's pressures, and later days, through tanks and estimates.
        # A meter read reaches back to the read before it.
        own, window_start = self._concerning(district), str(shift(first, 1 - WINDOW_DAYS))
        in_window = [edit for edit in begun(own) if window_start <= edit["last"] < low and edit["kind"] != "indicators"]
        edits = covering(own) or covering(self._edits)
        edits = (
            in_window + edits if edits else [edit for edit in self._edits if edit["kind"] == "data" or begun([edit])]
        )
        return Cause(
            text="; ".join(dict.fromkeys(edit["text"] for edit in edits)) or _UNNAMED,
            is_written=any(edit["kind"] in WRITTEN_KINDS for edit in edits),
            dated=tuple(dict.fromkeys(edit["dated"] for edit in edits if edit["dated"])),
        )

    def _find_concerning(self, district: str) -> list[Edit]:
        return [edit for edit in self._edits if not edit["districts"] or district in edit["districts"]]
