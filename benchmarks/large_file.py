"""Peak memory from the inbox to the raw readings, as one file grows.

python -m benchmarks.large_file [DAYS ...]

Each day is 4.8 million reads of 200,000 hourly meters, or 160 MB of text.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb

from benchmarks.measure import python

METERS = 200_000
SETTINGS = """name = "Large file"
timezone = "Europe/Madrid"
[[source]]
kind = "amr"
files = "reads.*"
reading = "register"
unit = "L"
"""
STORE = """
import sys
from pathlib import Path
from pipeline.ingest.sources import ingest_sources
from pipeline.lake import write_lake
from pipeline.site.folder import open_site
site = open_site(Path(sys.argv[1]))
with write_lake(site) as lake:
    result = ingest_sources(site, lake)
    assert sum(lake.row_counts("reads").values()) == int(sys.argv[2]), result"""


def write_reads(path: Path, rows: int) -> None:
    """In order of time, each meter at its own minute of the hour."""
    with duckdb.connect() as con:
        con.execute("SET enable_progress_bar = false").execute(
            """COPY (SELECT lpad((n % $meters)::VARCHAR, 7, '0') AS meter_id,
                            TIMESTAMP '2025-05-14' + to_minutes(n // $meters * 60 + n % $meters % 60) AS read_at,
                            n % $meters + n // $meters * 13 AS index_l
                     FROM range($rows) AS reads(n)) TO $path""",
            {"meters": METERS, "rows": rows, "path": str(path)},
        )


def main(all_days: list[int]) -> None:
    for days in all_days:
        with TemporaryDirectory(prefix="dmatwin-bench-") as folder:
            path, rows = Path(folder, "reads.csv"), days * 24 * METERS
            Path(folder, "dmatwin.toml").write_text(SETTINGS)
            write_reads(path, rows)
            cost = python(STORE, folder, rows)
            size_gb = path.stat().st_size / 1e9
            print(f"{rows:,} reads, {size_gb:.1f} GB: {cost.cpu_s:.0f} s CPU, peak {cost.peak_gb:.2f} GB", flush=True)


if __name__ == "__main__":
    main([int(days) for days in sys.argv[1:]] or [2, 6, 18])
