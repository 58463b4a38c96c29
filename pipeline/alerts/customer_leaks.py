"""The customers' leaks that are running: those that hourly reads have raised, and those that daily reads suggest."""

from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.days import day_of, day_start_s, shift
from pipeline.ingest.metering.blocks import Meters, load_meters
from pipeline.ingest.metering.intervals import KnownIntervals
from pipeline.ingest.site_span import site_span
from pipeline.lake import Lake
from pipeline.workers import threaded
from schemas.settings.site import Settings
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats, Ints
from twin.detection.daily_rises import FRESH_DAYS, LEAST_DAYS_SINCE, WINDOW_DAYS, lasting_rises
from twin.detection.robust import mean
from twin.quality.meters.reads import ML_PER_M3

_LONGEST_INTERVAL_S = 2.5 * DAY_S  # daily reads with one missed, and some jitter
_LEAST_READ_S = 18 * HOUR_S  # Judgement: less of a day may hold only its busy hours
_LEAST_NEIGHBOURS = 10  # Judgement: a district with fewer daily meters is compared with the whole site
_MOST_NEIGHBOURS = 50  # Judgement: this many show a district's weather and holidays, and keep a city quick
_METERS_AT_ONCE = 20_000  # bounds the memory


class CustomerLeak(NamedTuple):
    meter_id: str
    district: str | None
    since: date
    m3_per_h: float
    lost_m3: float
    alert_id: str | None  # None for one that only daily reads suggest


def customer_leaks(settings: Settings, lake: Lake) -> list[CustomerLeak]:
    """The surer ones first, and among them the largest."""
    raised = lake.rows(f"""
        SELECT subject, district, started_on, excess_m3_per_h, lost_m3, alert_id FROM {lake.table("alerts")}
        WHERE kind = 'customer_leak' AND cleared_on IS NULL""")
    leaks = {row[0]: CustomerLeak(*row) for row in raised}
    if last := _last_day_read(lake):
        leaks = {one.meter_id: one for one in from_daily_reads(settings, lake, last)} | leaks
    return sorted(leaks.values(), key=lambda one: (one.alert_id is None, -one.m3_per_h, one.meter_id))


