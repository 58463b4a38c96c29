"""Measures each job beside its reference, and prints a Markdown table.

python -m benchmarks.scale [solver] [city] [mixed] [history] [growth] [rounds] [scattered] [daily-history] [millions]

With no argument it runs the first five, which takes about 25 minutes and 5 GB of disk. The others are long, and run
only when named. `millions=0.2` runs a part at a fifth of its size.
"""

import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from datetime import date
from functools import partial
from pathlib import Path
from statistics import fmean

from benchmarks import solver
from benchmarks.city import Reading, append_day, write_city
from benchmarks.measure import Cost, best, dmatwin, python, show
from pipeline import query_site
from tests.support import SHARED_DATA
from twin.hydraulics.network_reader import read_network

CITY = {"meters": 430_000, "districts": 400, "nodes": 120_000}
# What a meter's history costs does not depend on the models, so this site has small ones.
DAILY_TOWN = {"meters": 100_000, "districts": 5, "nodes": 250}
MILLIONS = {"meters": 2_000_000, "districts": 400, "nodes": 120_000}
DAYS_AT_ONCE = 91  # of a long history, written and ingested before their files make room for the next
MORNINGS = 5
COPY = """
import duckdb, sys
duckdb.execute("SET enable_progress_bar = false").execute(f"COPY (FROM '{sys.argv[1]}') TO '{sys.argv[2]}'")"""
# What one would write first: no rollovers, missing or wild reads, and five checks on every row.
PANDAS = """
import os, sys
os.environ["GX_ANALYTICS_ENABLED"], sys.stderr = "false", open(os.devnull, "w")
import great_expectations as gx, pandas as pd
reads = pd.read_csv(sys.argv[1], dtype={"meter_id": str}, parse_dates=["read_at"])
e = gx.expectations
suite = [e.ExpectColumnValuesToNotBeNull(column=c) for c in reads] + [
    e.ExpectColumnValuesToBeBetween(column="index_l", min_value=0), e.ExpectTableRowCountToBeBetween(min_value=1)]
batches = gx.get_context(mode="ephemeral").data_sources.add_pandas("a").add_dataframe_asset("a")
batch = batches.add_batch_definition_whole_dataframe("a").get_batch(batch_parameters={"dataframe": reads})
batch.validate(gx.ExpectationSuite(name="a", expectations=suite))
reads = reads.drop_duplicates().sort_values(["meter_id", "read_at"])
reads["use"] = reads.groupby("meter_id")["index_l"].diff().clip(lower=0)
reads.groupby(["meter_id", reads["read_at"].dt.floor("h")])["use"].sum().reset_index().to_parquet(sys.argv[2])"""


def part_of(whole: dict[str, int], share: float) -> dict[str, int]:
    return {key: max(round(value * share), 1) for key, value in whole.items()}


def resources(cost: Cost) -> str:
    return f"{cost.peak_gb:.1f} GB, {cost.cpu_s / cost.wall_s:.1f} cores"


def add_day(site: Path) -> Path:
    """Gives the day's file of reads, dated so that the run need not wait to see whether it is still being copied."""
    day = append_day(site)
    for path in site.glob(f"inbox/*/*{day}*"):
        os.utime(path, (time.time() - 60,) * 2)
    return site / f"inbox/amr/reads_{day}.csv"


def bench_solver(_folder: Path, _share: float) -> None:
    for name in ("networks/ky4.inp", "networks/Net6.inp", "ltown/L-TOWN.inp"):
        path = SHARED_DATA / name
        if not path.exists():
            print(f"{path} is absent, so it is not measured.", file=sys.stderr)
            continue
        ours_s, bare_s = solver.day_times_s(read_network(path))
        show(f"solve a day of {path.stem}", ours_s, "bare EPANET", bare_s)
        if path.stem == "ky4":
            wntr_s = solver.wntr_day_s(path)
            show("the same", ours_s, "WNTRSimulator", wntr_s, f"{wntr_s / ours_s:.0f} times faster")


def bench_city(folder: Path, share: float, reading: Reading = "hourly") -> None:
    site, name = folder / "city", "city" if reading == "hourly" else f"{reading} city"
    write_city(site, **part_of(CITY, share), days=3, reading=reading)
    dmatwin("run", site)
    reads = add_day(site)
    copy = best(lambda: python(COPY, reads, folder / "copy.parquet"))
    ingest = dmatwin("ingest", site)
    show(f"ingest a {name} day, to hourly use", ingest.wall_s, "DuckDB copy", copy.wall_s, resources(ingest))
    script = python(PANDAS, reads, folder / "copy.parquet")
    show(
        "the same", ingest.wall_s, "pandas and Great Expectations", script.wall_s, f"that takes {script.peak_gb:.1f} GB"
    )
    dmatwin("run", site)

    bare_s = sum(solver.bare_day_s(read_network(path)) for path in site.glob("networks/*.inp"))
    add_day(site)
    run = dmatwin("run", site)
    show(
        f"the {name}'s daily run",
        run.wall_s,
        "DuckDB copy and bare EPANET",
        copy.wall_s + bare_s,
        resources(run),
    )
    quick_jobs(site, f"the {name}")
    read_count = sum(1 for path in site.glob("inbox/amr/*") for _ in path.open("rb"))
    sizes = {table.name: sum(f.stat().st_size for f in table.glob("*")) / read_count for table in site.glob("lake/*/")}
    largest = ", ".join(f"{name} {sizes[name]:.1f}" for name in sorted(sizes, key=sizes.__getitem__, reverse=True)[:4])
    print(f"Bytes stored per read: {sum(sizes.values()):.1f} ({largest}).", file=sys.stderr)


