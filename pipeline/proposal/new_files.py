"""What some files that are new to a site hold, how they would be read, and what must be said before they can be."""

import gzip
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import numpy as np

from pipeline.proposal.inbox import Inbox, Series, as_reads, is_register_file, read_trying, series_of
from pipeline.readers.columns.fields import value_rank
from pipeline.readers.formats.detect import read_grids
from pipeline.readers.grid import Grid
from pipeline.readers.notation.timestamps import NO_TIME
from pipeline.readers.readings import in_utc
from pipeline.readers.register import read_register
from pipeline.readers.rows.pieces import Pieces
from pipeline.site.folder import Site
from schemas.errors import InputError
from schemas.settings.source import Source

# Judgement, all of these. They keep a page quick, and its memory small.
_MOST_FILES = 24
_MOST_BYTES = 2**23  # of files that are read together, and of the start of a larger text that stands for it
_MOST_WHOLE_BYTES = 2**25  # of a workbook, an archive or the like, which cannot be read in part
_TEXT = re.compile(r".*\.(csv|tsv|txt)(\.gz)?")
_MOST_SERIES = 4
_ROWS_SHOWN, _COLUMNS_SHOWN = 6, 14
_HEADER_ROWS = 30  # in which a column's name may stand
_LONGEST_BULK_STEP_H = 72  # a bulk meter that is read less often gives no daily balance
_MODEL = re.compile(rb"(?im)^\s*\[(junctions|pipes)\]")


@dataclass
class Glance:
    """At one file, before anything is known of it."""

    use: str = "scada"  # a source's kind, or the setting that would name it
    keys: dict[str, Any] = field(default_factory=dict)  # proposed for a source of reads
    guesses: dict[str, str] = field(default_factory=dict)
    rows: list[list[str]] = field(default_factory=list)  # its first
    columns: list[str] = field(default_factory=list)
    sheets: list[str] = field(default_factory=list)
    problem: str = ""


@dataclass
class Reading:
    """Of files that one source would read. Where `needs` has a key, a trial value of it gave the rest."""

    needs: dict[str, str] = field(default_factory=dict)  # the reader's refusal, by the key that would settle it
    problem: str = ""  # that no key settles
    description: str = ""
    warnings: list[str] = field(default_factory=list)
    ids: set[str] = field(default_factory=set)
    count: int = 0
    span_us: list[int] = field(default_factory=list)  # of each file's first and last time, in UTC
    states_offsets: bool = False
    series: dict[str, Series] = field(default_factory=dict)  # a few, in UTC
    is_sample: bool = False  # not all of it was read
    is_unread: bool = False  # a file is too large for a page, and is left to the run
    is_unnamed: bool = False  # its only series is headed by a word such as 'Flow', as the next meter's file will be
    rival_files: tuple[str, ...] = ()  # two that give one id different values at the same times


def glance(site: Site, path: Path) -> Glance:
    with path.open("rb") as file:
        if path.suffix == ".inp" or _MODEL.search(file.read(2**16)):
            return Glance("network")
    if _is_too_large(path):
        return Glance()
    try:
        with _start_of(path) as start:
            grids = read_grids(start)
            found = _first_rows(grids)
            first_cells = {cell.casefold() for row in found.rows[:1] for cell in row}
            if "measures" in first_cells or "inflows" in first_cells:
                return replace(found, use="sensors" if "measures" in first_cells else "districts")
            if is_register_file(site, str(start)):
                return replace(found, use="meters")
    except InputError as error:
        return Glance(problem=str(error))
    reads = as_reads(grids, path.name, Inbox(), is_us=site.settings.report.units == "us")
    meters = _count_of_ids(site, grids, path.name, "amr")
    is_reads = (
        (reads and meters > 1)
        or (meters and not _count_of_ids(site, grids, path.name, "scada"))
        or (meters == 1 and _is_a_customers(site, grids, path.name))
    )
    found = replace(found, keys=reads.keys, guesses=reads.guesses) if reads else found
    return replace(found, use="amr" if is_reads else "scada")


def _is_a_customers(site: Site, grids: list[Grid], name: str) -> bool:
    """A lone series is taken for a bulk meter's, unless it is in the register or is a total that is seldom read."""
    found, units = read_trying(grids, name, Source.model_construct(kind="amr", files=name), (), [])
    for meter, series in series_of(found, units, [0]).items():
        if meter in site.settings.sensor:
            return False
        steps_h = np.diff(series.hours)
        if len(steps_h) and np.median(steps_h) > _LONGEST_BULK_STEP_H and (series.changes > 0).all():
            return True
        if register := site.settings.meters:
            with suppress(InputError):
                return meter in set(read_register(site.path(register), site.settings.crs)["meter_id"])
    return False


def _count_of_ids(site: Site, grids: list[Grid], name: str, kind: Literal["scada", "amr"]) -> int:
    """0 if a source of this kind could not read the file."""
    with suppress(InputError):
        source = Source.model_construct(kind=kind, files=name)
        return len(read_trying(grids, name, source, site.settings.sensor, [])[0].rows.names)
    return 0


