"""A backfill of many small files, beside the same readings in one file. Prints a Markdown table.

python -m benchmarks.small_files [FILES]

Each file is a day of one meter. One in a hundred has a bad row, and one in a thousand has nothing but bad rows.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import Cost, python, show
from pipeline import query_site
from tests.sites import AMR, DAY_L, START, reads, write_file, write_settings

FILES = 3000
METERS = 100
# The refused files end the command with status 1.
INGEST = """
import os, sys
from pipeline.cli.main import main
sys.stderr = open(os.devnull, "w")
try:
    main(["ingest", sys.argv[1]])
except SystemExit as stop:
    sys.exit(stop.code not in (0, 1))"""


def exports(files: int, reading: str) -> dict[str, pd.DataFrame]:
    found = {}
    for number in range(files):
        day, meter = divmod(number, METERS)
        values_l = 50_000 + day * DAY_L.sum() + np.cumsum(DAY_L) if reading == "register" else DAY_L.copy()
        if number % 100 == 50:
            values_l[10] = -1
        if number % 1000 == 500:
            values_l[:] = -1
        found[f"{day:04}_m{meter}"] = reads(f"m{meter}", values_l, start=START + pd.Timedelta(days=day))
    return found


def ingest(folder: Path, reading: str, files: dict[str, pd.DataFrame]) -> tuple[Cost, int]:
    """Gives the cost, and the hours of consumption that came of them."""
    write_settings(folder, AMR.replace('"register"', f'"{reading}"'))
    for name, rows in files.items():
        write_file(folder, f"inbox/amr/{name}.csv", rows)
    cost = python(INGEST, folder)
    return cost, len(query_site(folder, "FROM consumption"))


def main(files: int) -> None:
    print("| work | processor time | beside | processor time | ratio | each further file |\n|---|---|---|---|---|---|")
    for reading in ("register", "volume"):
        small = exports(files, reading)
        with tempfile.TemporaryDirectory() as scratch:
            many, hours = ingest(Path(scratch) / "many", reading, small)
            one, hours_of_one = ingest(Path(scratch) / "one", reading, {"all": pd.concat(small.values())})
        if not hours or hours != hours_of_one:
            raise SystemExit(f"The files gave {hours:,} hours of consumption, and the one file {hours_of_one:,}.")
        each_ms = 1000 * (many.cpu_s - one.cpu_s) / (files - 1)
        show(f"{files:,} files of {reading}s", many.cpu_s, "the same in one file", one.cpu_s, f"{each_ms:.1f} ms")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else FILES)
