"""What the files of a new site hold: sensor samples, customer meter reads or the register."""

import glob
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from math import isclose, log
from typing import Any

import numpy as np

from pipeline.ingest.inbox import inbox_files
from pipeline.proposal.tables import Proposed
from pipeline.readers import words
from pipeline.readers.columns.named_ids import FILE_NAME
from pipeline.readers.formats.detect import read_grids
from pipeline.readers.grid import Grid
from pipeline.readers.notation.timestamps import HOUR_US, NO_TIME
from pipeline.readers.notation.unit_names import Mention
from pipeline.readers.readings import StampedRows, interpret
from pipeline.readers.register import read_register
from pipeline.site.folder import Site
from schemas.errors import InputError
from schemas.settings.source import Source
from schemas.units import FACTORS, Quantity
from twin.arrays import Floats

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods", ".parquet")
_AMR_WORDS = words.word_set("amr ami billing customer customers manual reads lecturas leituras letture releves")
_SCADA_WORDS = words.word_set("scada logger loggers telemetry historian sensor sensors")
# Judgement, all of these.
_MOST_SAMPLES = 3000  # of each series in each file, which is ten days of five-minute samples
_MOST_METERS = 200  # that are enough to tell what a file of reads holds
_RISING_SHARE = 0.97  # of a register's changes; the rest are resets and faults. A tank's level falls far more often
_FEWEST_CHANGES = 12  # a sensor that has only risen so often may be a filling tank
_HOME_M3_PER_DAY = 0.4  # a usual home's consumption, to within a factor of three


@dataclass(frozen=True)
class Series:
    """Some samples of one sensor or meter, in the order of time."""

    hours: Floats
    values: Floats
    unit: Mention | None  # where the file states it

    @cached_property
    def changes(self) -> Floats:
        steps = np.diff(self.values)
        return np.asarray(steps[steps != 0])

    @property
    def is_cumulative(self) -> bool:
        return len(self.changes) >= _FEWEST_CHANGES and bool((self.changes > 0).mean() >= _RISING_SHARE)

    def per_hour(self, *, is_register: bool) -> Floats:
        """The flow, where the values are a running total or else volumes per interval."""
        volumes, steps_h = np.diff(self.values) if is_register else self.values[1:], np.diff(self.hours)
        return np.asarray(volumes[steps_h > 0] / steps_h[steps_h > 0])


@dataclass
class Inbox:
    sources: list[Proposed] = field(default_factory=list)  # for the files that no [[source]] reads yet
    series: dict[str, Series] = field(default_factory=dict)  # by tag
    register: str | None = None
    problems: list[InputError] = field(default_factory=list)


def survey_inbox(site: Site, *, is_us: bool, most_bytes: int | None = None) -> Inbox:
    """`is_us` says that gallons and cubic feet are likelier than litres."""
    inbox, settings = Inbox(), site.settings
    every = replace(site, settings=settings.model_copy(update={"source": (Source(kind="scada", files="inbox/**/*"),)}))
    sourced = {file.name: file.source for file in inbox_files(site)}
    named = {site.path(name) for name in site.named_files().values()}
    names = [file.name for file in inbox_files(every) if file.path not in named]
    alike: dict[str, list[str]] = defaultdict(list)  # files whose names differ only in their numbers
    passed_over = set() if most_bytes is None else _older_files(site, most_bytes)
    for name in (name for name in dict.fromkeys([*names, *sourced]) if name not in passed_over):
        folder, _, file_name = name.rpartition("/")
        alike[f"{glob.escape(folder)}/{name_pattern(file_name)}"].append(name)
    if settings.meters is None:
        beside = (path.name for path in sorted(site.folder.glob("*")) if path.suffix.lower() in _TABLE_SUFFIXES)
        tried = [*beside, *(own[-1] for own in alike.values() if own[-1] not in sourced)]
        inbox.register = next((name for name in tried if is_register_file(site, name)), None)
    found: dict[str, Proposed | None] = {}
    for pattern, own in alike.items():
        found[pattern] = None if inbox.register in own else _survey_files(site, own, sourced, inbox, is_us=is_us)
    for folder in dict.fromkeys(pattern.rpartition("/")[0] for pattern in found):
        within = {pattern: one for pattern, one in found.items() if pattern.rpartition("/")[0] == folder}
        new = [replace(one, name=pattern) for pattern, one in within.items() if one]
        is_uniform = len(new) == len(within) and all(one.keys == new[0].keys for one in new)
        inbox.sources += [replace(new[0], name=f"{folder}/*")] if is_uniform else new
    return inbox


