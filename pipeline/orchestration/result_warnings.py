"""What whoever started a run is warned of in its results."""

from collections.abc import Sequence
from datetime import date

from pipeline.console import log
from pipeline.lake import Lake
from schemas.units import DAY_S
from twin.quality.meters.last_reads import HIGH_READ_EXCESS_ML, HIGH_READ_RATIO, SHORTEST_ROUND_S
from twin.quality.meters.reads import ML_PER_M3

_DISTRICTS_NAMED = 12  # so that the summary fits one screen
_METERS_NAMED = 5


def warn_of_results(lake: Lake, days: Sequence[date], first: date | None = None, last: date | None = None) -> None:
    """`days` were published by a run that was asked for those from `first` to `last`."""
    days_with_data = lake.days("group_inputs")
    if days_with_data and not any((first or date.min) <= day <= (last or date.max) for day in days_with_data):
        log.warning(
            "The chosen days have no data. The site's data run from %s to %s.",
            days_with_data[0],
            days_with_data[-1],
        )
    if days:
        _warn_of_implausible_consumption(lake, days[0], days[-1])
        _warn_of_high_reads(lake, days[0], days[-1])
        _warn_of_settings(lake, days[0], days[-1])


def _warn_of_implausible_consumption(lake: Lake, first: date, last: date) -> None:
    rows = lake.rows(f"""
        SELECT district, count(*), sum(measured_m3), sum(supplied_m3) FROM {lake.table("balance", first, last)} JOIN (
            SELECT district, day, sum(measured_m3) AS measured_m3 FROM {lake.table("balance_terms", first, last)}
            WHERE term IN ('billed_metered', 'unbilled_metered') GROUP BY ALL) USING (district, day)
        WHERE contains(notes, 'use_implausible') GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT {_DISTRICTS_NAMED}""")
    for district, days, metered_m3, supplied_m3 in rows:
        log.warning(
            f"district.%s: on {days} day{'s' * (days > 1)}, customers' meters show {metered_m3:,.0f} m3 of a supply of "
            f"{supplied_m3:,.0f} m3, which is implausible. Check `unit` and `reading` of the sources and sensors, the "
            "register and the boundary.",
            district,
        )


def _warn_of_high_reads(lake: Lake, first: date, last: date) -> None:
    """Only the next read tells a mistyped one from real consumption, and the period may be filed before that comes.

    A meter's usual consumption is its highest between earlier reads, or with none its category's median.
    """
    rows = lake.rows(f"""
        WITH rounds AS (
            SELECT *, volume_ml / 1e6 AS m3, (end_s - start_s) / {DAY_S} AS days FROM {lake.table("meter_gaps")}
            WHERE volume_ml >= 0 AND end_s - start_s >= {SHORTEST_ROUND_S}
        ), compared AS (
            SELECT meter_id, m3, days, end_s, days * coalesce(
                max(m3 / days) OVER (
                    PARTITION BY meter_id ORDER BY end_s ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING),
                median(m3 / days) OVER (PARTITION BY category)) AS usual_m3
            FROM rounds QUALIFY end_s = max(end_s) OVER (PARTITION BY meter_id))
        SELECT meter_id, m3, days, usual_m3, count(*) OVER () FROM compared
        WHERE m3 > {HIGH_READ_RATIO} * usual_m3 AND m3 - usual_m3 > {HIGH_READ_EXCESS_ML / ML_PER_M3}
            AND (to_timestamp(end_s - 1))::DATE BETWEEN DATE '{first}' - 1 AND DATE '{last}' + 1
        ORDER BY m3 - usual_m3 DESC, 1 LIMIT {_METERS_NAMED}""")
    if rows:
        named = [
            f"{meter} shows {m3:,.0f} m3 in {days:.0f} days, against a usual {usual_m3:,.0f}"
            for meter, m3, days, usual_m3, _ in rows
        ]
        others = rows[0][-1] - len(rows)
        log.warning(
            "Check the last reads of these meters: %s. They count as consumption, so a mistyped one hides real losses. "
            "Correct it in its file, and run again.",
            "; ".join(named + [f"and {others:,} more"] * (others > 0)),
        )


def _warn_of_settings(lake: Lake, first: date, last: date) -> None:
    """On every run, as the run that first saw the settings may have had no reader."""
    faults = {
        "meter_not_listed": "a meter on the boundary is not listed, so the supply is wrong",
        "settings_guessed": "the settings have guesses that are not confirmed",
    }
    for note, fault in faults.items():
        names = lake.rows(f"""SELECT DISTINCT district FROM {lake.table("balance", first, last)}
            WHERE contains(notes, '{note}') ORDER BY 1""")
        if names:
            districts = ", ".join(name for (name,) in names[:_DISTRICTS_NAMED]) + " and more" * (
                len(names) > _DISTRICTS_NAMED
            )
            log.warning("The days of %s are provisional: %s. `dmatwin check` says more.", districts, fault)
