"""Values that are costly to make, kept within a limit of memory for as long as their inputs stay the same."""

import gc
import sys
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from time import thread_time
from types import FunctionType, ModuleType
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from pydantic import BaseModel

from pipeline.site.folder import Site

Value = TypeVar("Value")
Stamps = frozenset[Hashable]  # one for each input, which changes whenever that does

_MOST_BYTES = 150_000_000  # Judgement: with the program and the database's own limit, this stays within 1 GB
_LEAST_BYTES = 20_000  # that any value counts for, which bounds their number too
_SHARED = (Site, BaseModel, type, ModuleType, FunctionType)  # settings and code, which stay when a value goes


@dataclass
class _Place:
    lock: threading.Lock = field(default_factory=threading.Lock)
    made: tuple[Any, Stamps] | None = None
    size_bytes: int = 0
    cost_s: float = 0.0
    worth_s: float = 0.0


class Keeper:
    """When it is full, cheap values go before costly ones, and any that is not asked for goes in the end.

    That is the GreedyDual rule: a value's worth is its cost, plus the worth of the last to go before it was last used.
    """

    def __init__(self, most_bytes: int = _MOST_BYTES) -> None:
        self._most_bytes = most_bytes
        self._lock = threading.Lock()
        self._places: dict[Hashable, _Place] = {}
        self._floor_s = 0.0

    def get(self, key: Hashable, present: Stamps, make: Callable[[], tuple[Value, Stamps]]) -> tuple[Value, Stamps]:
        """A value and the stamps of its inputs. It is made unless those are all `present`, while others wait."""
        with self._lock:
            place = self._places.setdefault(key, _Place())
            place.worth_s = self._floor_s + place.cost_s
        with place.lock:
            if place.made is None or not place.made[1] <= present:
                place.made, place.size_bytes, start_s = None, 0, thread_time()
                try:
                    place.made = make()
                    place.cost_s, place.size_bytes = thread_time() - start_s, size_bytes(place.made[0])
                finally:
                    self._make_room(place)
            return place.made

    def drop(self, outdated: Stamps) -> None:
        """The values that have any of these stamps."""
        with self._lock:
            self._places = {
                key: place
                for key, place in self._places.items()
                if (made := place.made) is None or outdated.isdisjoint(made[1])
            }

    def _make_room(self, newest: _Place) -> None:
        with self._lock:
            newest.size_bytes, newest.worth_s = max(newest.size_bytes, _LEAST_BYTES), self._floor_s + newest.cost_s
            excess_bytes = sum(place.size_bytes for place in self._places.values()) - self._most_bytes
            if excess_bytes <= 0:
                return
            for key, place in sorted(self._places.items(), key=lambda item: item[1].worth_s):
                if excess_bytes > 0 and place.size_bytes and place is not newest:
                    excess_bytes -= self._places.pop(key).size_bytes
                    self._floor_s = place.worth_s


def size_bytes(value: object) -> int:
    """About the memory that it holds, with all that it refers to."""
    total, seen, waiting = 0, set(), [value]
    while waiting:
        if id(one := waiting.pop()) in seen or isinstance(one, _SHARED):
            continue
        seen.add(id(one))
        if not isinstance(one, np.ndarray):
            total += sys.getsizeof(one)
            if not isinstance(one, pd.DataFrame | pd.Series | pd.Index):  # these count their contents themselves
                waiting += gc.get_referents(one)
        elif isinstance(one.base, np.ndarray):  # a view keeps the whole array alive
            waiting.append(one.base)
        else:
            total += one.nbytes
    return total
