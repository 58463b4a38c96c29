"""Scores the daily run's leak locations on L-Town as BattLeDIM does, and times what the locator adds to a quiet day.

    python -m benchmarks.daily_location --data FOLDER [--days 365] [--keep SITE] [--speed]

FOLDER holds the site ltown-loggers, which is calibrated on its first week and run with the real commands. A crew is
sent where each alert's estimate stands a week after it was raised. With --keep, the site is left in SITE, and one that
is there already is only brought up to date.
"""

import argparse
import shutil
import tempfile
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import measure
from pipeline import query_site
from pipeline.console import print_table
from pipeline.days import shift
from twin.hydraulics.network_reader import read_network
from twin.location.places import REACH_M, distances_m

FIRST_DAY = date(2018, 1, 1)
WATER_EUR_PER_M3, CREW_EUR = 0.8, 500.0  # the competition's prices
_RUN = "from pipeline.cli.main import main; main()"
_NO_SEARCH = "import pipeline.alerts.update as update; update._follow_by_pressure = lambda *_, **__: []; "
_REPORTS = """
    SELECT alert_id, alerts.district, kind, raised_on, cleared_on, alerts.excess_m3_per_h,
        arg_max(best_pipe, day) AS pipe, arg_max(area_km, day) AS area_km, max(day) AS sent_on
    FROM alerts JOIN leak_estimates USING (alert_id) WHERE day <= raised_on + 7 GROUP BY ALL ORDER BY raised_on"""


def calibrated(source: Path, site: Path) -> None:
    if not site.exists():
        shutil.copytree(source, site, copy_function=shutil.copyfile)
        for folder in (site, *(path for path in site.rglob("*") if path.is_dir())):
            folder.chmod(0o755)
        measure.dmatwin("calibrate", site, "--from", FIRST_DAY, "--to", shift(FIRST_DAY, 6))


def time_quiet_days(site: Path, scratch: Path) -> None:
    """A backfill of the days before any alert, and then one new day, with the search by pressure and without it."""
    days = {"a backfill of 14 quiet days": shift(FIRST_DAY, 13), "one new quiet day": shift(FIRST_DAY, 14)}
    copies = {code: shutil.copytree(site, scratch / str(n)) for n, code in enumerate((_RUN, _NO_SEARCH + _RUN))}
    for work, last in days.items():
        costs = [measure.python(code, "run", copy, "--to", last, "--workers", 1) for code, copy in copies.items()]
        measure.show(work, costs[0].cpu_s, "without the locator", costs[1].cpu_s)


def score(site: Path, last: date) -> None:
    """A report is a hit within 300 m of a leak that ran between its raising and the crew's day. A repeat is nothing."""
    network = read_network(site / "L-TOWN.inp")
    truth = pd.read_csv(site / "truth/leaks.csv", parse_dates=["start", "end"])
    truth = truth[truth["start"].dt.date <= last]
    lost_m3 = pd.read_csv(site / "truth/leaks_m3.csv", index_col=0, parse_dates=True).loc[: pd.Timestamp(last)]
    apart_m = distances_m(network, np.array([network.link(pipe) for pipe in truth["pipe"]]))
    found: set[str] = set()
    rows, eur = [], 0.0
    for report in query_site(site, _REPORTS).to_dict("records"):
        raised_on, sent_on = pd.Timestamp(report["raised_on"]), pd.Timestamp(report["sent_on"])
        leaks = truth.assign(miss_m=apart_m[:, network.link(report["pipe"])]).sort_values("miss_m")
        running = leaks[(leaks["start"].dt.floor("D") <= sent_on) & (leaks["end"] >= raised_on)]
        near = running[running["miss_m"] <= REACH_M]
        new = near[~near["pipe"].isin(found)]
        verdict = "hit" if len(new) else "repeat" if len(near) else "false"
        leak = pd.concat([new, running, leaks]).iloc[0]
        if verdict == "hit":
            found.add(leak["pipe"])
            eur += WATER_EUR_PER_M3 * lost_m3.loc[raised_on:, leak["pipe"]].sum() - CREW_EUR * leak["miss_m"] / REACH_M
        eur -= CREW_EUR * (verdict == "false")
        shown = (report[column] for column in ("district", "kind", "excess_m3_per_h", "area_km"))
        days = str(raised_on)[:10], "open" if pd.isna(report["cleared_on"]) else str(report["cleared_on"])[:10]
        rows.append((*days, *shown, verdict, leak["pipe"], leak["peak_m3_per_h"], round(leak["miss_m"])))
    heads = ("raised", "cleared", "district", "kind", "m3/h", "area km", "verdict", "leak", "true m3/h", "miss m")
    print_table(heads, rows, decimals=1)
    false, perfect_eur = sum("false" in row for row in rows), WATER_EUR_PER_M3 * lost_m3.to_numpy().sum()
    print(f"{len(found)} of {len(truth)} leaks, {false} false, {eur / perfect_eur:.0%} of a perfect score.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="the folder of reference sites")
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--speed", action="store_true", help="time quiet days instead, on a site that was never run")
    options = parser.parse_args()
    last = shift(FIRST_DAY, options.days - 1)
    with tempfile.TemporaryDirectory() as scratch:
        site = options.keep or Path(scratch, "ltown")
        calibrated(options.data / "ltown-loggers", site)
        if options.speed:
            time_quiet_days(site, Path(scratch))
            return
        cost = measure.dmatwin("run", site, "--to", last, "--workers", 1)
        print(f"The run took {cost.cpu_s:.0f} CPU s and {cost.peak_gb:.1f} GB.")
        score(site, last)


if __name__ == "__main__":
    main()
