"""Reading a day of a large site, beside DuckDB's own `read_csv` of the same file.

python -m benchmarks.readers [ROWS]
"""

import multiprocessing
import resource
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb

from pipeline.readers.readings import read_readings
from schemas.settings.source import Source


def _connect() -> duckdb.DuckDBPyConnection:
    return duckdb.connect().execute("SET enable_progress_bar = false")


def write_reads(path: Path, rows: int) -> None:
    """Hourly registers, each meter at its own second of the hour."""
    _connect().execute(
        """COPY (SELECT lpad((n // 24)::VARCHAR, 7, '0') AS meter_id,
                        strftime(TIMESTAMP '2025-03-14' + to_seconds(n % 24 * 3600 + n // 24 % 3600),
                                 '%d/%m/%Y %H:%M:%S') AS read_at,
                        hash(n) % 10000000 AS index_l
                 FROM range($rows) AS reads(n)) TO $path""",
        {"rows": rows, "path": str(path)},
    )


def measure(path: Path, bare: bool) -> tuple[float, float]:
    """CPU seconds and peak GB, in a process of its own."""
    con, started = _connect(), time.process_time()
    if bare:
        con.execute("CREATE TEMP TABLE readings AS FROM read_csv(?)", [str(path)])
    else:
        read_readings(path, Source(kind="amr", files="*", reading="register", unit="L"), "Europe/Madrid", [], con)
    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.process_time() - started, peak_bytes / 1e9


def main(rows: int) -> None:
    with TemporaryDirectory() as folder, multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in ("reads.csv", "reads.csv.gz"):
            path = Path(folder, name)
            write_reads(path, rows)
            (bare_s, _), (own_s, peak_gb) = (pool.apply(measure, (path, bare)) for bare in (True, False))
            print(f"{name}: {own_s:.1f} s CPU, {own_s / bare_s:.1f} times DuckDB's {bare_s:.1f} s; {peak_gb:.1f} GB")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000)
