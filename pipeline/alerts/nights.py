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
    # An hour that was estimated from other days would only repeat them.
    supplied = np.where(hours["measured_share"] >= 0.9, hours["supplied_m3_per_h"], np.nan)
    unread = (hours["interpolated_meters"] + hours["estimated_meters"]) / np.where(
        hours["meters"], hours["meters"], np.nan
    )
    tags = sorted({tag for name in names for tag in places["loggers"][name]})
    logged = hourly_arrays(lake, "sensor_hours", "sensor", tags, ("value", "measured_share"), since, last)
    logged_m = dict(zip(tags, np.where(logged["measured_share"] >= 0.5, logged["value"], np.nan), strict=True))
    unlogged = [name for name in names if not places["loggers"][name]]
    twin_m = hourly_arrays(lake, "zone_hours", "district", unlogged, ("pressure_m",), since, last)["pressure_m"]
    modelled_m = dict(zip(unlogged, twin_m, strict=True))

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

        use_per_registered = 1 / (1 - district.meter_under_registration_pct / 100) + district.unauthorised_use_pct / 100
        pressures_m = [logged_m[tag] for tag in places["loggers"][name]] or [modelled_m[name]]
        nights[name] = Nights(
            folded(supplied[n]),
            folded(hours["metered_m3_per_h"][n] * use_per_registered),
            folded(unread[n]),
            np.array([folded(values) for values in pressures_m]),
            types[(start + np.arange(rows * HOURS)) // HOURS].reshape(rows, HOURS),
        )
    return nights
