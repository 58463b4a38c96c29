"""The customers' leaks that are running: those that hourly reads have raised, and those that daily reads suggest."""

from datetime import date
from typing import NamedTuple

import numpy as np

from pipeline.days import day_of, day_start_s, shift
from pipeline.ingest.metering.intervals import known_intervals
from pipeline.ingest.site_span import site_span
from pipeline.lake import Lake
from schemas.settings.site import Settings
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Floats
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
    # An interval goes to the day of its middle. A clock change moves the days' edges by an hour, which does no harm.
    start_s = day_start_s(shift(last, 1), lake.timezone) - WINDOW_DAYS * DAY_S
    intervals = f"""(
        SELECT meter_id, ((start_s + end_s) // 2 - {start_s}) // {DAY_S} AS n, volume_ml, end_s - start_s AS read_s
        FROM {known_intervals(lake, first, shift(last, 1))}
        WHERE end_s > {start_s + DAY_S} AND read_s <= {_LONGEST_INTERVAL_S} AND n < {WINDOW_DAYS})"""
    # Only a sample of neighbours, and the few meters that lately drew well above their own mean, are looked at closely.
    is_recent = f"n >= {WINDOW_DAYS - LEAST_DAYS_SINCE}"
    flow = f"{HOUR_S / ML_PER_M3} * sum(volume_ml) FILTER ({{0}}) / sum(read_s) FILTER ({{0}})"
    meters = lake.frame(f"""
        SELECT meter_id, district, is_suspect,
            row_number() OVER (PARTITION BY district ORDER BY md5_number(meter_id)) <= {_MOST_NEIGHBOURS} AS is_sample
        FROM (SELECT meter_id, coalesce({flow.format(is_recent)}
                - {flow.format(f"NOT {is_recent}")} >= {least_m3_per_h / 2}, false) AS is_suspect
            FROM {intervals} GROUP BY meter_id HAVING sum(read_s) >= {LEAST_DAYS_SINCE * DAY_S}
                AND max(n) >= {WINDOW_DAYS - FRESH_DAYS})
        LEFT JOIN (SELECT meter_id, district FROM {lake.table("meter_places")}
            WHERE DATE '{last}' BETWEEN first_day AND last_day) USING (meter_id)
        QUALIFY is_suspect OR is_sample ORDER BY meter_id""")
    if not meters["is_suspect"].any():
        return []
    meters["place"], size = np.arange(len(meters)), len(meters) * WINDOW_DAYS
    with lake.attached("chosen", meters[["meter_id", "place"]]):
        rows = lake.arrays(f"""SELECT {WINDOW_DAYS} * place + n AS cell, volume_ml, read_s
            FROM {intervals} JOIN chosen USING (meter_id)""")
    volume_ml, read_s = (np.bincount(rows["cell"], rows[name], size) for name in ("volume_ml", "read_s"))
    use = (HOUR_S / ML_PER_M3 * volume_ml / np.where(read_s >= _LEAST_READ_S, read_s, np.nan)).reshape(-1, WINDOW_DAYS)

    codes, names = meters["district"].factorize(use_na_sentinel=False)
    is_sample = meters["is_sample"].to_numpy(bool)
    of_site = _typical(use[is_sample], np.ones(WINDOW_DAYS))
    neighbours = np.array([_typical(use[is_sample & (codes == n)], of_site) for n in range(len(names))])
    suspects, leaks = np.flatnonzero(meters["is_suspect"]), []
    for batch in np.array_split(suspects, len(suspects) // _METERS_AT_ONCE + 1):
        rises = lasting_rises(use[batch], neighbours[codes[batch]], least_m3_per_h)
        for n, start, m3_per_h in zip(*(values[rises.is_found] for values in (batch, *rises[1:])), strict=True):
            district, days = names[codes[n]], WINDOW_DAYS - int(start)
            known = district if isinstance(district, str) else None
            meter_id, flow_m3_per_h = meters["meter_id"].iat[n], float(m3_per_h)
            since = shift(first, int(start))
            leaks.append(CustomerLeak(str(meter_id), known, since, flow_m3_per_h, 24 * days * flow_m3_per_h, None))
    return leaks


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
