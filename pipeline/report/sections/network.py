"""Each district's maps. Reading a city's models takes longer than all its pages, so their drawings are kept."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.ingest.inbox import content_hash
from pipeline.lake import Lake, digest
from pipeline.report.drawing.maps import Drawing, draw, network_map
from pipeline.report.drawing.page import Page
from pipeline.report.locale import Locale
from pipeline.report.output.files import write_whole
from pipeline.site.folder import Site
from twin.arrays import Floats

if TYPE_CHECKING:
    from pipeline.site.layout import Layout

_LEAST_DEFICIT_M3 = 1e-3  # a node's, in a day; less is the solver's noise
_SCHEMA = pa.schema(
    {"district": pa.string(), "nodes": pa.list_(pa.string())}
    | dict.fromkeys(("xy", "segments"), pa.list_(pa.float64()))
)


@dataclass(frozen=True)
class NetworkDay:
    nodes: list[str]
    drawing: Drawing
    pressure_m: Floats  # the day's lowest
    demand_m3: Floats  # the reference demand
    leakage_m3: Floats
    deficit_m3: Floats


def read_networks(site: Site, lake: Lake, day: date, cache: Path) -> dict[str, NetworkDay]:
    """Of the districts whose twin has results on `day`."""
    if not lake.row_counts("node_results").get(day):
        return {}
    return _with_results(lake, day, _drawings(site, day, cache))


def read_kept_networks(site: Site, lake: Lake, day: date, cache: Path) -> dict[str, NetworkDay] | None:
    """As `read_networks`, but it reads no model and writes nothing. None if the kept drawings no longer hold."""
    drawings = _kept(cache, _key(site, day))
    return None if drawings is None else _with_results(lake, day, drawings)


def read_network_day(lake: Lake, day: date, layout: Layout, district: str) -> NetworkDay | None:
    """Of one district, from the layout of its model."""
    return _with_results(lake, day, _drawings_of(layout, district)).get(district)


def _with_results(lake: Lake, day: date, drawings: pa.Table) -> dict[str, NetworkDay]:
    sql = f"""
        SELECT pressure_m, demand_m3, leakage_m3, deficit_m3 FROM (
            SELECT district, unnest(nodes) AS node, unnest(range(len(nodes))) AS place FROM drawings
        ) LEFT JOIN (
            SELECT district, node, min(pressure_m) AS pressure_m, sum(reference_demand_m3_per_h) AS demand_m3,
                sum(leakage_m3_per_h) AS leakage_m3,
                sum(greatest(reference_demand_m3_per_h - metered_m3_per_h - unmetered_m3_per_h, 0)) AS deficit_m3
            FROM {lake.table("node_results", day, day)} GROUP BY district, node
        ) USING (district, node) ORDER BY district, place"""
    with lake.attached("drawings", drawings):
        values = lake.frame(sql).to_numpy(float, na_value=np.nan).round(6)
    networks, start = {}, 0
    for name, nodes, xy, segments in zip(*drawings.columns, strict=True):
        own, start = values[start : start + len(nodes)], start + len(nodes)
        if np.isfinite(own).any():
            drawing = Drawing(xy.values.to_numpy().reshape(-1, 2), segments.values.to_numpy().reshape(-1, 4))
            networks[name.as_py()] = NetworkDay(nodes.as_py(), drawing, *own.T)
    return networks


def add_maps(page: Page, locale: Locale, network: NetworkDay) -> None:
    pressure_m = np.where(network.demand_m3 > 0, network.pressure_m, np.nan)
    lowest = ""
    if np.isfinite(pressure_m).any():
        at = np.nanargmin(pressure_m)
        lowest = locale.text("twin.lowest", value=locale.amount(pressure_m[at], "pressure"), node=network.nodes[at])
    deficit_m3 = np.where(network.deficit_m3 < _LEAST_DEFICIT_M3, 0, network.deficit_m3)
    unserved = locale.text("twin.served")
    if (total_m3 := np.nansum(deficit_m3)) > 0:
        unserved = locale.text(
            "twin.unserved", total=locale.amount(total_m3, "volume"), node=network.nodes[np.nanargmax(deficit_m3)]
        )
    if np.isnan(network.drawing.xy).all():
        page.paragraph(f"{locale.text('twin.no_coordinates')} {lowest} {unserved}")
    for key, values, unit, caption in (
        ("twin.pressure", locale.convert(network.pressure_m, "pressure"), locale.unit("pressure"), lowest),
        ("twin.leakage", locale.convert(network.leakage_m3, "daily"), locale.unit("daily"), locale.text("twin.spread")),
        ("twin.deficit", locale.convert(deficit_m3, "daily"), locale.unit("daily"), unserved),
    ):
        warm = key != "twin.pressure"
        page.add(
            network_map(
                locale.text(key),
                network.drawing,
                locale.language,
                unit=unit,
                node_values=values,
                warm=warm,
                caption=caption,
            )
        )


def district_points(site: Site, day: date, cache: Path) -> dict[str, Floats]:
    """The coordinates of each district's nodes. It reads the kept drawings if they still hold, and writes nothing."""
    if (table := _kept(cache, _key(site, day))) is None:
        table = _drawn(site, day)
    rows = zip(table["district"].to_pylist(), table["xy"], strict=True)
    return {name: xy.values.to_numpy().reshape(-1, 2) for name, xy in rows}


def _key(site: Site, day: date) -> bytes:
    models = {
        name: content_hash(site.path(name)) for key, name in site.named_files().items() if key.endswith("network")
    }
    places = site.on(day).settings.model_dump(exclude_unset=True, include={"network", "sensor", "district"})
    return digest(version("dmatwin"), models, places).encode()


def _kept(cache: Path, key: bytes) -> pa.Table | None:
    try:
        kept = pq.ParquetFile(pa.BufferReader(cache.read_bytes())).read()
    except (OSError, pa.ArrowException):
        return None
    return kept if (kept.schema.metadata or {}).get(b"key") == key else None


def _drawings(site: Site, day: date, cache: Path) -> pa.Table:
    """A row per district, sorted by name."""
    key = _key(site, day)
    if (kept := _kept(cache, key)) is not None:
        return kept
    table = _drawn(site, day).sort_by("district").replace_schema_metadata({b"key": key})
    content = pa.BufferOutputStream()
    pq.write_table(table, content, compression="zstd")
    write_whole(cache, content.getvalue().to_pybytes())
    return table


def _drawn(site: Site, day: date) -> pa.Table:
    from pipeline.site.layout import Layouts

    return _drawings_of(Layouts(site, None).on(day))


def _drawings_of(layout: Layout, only: str | None = None) -> pa.Table:
    rows = []
    for plan in layout.plans.values():
        network = plan.network
        (whole, links), ids = draw(network), np.array(network.node_ids, object)
        starts, ends = network.start_node[links], network.end_node[links]
        for name, nodes in plan.members.items():
            if only not in (None, name):
                continue
            inside = np.zeros(len(ids), bool)
            inside[nodes] = True
            xy, segments = whole.xy[nodes].ravel(), whole.segments[inside[starts] & inside[ends]].ravel()
            rows.append({"district": name, "nodes": ids[nodes], "xy": xy, "segments": segments})
    return pa.Table.from_pylist(rows, _SCHEMA)
