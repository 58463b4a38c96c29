"""A study's rows as CSV for spreadsheets, and as features for a GIS."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pipeline.report.drawing.formats import inert
from pipeline.report.output.features import Feature
from twin.arrays import Floats
from twin.hydraulics.network import Network


class Rows(NamedTuple):
    name: str
    rows: Sequence[Mapping[str, Any]]  # of Python's own types, with None for what is unknown
    node: str | None  # the key of the node, or list of nodes, at which a row lies
    link: str | None  # likewise for links; used where a row names no node
    columns: Sequence[str] = ()  # for a header where there may be no row


def csv_text(tables: Sequence[Rows]) -> str:
    """Several tables stand one under another, and a first column `table` tells them apart."""
    keys = [key for table in tables for row in (table.columns, *table.rows) for key in row]
    header = list(dict.fromkeys(["table", *keys] if len(tables) > 1 else keys))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(header)
    for table in tables:
        writer.writerows([_csv_cell({"table": table.name, **row}.get(key)) for key in header] for row in table.rows)
    return text.getvalue()


def layers(tables: Sequence[Rows], network: Network, places: Mapping[str, str]) -> dict[str, list[Feature]]:
    """A feature for each row. `places` gives the node of each name that the study has made, such as `P1@100`."""

    def point(name: str) -> Floats:
        xy: Floats = network.xy[network.node(places.get(name, name))]
        return xy

    def line(name: str) -> Floats:
        return network.link_line(network.link(name))

    def geometry(table: Rows, row: Mapping[str, Any]) -> Floats | list[Floats]:
        for key, shape in ((table.node, point), (table.link, line)):
            if key is not None and (ids := row.get(key)):
                return shape(ids) if isinstance(ids, str) else [shape(name) for name in ids]
        return []

    def properties(table: Rows, row: Mapping[str, Any]) -> dict[str, Any]:
        return ({"table": table.name} if len(tables) > 1 else {}) | {key: _flat(value) for key, value in row.items()}

    return {
        table.name: [Feature(geometry(table, row), properties(table, row)) for row in table.rows] for table in tables
    }


def _flat(value: Any) -> Any:
    return "; ".join("" if item is None else str(item) for item in value) if isinstance(value, list) else value


def _csv_cell(value: Any) -> Any:
    value = _flat(value)
    if isinstance(value, bool):
        return "true" if value else "false"
    return inert(value)
