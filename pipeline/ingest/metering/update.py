"""Brings `consumption` up to date with the reads, touching only the days that changed."""

from datetime import date

from pipeline.console import progress
from pipeline.days import batches, day_of, day_start_s, shift
from pipeline.ingest.metering.blocks import Meters, load_meters
from pipeline.ingest.metering.first_pass import first_pass
from pipeline.ingest.metering.peers import day_digests, load_peers
from pipeline.ingest.metering.second_pass import second_pass
from pipeline.ingest.metering.third_pass import filled_batches
from pipeline.ingest.raw_readings import take_stale
from pipeline.lake import Lake, LakeWriter, digest, empty
from schemas.units import HOUR_S
from twin.quality.meters.filling import Filler

_ROWS_AT_ONCE = 22_000_000
_FILLED_ROWS_AT_ONCE = 4_000_000


def update_consumption(lake: LakeWriter) -> None:
    days = {shift(day, n) for day in take_stale(lake, "amr") for n in (-1, 0, 1)}
    inputs = digest(lake.digests("register"), lake.digests("samples"))
    filled = lake.state.filled_meters
    if not days and (not lake.digests("key_reads") or (filled and filled["inputs"] == inputs)):
        return
    meters = load_meters(lake)
    with progress("Validating meter reads", len(days)) as advance:
        for batch in batches(days, _ROWS_AT_ONCE, lake.row_counts("reads")):
            first_pass(lake, batch, meters)
            advance(len(batch))
    if lake.digests("key_reads"):
        lake.state.filled_meters = {"inputs": inputs, "days": _fill_missing_data(lake, meters)}
        return
    lake.replace_days("use_filled", lake.days("use_filled"), None)
    for name in ("meter_gaps", "meter_faults"):
        lake.replace(name, f"FROM {empty(name)}")
    lake.state.filled_meters = None


def _fill_missing_data(lake: LakeWriter, meters: Meters) -> dict[str, str]:
    """The second and third passes. Gives a fingerprint of what each day was filled from."""
    first, site_end_s = lake.days("key_reads")[0], _site_end_s(lake)
    # Meters are estimated only on the days that have some reading.
    days_with_readings = {day for day in (*lake.days("use_read"), *lake.days("samples")) if day >= first}
    peers = load_peers(lake, first, day_of(site_end_s, lake.timezone))
    read, peer_digests = lake.digests("meter_days"), day_digests(peers)
    now = {
        str(day): digest(peer_digests[day], read.get(str(day)), day in days_with_readings, min(site_end_s, int(end_s)))
        for day, end_s in zip(peers.days, peers.day_edges_s[1:], strict=True)
    }
    was = lake.state.filled_meters["days"] if lake.state.filled_meters else {}
    changed = {date.fromisoformat(day) for day in now.keys() | was.keys() if now.get(day) != was.get(day)}
    first_changed = min([*changed, peers.days[-1]]) if min(was, default=None) == min(now) else peers.days[0]
    changed |= second_pass(lake, meters, peers, site_end_s, shift(first_changed, -1))
    lake.replace_days("use_filled", changed.difference(peers.days), None)
    days = changed.intersection(peers.days)
    runs = batches(days, _FILLED_ROWS_AT_ONCE, dict.fromkeys(days, 24 * len(meters)))
    filler = Filler(peers, meters.categories, meters.category, days_with_readings, site_end_s)
    with progress("Filling missing data", len(days)) as advance:
        for batch, rows in zip(runs, filled_batches(lake, meters, filler, runs), strict=True):
            lake.replace_days("use_filled", batch, rows)
            advance(len(batch))
    return now


def _site_end_s(lake: Lake) -> int:
    """The end of the hour of the site's latest reading, up to which meters are estimated."""
    anchor_days, sample_days = lake.days("key_reads"), lake.days("samples")
    ends = [
        f"SELECT epoch(max(time + to_seconds(span_s * (value_ml >= 0)::INT))) "
        f"FROM {lake.table('key_reads')} WHERE span_s > 0",
        f"SELECT epoch(max(time)) FROM {lake.table('key_reads', anchor_days[-1])}",
    ]
    if sample_days:
        ends.append(f"SELECT epoch(max(time)) + 1 FROM {lake.table('samples', sample_days[-1])}")
    latest_s = int(max(end for (end,) in lake.rows(" UNION ALL ".join(ends)) if end is not None))
    return latest_s + (day_start_s(anchor_days[0], lake.timezone) - latest_s) % HOUR_S
