"""Brings `consumption` up to date with the reads, touching only the days that changed."""

from datetime import date

from pipeline.console import progress
from pipeline.days import batches, day_of, day_range, day_start_s, shift
from pipeline.ingest.metering.blocks import Meters, load_meters
from pipeline.ingest.metering.first_pass import first_pass
from pipeline.ingest.metering.peers import day_digests, load_peers
from pipeline.ingest.metering.second_pass import second_pass
from pipeline.ingest.metering.third_pass import filled_batches
from pipeline.ingest.raw_readings import take_stale
from pipeline.ingest.site_span import last_sample_s, metered_days, reading_days, within_reach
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
    site_days = metered_days(lake)
    # A stray read counts for its own meter, whose consumption is stored up to it if it lies within reach.
    anchor_days = within_reach(lake, lake.days("key_reads")) or [max(site_days)]
    first = anchor_days[0]
    site_start_s = day_start_s(max(first, min(site_days)), lake.timezone)
    site_end_s = _end_s(lake, site_start_s, max(site_days))
    reads_end_s = site_end_s if anchor_days[-1] <= max(site_days) else _end_s(lake, site_start_s, anchor_days[-1])
    # Outside their reads, meters are estimated only on the days that have some reading.
    days_with_readings = {day for day in (*lake.days("use_read"), *reading_days(lake, "samples")) if day >= first}
    peers = load_peers(lake, first, day_of(reads_end_s, lake.timezone), site_days)
    # The last interval reads may cover days after their own.
    site_days.update(day_range(max(site_days), day_of(site_end_s, lake.timezone)))
    read, peer_digests = lake.digests("meter_days"), day_digests(peers)
    now = {
        str(day): digest(
            peer_digests[day],
            read.get(str(day)),
            day in days_with_readings if day in site_days else None,
            min(site_end_s, int(end_s)),
        )
        for day, end_s in zip(peers.days, peers.day_edges_s[1:], strict=True)
    }
    was = lake.state.filled_meters["days"] if lake.state.filled_meters else {}
    changed = {date.fromisoformat(day) for day in now.keys() | was.keys() if now.get(day) != was.get(day)}
    first_changed = min([*changed, peers.days[-1]]) if min(was, default=None) == min(now) else peers.days[0]
    changed |= second_pass(lake, meters, peers, site_start_s, site_end_s, shift(first_changed, -1))
    lake.replace_days("use_filled", changed.difference(peers.days), None)
    days = changed.intersection(peers.days)
    rows_by_day = dict.fromkeys(days, 24 * len(meters))
    runs = sorted(
        run for own in (days & site_days, days - site_days) for run in batches(own, _FILLED_ROWS_AT_ONCE, rows_by_day)
    )
    filler = Filler(peers, meters.categories, meters.category, days_with_readings, site_end_s)
    with progress("Filling missing data", len(days)) as advance:
        for batch, rows in zip(runs, filled_batches(lake, meters, filler, runs, site_days), strict=True):
            lake.replace_days("use_filled", batch, rows)
            advance(len(batch))
    return now


def _end_s(lake: Lake, start_s: int, last: date) -> int:
    """The end of the hour of the latest reading up to the day `last`. Hours are counted from `start_s`."""
    anchor_days = [day for day in lake.days("key_reads") if day <= last]
    ends = [
        f"SELECT epoch(max(time + to_seconds(span_s * (value_ml >= 0)::INT))) "
        f"FROM {lake.table('key_reads', None, last)} WHERE span_s > 0",
        f"SELECT epoch(max(time)) FROM {lake.table('key_reads', max(anchor_days, default=last), last)}",
    ]
    ends_s = [start_s, *(end for (end,) in lake.rows(" UNION ALL ".join(ends)) if end is not None)]
    if (sample_s := last_sample_s(lake)) is not None:
        ends_s.append(sample_s + 1)
    latest_s = int(max(ends_s))
    return latest_s + (start_s - latest_s) % HOUR_S
