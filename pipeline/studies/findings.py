"""What a study found, on the terminal, as JSON, as a page, and as rows for a spreadsheet or a map."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.console import data_output, log, print_table
from pipeline.report.drawing.page import Page
from pipeline.report.output.export import check_output
from pipeline.report.output.features import MAP_SUFFIXES, Feature, as_geojson, write_features
from pipeline.report.output.files import write_whole
from pipeline.studies.rows import Rows, csv_text, layers
from schemas.errors import SettingsError
from twin.hydraulics.network import Network

_ROWS_PRINTED, _ROWS_ON_PAGE = 12, 500


class Findings:
    """`data` becomes the JSON. Charts and maps go straight to `page`."""

    def __init__(self, title: str, subtitle: str, path: Path | None, notes: Iterable[str] = ()) -> None:
        self.page, self.path = Page(title, subtitle), path
        self.data: Any = None
        self.network: Network | None = None  # on which the rows lie
        self.places: dict[str, str] = {}  # the node of each name that the study has made
        self.inputs: list[Path] = []  # the user's files, which no output may replace
        self.crs: str | None = None  # of the model's coordinates
        self.tables: list[Rows] = []
        self.warnings: list[str] = []
        self.failures: list[str] = []  # parts that could not be worked out
        self._printed: list[str | tuple[Sequence[str], list[Sequence[object]]]] = []
        for note in notes:
            self.warn(note)

    def warn(self, text: str) -> None:
        """A caveat, for standard error and the page."""
        log.warning("%s", text)
        self.warnings.append(text)
        self.page.note(text)

    def fail(self, text: str) -> None:
        """A part that could not be worked out. The rest is still delivered, with exit status 1."""
        self.failures.append(text)
        self.page.note(text)

    def say(self, text: str) -> None:
        """A sentence for the terminal and the page."""
        self._printed.append(text)
        self.page.paragraph(text.replace(" m3", " m³"))

    def table(self, columns: Mapping[str, str], rows: Sequence[Mapping[str, object]], printed: bool = True) -> None:
        """`columns` gives the heading of each key. A column with no value at all is left out."""
        cells = [plain({key: row.get(key) for key in columns}) for row in rows[:_ROWS_ON_PAGE]]
        keys = [key for key in columns if any(row[key] is not None for row in cells)]
        header, body = [columns[key] for key in keys], [[_cell(key, row[key]) for key in keys] for row in cells]
        self.page.table([heading.replace("m3", "m³") for heading in header], body, decimals=2)
        if len(rows) > _ROWS_ON_PAGE:
            self.page.paragraph(f"The first {_ROWS_ON_PAGE} of {len(rows):,} rows. --format csv gives them all.")
        if printed:
            self._printed.append((header, list(body[:_ROWS_PRINTED])))
            if len(rows) > _ROWS_PRINTED:
                self._printed.append(f"The first {_ROWS_PRINTED} of {len(rows):,} rows. --format csv gives them all.")

    def rows(
        self,
        name: str,
        rows: Sequence[Mapping[str, object]],
        *,
        node: str | None = None,
        link: str | None = None,
        columns: Sequence[str] = (),
    ) -> None:
        """Rows for CSV and maps. `node` or `link` is the key of the id, or list of ids, that places each."""
        self.tables.append(Rows(name, plain(rows), node, link, columns))

    def deliver(self, output_format: str, output: Path | None) -> None:
        """Prints first, so that a file that cannot be written loses nothing. The page is written in any case."""
        if output_format == "json":
            print(json.dumps(plain(self.data), indent=2))
        elif output_format == "csv":
            data_output().write(csv_text(self.tables))
        elif output_format == "geojson":
            data_output().write(as_geojson(self._layers(), self.crs))
        else:
            self._print()
        is_for_rows = output is not None and output.suffix.lower() in (".csv", *MAP_SUFFIXES)
        if output is not None and is_for_rows:
            self._write_rows(output)
        if path := self.path if is_for_rows else output or self.path:
            self.page.write(path)
            log.info("Page: %s", path)

    def _print(self) -> None:
        for n, item in enumerate(self._printed):
            if n and not (isinstance(item, str) and isinstance(self._printed[n - 1], str)):
                print()
            if isinstance(item, str):
                print(item)
            else:
                print_table(*item, decimals=2)

    def _write_rows(self, path: Path) -> None:
        check_output(path, self.inputs)
        if path.suffix.lower() == ".csv":
            # Excel garbles accents without a byte-order mark. Other programs may trip on one, so ASCII goes without.
            text = csv_text(self.tables)
            write_whole(path, text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))
        else:
            write_features(path, self._layers(), self.crs)
        log.info("Rows: %s", path)

    def _layers(self) -> dict[str, list[Feature]]:
        if self.network is None or not any(table.node or table.link for table in self.tables):
            raise SettingsError("This study's rows have no place on a map. Ask for CSV.")
        return layers(self.tables, self.network, self.places)


def _cell(key: str, value: object) -> object:
    if key.startswith("customers") and isinstance(value, float):
        return round(value)  # they may have been spread over the nodes in fractions
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join("–" if item is None else f"{item:.2f}" if isinstance(item, float) else item for item in value)
    return round(value, 2) + 0.0 if isinstance(value, float) else value


def plain(value: Any) -> Any:
    """With Python's own types, seven significant digits, and None for what is unknown."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.7g}") + 0.0 if math.isfinite(value) else None
    return value.isoformat() if isinstance(value, date) else value
