"""The suspicions that each district's day is solved with, as the diagnosis left them in the table `doubts`."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date

import numpy as np

from pipeline.daily.sensors import numbered
from pipeline.lake import Lake
from twin.arrays import Floats
from twin.losses.diagnosis.suspects import Kind, Suspicion


@dataclass(frozen=True)
class Doubts:
    suspicions: list[Suspicion] = field(default_factory=list)
    meters_m3_per_h: dict[str, Floats] = field(default_factory=dict)  # the misplaced meters' hours, up to the day's end


def stored_rivals(text: str) -> tuple[tuple[Kind, str], ...]:
    return tuple((kind, subject) for kind, subject in json.loads(text))


def read_doubts(lake: Lake, names: Sequence[str], first: date, last: date) -> dict[tuple[str, date], Doubts]:
    """By district and day, for those that have any."""
    doubts: dict[tuple[str, date], Doubts] = defaultdict(Doubts)
    for row in lake.records(f"""
        FROM {lake.table("doubts", first, last)} SEMI JOIN {numbered(names, "district")} USING (district)
        ORDER BY kind, subject, size"""):
        own = doubts[row["district"], row["day"]]
        own.suspicions.append(
            Suspicion(
                **{column: row[column] for column in ("district", "kind", "subject", "size", "size_limit95")},
                score=0,
                first_days_ago=(row["day"] - row["first_day"]).days,
                rivals=stored_rivals(row["rivals"]),
                is_likeliest=row["likeliest"],
            )
        )
        if row["meter_m3_per_h"]:
            own.meters_m3_per_h[row["subject"]] = np.array(row["meter_m3_per_h"], float)
    return dict(doubts)
