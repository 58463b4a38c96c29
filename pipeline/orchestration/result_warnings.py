"""What whoever started a run is warned of in its results."""

from collections.abc import Sequence
from datetime import date

from pipeline.console import log
from pipeline.lake import Lake

_DISTRICTS_NAMED = 12  # so that the summary fits one screen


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