def try_reading(site: Site, paths: Sequence[Path], keys: Mapping[str, Any]) -> Reading:
    """`keys` are a source's, and may lack the unit of reads."""
    if not (readable := [path for path in paths if not _is_too_large(path)]):
        return Reading(is_unread=True)
    reading, chosen = Reading(), _affordable(readable)
    reading.is_sample = len(chosen) < len(paths)
    source, by_file = Source.model_construct(files=paths[0].name, **keys), {}
    try:
        for path in chosen:
            by_file[path.name] = _add_file(site, path, source, reading)
    except InputError as error:
        reading.problem = str(error)
    for (name, own), (other_name, other) in combinations(by_file.items(), 2):
        if any(_disagree(own[tag], other[tag]) for tag in own.keys() & other.keys()):
            reading.rival_files = name, other_name
    if source.kind == "scada" and len(reading.ids) == 1 and not (source.meter_id or source.id_column):
        (tag,) = reading.ids
        is_word = not re.search(r"\d", tag) and any(value_rank(tag, kind) for kind in ("flow", "register", "volume"))
        reading.is_unnamed = (is_word or bool(re.fullmatch(r"column \d+", tag))) and tag not in site.settings.sensor
    return reading


def _add_file(site: Site, path: Path, source: Source, reading: Reading) -> dict[str, Series]:
    settings, refusals = site.settings, list[InputError]()
    with _start_of(path) as start:
        reading.is_sample |= start != path
        try:
            found, units = read_trying(read_grids(start, source.sheet), path.name, source, settings.sensor, refusals)
        finally:
            reading.needs |= {key: str(error) for error in refusals for key in error.trial}
    rows, told = in_utc(found, source, settings.timezone, declared=source.timezone is not None)
    is_read = np.isfinite(rows.values) & (rows.micros != NO_TIME) & (rows.ids >= 0)
    codes = np.unique(rows.ids[is_read])
    reading.description = reading.description or told.description
    reading.warnings += [warning for warning in told.warnings if warning not in reading.warnings]
    reading.ids.update(rows.names.take(codes).to_pylist())
    reading.count += int(is_read.sum())
    reading.span_us += [int(rows.micros[is_read].min()), int(rows.micros[is_read].max())] if len(codes) else []
    reading.states_offsets = bool(len(codes) and found.rows.zoned[found.rows.micros != NO_TIME].all())
    series = series_of(replace(found, pieces=Pieces([rows])), units, codes[:_MOST_SERIES].tolist())
    for tag, one in series.items():
        if tag in reading.series or len(reading.series) < _MOST_SERIES:
            reading.series[tag] = max(reading.series.get(tag, one), one, key=lambda own: len(own.values))
    return series


def _disagree(one: Series, other: Series) -> bool:
    """Mostly, as two meters do. A file that corrects another changes few of its values."""
    _, at, other_at = np.intersect1d(one.hours, other.hours, return_indices=True)
    return bool((one.values[at] != other.values[other_at]).sum() > max(len(one.hours), len(other.hours)) / 2)


def _is_too_large(path: Path) -> bool:
    return path.stat().st_size > _MOST_WHOLE_BYTES and not _TEXT.fullmatch(path.name)


def _affordable(paths: Sequence[Path]) -> list[Path]:
    """The first, the last, and as many between as is quick."""
    ordered = list(dict.fromkeys([paths[0], paths[-1], *paths]))[:_MOST_FILES]
    sizes = np.cumsum([path.stat().st_size for path in ordered])
    return sorted(ordered[: max(1, int((sizes <= _MOST_BYTES).sum()))])


@contextmanager
def _start_of(path: Path) -> Iterator[Path]:
    """The file itself, or the first lines of a large one that is delimited text."""
    start = b""
    if _TEXT.fullmatch(path.name):
        # The reader says what is wrong with a damaged file.
        with (
            suppress(OSError, EOFError, zlib.error),
            gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file,
        ):
            start = file.read(_MOST_BYTES)
    start = start.rpartition(b"\n")[0] if len(start) == _MOST_BYTES else b""
    if not start or b"\0" in start:
        yield path
        return
    with TemporaryDirectory(prefix="dmatwin-") as folder:
        sample = Path(folder) / path.name.removesuffix(".gz")
        sample.write_bytes(start + b"\n")
        yield sample


def _first_rows(grids: Sequence[Grid]) -> Glance:
    heads = [[grid.names] if grid.names else grid.head()[:_HEADER_ROWS] for grid in grids[:_MOST_FILES]]
    names = (cell for head in heads for row in head for cell in row if re.search(r"[^\W\d]{2}", cell))
    rows = [*([grids[0].names] if grids[0].names else []), *grids[0].head()] if grids else []
    return Glance(
        rows=[row[:_COLUMNS_SHOWN] for row in rows[:_ROWS_SHOWN]],
        columns=list(dict.fromkeys(names))[:100],
        sheets=[grid.sheet for grid in grids if grid.sheet],
    )
