"""Work on several cores: threads for arrays, and a pool of processes that ends with its run."""

import multiprocessing
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import TypeVar

from schemas.errors import DmatwinError

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 4  # more would wait for the interpreter's lock
_MOST_WINDOWS_WORKERS = 61  # Python refuses a larger pool there


def default_workers() -> int:
    return min(os.cpu_count() or 1, 8)


def threaded(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Like `map`, and only a few items ahead of the caller. For work that numpy or Arrow does."""
    threads = min(default_workers(), _MOST_THREADS, len(items))
    if threads <= 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        ahead: deque[Future[Result]] = deque()
        for item in items:
            ahead.append(pool.submit(work, item))
            if len(ahead) > threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()


@contextmanager
def worker_pool(workers: int) -> Iterator[ProcessPoolExecutor]:
    if sys.platform == "win32":
        workers = min(workers, _MOST_WINDOWS_WORKERS)
    # Forking would copy DuckDB's threads in an unknown state.
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _end_with_parent) as pool:
        try:
            yield pool
        except BrokenProcessPool:
            raise DmatwinError("A worker was killed, perhaps for lack of memory. Run again with --workers 1.") from None
        finally:
            pool.shutdown(cancel_futures=True)


def _end_with_parent() -> None:
    """A worker whose run was killed would otherwise wait for work for ever."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
