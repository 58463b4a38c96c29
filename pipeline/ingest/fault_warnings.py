"""What a user should hear of at once, since it is more often a slip in the settings or the inbox than a fault."""

from collections.abc import Sequence

from pipeline.console import log
from pipeline.days import shift
from pipeline.lake import Lake
from pipeline.site.folder import Site

_MOST_SHOWN = 5
_RECENT_DAYS = 7  # Judgement: a sensor with no usable value for a week is more than briefly out


def warn_of_new_faults(site: Site, lake: Lake, file_ids: Sequence[int]) -> None:
    if file_ids:
        _warn_of_superseded_values(lake, file_ids)
        _warn_of_unusable_sensors(site, lake)


def _warn_of_superseded_values(lake: Lake, file_ids: Sequence[int]) -> None:
    for file, count in lake.rows(f"""
        SELECT file, count(*) FROM (FROM {lake.table("sensor_faults")} UNION ALL FROM {lake.table("superseded_reads")})
        JOIN {lake.table("files")} USING (file_id)
        WHERE reason = 'superseded' AND file_id IN ({", ".join(map(str, file_ids))})
        GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT {_MOST_SHOWN}"""):
        log.warning(
            f"%s: {count:,} of its values lost to others for the same time, and are in the quarantine table. Check "
            "that the right ones won: those of a file with 'corrected' in its name, else of the later name or line.",
            file,
        )


def _warn_of_unusable_sensors(site: Site, lake: Lake) -> None:
    if (days := lake.days("sensor_hours")) and site.settings.sensor:
        first = max(shift(days[-1], -_RECENT_DAYS), days[0])
        rows = lake.rows(f"""
            SELECT sensor IN (SELECT subject FROM {lake.table("sensor_faults", first)} WHERE reason = 'out_of_range'),
                count(*), min(sensor, {_MOST_SHOWN})
            FROM (SELECT sensor FROM {lake.table("sensor_hours", first)} GROUP BY 1
                  HAVING sum(measured_share + interpolated_share) = 0) GROUP BY 1 ORDER BY 1""")
        for out_of_range, count, tags in rows:
            named = ", ".join(tags) + f" and {count - len(tags)} more" * (count > len(tags))
            if out_of_range:
                log.warning("Since %s, the values of %s are out of range. Check their `unit`.", first, named)
            else:
                log.warning("Since %s, there is no usable value of %s. Check the tags in the files.", first, named)
