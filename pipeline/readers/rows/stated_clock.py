"""Which clock a file's times are on, from what it states and from the settings."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np
import pyarrow.compute as pc

from pipeline.readers import words
from pipeline.readers.columns.time_columns import TimeColumns, states_offsets
from pipeline.readers.grid import Grid
from pipeline.readers.notation.clock_changes import counts_local_clock
from pipeline.readers.notation.timestamps import HOUR_US, NO_TIME, SECOND_US, is_date, is_epoch
from pipeline.readers.notation.zone_names import named_zone, same_clock, says_utc
from schemas.errors import InputError
from schemas.settings.source import Source, parse_zone
from twin.arrays import Ints

_MOST_ZONES = 100  # different cells of a column of zones that are read
_ROWS_BY_HEADER = 3  # Judgement: a row of units, which may name the zone, is within this many rows of the header
_LOCAL = words.word_set("local localtime locale lokal lokalzeit ortszeit")
_WINTER_ONLY = re.compile(r"(?i)[cew]et|mez|[ecmp]st|a[ec]st|nzst|.* standard time")
_SEVERAL_MEANINGS = re.compile(r"(?i)[ec]st|[ib]st|(eastern|central)(?! europe).*")
_FAR = timedelta(hours=4)  # Judgement: a zone so far from the site's may be another of the same name
_COMPARED_TIMES = 24  # spread over a file, at which two zones are compared


@dataclass(frozen=True)
class StatedClock:
    """What one table says of its times."""

    label: str
    column: list[str]  # the different cells of a column that names the zone
    header: list[str]  # the names of the columns of times, and the cells above and below them
    titles: list[str]
    epoch: bool  # whether the times are numbers since 1970

    @property
    def says_local(self) -> bool:
        return any(words.has(text, _LOCAL) for text in self.header)

    def zones(self, site: tzinfo) -> list[tuple[str, tzinfo]]:
        """From the nearest place that names any. A header that says 'local' overrules a title."""
        titles = [] if self.says_local else self.titles
        for texts, labelled in ((self.column, True), (self.header, True), (titles, False)):
            if found := [zone for text in texts if (zone := named_zone(text, site, labelled=labelled))]:
                return found
        return []


def stated_clock(grid: Grid, when: TimeColumns) -> StatedClock:
    names_zone = when.zone is not None and not states_offsets(when)
    column = when.zone.column.distinct[0][:_MOST_ZONES].to_pylist() if when.zone and names_zone else []
    header = [part.name for part in when.fields if part is not when.zone]
    first = when.date.column.at(np.arange(min(_ROWS_BY_HEADER, len(grid.lines)))).to_pylist()
    header += [cell for cell in first if not is_date(cell) and not re.search(r"\d{3}|^#", cell)]
    return StatedClock(grid.label, column, header, grid.titles, when.date.mostly(is_epoch))


def choose_zone(
    clocks: Sequence[StatedClock], source: Source, site: str, span_us: tuple[int, int]
) -> tuple[tzinfo, list[str]]:
    """The zone of times that state no offset, and warnings: the source's, else the file's own, else the site's."""
    home = parse_zone(source.timezone or site)
    found = [clock.zones(home) for clock in clocks]
    stated = [zone for zones in found for zone in zones]
    if not stated:
        return home, []
    times = _some_times(span_us)
    if source.timezone:
        other = next((name for name, zone in stated if not _is_meant(name, zone, home, times)), None)
        cure = "Remove 'timezone' from its [[source]] if the file is right."
        return home, [f"it says that its times are in '{other}', but they are read in {home}. {cure}"] if other else []
    name, zone = stated[0]
    rivals = stated + [(site, home) for zones in found if not zones]
    if other := next((text for text, rival in rivals if not same_clock(rival, zone)), None):
        raise InputError(
            f"{clocks[0].label}: its times have different offsets from UTC, as in '{name}' and '{other}'. "
            "Split it by zone, or export each time with its offset.",
        )
    distance = abs(_winter_offset(zone, times[0]) - _winter_offset(home, times[0]))
    if _SEVERAL_MEANINGS.fullmatch(name) and distance > _FAR:
        return zone, [f"'{name}' names several zones, and is read as {zone}. Set 'timezone' in its [[source]]."]
    only_winter = all(_WINTER_ONLY.fullmatch(text) for text, _ in stated)
    if only_winter and any(time.replace(tzinfo=zone).dst() for time in times):
        hours = _winter_offset(zone, times[0]) / timedelta(hours=1)
        return zone, [
            f"its times are in '{name}', which is winter time, but some are in summer. They are read in {zone}. "
            f'Set timezone = "{zone}" in its [[source]] if its clock changes, '
            f'or "UTC{int(hours):+}{":30" * bool(hours % 1)}" if it does not.'
        ]
    return zone, []


def _is_meant(name: str, stated: tzinfo, given: tzinfo, times: list[datetime]) -> bool:
    """Whether the source's zone is one that the file's words may mean, at the file's times."""
    if all(given.utcoffset(time) == stated.utcoffset(time) for time in times):
        return True
    return bool(_WINTER_ONLY.fullmatch(name)) and all(given.utcoffset(t) == _winter_offset(stated, t) for t in times)


def _winter_offset(zone: tzinfo, time: datetime) -> timedelta:
    return (zone.utcoffset(time) or timedelta()) - (zone.dst(time) or timedelta())


def _some_times(span_us: tuple[int, int]) -> list[datetime]:
    spread_us = np.linspace(*span_us, _COMPARED_TIMES)
    return [datetime(1970, 1, 1) + timedelta(seconds=time_us // SECOND_US) for time_us in spread_us.tolist()]


def epochs_are_local(
    clocks: Sequence[StatedClock], source: Source, site: str, micros: Iterable[Ints]
) -> tuple[bool, list[str]]:
    """Whether a file's times are numbers since 1970 that count the local clock in place of UTC, and warnings."""
    if not clocks or not all(clock.epoch for clock in clocks):
        return False, []
    counted = [pc.value_counts(piece[piece != NO_TIME] // HOUR_US) for piece in micros]
    hours, rows = (np.concatenate([one.field(name).to_numpy() for one in counted]) for name in ("values", "counts"))
    if not len(hours):
        return False, []
    if source.epoch:
        return source.epoch == "local", []
    if any(says_utc(text) for clock in clocks for text in clock.header):
        return False, []
    if any(clock.says_local for clock in clocks):
        return True, []
    zone = parse_zone(source.timezone or site)
    is_local = counts_local_clock(hours, rows, zone)
    if is_local:
        return True, [
            f"its times are numbers since 1970 that follow the clock change of {zone}, so they are read as local time. "
            'Files that span no clock change cannot show this, and are read as UTC: set epoch = "local" in its '
            "[[source]]."
        ]
    if is_local is None and source.timezone and not same_clock(zone, UTC):
        return False, [
            "its times are numbers since 1970, which are read as UTC whatever 'timezone' says. "
            'Set epoch = "utc" in its [[source]] if that is right, or epoch = "local" if they count the local clock.'
        ]
    return False, []
