"""The forecast's errors on real districts, beside a baseline's, and its cost for a city.

    python benchmarks/forecast.py errors SITE
    python benchmarks/forecast.py cost SITE

SITE has hourly inflow. The four weeks of the Battle of Water Demand Forecasting are shown if its data hold them.
"""

import argparse
import shutil
import tempfile
import time
from datetime import date
from pathlib import Path

import numpy as np
import pyarrow as pa

from pipeline.daily.sensors import hourly_arrays
from pipeline.days import shift
from pipeline.forecast.districts import forecasts_between
from pipeline.forecast.history import local_hours, measured_supply
from pipeline.lake import read_lake, write_lake
from pipeline.lake.columns import instants, labels
from pipeline.orchestration import stages
from pipeline.site.folder import Site, open_site
from schemas.tables import TABLES
from twin.arrays import Floats
from twin.constants import WEEK
from twin.detection.forecast.week import DAYS_AHEAD, HISTORY_DAYS
from twin.detection.forecast.windows import fading_mean, lagged, last_axis_mean
from twin.detection.robust import filled

_BATTLE_WEEKS = (date(2022, 7, 25), date(2022, 10, 31), date(2023, 1, 16), date(2023, 3, 6))
_BASELINE_WEEKS = 8
_CITY_DISTRICTS = 400
_M3_PER_H_IN_L_PER_S = 3.6


def baseline(flow: Floats) -> Floats:
    """The same hour of the last eight weeks, weighted 0.7 a week, plus a fading share of yesterday's departure."""
    padded = np.vstack([flow, np.full((DAYS_AHEAD, 24), np.nan)])
    profile = lagged(fading_mean(padded, 0.7, _BASELINE_WEEKS, WEEK), WEEK)
    departure = filled(lagged(padded - profile, 1))[: len(flow) + 1]
    departure = (departure + departure.mean(axis=1, keepdims=True)) / 2
    return _weeks(profile) + 0.5 * 0.8 ** np.arange(DAYS_AHEAD)[:, None] * departure[:, None]


def _weeks(by_day: Floats) -> Floats:
    return by_day[np.arange(len(by_day) - DAYS_AHEAD + 1)[:, None] + np.arange(DAYS_AHEAD)]


def _scores(errors: Floats) -> str:
    """The Battle's three, in L/s: the first day's mean and largest absolute error, and the other days' mean."""
    size = np.abs(errors).reshape(-1, DAYS_AHEAD, 24) / _M3_PER_H_IN_L_PER_S
    each = last_axis_mean(size[:, 0]), np.fmax.reduce(size[:, 0], axis=1), last_axis_mean(size[:, 1:].reshape(-1, 144))
    return " | ".join(f"{np.nanmean(one):.3f}" for one in each)


def show_errors(site: Site) -> None:
    with read_lake(site) as lake:
        days, names = lake.days("district_hours"), list(site.settings.district)
        found = forecasts_between(site, lake, days[0], shift(days[-1], 1)).values()
        columns = ("supplied_m3_per_h", "measured_share")
        hours = hourly_arrays(lake, "district_hours", "district", names, columns, days[0], days[-1])
    _, day, clock = local_hours(days[0], days[-1], site.settings.timezone)
    flows = np.full((len(names), day[-1] + 1 + DAYS_AHEAD, 24), np.nan)
    flows[:, day, clock] = np.where(hours["measured_share"] == 1, hours["supplied_m3_per_h"], np.nan)
    actual = np.array([_weeks(flow) for flow in flows])
    ours, low, high = np.array([(one.m3_per_h, one.low95_m3_per_h, one.high95_m3_per_h) for one in found]).swapaxes(
        0, 1
    )
    theirs = np.array([baseline(flow[:-DAYS_AHEAD]) for flow in flows])
    actual[np.isnan(ours + theirs)] = np.nan
    is_inside = np.where(np.isnan(actual), np.nan, (low <= actual) & (actual <= high))

    rolling = np.arange(WEEK * _BASELINE_WEEKS, day[-1] + 2 - DAYS_AHEAD)
    cases = {name: np.s_[n, rolling] for n, name in enumerate(names)} | {"every midnight": np.s_[:, rolling]}
    cases["histories of 3 to 4 weeks"] = np.s_[:, 3 * WEEK : 4 * WEEK + 1]
    if days[0] < _BATTLE_WEEKS[0] and _BATTLE_WEEKS[-1] < days[-1]:
        cases["the Battle's weeks"] = np.s_[:, [(week - days[0]).days for week in _BATTLE_WEEKS]]
    print("| case | first day, mean | largest | other days | baseline: first day | largest | other days | inside |")
    for case, at in cases.items():
        scores = " | ".join(_scores((one - actual)[at]) for one in (ours, theirs))
        print(f"| {case} | {scores} | {np.nanmean(is_inside[at]):.1%} |")
    for axes, by in (((0, 1, 3), "day ahead"), ((0, 1, 2), "hour of the day")):
        shares = np.nanmean(is_inside[:, rolling], axis=axes)
        print(f"Inside the bounds, by {by}: {shares.min():.1%} to {shares.max():.1%}.")


def show_cost(site: Site) -> None:
    """One day's forecasts for a city whose districts are copies of the site's, with as much history as is ever read."""
    with read_lake(site) as lake:
        last = lake.days("district_hours")[-1]
        first = shift(last, 1 - HISTORY_DAYS)
        flows = measured_supply(site, lake, list(site.settings.district), first, last)
    names = [f"copy {n}" for n in range(_CITY_DISTRICTS)]
    time_s, day, clock = local_hours(first, last, site.settings.timezone)
    hour, district = np.indices((len(time_s), len(names))).reshape(2, -1)
    rows = {name: pa.nulls(len(hour), pa.float64()) for name in TABLES["district_hours"].names} | {
        "district": labels(names, district),
        "time": instants(time_s[hour]),
        "supplied_m3_per_h": flows[district % len(flows), day[hour], clock[hour]] * (1 + district / 100),
        "measured_share": np.ones(len(hour)),
    }
    with write_lake(site) as lake:
        lake.replace_days("district_hours", lake.days("district_hours"), pa.table(rows))
    with read_lake(site) as lake:
        start = time.process_time()
        measured_supply(site, lake, names, first, last)
        reading_s = time.process_time() - start
        forecasts_between(site, lake, shift(last, 1), shift(last, 1), names)
        whole_s = time.process_time() - start - reading_s
    print(
        f"{len(names)} districts: {whole_s:.1f} CPU s, {whole_s / reading_s:.1f} times the reading, which it includes."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["errors", "cost"])
    parser.add_argument("site", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(shutil.copytree(arguments.site, Path(scratch) / "site"))
        folder.chmod(0o755)
        site = open_site(folder)
        stages.ingest(site)
        stages.sum_districts(site)
        (show_errors if arguments.what == "errors" else show_cost)(site)


if __name__ == "__main__":
    main()
