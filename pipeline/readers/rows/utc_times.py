"""A file's times as stamped, into UTC."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pipeline.readers.notation.clock_changes import Series, local_clock
from pipeline.readers.notation.timestamps import NO_TIME
from pipeline.readers.rows.pieces import Pieces, Rows
from pipeline.readers.rows.stated_clock import StatedClock, choose_zone, epochs_are_local
from schemas.settings.source import Source
from twin.arrays import Flags

_PAST_ALL_US = 2**62


def utc_pieces(
    pieces: Pieces, clocks: Sequence[StatedClock], source: Source, timezone: str, *, declared: bool
) -> tuple[Pieces, str, list[str]]:
    """The rows, a note for the description, and warnings. `declared` is as for `local_clock`."""
    local_epochs, warnings = epochs_are_local(clocks, source, timezone, (rows.micros for rows in pieces))

    def is_local(rows: Rows) -> Flags:
        return np.asarray((~rows.zoned | local_epochs) & (rows.micros != NO_TIME))

    def series(rows: Rows) -> Series:
        local = is_local(rows)
        clock_us = rows.micros if local.all() else np.where(local, rows.micros, NO_TIME)
        return Series(np.maximum(rows.ids, -1) + 1, clock_us, rows.values)  # rows with no known id form series 0

    first_us, last_us, states_offsets = _PAST_ALL_US, -_PAST_ALL_US, False
    for rows in pieces:
        states_offsets = states_offsets or bool(rows.zoned.any())
        if (local := is_local(rows)).any():
            first_us = int(rows.micros.min(where=local, initial=first_us))
            last_us = int(rows.micros.max(where=local, initial=last_us))
    if first_us > last_us:
        return pieces, "; times state their offset" if states_offsets else "", warnings
    zone, doubts = choose_zone(clocks, source, timezone, (first_us, last_us))
    registers = source.reading == "register"
    clock = local_clock(map(series, pieces), (first_us, last_us), zone, registers=registers, declared=declared)

    def converted() -> Iterator[Rows]:
        rows_before = 0
        for rows in pieces:
            times_us = clock.to_utc(series(rows), rows_before)
            np.copyto(times_us, rows.micros, where=~is_local(rows))
            yield replace(rows, micros=times_us)
            rows_before += len(times_us)

    return Pieces(converted()), f"; {clock.note}", warnings + doubts + clock.warnings
