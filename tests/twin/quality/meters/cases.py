"""Small reads, peers and intervals for the tests of meter validation."""

from datetime import date, timedelta

import numpy as np

from twin.quality.meters.peers import PeerHours, peers_from
from twin.quality.meters.reads import Reads

HOUR, DAY, M3 = 3600, 86400, 1_000_000
START = 20_000 * DAY
FIRST_DAY = date(2024, 10, 4)


def ints(*values):
    return np.array(values, np.int64)


def reads_of(values_m3, hours=None, span_s=0):
    """One meter's reads, hourly from START unless `hours` gives their times."""
    count = len(values_m3)
    hours = np.arange(count) if hours is None else np.asarray(hours)
    return Reads(
        meter=np.zeros(count, np.int64),
        time_s=START + np.rint(hours * HOUR).astype(np.int64),
        value_ml=np.rint(np.asarray(values_m3) * M3).astype(np.int64),
        span_s=np.full(count, span_s),
        covered=np.zeros(count, bool),
        unit_m3=np.ones(count),
        file_id=np.ones(count, np.int64),
        line=np.arange(count) + 2,
    )


def peers_of(litres_by_hour, **others):
    """Twenty homes that each consume so much. `others` gives further categories as (meters, litres an hour)."""
    count = len(litres_by_hour)
    hours_s = START + HOUR * np.arange(count)
    sums = PeerHours.joined(
        [
            PeerHours(
                np.full(count, category, object),
                hours_s,
                np.rint(np.full(count, litres) * 1000 * meters).astype(np.int64),
                np.full(count, meters),
            )
            for category, (meters, litres) in {"residential": (20, litres_by_hour), **others}.items()
        ]
    )
    days = [FIRST_DAY + timedelta(n) for n in range(count // 24)]
    return peers_from(sums, days, START + DAY * np.arange(len(days) + 1), hours_s, np.arange(count) % 24)
