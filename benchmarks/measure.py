"""Times a command as a whole: its processes' wall time, processor time and peak memory."""

import resource
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

import psutil


@dataclass(frozen=True)
class Cost:
    wall_s: float
    cpu_s: float
    peak_gb: float


def python(code: str, *arguments: object) -> Cost:
    before, start, peak = _children_cpu_s(), time.perf_counter(), 0
    with psutil.Popen([sys.executable, "-c", code, *map(str, arguments)], stdout=subprocess.DEVNULL) as process:
        while True:
            try:
                status = process.wait(0.1)
                break
            except psutil.TimeoutExpired:
                peak = max(peak, _memory(process))
    if status:
        raise SystemExit(f"{arguments} ended with {status}")
    return Cost(time.perf_counter() - start, _children_cpu_s() - before, peak / 1e9)


def dmatwin(*arguments: object) -> Cost:
    return python("from pipeline.cli.main import main; main()", *arguments)


def best(measure: Callable[[], Cost], times: int = 3) -> Cost:
    return min((measure() for _ in range(times)), key=lambda cost: cost.wall_s)


def show(work: str, ours_s: float, reference: str, reference_s: float, more: str = "") -> None:
    print(
        f"| {work} | {ours_s:.3g} s | {reference} | {reference_s:.3g} s | {ours_s / reference_s:.3g} | {more} |",
        flush=True,
    )


def _memory(process: psutil.Process) -> int:
    try:
        return sum(each.memory_info().rss for each in [process, *process.children(recursive=True)])
    except psutil.NoSuchProcess:
        return 0


def _children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
