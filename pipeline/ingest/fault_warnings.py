"""What a user should hear of at once, since it is more often a slip in the settings or the inbox than a fault."""

from collections.abc import Sequence

from pipeline.console import log
from pipeline.days import shift
from pipeline.ingest.scada_restart import totalisers_taken_for_flows
from pipeline.lake import Lake
from pipeline.site.folder import Site
from pipeline.site.sensor_stretches import overlapping, sensor_stretches
from twin.quality.sensors.filling import LONGEST_INTERPOLATED_S

_MOST_SHOWN = 5
_RECENT_DAYS = 7  # Judgement: a sensor with no usable value for a week is more than briefly out
# Judgement: outages do not come on so many days, and on such a share of the days between the first and the last.
_FEWEST_SILENT_DAYS, _SILENT_DAYS_SHARE = 3, 0.5


def warn_of_new_faults(site: Site, lake: Lake, file_ids: Sequence[int]) -> None:
    totalisers = totalisers_taken_for_flows(lake)
    for tag in totalisers:  # on every run, as its days have no balance until the settings are mended
        log.warning(
            "%s only ever rises, so it is a totaliser and not a flow, and its values are not used. In [sensor.%s], set "
            'reading = "register" and a unit of volume, such as unit = "m3". If it was a flow before, set them in a '
            "[[sensor.%s.change]] from the day on which that ended.",
            tag,
            tag,
            tag,
        )
    if file_ids:
        _warn_of_superseded_values(lake, file_ids)
        _warn_of_unusable_sensors(site, lake, totalisers)
        _warn_of_silences_in_doubt(site, lake, file_ids)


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


def _warn_of_silences_in_doubt(site: Site, lake: Lake, file_ids: Sequence[int]) -> None:
    """Long silences that start as a flow stops, or on most days, may be values that a historian held."""
    gaps = f"""(FROM {lake.table("sensor_faults")} WHERE reason = 'gap' AND file_id IN ({", ".join(map(str, file_ids))})
        AND epoch(end_time - time) > {LONGEST_INTERPOLATED_S})"""
    first, last = lake.rows(f"SELECT min(time)::DATE - 1, max(time)::DATE FROM {gaps}")[0]
    if first is None:
        return
    rows = lake.rows(f"""
        SELECT subject FROM {gaps} AS gaps
        ASOF JOIN {lake.table("scada", first, last)} AS before ON subject = sensor AND gaps.time > before.time
        GROUP BY subject
        HAVING bool_or(reported_value = 0) OR count(DISTINCT gaps.time::DATE) >= greatest(
            {_FEWEST_SILENT_DAYS}, {_SILENT_DAYS_SHARE} * (max(gaps.time)::DATE - min(gaps.time)::DATE + 1))
        ORDER BY subject""")
    sensors = site.on(last).settings.sensor
    undeclared = {tag for tag, sensor in sensors.items() if sensor.reading == "flow" and sensor.hold_hours is None}
    if tags := [tag for (tag,) in rows if tag in undeclared]:
        log.warning(
            "The long silences of %s were taken for missing data. If a sensor is logged on change or with a deadband, "
            "set `hold_hours` in its [sensor] table to the longest time that a value can hold; if not, set it to 0.",
            _listed(tags),
        )


def _listed(tags: Sequence[str]) -> str:
    return ", ".join(tags[:_MOST_SHOWN]) + f" and {len(tags) - _MOST_SHOWN} more" * (len(tags) > _MOST_SHOWN)


def _warn_of_unusable_sensors(site: Site, lake: Lake, explained: Sequence[str]) -> None:
    if (days := lake.days("sensor_hours")) and site.settings.sensor:
        first = max(shift(days[-1], -_RECENT_DAYS), days[0])
        rows = lake.rows(f"""
            SELECT sensor IN (SELECT subject FROM {lake.table("sensor_faults", first)} WHERE reason = 'out_of_range'),
                list(sensor ORDER BY sensor)
            FROM (SELECT sensor FROM {lake.table("sensor_hours", first)} GROUP BY 1
                  HAVING sum(measured_share + interpolated_share) = 0) GROUP BY 1 ORDER BY 1""")
        stretches = sensor_stretches(site.settings).items()
        expected = {tag for tag, own in stretches if all(one.is_expected for one in overlapping(own, first, days[-1]))}
        for out_of_range, tags in rows:
            if not (named := _listed([tag for tag in tags if tag in expected and tag not in explained])):
                continue
            if out_of_range:
                log.warning("Since %s, the values of %s are out of range. Check their `unit`.", first, named)
            else:
                log.warning("Since %s, there is no usable value of %s. Check the tags in the files.", first, named)
