"""Green Button XML: an Atom feed of the Energy Services Provider Interface (ESPI), with its schema's codes.

Entries are tied together by their links:

    UsagePoint ── MeterReading ──┬── IntervalBlock, which holds IntervalReadings
                                 └── ReadingType, which gives their unit and meaning
"""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from xml.parsers import expat

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.readers import size_caps
from pipeline.readers.formats.archives import first_bytes
from pipeline.readers.grid import Column, Grid, columns_of
from schemas.errors import InputError
from schemas.units import Quantity, unit_factor

_RESOURCES = ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock")
_WATER_SERVICE = "2"  # ServiceKind
_POTABLE_WATER = "9"  # CommodityKind
_UNSTATED = ("", "0")
_FORWARD = (*_UNSTATED, "1", "4", "20")  # FlowDirectionKind: forward, net and total
_MEASURED = (*_UNSTATED, "2", "12", "26")  # DataQualifierKind: average, normal and sum, but no extremes
_CUMULATIVE = ("1", "2", "3", "9")  # AccumulationKind: bulkQuantity, continuousCumulative, cumulative, summation
# UnitSymbolKind, by our names for the units.
_VOLUMES = {"42": "m3", "166": "m3", "167": "m3", "119": "ft3", "120": "ft3", "128": "US gal", "130": "imp gal"}
_VOLUMES |= {"134": "L", "156": "L", "157": "L"}
_FLOWS = {"45": "m3/s", "82": "L/s", "125": "m3/h", "126": "m3/h", "127": "m3/h"}
_FLOWS |= {"137": "L/h", "138": "L/h", "139": "L/h", "123": "ft3/h", "129": "US gal/h", "131": "imp gal/h"}
# QualityOfReading: the codes of values that no meter gave, as flags that reject them.
_REJECTING = {"8": "estimated", "9": "estimated", "10": "questionable", "12": "estimated", "15": "estimated"}
_MOST_POWER = 12  # UnitMultiplierKind runs from pico to tera
_LAST_SECOND = 10**10  # since 1970; a greater number is no time
_SHORTEST_OWN_ID = 4  # characters. Judgement: a shorter one, such as 01, only numbers one customer's usage points
_MOST_FALLING_SHARE = 0.25  # Judgement: a register that falls in more of its steps holds volumes, whatever its code
_OPENING_BYTES = 2**16  # the namespace may follow a long licence
_NAMES = ["point id", "name", "start", "end", "duration (s)", "value", "unit", "quality"]


@dataclass
class _Entry:
    kind: str = ""
    links: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))  # by relation
    texts: dict[str, str] = field(default_factory=dict)  # by 'parent/element'
    readings: list[dict[str, str]] = field(default_factory=list)

    @property
    def address(self) -> str:
        return next(iter(self.links["self"] or self.links["up"]), "")

    def code(self, name: str) -> str:
        return self.texts.get(f"{self.kind}/{name}", "")


def is_green_button(path: Path) -> bool:
    return b"naesb.org/espi" in first_bytes(path, _OPENING_BYTES)


def read_green_button(path: Path, label: str) -> list[Grid]:
    """A grid for each kind of reading of drinking water in the file. `path` is UTF-8."""
    size_caps.check_size(label, path.stat().st_size, size_caps.MAX_DOCUMENT_BYTES)
    entries = _Parser(label).parse(path)
    points, meter_readings, types = (_Links(entries, kind, label) for kind in _RESOURCES[:3])
    rows: dict[str, list[list[object]]] = defaultdict(list)
    series: dict[tuple[int, int], tuple[_Entry, _Entry, list[dict[str, str]]]] = {}
    for block in (entry for entry in entries if entry.readings):
        meter_reading = meter_readings.above(block)
        point, kind = points.above(meter_reading if meter_reading.address else block), types.named_by(meter_reading)
        series.setdefault((id(point), id(kind)), (point, kind, []))[2].extend(block.readings)
    for point, kind, readings in series.values():
        if _is_water_delivered(point, kind):
            rows[_reading(kind, readings)] += _rows(point, kind, readings, label)
    if not rows:
        raise InputError(
            f"{label} is Green Button XML with no readings of drinking water. Download the water service's usage."
        )
    return [_grid(found, reading, label) for reading, found in rows.items()]