def from_daily_reads(settings: Settings, lake: Lake, last: date) -> list[CustomerLeak]:
    """Those that still ran on the day `last`, from the reads up to then."""
    least_m3_per_h, first = settings.alerts.customer_leak_l_per_h / 1000, shift(last, 1 - WINDOW_DAYS)
    meters = load_meters(lake)
    # A clock change moves the days' edges by an hour, which does no harm.
    reads = _DailyReads(
        KnownIntervals(lake, meters, first, shift(last, 1)),
        day_start_s(shift(last, 1), lake.timezone) - WINDOW_DAYS * DAY_S,
        lake.scratch,
    )
    # Only a sample of neighbours, and the few meters that lately drew well above their own mean, are looked at closely.
    is_read, rise_m3_per_h = reads.screened()
    is_suspect = is_read & (rise_m3_per_h >= least_m3_per_h / 2)
    if not is_suspect.any():
        return []
    chosen = _with_neighbours(lake, meters, is_read, is_suspect, last)
    places, is_sample = chosen["place"].to_numpy(), chosen["is_sample"].to_numpy(bool)
    use = reads.use_m3_per_h(places)

    codes, names = chosen["district"].factorize(use_na_sentinel=False)
    of_site = _typical(use[is_sample], np.ones(WINDOW_DAYS))
    neighbours = np.array([_typical(use[is_sample & (codes == n)], of_site) for n in range(len(names))])
    suspects, leaks = np.flatnonzero(is_suspect[places]), []
    for batch in np.array_split(suspects, len(suspects) // _METERS_AT_ONCE + 1):
        rises = lasting_rises(use[batch], neighbours[codes[batch]], least_m3_per_h)
        for n, start, m3_per_h in zip(*(values[rises.is_found] for values in (batch, *rises[1:])), strict=True):
            district, days = names[codes[n]], WINDOW_DAYS - int(start)
            known = district if isinstance(district, str) else None
            meter_id, flow_m3_per_h = meters.ids[places[n]].as_py(), float(m3_per_h)
            since = shift(first, int(start))
            leaks.append(CustomerLeak(meter_id, known, since, flow_m3_per_h, 24 * days * flow_m3_per_h, None))
    return leaks


class _DailyReads:
    """The intervals of about a day in the window that begins at `start_s`, read a block of meters at a time.

    Each meter's days wait on disk until the suspects are known, which is far quicker than reading them again.
    """

    def __init__(self, known: KnownIntervals, start_s: int, scratch: Path) -> None:
        self._known, self._start_s, self._scratch = known, start_s, scratch

    def screened(self) -> tuple[Flags, Floats]:
        """By meter: whether it was read enough and of late, and its recent flow less its earlier one, or NaN."""

        def of_block(block: Meters) -> tuple[Flags, Floats]:
            meter, day, *amounts = self._intervals(block.ids)
            volume_ml, read_s = (_sums(WINDOW_DAYS * meter + day, one, (len(block), WINDOW_DAYS)) for one in amounts)
            earlier, recent = (
                _flow_m3_per_h(volume_ml[:, days].sum(axis=1), read_s[:, days].sum(axis=1), least_read_s=1)
                for days in (slice(-LEAST_DAYS_SINCE), slice(-LEAST_DAYS_SINCE, None))
            )
            is_read = read_s[:, -FRESH_DAYS:].any(axis=1) & (read_s.sum(axis=1) >= LEAST_DAYS_SINCE * DAY_S)
            use = _flow_m3_per_h(volume_ml[is_read], read_s[is_read], _LEAST_READ_S)
            np.savez(self._path(block), places=block.first + np.flatnonzero(is_read), use=use)
            return is_read, recent - earlier

        is_read, rises_m3_per_h = zip(*threaded(of_block, self._known.blocks), strict=True)
        return np.concatenate(is_read), np.concatenate(rises_m3_per_h)

    def use_m3_per_h(self, places: Ints) -> Floats:
        """By meter and day, for those at these rising places among all, which `screened` found to be read."""

        def of_block(block: Meters) -> Floats:
            with np.load(self._path(block)) as saved:
                return np.asarray(saved["use"][np.isin(saved["places"], places)])

        return np.concatenate(list(map(of_block, self._known.blocks)))

    def _path(self, block: Meters) -> Path:
        return self._scratch / f"daily_use{block.first}.npz"

    def _intervals(self, ids: pa.Array) -> tuple[Ints, Ints, Ints, Ints]:
        """Each one's meter, day, volume in mL and seconds. An interval goes to the day of its middle."""
        found = self._known.of(ids)
        day = np.maximum(((found.start_s + found.end_s) // 2 - self._start_s) // DAY_S, 0)
        read_s = found.end_s - found.start_s
        own = (found.end_s > self._start_s + DAY_S) & (read_s <= _LONGEST_INTERVAL_S) & (day < WINDOW_DAYS)
        return found.meter[own], day[own], found.volume_ml[own], read_s[own]


def _sums(cell: Ints, amounts: Ints, shape: tuple[int, int]) -> Floats:
    return np.bincount(cell, amounts, shape[0] * shape[1]).astype(float).reshape(shape)


def _flow_m3_per_h(volume_ml: Floats, read_s: Floats, least_read_s: int) -> Floats:
    return HOUR_S / ML_PER_M3 * volume_ml / np.where(read_s >= least_read_s, read_s, np.nan)


def _with_neighbours(lake: Lake, meters: Meters, is_read: Flags, is_suspect: Flags, day: date) -> pd.DataFrame:
    """The suspects and a sample of each district's meters: their `place` among all, `district` and `is_sample`."""
    places = np.flatnonzero(is_read)
    rows = pa.table({"meter_id": meters.ids.take(places), "place": places, "is_suspect": is_suspect[places]})
    with lake.attached("daily_meters", rows):
        return lake.frame(f"""
            SELECT unnest(list_distinct(sample || coalesce(suspects, []))) AS place, district,
                list_contains(sample, place) AS is_sample
            FROM (
                SELECT district, arg_min(place, md5_number(meter_id), {_MOST_NEIGHBOURS}) AS sample,
                    list(place) FILTER (is_suspect) AS suspects
                FROM daily_meters LEFT JOIN (SELECT meter_id, district FROM {lake.table("meter_places")}
                    WHERE DATE '{day}' BETWEEN first_day AND last_day) USING (meter_id)
                GROUP BY district)
            ORDER BY place""")


def _typical(use_m3_per_h: Floats, otherwise: Floats) -> Floats:
    """By day: the mean of the middle half of these meters' use, which a few leaks or empty homes hardly move."""
    if len(use_m3_per_h) < _LEAST_NEIGHBOURS:
        return otherwise
    read, rank = (~np.isnan(use_m3_per_h)).sum(axis=0), np.arange(len(use_m3_per_h))[:, None]
    is_middle = (rank >= read // 4) & (rank < read - read // 4) & (2 * read >= len(use_m3_per_h))
    return mean(np.where(is_middle, np.sort(use_m3_per_h, axis=0), np.nan))  # NaN sorts last


def _last_day_read(lake: Lake) -> date | None:
    """The day of the latest interval that is read by the day. A stray read beyond the site's days does not count."""
    if not lake.digests("meter_gaps") or (span := site_span(lake)) is None:
        return None
    ((middle_s,),) = lake.rows(f"""
        SELECT max(start_s + end_s) / 2 FROM {lake.table("meter_gaps")}
        WHERE volume_ml >= 0 AND end_s - start_s <= {_LONGEST_INTERVAL_S}
            AND start_s < {day_start_s(shift(span[1], 1), lake.timezone)}""")
    return None if middle_s is None else day_of(middle_s, lake.timezone)
