"""Runs one question on many pipes or nodes, on several cores."""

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
Answer = TypeVar("Answer")

MAX_NODE_STATES = 2_000_000_000
WORTH_PROCESSES_S = 5.0
_CHUNKS_PER_WORKER = 25


def check_size(network: Network, runs: int, states: int, cure: str) -> None:
    if runs * states * len(network.node_ids) > MAX_NODE_STATES:
        raise SettingsError(
            f"{network.name}: {runs * states:,} states of {len(network.node_ids):,} nodes are over the limit of "
            f"{MAX_NODE_STATES:,} results. {cure}"
        )


def sweep(
    description: str,
    solver: Solver,
    question: Callable[[Solver, Item], Answer],
    items: Sequence[Item],
    workers: int | None,
) -> list[Answer]:
    """The answers in the items' order. The first few show whether other processes are worth their start."""
    workers = workers or default_workers()
    answers: list[Answer] = []
    started_s = time.perf_counter()
    with progress(description, len(items)) as advance:
        for done, item in enumerate(items):
            left_s = (time.perf_counter() - started_s) / max(done, 1) * (len(items) - done)
            if workers > 1 and done >= 3 and left_s > WORTH_PROCESSES_S:
                break
            answers.append(question(solver, item))
            advance(1)
        else:
            return answers
        size = max(len(items) // (workers * _CHUNKS_PER_WORKER), 4)
        chunks = [items[first : first + size] for first in range(len(answers), len(items), size)]
        with worker_pool(workers) as pool:
            for part in pool.map(partial(_answer, solver.network, question), chunks):
                answers += part
                advance(len(part))
    return answers


def _answer(network: Network, question: Callable[[Solver, Item], Answer], items: Sequence[Item]) -> list[Answer]:
    with Solver(network) as solver:
        return [question(solver, item) for item in items]