def quick_jobs(site: Path, name: str) -> None:
    imports_s = best(lambda: python("import pandas, duckdb"), 5).wall_s
    year = "SELECT district, sum(real_losses_m3) FROM balance WHERE year(day) = 2025 GROUP BY 1"
    for work, arguments in (
        (f"a run of {name} with nothing new", ("run", site)),
        (f"a balance query on {name}", ("query", site, year)),
        ("`--help`", ("--help",)),
    ):
        show(work, best(lambda arguments=arguments: dmatwin(*arguments), 5).wall_s, "import pandas, duckdb", imports_s)


def bench_history(folder: Path, share: float) -> None:
    costs = {}
    for days in (7, 364):  # both end on the same day of the weekly cycle of outages
        site = folder / f"days{days}"
        write_city(site, **part_of(CITY, share / 40), first_day=date(2025, 1, 1), days=days)
        dmatwin("run", site)
        costs[days] = best(lambda site=site: (add_day(site), dmatwin("run", site))[1])
    files = len(list(site.glob("lake/*/*.parquet")))
    show(
        "a new day on a year, 1/40 of the city",
        costs[364].wall_s,
        "on a week",
        costs[7].wall_s,
        f"{costs[364].peak_gb:.1f} GB against {costs[7].peak_gb:.1f}; {files} files",
    )
    quick_jobs(site, "that year")


def bench_hand_reads(folder: Path, share: float, reading: Reading) -> None:
    """The mean of some mornings, as one may have more of the readers' rounds than another."""
    size, mornings = part_of(CITY, share / 20), []
    for days in (7, 98):  # the worst age: reads close whole quarters, and most such meters have only one
        site = folder / f"days{days}"
        write_city(site, **size, first_day=date(2025, 1, 1), days=days, reading=reading)
        dmatwin("run", site)
        mornings.append([(add_day(site), dmatwin("run", site))[1] for _ in range(MORNINGS)])
    week_s, quarter_s = (fmean(cost.wall_s for cost in costs) for costs in mornings)
    longest_s, peak_gb = max(cost.wall_s for cost in mornings[1]), max(cost.peak_gb for cost in mornings[1])
    work = f"a new day on 14 weeks, {size['meters']:,} {reading} meters"
    show(work, quarter_s, "on a week", week_s, f"{longest_s:.3g} s at most; {peak_gb:.1f} GB")


def bench_daily_history(folder: Path, share: float) -> None:
    size = part_of(DAILY_TOWN, share)

    def morning(days: int) -> Cost:
        site = folder / f"days{days}"
        write_city(site, **size, first_day=date(2022, 3, 1), days=0, reading="daily")
        for done in range(0, days, DAYS_AT_ONCE):
            append_day(site, min(DAYS_AT_ONCE, days - done))
            dmatwin("ingest", site)
            for path in site.glob("inbox/amr/*"):
                path.unlink()
        dmatwin("run", site)
        return best(lambda: (add_day(site), dmatwin("run", site))[1])

    month = morning(28)
    for name, days in (("a year", 364), ("three years", 1092)):  # all end on the same day of the week of outages
        cost, work = morning(days), f"a new day of {size['meters']:,} daily-read meters on {name}"
        more = f"{cost.cpu_s:.3g} CPU s against {month.cpu_s:.3g}; {cost.peak_gb:.1f} GB against {month.peak_gb:.1f}"
        show(work, cost.wall_s, "on a month", month.wall_s, more)


def bench_millions(folder: Path, share: float) -> None:
    site, size = folder / "millions", part_of(MILLIONS, share)
    write_city(site, **size, days=3, reading="daily")
    first = dmatwin("run", site)
    reads = add_day(site)
    copy = best(lambda: python(COPY, reads, folder / "copy.parquet"))
    run = dmatwin("run", site)
    add_day(site)
    for work, cost in (
        (f"a first run of three days of {size['meters']:,} daily-read meters", first),
        ("their daily run", run),
        ("a day's ingest alone", dmatwin("ingest", site)),
    ):
        show(work, cost.wall_s, "DuckDB copy of a day", copy.wall_s, resources(cost))


def bench_growth(folder: Path, share: float) -> None:
    size = part_of(CITY, share / 20)

    def first_run(days: int = 3, **changes: int) -> Cost:
        site = folder / "growth"
        write_city(site, **size | changes, days=days)
        cost = dmatwin("run", site)
        if query_site(site, "FROM node_results LIMIT 1").empty:
            raise SystemExit("The twin was not solved.")
        shutil.rmtree(site)
        return cost

    base = first_run()
    for what, usual in (("meters", size["meters"]), ("nodes", size["nodes"]), ("days", 3)):
        cost = first_run(**{what: 10 * usual})
        show(
            f"ten times the {what}",
            cost.wall_s,
            "3 days of 1/20 of the city",
            base.wall_s,
            f"{cost.peak_gb:.1f} GB against {base.peak_gb:.1f}",
        )


Bench = Callable[[Path, float], None]
BENCHES: dict[str, Bench] = {
    "solver": bench_solver,
    "city": bench_city,
    "mixed": partial(bench_city, reading="mixed"),
    "history": bench_history,
    "growth": bench_growth,
}
LONG_BENCHES: dict[str, Bench] = {
    "rounds": partial(bench_hand_reads, reading="mixed"),
    "scattered": partial(bench_hand_reads, reading="scattered"),
    "daily-history": bench_daily_history,
    "millions": bench_millions,
}

if __name__ == "__main__":
    print("| work | time | reference | time | ratio | |\n|---|---|---|---|---|---|")
    for chosen in sys.argv[1:] or BENCHES:
        with tempfile.TemporaryDirectory(prefix="dmatwin-bench-") as scratch:
            part, _, fraction = chosen.partition("=")
            (BENCHES | LONG_BENCHES)[part](Path(scratch), float(fraction or 1))
