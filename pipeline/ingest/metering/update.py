"""Brings `consumption` up to date with the reads, touching only the days that changed."""

from datetime import date

from pipeline.console import progress
from pipeline.days import batches, day_of, day_range, day_start_s, shift
from pipeline.ingest.metering.anchors import Anchors, settled_key, settled_until
from pipeline.ingest.metering.blocks import Meters, load_meters
from pipeline.ingest.metering.first_pass import first_pass
from pipeline.ingest.metering.intervals import PLAIN_STEP_DAYS
from pipeline.ingest.metering.peers import day_digests, load_peers, weight_rows
from pipeline.ingest.metering.second_pass import Times, second_pass
from pipeline.ingest.metering.third_pass import FILLED_LAYERS, filled_batches
from pipeline.ingest.raw_readings import take_stale
from pipeline.ingest.site_span import last_sample_s, metered_days, reading_days, within_reach
from pipeline.lake import Lake, LakeWriter, digest
from schemas.units import HOUR_S
from twin.quality.meters.filling import Filler
from twin.quality.meters.settling import SETTLED_AFTER_DAYS

_ROWS_AT_ONCE = 22_000_000
_FILLED_ROWS_AT_ONCE = 4_000_000


def stale_batches(lake: Lake) -> list[list[date]]:
    """The runs of days that the first pass has yet to do. A read bears on the days next to its own."""
    days = {shift(date.fromisoformat(day), n) for day in lake.state.stale_read_days for n in (-1, 0, 1)}
    return batches(days, _ROWS_AT_ONCE, lake.row_counts("reads"))


def update_consumption(lake: LakeWriter) -> None:
    runs = stale_batches(lake)
    take_stale(lake, "amr")
    days = {day for batch in runs for day in batch}
    inputs = digest(lake.digests("register"), lake.digests("samples"))
    filled = lake.state.filled_meters
    if not days and (not lake.digests("key_reads") or (filled and filled["inputs"] == inputs)):
        return
    meters = load_meters(lake)
    with progress("Validating meter reads", len(days)) as advance:
        for batch in runs:
            first_pass(lake, batch, meters)
            advance(len(batch))
    if lake.digests("key_reads"):
        fingerprints, settled = _fill_missing_data(lake, meters, days)
        lake.state.filled_meters = {"inputs": inputs, "days": fingerprints, "settled": settled_key(lake, settled)}
        return
    for name in (*FILLED_LAYERS, "peer_weights", "meter_gaps", "meter_faults", "settled_reads"):
        lake.clear(name)
    lake.state.filled_meters = None


def _fill_missing_data(lake: LakeWriter, meters: Meters, stale: set[date]) -> tuple[dict[str, str], date]:
    """The second and third passes. Gives a fingerprint of what each day was filled from, and the first day not settled.

    The `stale` days include all those of a meter whose category changed.
    """
    site_days = metered_days(lake)
    settled = shift(max(site_days), -SETTLED_AFTER_DAYS)
    was_settled = settled_until(lake, settled)
    # A stray read counts for its own meter, whose consumption is stored up to it if it lies within reach.
    anchor_days = within_reach(lake, lake.days("key_reads")) or [max(site_days)]
    first = anchor_days[0]
    site_start_s = day_start_s(max(first, min(site_days)), lake.timezone)
    site_end_s = _end_s(lake, site_start_s, max(site_days), was_settled)
    has_later_reads = anchor_days[-1] > max(site_days)
    reads_end_s = _end_s(lake, site_start_s, anchor_days[-1], was_settled) if has_later_reads else site_end_s
    # Outside their reads, meters are estimated only on the days that have some reading.
    days_with_readings = {day for day in (*lake.days("use_read"), *reading_days(lake, "samples")) if day >= first}
    peers = load_peers(lake, first, day_of(reads_end_s, lake.timezone), site_days)
    # The last interval reads may cover days after their own.
    site_days.update(day_range(max(site_days), day_of(site_end_s, lake.timezone)))
    read, peer_digests = lake.digests("meter_days"), day_digests(peers)
    anchor_digests, reach = lake.digests("key_reads"), range(-PLAIN_STEP_DAYS, PLAIN_STEP_DAYS + 1)
    now = {
        str(day): digest(
            [(peer_digests.get(near), anchor_digests.get(str(near))) for near in (shift(day, n) for n in reach)],
            read.get(str(day)),
            day in days_with_readings if day in site_days else None,
            min(site_end_s, int(end_s)),
        )
        for day, end_s in zip(peers.days, peers.day_edges_s[1:], strict=True)
    }
    was = lake.state.filled_meters["days"] if lake.state.filled_meters else {}
    changed = {date.fromisoformat(day) for day in now.keys() | was.keys() if now.get(day) != was.get(day)}
    first_changed = min([*changed, peers.days[-1]]) if min(was, default=None) == min(now) else peers.days[0]
    changed_s, settled_s = (day_start_s(day, lake.timezone) for day in (shift(first_changed, -1), settled))
    times = Times(site_start_s, site_end_s, changed_s, settled_s)
    changed |= stale | second_pass(lake, meters, Anchors(lake, meters, was_settled), peers, times)
    for name in FILLED_LAYERS:
        lake.replace_days(name, changed.difference(peers.days), None)
    days, anchor_counts = changed.intersection(peers.days), lake.row_counts("key_reads")
    lake.replace_days("peer_weights", changed, weight_rows(peers, sorted(days)))
    # Each anchor read cuts its meter's day, which makes one more run of hours, and the hour of the read.
    rows_by_day = {day: len(meters) + 2 * anchor_counts.get(day, 0) for day in days}
    runs = sorted(
        run for own in (days & site_days, days - site_days) for run in batches(own, _FILLED_ROWS_AT_ONCE, rows_by_day)
    )
    filler = Filler(peers, meters.categories, meters.category, days_with_readings, site_end_s)
    with progress("Filling missing data", len(days)) as advance:
        for batch, tables in zip(runs, filled_batches(lake, meters, filler, runs, site_days), strict=True):
            for name in FILLED_LAYERS:
                lake.replace_days(name, batch, tables.pop(name))
            advance(len(batch))
    return now, settled


def _end_s(lake: Lake, start_s: int, last: date, settled: date | None) -> int:
    """The end of the hour of the latest reading up to the day `last`. Hours are counted from `start_s`."""
    anchor_days = [day for day in lake.days("key_reads") if day <= last]
    anchors = [lake.table("key_reads", settled, last), *([lake.table("settled_reads")] if settled else [])]
    interval_end = "SELECT epoch(max(time + to_seconds(span_s * (value_ml >= 0)::INT)))"
    ends = [
        *(f"{interval_end} FROM {rows} WHERE span_s > 0" for rows in anchors),
        f"SELECT epoch(max(time)) FROM {lake.table('key_reads', max(anchor_days, default=last), last)}",
    ]
    ends_s = [start_s, *(end for (end,) in lake.rows(" UNION ALL ".join(ends)) if end is not None)]
    if (sample_s := last_sample_s(lake)) is not None:
        ends_s.append(sample_s + 1)
    latest_s = int(max(ends_s))
    return latest_s + (start_s - latest_s) % HOUR_S
