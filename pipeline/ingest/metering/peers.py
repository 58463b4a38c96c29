"""Loads the peers' consumption from the lake, and keeps the weights that `use_spread` is spread by."""

from collections.abc import Collection
from datetime import date

import numpy as np
import pyarrow as pa

from pipeline.days import clock_hours, day_edges_s, day_range, hour_starts_s
from pipeline.lake import Lake, digest
from pipeline.lake.columns import instants
from schemas.units import HOUR_S
from twin.arrays import Ints, expand
from twin.quality.meters.peers import PeerHours, Peers, peers_from


def load_peers(lake: Lake, first: date, last: date, site_days: Collection[date]) -> Peers:
    """For the days from `first` to `last`. Stray reads, before or after `site_days`, stand for no other meter."""
    hours = lake.table("peer_hours", max(first, min(site_days)), min(last, max(site_days)))
    rows = lake.frame(f"SELECT category, epoch(time)::BIGINT time_s, volume_ml, meters FROM {hours}")
    sums = PeerHours(**{name: rows[name].to_numpy() for name in rows})
    edges_s, hours_s = day_edges_s(first, last, lake.timezone), hour_starts_s(first, last, lake.timezone)
    return peers_from(sums, day_range(first, last), edges_s, hours_s, clock_hours(hours_s, lake.timezone))


def day_digests(peers: Peers) -> dict[date, str]:
    edges_h = (peers.day_edges_s - peers.day_edges_s[0]) // HOUR_S
    hourly = np.diff(peers.fine, axis=1)
    return {
        day: digest(peers.rows, hourly[:, edges_h[n] : edges_h[n + 1]].tobytes()) for n, day in enumerate(peers.days)
    }


def weight_rows(peers: Peers, days: list[date]) -> pa.Table:
    """Rows of `peer_weights`."""
    edges_h = (peers.day_edges_s - peers.day_edges_s[0]) // HOUR_S
    own = np.array([(day - peers.days[0]).days for day in days], np.int64)
    day, hour = expand(np.zeros_like(own), np.diff(edges_h)[own])
    row = np.arange(len(peers.fine)).repeat(len(day))
    day, hour = np.tile([day, hour], len(peers.fine))
    day_start_h = edges_h[own][day]
    return pa.table(
        {
            "peer_row": row,
            "day": pa.array(days, pa.date32()).take(day),
            "hour": hour,
            "time": instants(peers.day_edges_s[own][day] + hour * HOUR_S),
            "start_weight": peers.fine[row, day_start_h + hour] - peers.fine[row, day_start_h],
            "end_weight": peers.fine[row, day_start_h + hour + 1] - peers.fine[row, day_start_h],
        }
    )


def load_day_weights(lake: Lake, first: date, last: date) -> Ints:
    """`peer_weights` as `spread_hours` takes them, with `first` as day 0."""
    rows = lake.arrays(f"""SELECT peer_row, day - DATE '{first}' AS day, hour, end_weight
        FROM {lake.table("peer_weights", first, last)}""")
    shape = rows["peer_row"].max(initial=0) + 1, (last - first).days + 1, rows["hour"].max(initial=0) + 2
    weights = np.zeros(shape, np.int64)
    weights[rows["peer_row"], rows["day"], rows["hour"] + 1] = rows["end_weight"]
    return weights
