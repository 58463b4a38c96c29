"""Giving freed memory back to the system."""

import ctypes
import sys


def give_back_memory() -> None:
    """Arrow, numpy and DuckDB each keep what they free for their own later use, so that their peaks would add up.

    Taking it again costs time, so this is for the end of a large piece of work.
    """
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):  # only glibc has it
        trim(0)
