"""A volume that is spread over whole hours as the peers consumed. The lake keeps that one volume, and not its hours.

    consumed until a time = volume × the peers' weight until then / their weight over all of the volume's time

That running total is rounded, not the hours, so that the hours add up to the millilitre. `pipeline/lake/views.py` has
the same equation in SQL, for queries.
"""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats, Ints, expand
from twin.quality.rows import Rows


@dataclass(frozen=True)
class HourRuns(Rows):
    """The whole hours within one day's part of an interval. The volume and the weights are those of all that part."""

    meter: Ints
    day: Ints
    first_hour: Ints  # counted from the day's start
    past_hour: Ints
    peer_row: Ints
    weight_before: Ints  # from the day's start to the part's
    weight: Ints
    volume_ml: Ints
    origin: Ints


def consumed_until_ml(volume_ml: Ints, weight_so_far: Ints, weight: Ints) -> Floats:
    return np.asarray(np.rint(volume_ml * (weight_so_far / weight)))


def spread_hours(runs: HourRuns, day_weights: Ints) -> tuple[Ints, Ints, Floats]:
    """For every hour of the runs: its run, its hour of the day, and its volume in mL.

    `day_weights` is the peers' weight from the day's start, by peer row, day and edge of an hour.
    """
    edge_counts = runs.past_hour - runs.first_hour + 1
    run, edge = expand(runs.first_hour, edge_counts)
    day_start = np.ravel_multi_index((runs.peer_row, runs.day, 0), day_weights.shape)
    weight_so_far = day_weights.take(day_start[run] + edge) - runs.weight_before[run]
    volume_ml = np.diff(consumed_until_ml(runs.volume_ml[run], weight_so_far, runs.weight[run]), append=0)
    starts_an_hour = edge < runs.past_hour[run]
    return run[starts_an_hour], edge[starts_an_hour], volume_ml[starts_an_hour]
