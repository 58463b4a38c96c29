"""Lays the volumes of detected bursts on their days, as the least that a period's recoverable losses can be."""

from pipeline.lake import LakeWriter
from pipeline.site.folder import Site


def follow_bursts(site: Site, lake: LakeWriter) -> None:
    """Bring `burst_days` up to date with the alerts, and with it the months that it changes.

    From its first day on, a burst loses 24 hours of its flow each day until its volume is used up.
    """
    lake.temp_table(
        "burst_volumes",
        f"""SELECT district, started_on + n::INT AS day,
            round(fsum(least(daily_m3, lost_m3 - n * daily_m3)), 6) AS volume_m3
        FROM (
            SELECT *, 24 * excess_m3_per_h AS daily_m3, unnest(range(ceil(lost_m3 / daily_m3)::BIGINT)) AS n
            FROM {lake.table("alerts")} WHERE kind = 'burst' AND excess_m3_per_h > 0 AND lost_m3 > 0
        ) GROUP BY ALL""",
    )
    days = [day for (day,) in lake.rows("SELECT DISTINCT day FROM burst_volumes")]
    if changed := lake.replace_days("burst_days", [*days, *lake.days("burst_days")], "FROM burst_volumes"):
        from pipeline.daily.periods.sums import update_months

        update_months(site, lake, changed)
