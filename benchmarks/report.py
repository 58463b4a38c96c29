"""CPU time to rewrite a city's report, with a short history and a long one, and its charts beside plotly's.

    python -m benchmarks.report FOLDER

Two days of a city are computed. Copies of the last one's results then stand for the days before.
"""

import argparse
import time
from datetime import date
from pathlib import Path

import numpy as np

from benchmarks.city import write_city
from pipeline.console import print_table
from pipeline.days import batches, day_range, shift
from pipeline.lake import write_lake
from pipeline.orchestration.stages import run_site
from pipeline.report.drawing.charts import Band, Line, chart
from pipeline.report.latest import write_latest
from pipeline.site.folder import Site, open_site
from schemas.tables import TABLES

DAILY = ("balance", "balance_terms", "balance_errors", "night_flow", "leak_watch", "completeness", "model_fit")
HOURLY = ("district_hours", "zone_hours", "sensor_hours", "modelled_hours")
HOURLY_DAYS = 40  # to save time: the lake opens no file outside the days that are asked for


def lengthen(site: Site, days: int) -> None:
    with write_lake(site) as lake:
        last = lake.days("balance")[-1]
        for name in (*DAILY, *HOURLY):
            column = TABLES[name].split_by
            wanted = day_range(shift(last, 1 - (days if name in DAILY else HOURLY_DAYS)), last)
            for month in batches(set(wanted) - set(lake.days(name)), 1, {}):
                back = f"range({(last - month[-1]).days}, {(last - month[0]).days + 1}) AS back(n)"
                moved = f"{column} - to_hours(24 * n) AS {column}"
                lake.replace_days(
                    name, month, f"SELECT * REPLACE ({moved}) FROM {lake.table(name, last, last)}, {back}"
                )
        latest = lake.table("balance_monthly", last.replace(day=1), last)
        for month_start in {day.replace(day=1) for day in lake.days("balance")} - set(lake.days("balance_monthly")):
            copied = f"SELECT * REPLACE (DATE '{month_start}' AS month) FROM {latest}"
            lake.replace_days("balance_monthly", [month_start], copied)


def cpu_s(site: Site) -> float:
    start = time.process_time()
    write_latest(site)
    return time.process_time() - start


def beside_plotly() -> list[tuple[str, float, float]]:
    """Milliseconds and kB for a page with one chart of a band and a line over 90 days."""
    import plotly.graph_objects as go

    from pipeline.report.drawing.page import Page

    days, y = np.arange(date(2025, 1, 1), date(2025, 4, 1), dtype="datetime64[D]"), np.random.default_rng(1).random(90)

    def ours() -> str:
        page = Page("Night flow")
        page.add(chart("Night flow", [Band("Expected", days, y + 1, low=y - 1), Line("Measured", days, y)], "en"))
        return page.html()

    def theirs(with_script: bool) -> str:
        traces = [go.Scatter(x=days, y=y - 1), go.Scatter(x=days, y=y + 1, fill="tonexty"), go.Scatter(x=days, y=y)]
        return str(go.Figure(traces).to_html(include_plotlyjs=with_script))

    rows = []
    for name, draw in (
        ("inline SVG", ours),
        ("plotly", lambda: theirs(True)),
        ("plotly, script apart", lambda: theirs(False)),
    ):
        size, start = len(draw()), time.process_time()
        for _ in range(20):
            draw()
        rows.append((name, (time.process_time() - start) / 20 * 1000, size / 1000))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder, or one that this benchmark wrote")
    folder = parser.parse_args().folder
    if not folder.exists():
        write_city(folder, meters=8000, days=2)  # the report reads districts and nodes, never meters
        run_site(folder)
    site, rows = open_site(folder), []
    for days in (90, 1095):
        lengthen(site, days)
        (site.reports / "index.html").unlink(missing_ok=True)
        rows.append((days, cpu_s(site), cpu_s(site), (site.reports / "index.html").stat().st_size / 1000))
    print_table(("days", "rewrite, CPU s", "nothing new, CPU s", "index.html, kB"), rows, decimals=2)
    try:
        print_table(("chart", "CPU ms", "kB"), beside_plotly())
    except ImportError:
        print("Install plotly to compare the charts.")


if __name__ == "__main__":
    main()
