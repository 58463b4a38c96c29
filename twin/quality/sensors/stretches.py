"""The times in which a sensor's keys stayed the same, and which of them bear on each other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from schemas.settings.sensor import Sensor
from twin.arrays import Flags, Ints

_FOREVER_S = 2**40


@dataclass(frozen=True)
class Stretch:
    """Whole days. A sensor's stretches follow each other without a break."""

    sensor: Sensor
    from_s: int = -_FOREVER_S
    to_s: int = _FOREVER_S
    is_moved: bool = False  # at its start
    is_sole_inflow: bool = False  # the sensor meters a district's only supply
    in_service: bool = True


def at_one_place(stretches: Sequence[Stretch]) -> list[list[Stretch]]:
    """Within each of these runs the true values are one series, so that some may be estimated from others."""
    return _runs(stretches, lambda _, later: not later.is_moved)


def in_one_notation(stretches: Sequence[Stretch]) -> list[list[Stretch]]:
    """Within each of these runs the reported numbers are one series: a register counts on, and a value may hold."""

    def notation(sensor: Sensor) -> tuple[str, float, bool]:
        return sensor.reading, sensor.factor(), sensor.exclude

    return _runs(stretches, lambda earlier, later: notation(earlier.sensor) == notation(later.sensor))


def during(time_s: Ints, stretches: Sequence[Stretch]) -> Flags:
    is_during = np.zeros(len(time_s), bool)
    for stretch in stretches:
        is_during |= (time_s >= stretch.from_s) & (time_s < stretch.to_s)
    return is_during


def _runs(stretches: Sequence[Stretch], continues: Callable[[Stretch, Stretch], bool]) -> list[list[Stretch]]:
    runs: list[list[Stretch]] = []
    for stretch in stretches:
        if runs and continues(runs[-1][-1], stretch):
            runs[-1].append(stretch)
        else:
            runs.append([stretch])
    return runs