def _older_files(site: Site, most_bytes: int) -> set[str]:
    """The files of samples that are left when the newest have filled `most_bytes`."""
    files = [file for file in inbox_files(site) if file.source.kind == "scada" and file.stamp]
    files.sort(key=lambda file: (file.stamp[1], file.name), reverse=True)
    newer_bytes = accumulate((file.stamp[0] for file in files), initial=0)
    return {file.name for file, size in zip(files, newer_bytes, strict=False) if size > most_bytes}


def name_pattern(file_name: str) -> str:
    """It is the same for names that differ only in their numbers."""
    return "[0-9]*".join(map(glob.escape, re.split(r"\d+", file_name)))


def unit_name(mention: Mention, quantity: Quantity) -> tuple[str, float]:
    """A stated unit as the settings spell it, and the scale that it needs if they have no such unit."""
    factor = mention.units[0].factor
    name = min(FACTORS[quantity], key=lambda name: abs(log(FACTORS[quantity][name] / factor)))
    scale = factor / FACTORS[quantity][name]
    return name, 1.0 if isclose(scale, 1) else float(f"{scale:.9g}")


def is_register_file(site: Site, name: str) -> bool:
    """A file of reads may have a column of districts too, but it has each meter many times."""
    with suppress(InputError):
        register = read_register(site.path(name), site.settings.crs)
        return bool(len(register) and register["meter_id"].nunique() > np.ptp(register["line"]) / 2)
    return False


def _survey_files(
    site: Site, names: list[str], sourced: dict[str, Source], inbox: Inbox, *, is_us: bool
) -> Proposed | None:
    """The source that these files need, if they lack one. Their sensors' samples are added to `inbox`."""
    proposed = None
    for name in names:
        source = sourced.get(name)
        if source and source.kind == "amr":
            continue
        try:
            grids = read_grids(site.path(name), source.sheet if source else None)
            if source is None and (reads := as_reads(grids, name, inbox, is_us=is_us)):
                return reads
            as_source = source or Source(kind="scada", files=name)
            found, units = read_trying(grids, name, as_source, site.settings.sensor, inbox.problems)
        except InputError as error:
            inbox.problems.append(error)
            continue
        proposed = proposed if source else Proposed(name, {"kind": "scada"})
        for tag, one in series_of(found, units, range(len(found.rows.names))).items():
            # The file with most to show serves, unless another states the unit.
            inbox.series[tag] = max(inbox.series.get(tag, one), one, key=lambda s: (bool(s.unit), len(s.changes)))
    return proposed


def _read(
    grids: list[Grid], name: str, source: Source, tags: Collection[str], problems: list[InputError]
) -> tuple[StampedRows, dict[str, Mention]]:
    """Where a file needs a key to be read, a trial value serves here, and the need is added to `problems`."""
    tried: dict[str, Any] = {}
    while True:
        units: dict[str, Mention] = {}
        try:
            return interpret(grids, name, source.model_copy(update=tried), tags, units=units), units
        except InputError as error:
            trial = {"id_column": FILE_NAME} if "meter_id" in error.trial else error.trial
            if not trial or tried.keys() & trial.keys():
                raise
            tried |= trial
            problems.append(error)


