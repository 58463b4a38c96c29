"""Keeps the table `unconfirmed_use`: the consumption that rests on last reads which are far above the usual."""

from collections import defaultdict
from datetime import date

from pipeline.lake import Lake, LakeWriter
from schemas.settings.references import zones_around
from schemas.settings.site import Settings
from schemas.units import DAY_S
from twin.quality.meters.reads import ML_PER_M3


def update_unconfirmed_use(lake: LakeWriter) -> None:
    """Such a read counts from the one before it, and for as long as the meter is then estimated from it."""
    faults = f"""(SELECT subject AS meter_id, epoch(time) AS from_s FROM {lake.table("meter_faults")}
        WHERE reason = 'unconfirmed')"""
    sql = f"""
        WITH meters AS (
            SELECT meter_id, to_timestamp(min(start_s))::DATE AS since, to_timestamp(max(end_s) - 1)::DATE AS until,
                max(volume_ml / {ML_PER_M3} * {DAY_S} / (end_s - start_s)) AS daily_m3
            FROM {lake.table("meter_gaps")} JOIN {faults} USING (meter_id) WHERE end_s > from_s GROUP BY meter_id)
        SELECT district, day, round(fsum(daily_m3), 3) AS volume_m3
        FROM meters JOIN {lake.table("meter_places")} USING (meter_id)
        JOIN (SELECT district, day FROM {lake.table("district_days")}) USING (district)
        WHERE day BETWEEN greatest(since, first_day) AND least(until, last_day) AND daily_m3 > 0 GROUP BY ALL"""
    rows = lake.arrow(sql) if lake.rows(f"FROM {faults} LIMIT 1") else None
    lake.replace_days("unconfirmed_use", {*lake.days("unconfirmed_use"), *lake.days("district_days")}, rows)


def read_unconfirmed_m3(lake: Lake, settings: Settings, first: date, last: date) -> dict[tuple[str, date], float]:
    """By district and day. A zone's includes that of the districts within it."""
    volumes_m3: dict[tuple[str, date], float] = defaultdict(float)
    if lake.digests("unconfirmed_use"):
        around = zones_around(settings.district)
        rows = f"SELECT district, day, volume_m3 FROM {lake.table('unconfirmed_use', first, last)} ORDER BY ALL"
        for district, day, volume_m3 in lake.rows(rows):
            for name in (district, *around.get(district, ())):
                volumes_m3[name, day] += volume_m3
    return volumes_m3
