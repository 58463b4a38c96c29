"""Reads each district's hours from the lake and folds them into nights."""

from datetime import date

import numpy as np

from pipeline.alerts.day_types import day_types
from pipeline.daily.sensors import hourly_arrays
from pipeline.days import clock_hours, day_edges_s, day_number, hour_starts_s, shift
from pipeline.lake import Lake
from pipeline.lake.state import Places
from schemas.settings.site import Settings
from twin.arrays import Floats
from twin.detection.nights import HOURS, WINDOW_NIGHTS, Nights, end_hour, fold

# Judgement: an hour counts if this share of it was measured. An estimate from other days would only repeat them.
_MIN_SUPPLY_MEASURED_SHARE = 0.9
_MIN_PRESSURE_MEASURED_SHARE = 0.5  # pressure changes less within an hour than flow does
_COLUMNS = (
    "supplied_m3_per_h",
    "measured_share",
    "metered_m3_per_h",
    "meters",
    "interpolated_meters",
    "estimated_meters",
)


def load_nights(settings: Settings, lake: Lake, places: Places, first: date, last: date) -> dict[str, Nights]:
    """For each district with an inflow meter. The night of `first` is row WINDOW_NIGHTS − 1."""
    names = [name for name, district in settings.district.items() if district.inflows]
    since = shift(first, -WINDOW_NIGHTS)
    hours = hourly_arrays(lake, "district_hours", "district", names, _COLUMNS, since, last)
    supplied = np.where(hours["measured_share"] >= _MIN_SUPPLY_MEASURED_SHARE, hours["supplied_m3_per_h"], np.nan)
    unread_meters = hours["interpolated_meters"] + hours["estimated_meters"]
    unread_share = unread_meters / np.where(hours["meters"], hours["meters"], np.nan)
    pressures_m = _pressures_m(lake, places, names, since, last)

    # Number the hours by the local clock, so that a column is the same time of day across a clock change.
    starts_s, rows = hour_starts_s(since, last, lake.timezone), (last - since).days
    day = np.searchsorted(day_edges_s(since, last, lake.timezone), starts_s, "right") - 1
    clock = HOURS * day + clock_hours(starts_s, lake.timezone)
    types = day_types(settings, day_number(since), day_number(last))
    nights = {}
    for n, name in enumerate(names):
        district = settings.district[name]
        start = end_hour(district.night_hour)

        def folded(values: Floats, start: int = start) -> Floats:
            return fold(clock, values, start, rows)

        # Consumption is what the meters register, plus what they miss and what is taken without a meter.
        true_per_registered = (
            1 / (1 - district.meter_under_registration_pct / 100) + district.unauthorised_use_pct / 100
        )
        nights[name] = Nights(
            folded(supplied[n]),
            folded(hours["metered_m3_per_h"][n] * true_per_registered),
            folded(unread_share[n]),
            np.array([folded(values) for values in pressures_m[name]]),
            types[(start + np.arange(rows * HOURS)) // HOURS].reshape(rows, HOURS),
        )
    return nights


def _pressures_m(lake: Lake, places: Places, names: list[str], first: date, last: date) -> dict[str, list[Floats]]:
    """Each district's hourly pressure at each of its loggers or, with none, the twin's average zone pressure."""
    loggers = places["loggers"]
    tags = sorted({tag for name in names for tag in loggers[name]})
    logged = hourly_arrays(lake, "sensor_hours", "sensor", tags, ("value", "measured_share"), first, last)
    measured_m = np.where(logged["measured_share"] >= _MIN_PRESSURE_MEASURED_SHARE, logged["value"], np.nan)
    logged_m = dict(zip(tags, measured_m, strict=True))
    unlogged = [name for name in names if not loggers[name]]
    twin_m = hourly_arrays(lake, "zone_hours", "district", unlogged, ("pressure_m",), first, last)["pressure_m"]
    modelled_m = dict(zip(unlogged, twin_m, strict=True))
    return {name: [logged_m[tag] for tag in loggers[name]] or [modelled_m[name]] for name in names}
