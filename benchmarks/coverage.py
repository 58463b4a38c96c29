"""Scores the real losses' 95% bounds and the diagnoses against known losses.

    python -m benchmarks.coverage [--sites 30] [--seed 0] [--workers 1] [--data FOLDER]

Each simulated site is written as files and run through the whole product. FOLDER holds the sites riverside and ltown,
and the script untidy.py, which makes riverside's cases. Days count from the fourth week on.
"""

import argparse
import logging
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from benchmarks.coverage_sites import READS, SETTLING_DAYS, write_site
from pipeline import query_site, run_site

# The kind of diagnosis that names each planted fault.
KINDS = {
    "bulk bias": "bulk_meter_bias",
    "bulk drift": "bulk_meter_bias",
    "worn meters": "under_registration",
    "clock offset": "clock_offset",
    "misplaced meter": "misplaced_meter",
}
CASES = ("daily_reads", "hourly_sample", "monthly_reads", "no_reads")
CASES_WITH_FAULTS = ("worn_meters", "biased_bulk_meter", "clock_offset", "misplaced_meters")


class Scored(NamedTuple):
    """Days and months have the columns `inside`, `error` and `limit`, the last two as shares of the true losses."""

    days: pd.DataFrame
    months: pd.DataFrame
    diagnoses: pd.DataFrame


def score_site(folder: Path, truth: pd.DataFrame) -> Scored:
    """`truth` has `district`, `day` and `true_m3`. A month's truth is that of its days with a balance."""
    logging.disable(logging.WARNING)
    if failures := run_site(folder).failures:
        raise SystemExit(f"{folder.name} failed: {failures[0]}")
    counted_from = truth["day"].min() + pd.Timedelta(days=SETTLING_DAYS)
    days = query_site(folder, "FROM balance WHERE status <> 'incomplete'").merge(truth, on=["district", "day"])
    month = days["day"].dt.to_period("M").dt.start_time.rename("month")
    kept = {"true_m3": "sum"} | {name: "first" for name in truth if name not in ("district", "day", "true_m3")}
    true_months = days.groupby(["district", month]).agg(kept).reset_index()
    months = query_site(folder, "FROM balance_monthly").merge(true_months, on=["district", "month"])
    return Scored(
        _against_truth(days[days["day"] >= counted_from]),
        _against_truth(months[months["month"] >= counted_from]),
        query_site(folder, "SELECT kind, subject, likeliest FROM diagnoses"),
    )


def _against_truth(rows: pd.DataFrame) -> pd.DataFrame:
    true_m3 = rows["true_m3"]
    return rows.assign(
        inside=true_m3.between(rows["real_losses_low95_m3"], rows["real_losses_high95_m3"]),
        error=(rows["real_losses_m3"] / true_m3 - 1).abs(),
        limit=rows["real_losses_limit95_m3"] / true_m3,
    )


def simulated_site(seed: int) -> tuple[Scored, dict[str, object]]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / f"seed{seed}"
        planted = write_site(folder, seed)
        scored = score_site(folder, planted.days.assign(fault=planted.fault))
    found = scored.diagnoses[scored.diagnoses["kind"] == KINDS.get(planted.fault)]
    is_named = bool((found["subject"] == planted.subject).any() if planted.subject else len(found))
    outcome = {
        "fault": planted.fault,
        "reads": "hourly" if planted.reads == "hourly" else "other",
        "sites": 1,
        "site_years": planted.days["day"].nunique() / 365,
        "named": is_named,
        "wrongly_named": not is_named and len(scored.diagnoses) > 0,
    }
    print(f"seed {seed}: {planted.fault}, {scored.days['inside'].mean():.0%} of days inside", file=sys.stderr)
    return scored, outcome


def print_row(name: str, days: pd.DataFrame, months: pd.DataFrame, more: str = "") -> None:
    print(
        f"| {name} | {len(days)} | {days['inside'].mean():.0%} | {months['inside'].sum()} of {len(months)}"
        f" | {days['error'].mean():.1%} | {months['error'].mean():.1%} | ±{days['limit'].median():.0%} |{more}",
        flush=True,
    )


def print_header(first: str) -> None:
    print(f"\n| {first} | days | days inside | months inside | error of a day | of a month | median limit |")
    print("|---" * 7 + "|")


def print_simulated(seeds: range, workers: int) -> None:
    with ProcessPoolExecutor(workers) as pool:
        sites, outcomes = zip(*pool.map(simulated_site, seeds), strict=True)
    days, months = pd.concat(one.days for one in sites), pd.concat(one.months for one in sites)
    print_header("sites")
    selections = {"all": "fault == fault", "tidy": "fault == 'none'", "with a fault": "fault != 'none'"}
    selections |= {f"{reads} reads, tidy": f"fault == 'none' and reads == '{reads}'" for reads in READS}
    selections |= {f"{reads} reads, all": f"reads == '{reads}'" for reads in READS}
    selections |= {fault: f"fault == '{fault}'" for fault in KINDS}
    for name, selection in selections.items():
        if len(selected := days.query(selection)):
            print_row(name, selected, months.query(selection))
    print("\n" + pd.DataFrame(outcomes).groupby(["fault", "reads"]).sum().round(1).to_string())


def print_reference(data: Path) -> None:
    print_header("case")
    for case in ("riverside", *CASES, *CASES_WITH_FAULTS, "ltown"):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch) / case
            if (data / case).is_dir():
                shutil.copytree(data / case, folder, copy_function=shutil.copyfile)
                folder.chmod(0o755)
            else:
                subprocess.run([sys.executable, data / "untidy.py", case, folder], check=True)
            truth = pd.read_csv(folder / "truth/balance.csv", parse_dates=["day"])
            truth = truth.rename(columns={"real_losses_m3": "true_m3"})[["district", "day", "true_m3"]]
            days, months, diagnoses = score_site(folder, truth)
        if case == "ltown":  # its small district has a tank and irregular industry, and would hide the town's figures
            days, months = days.query("district == 'town'"), months.query("district == 'town'")
        print_row(case, days, months, " " + ", ".join(sorted(set(diagnoses["kind"]))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0, help="that of the first site")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    if arguments.sites:
        print_simulated(range(arguments.seed, arguments.seed + arguments.sites), arguments.workers)
    if arguments.data:
        print_reference(arguments.data)


if __name__ == "__main__":
    main()
