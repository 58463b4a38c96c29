"""What each customer meter added to metered consumption.

A city has ten million hours of consumption a day, so this reads the daily sums of regular reads, `meter_days`, and the
small layers that fill the other hours. The large layer is read only where the two may share an hour.
"""

import pandas as pd

from pipeline.lake.views import filled_hours
from pipeline.report.origin.scope import Scope
from schemas.tables import TABLES
from schemas.units import HOUR_S

METERED_TERMS = {"billed_metered": True, "unbilled_metered": False}  # whether their meters are billed
VOLUMES = ("measured_m3", "interpolated_m3", "estimated_m3")


def customer_meters(scope: Scope, term: str) -> pd.DataFrame:
    """A row for each meter and DMA, the largest first: `meter_id, district, category, days, volume_m3` and VOLUMES.

    A meter counts where it lay on each day, and only on the days whose balance had meter reads.
    """
    lake, period = scope.lake, (scope.first, scope.last)
    lake.temp_table("origin_members", f"SELECT district, day FROM {scope.members} WHERE has_reads")
    lake.temp_table(
        "origin_places",
        f"""SELECT meter_id, district, category, first_day, last_day FROM {lake.table("meter_places")}
        WHERE district IN (SELECT district FROM origin_members) AND coalesce(billed, false) = {METERED_TERMS[term]}""",
    )

    def own(name: str) -> str:
        rows = lake.table(name, *period)
        return f"(FROM {rows} SEMI JOIN origin_places USING (meter_id))" if TABLES[name].by_meter else rows

    lake.temp_table("origin_filled", f"SELECT *, time::DATE AS day FROM ({filled_hours(own)})")
    by_origin = ", ".join(f"fsum(volume_m3) FILTER (origin || '_m3' = '{name}') AS {name}" for name in VOLUMES)
    # The filled layer wins. Where the two layers' hours make up the day, or the filled ones alone do, that is simple.
    lake.temp_table(
        "origin_days",
        f"""SELECT meter_id, day, district, category, filled.* EXCLUDE (meter_id, day),
            if(filled_hours = day_hours, 0, regular.volume_m3) AS regular_m3,
            filled_hours < day_hours AND hours + filled_hours <> day_hours AS may_overlap
        FROM {own("meter_days")} AS regular
        FULL JOIN (SELECT meter_id, day, count(*) AS filled_hours, {by_origin} FROM origin_filled GROUP BY ALL)
            AS filled USING (meter_id, day)
        JOIN origin_places USING (meter_id)
        JOIN (SELECT *, (epoch((day + 1)::TIMESTAMPTZ) - epoch(day::TIMESTAMPTZ)) / {HOUR_S} AS day_hours
            FROM origin_members) USING (district, day)
        WHERE day BETWEEN coalesce(first_day, day) AND coalesce(last_day, day)""",
    )
    ((overlap_first, overlap_last),) = lake.rows("SELECT min(day), max(day) FROM origin_days WHERE may_overlap")
    replaced = "(SELECT NULL::VARCHAR AS meter_id, NULL::DATE AS day, 0.0 AS replaced_m3)"
    if overlap_first:
        replaced = f"""(SELECT meter_id, day, fsum(regular.volume_m3) AS replaced_m3
            FROM {lake.table("use_read", overlap_first, overlap_last)} AS regular
            JOIN (FROM origin_filled SEMI JOIN (FROM origin_days WHERE may_overlap) USING (meter_id, day))
            USING (meter_id, time) GROUP BY ALL)"""
    return lake.frame(f"""
        SELECT *, {" + ".join(VOLUMES)} AS volume_m3 FROM (
            SELECT meter_id, district, arg_max(category, day) AS category, count(*) AS days,
                fsum(coalesce(regular_m3, 0) - coalesce(replaced_m3, 0) + coalesce(measured_m3, 0)) AS measured_m3,
                coalesce(fsum(interpolated_m3), 0) AS interpolated_m3, coalesce(fsum(estimated_m3), 0) AS estimated_m3
            FROM origin_days LEFT JOIN {replaced} USING (meter_id, day) GROUP BY meter_id, district
        ) ORDER BY volume_m3.round(6) DESC, meter_id, district""")
