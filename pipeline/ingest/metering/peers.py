"""Loads the peers' consumption from the lake."""

from collections.abc import Collection
from datetime import date

import numpy as np

from pipeline.days import clock_hours, day_edges_s, day_range, hour_starts_s
from pipeline.lake import Lake, digest
from schemas.units import HOUR_S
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
