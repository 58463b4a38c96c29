"""Keeps the table `district_days`: each district's size and customers on each day."""

from collections.abc import Mapping, Sequence
from datetime import date

import numpy as np
import pyarrow as pa

from pipeline.daily.customers import Counts, daily_counts
from pipeline.daily.facts import groups_on
from pipeline.days import day_range
from pipeline.lake import Lake, LakeWriter
from pipeline.lake.columns import labels
from pipeline.site.folder import Site, Stretch
from schemas.settings.site import Settings
from twin.arrays import Floats


def update_district_days(site: Site, lake: LakeWriter, days: Sequence[date]) -> None:
    """`days` are consecutive."""
    counts = daily_counts(lake, site.settings, days)
    parts = [_stretch_rows(lake, stretch, counts) for stretch in site.stretches(days[0], days[-1])]
    lake.replace_days("district_days", days, pa.concat_tables(parts))


def _homes(households: Floats, connections: Floats, businesses: Floats) -> Floats:
    """Where homes are not counted, each connection that is not known to be a business is taken for one."""
    return np.where(np.isnan(households), np.maximum(connections - businesses, 0), households)


def _stretch_rows(lake: Lake, stretch: Stretch, counts: Mapping[date, Mapping[str, Counts]]) -> pa.Table:
    settings, days = stretch.site.settings, day_range(stretch.first, stretch.last)
    names = list(settings.district)
    customers = [counts[day][name] for name in names for day in days]
    meters = np.array([one.meters for one in customers], float).reshape(len(names), len(days))
    home_meters = np.array([one.homes for one in customers], float).reshape(meters.shape)
    groups = {
        name: (group, span) for group, span in groups_on(lake, stretch.first).items() for name in span["districts"]
    }
    model_km = {name: span["mains_km"][name] for name, (_, span) in groups.items()}
    sizes = _sizes(settings, meters, home_meters, model_km)
    district, day = np.indices(meters.shape).reshape(2, -1)
    keys = {
        "district": labels(names, district).cast(pa.string()),
        "day": pa.array(days).take(day),
        "group_name": pa.array([groups[name][0] for name in names], pa.string()).take(district),
        "boundary": pa.array([groups[name][1]["boundaries"][name] for name in names], pa.string()).take(district),
        "customers": pa.array([one.fingerprint for one in customers], pa.string()),
    }
    return pa.table(keys | {column: pa.array(size.ravel(), from_pandas=True) for column, size in sizes.items()})


def _sizes(
    settings: Settings, meters: Floats, home_meters: Floats, model_km: Mapping[str, float | None]
) -> dict[str, Floats]:
    """By district and day: from the settings where they give it, else from the register and the model; NaN if unknown.

    A zone adds the districts within it to what it has of its own, and a sum with an unknown part is unknown.
    Its `meters` and `home_meters` include theirs already.
    """
    place = {name: n for n, name in enumerate(settings.district)}
    businesses = meters - home_meters
    connections, households, mains_km = np.full((3, *meters.shape), np.nan)
    for name in sorted(place, key=lambda name: len(settings.districts_within[name])):
        n, district = place[name], settings.district[name]
        if inner := [place[one] for one in district.contains]:
            inner_homes = _homes(households[inner], connections[inner], businesses[inner])
            connections[n] = meters[n] + (connections[inner] - meters[inner]).sum(axis=0)
            households[n] = home_meters[n] + (inner_homes - home_meters[inner]).sum(axis=0)
            mains_km[n] = (model_km[name] or 0) + mains_km[inner].sum(axis=0)
        else:
            connections[n] = np.where(meters[n] > 0, meters[n], np.nan)
            households[n] = np.where(home_meters[n] > 0, home_meters[n], np.nan)
            mains_km[n] = np.nan if model_km[name] is None else model_km[name]
        given = district.connections, district.households, district.mains_km
        for size, value in zip((connections, households, mains_km), given, strict=True):
            if value is not None:
                size[n] = value
    return {
        "connections": connections,
        "households": households,
        "businesses": businesses,
        "meters": meters,
        "mains_km": mains_km,
    }