def read_trying(
    grids: list[Grid], name: str, source: Source, known: Collection[str], problems: list[InputError]
) -> tuple[StampedRows, dict[str, Mention]]:
    """The reader looks for tags that it knows, so a first reading collects those that it does not."""
    if source.kind == "amr":
        return _read(grids, name, source, (), problems)
    first, _ = _read(grids, name, source, list(known), [])
    headers = first.readings.unknown_ids
    # The reader knows a column by its name without the unit, but the tag in a long table only as it stands.
    bare = headers if first.id_column else [words.without_unit(one) for one in headers]
    tags = [short if bare.count(short) == 1 else full for short, full in zip(bare, headers, strict=True)]
    return _read(grids, name, source, [*known, *tags], problems)


def series_of(found: StampedRows, units: dict[str, Mention], codes: Iterable[int]) -> dict[str, Series]:
    rows, series = found.rows, {}
    usable = np.flatnonzero(np.isfinite(rows.values) & (rows.micros != NO_TIME) & (rows.ids >= 0))
    usable = usable[np.lexsort((rows.micros[usable], rows.ids[usable]))]
    starts = np.searchsorted(rows.ids[usable], np.arange(len(rows.names) + 1))
    for code in codes:
        if len(own := usable[starts[code] : starts[code + 1]][-_MOST_SAMPLES:]):
            tag = rows.names[code].as_py()
            series[tag] = Series(rows.micros[own] / HOUR_US, rows.values[own], units.get(tag))
    return series


def as_reads(grids: list[Grid], name: str, inbox: Inbox, *, is_us: bool) -> Proposed | None:
    """A source of customer meter reads, if the file's name, its column of ids or its running totals say so."""
    if words.has(name, _SCADA_WORDS):
        return None
    problems: list[InputError] = []
    # With no unit and no kind of reading, the reader takes the file as it is.
    source = Source.model_construct(kind="amr", files=name)
    try:
        found, units = _read(grids, name, source, (), problems)
    except InputError:
        return None
    meters = list(series_of(found, units, range(min(len(found.rows.names), _MOST_METERS))).values())
    changes = np.concatenate([np.zeros(0), *(one.changes for one in meters)])
    # A file with one read of each meter is a round of register reads.
    is_register = not len(changes) or bool((changes > 0).mean() >= _RISING_SHARE)
    has_meter_ids = words.has(found.id_column, words.METER | {"customer", "account", "serial"})
    are_many_registers = is_register and len(meters) == _MOST_METERS
    if not meters or not (words.has(name, _AMR_WORDS) or has_meter_ids or are_many_registers):
        return None
    if problems and is_register:  # that may settle the column, as between 'Current reading' and 'Usage'
        with suppress(InputError):
            interpret(grids, name, Source(kind="amr", files=name, reading="register", unit="m3"), ())
            problems = []
    inbox.problems += problems
    reading = "register" if is_register else "volume"
    proposed = Proposed(name, {"kind": "amr", "reading": reading})
    stated = next((one.unit for one in meters if one.unit and one.unit.units), None)
    if stated and (quantity := stated.units[0].quantity) != "head":
        unit, scale = unit_name(stated, quantity)
        proposed.keys |= {"unit": unit, "reading": "flow" if quantity == "flow" else reading}
        proposed.keys |= {"scale": scale} if scale != 1 else {}
        return proposed
    flows = [one.per_hour(is_register=is_register) for one in meters]
    daily = [24 * float(flow.mean()) for flow in flows if len(flow) and flow.mean() > 0]
    usual = float(np.median(daily)) if daily else _HOME_M3_PER_DAY
    factors = {unit: FACTORS["volume"][unit] for unit in (("gal", "ft3", "CCF", "m3") if is_us else ("L", "m3"))}
    unit = min(factors, key=lambda unit: abs(log(usual * factors[unit] / _HOME_M3_PER_DAY)))
    proposed.keys |= {"unit": unit, "guessed": True}
    evidence = f"a usual meter then passes {1000 * usual * factors[unit]:,.0f} litres a day"
    proposed.guesses["unit"] = evidence if daily else "the file shows no consumption to judge it by"
    return proposed