def in_unit(grid: Grid, unit: str) -> Grid:
    """One of those grids in the source's unit. A coded unit leaves no doubt, and may differ from meter to meter."""
    columns = dict(zip(grid.names or [], grid.columns, strict=True))
    quantity: Quantity = "flow" if grid.reading == "flow" else "volume"
    units, codes = columns.pop("unit").distinct
    factors = np.array([unit_factor(own or unit, quantity) / unit_factor(unit, quantity) for own in units.to_pylist()])
    if (values := columns["value"]).stored is not None:
        columns["value"] = Column(values.cells, values.stored * factors[codes])
    return replace(grid, columns=list(columns.values()), names=list(columns))


class _Parser:
    """Reads a feed in one pass. A document type is refused, so no entity is expanded and nothing is fetched."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._entries = [_Entry()]
        self._open = [""]
        self._text: list[str] = []
        self._reading: dict[str, str] | None = None
        self._expat = expat.ParserCreate("utf-8")
        self._expat.buffer_text = True
        self._expat.StartDoctypeDeclHandler = self._refuse_doctype
        self._expat.StartElementHandler, self._expat.EndElementHandler = self._start, self._end
        self._expat.CharacterDataHandler = self._text.append

    def parse(self, path: Path) -> list[_Entry]:
        try:
            # In one piece, as expat scans an unfinished tag again with each further piece.
            self._expat.Parse(path.read_bytes().removeprefix(b"\xef\xbb\xbf").lstrip(b" \t\r\n"), True)
        except expat.ExpatError as error:
            raise InputError(
                f"{self._label}, line {error.lineno}: not valid XML ({expat.ErrorString(error.code)}). "
                "Download it again."
            ) from None
        return self._entries

    def _refuse_doctype(self, *_: object) -> None:
        raise InputError(f"{self._label} declares a document type, which Green Button has not. Download it again.")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2]
        if len(self._open) > size_caps.MAX_NESTING:
            raise InputError(
                f"{self._label} is nested past the size cap of {size_caps.MAX_NESTING} levels. Download it again."
            )
        self._open.append(name)
        self._text.clear()
        if name == "entry":
            self._entries.append(_Entry())
        elif name == "link":
            self._entries[-1].links[attributes.get("rel", "")].append(_path(attributes.get("href", "")))
        elif name in _RESOURCES:
            self._entries[-1].kind = self._entries[-1].kind or name
        elif name == "IntervalReading":
            self._reading = {"line": str(self._expat.CurrentLineNumber)}

    def _end(self, _: str) -> None:
        name, text = self._open.pop(), "".join(self._text).strip()
        self._text.clear()
        if self._reading is None:
            self._entries[-1].texts.setdefault(f"{self._open[-1]}/{name}", text)
        elif name == "IntervalReading":
            self._entries[-1].readings.append(self._reading)
            self._reading = None
        elif self._reading.get(name) not in _REJECTING or name != "quality":  # of several qualities, the worst stays
            self._reading[name] = text


def _path(href: str) -> str:
    """Without the server and the query, as a feed may mix whole and relative addresses."""
    return re.sub(r"^(.*/resource/|\w+://[^/]*)", "", href.strip()[:2000].partition("?")[0]).strip("/")


class _Links:
    """Finds the entries of one kind. Where a feed has only one, or none, its links need not be sound."""

    def __init__(self, entries: list[_Entry], kind: str, label: str) -> None:
        own = [entry for entry in entries if entry.kind == kind]
        self._kind, self._label = kind, label
        self._only = (own or [_Entry()])[0] if len(own) <= 1 else None
        self._by_self = {address: entry for entry in own for address in entry.links["self"]}
        self._by_related = {address: entry for entry in own for address in entry.links["related"]}

    def above(self, child: _Entry) -> _Entry:
        """The entry that names the child's collection as related, or whose address begins the child's."""
        found = [self._by_related.get(address) for address in (*child.links["up"], child.address)]
        parts = child.address.split("/")
        found += [self._by_self.get("/".join(parts[:length])) for length in range(len(parts), 0, -1)]
        return self._first(found, child)

    def named_by(self, other: _Entry) -> _Entry:
        return self._first([self._by_self.get(address) for address in other.links["related"]], other)

    def _first(self, found: list[_Entry | None], other: _Entry) -> _Entry:
        entry = next(filter(None, found), self._only)
        if entry is None:
            raise InputError(
                f"{self._label}: no link says which {self._kind} '{other.address[:100]}' has. "
                "Download a file for each meter."
            )
        return entry


def _is_water_delivered(point: _Entry, kind: _Entry) -> bool:
    service, commodity = point.texts.get("ServiceCategory/kind", ""), kind.code("commodity")
    is_water = commodity == _POTABLE_WATER or (commodity in _UNSTATED and service in ("", _WATER_SERVICE))
    is_other_quantity = kind.code("uom") not in (*_UNSTATED, *_VOLUMES, *_FLOWS)
    is_delivered = kind.code("flowDirection") in _FORWARD and kind.code("dataQualifier") in _MEASURED
    return is_water and is_delivered and not is_other_quantity


def _reading(kind: _Entry, readings: list[dict[str, str]]) -> str:
    """What a source's `reading` calls this series."""
    if kind.code("uom") in _FLOWS:
        return "flow"
    if kind.code("accumulationBehaviour") not in _CUMULATIVE:
        return "volume"
    in_order = sorted(readings, key=lambda reading: _number(reading.get("start", "")))
    steps = np.diff([_number(reading.get("value", "")) for reading in in_order])
    return "volume" if (steps < 0).sum() > max(1, _MOST_FALLING_SHARE * len(steps)) else "register"


