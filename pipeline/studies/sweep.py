"""Runs one task for each of many pipes or nodes, on several cores."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from pipeline.console import progress
from pipeline.workers import default_workers, worker_pool
from schemas.errors import SettingsError
from twin.hydraulics.network import Network
from twin.hydraulics.solver import Solver

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_NODE_STATES = 2_000_000_000  # Judgement: a size cap on runs × steps × nodes, so that a sweep ends within hours.
WORTH_PROCESSES_S = 5.0  # Judgement: with less work left, starting other processes costs more than it saves.
_TIMED_ITEMS = 3  # run before the time left is estimated
_CHUNKS_PER_WORKER = 25  # enough for the workers to finish together and for the progress bar to move


def check_size(network: Network, runs: int, states: int, cure: str) -> None:
    if runs * states * len(network.node_ids) > MAX_NODE_STATES:
        raise SettingsError(
            f"{network.name}: {runs * states:,} states of {len(network.node_ids):,} nodes are over the size cap of "
            f"{MAX_NODE_STATES:,} results. {cure}"
        )


def sweep(
    description: str,
    solver: Solver,
    task: Callable[[Solver, Item], Result],
    items: Sequence[Item],
    workers: int | None,
) -> list[Result]:
    """The results in the items' order. The first few show whether other processes are worth their start."""
    workers = workers or default_workers()
    results: list[Result] = []
    started_s = time.perf_counter()
    with progress(description, len(items)) as advance:
        for done, item in enumerate(items):
            left_s = (time.perf_counter() - started_s) / max(done, 1) * (len(items) - done)
            if workers > 1 and done >= _TIMED_ITEMS and left_s > WORTH_PROCESSES_S:
                break
            results.append(task(solver, item))
            advance(1)
        else:
            return results
        size = max(len(items) // (workers * _CHUNKS_PER_WORKER), 4)
        chunks = [items[first : first + size] for first in range(len(results), len(items), size)]
        with worker_pool(workers) as pool:
            for part in pool.map(partial(_run_chunk, solver.network, task), chunks):
                results += part
                advance(len(part))
    return results


def _run_chunk(network: Network, task: Callable[[Solver, Item], Result], items: Sequence[Item]) -> list[Result]:
    with Solver(network) as solver:
        return [task(solver, item) for item in items]
