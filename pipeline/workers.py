"""A pool of processes that ends with its run."""

import multiprocessing
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

from schemas.errors import DmatwinError


def default_workers() -> int:
    return min(os.cpu_count() or 1, 8)


@contextmanager
def worker_pool(workers: int) -> Iterator[ProcessPoolExecutor]:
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