def _number(text: str) -> float:
    return float(text) if re.fullmatch(r"[-+]?[0-9]{1,18}(\.[0-9]{1,18})?", text) else np.nan


def _rows(point: _Entry, kind: _Entry, readings: list[dict[str, str]], label: str) -> list[list[object]]:
    power = _number(kind.code("powerOfTenMultiplier") or "0")
    if not abs(power) <= _MOST_POWER:
        raise InputError(f"{label}: powerOfTenMultiplier is not from -12 to 12. Download it again.")
    unit = (_VOLUMES | _FLOWS).get(kind.code("uom"), "")
    point_id, title = _point_id(point), point.texts.get("entry/title", "")
    rows: list[list[object]] = []
    for reading in readings:
        text = reading.get("value", "")
        value = _number(text) * 10 ** max(power, 0) / 10 ** max(-power, 0)
        start_s = _number(reading.get("start", ""))
        duration_s = _number(reading.get("duration") or kind.code("intervalLength") or "0")
        flag = _REJECTING.get(reading.get("quality") or kind.code("defaultQuality"), "good")
        cell = text if np.isnan(value) else value
        rows.append(
            [point_id, title, start_s, start_s + duration_s, duration_s, cell, unit, flag, int(reading["line"])]
        )
    return rows


def _point_id(point: _Entry) -> str:
    """The end of the usage point's address, after its customer's id where it is too short to stand alone."""
    parts = point.address.split("/")
    if parts[-1] in ("", "UsagePoint"):
        return point.texts.get("entry/title", "")
    is_numbered = len(parts[-1]) < _SHORTEST_OWN_ID and len(parts) > 2
    return f"{parts[-3]}/{parts[-1]}" if is_numbered else parts[-1]


def _grid(rows: list[list[object]], reading: str, label: str) -> Grid:
    columns = dict(zip(_NAMES, columns_of((row[:-1] for row in rows), label), strict=True))
    for name in ("start", "end"):
        seconds = np.array([row[_NAMES.index(name)] for row in rows], float)
        unknown = ~(np.abs(seconds) < _LAST_SECOND)
        times = pa.array(np.where(unknown, 0, seconds).astype(np.int64), pa.timestamp("s"), mask=unknown)
        columns[name] = Column(pa.chunked_array([pc.binary_join_element_wise(times.cast(pa.string()), "Z", "")]))
    if reading == "register":  # it stands as it did at the end of its period
        del columns["start"], columns["duration (s)"]
    lines = np.array([row[-1] for row in rows], np.int32)
    return Grid(label, "Green Button XML", list(columns.values()), lines, names=list(columns), reading=reading)
