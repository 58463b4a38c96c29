"""One self-contained HTML page in the report's style. It works offline, and all text in it is escaped.

    page = Page("Calibration", site.settings.name, site.settings.report.language)
    page.figures([Figure("Pressure error", 0.21, "m", "was 1.4 m")])
    page.heading("Fit")
    page.paragraph("Judged on days that the fit did not see.")
    page.note("Logger P3 was left out.")
    page.table(["Sensor", "RMSE, m"], [["P1", 0.12], ["P2", None]], decimals=2)
    page.chart("Pressure at P1", [Line("Modelled", times, modelled), Points("Measured", times, measured)], unit="m")
    page.chart("Saving", [Band("95% interval", days, high, low=low), Bars("Saved", days, saved)], unit="m³/day")
    page.network_map("Lowest pressure", network, nodes=pressure_m, unit="m", marks={"P1": "n105"})
    page.write(site.reports / "calibration.html")

A series' x holds numbers, dates, times as the local clock shows them, or names. None and NaN are missing data: a break
in a line, or a dash in a table. Charts and maps that follow one another share a row on a wide screen. `language` sets
the format of numbers and dates; the words and units are the caller's.
A page in `reports/` is linked from the site's first page.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime
from itertools import groupby
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from markupsafe import Markup, escape

from pipeline.report.drawing import charts, maps
from pipeline.report.drawing.cells import Numeric
from pipeline.report.drawing.charts import Band, Bars, Dashed, Line, Points, Series, Values
from pipeline.report.drawing.formats import UNKNOWN, Language, day_text, number
from pipeline.report.drawing.markup import part
from pipeline.report.drawing.window import Window
from pipeline.report.output.files import write_whole
from pipeline.report.output.page_names import page_name
from twin.arrays import Floats

if TYPE_CHECKING:
    from twin.hydraulics.network import Network

__all__ = ["Band", "Bars", "Dashed", "Figure", "Line", "Numeric", "Page", "Points"]


class Figure(NamedTuple):
    """A headline number."""

    label: str
    value: float | str | None
    unit: str = ""
    remark: str = ""


class Page:
    def __init__(
        self, title: str, subtitle: str = "", language: Language = "en", links: Sequence[tuple[str, str]] = ()
    ) -> None:
        """`links` are labels and relative addresses for the top bar."""
        self.language: Language = language
        self.files: dict[str, str] = {}  # that the page links to: their texts by name
        self.window: Window | None = None  # the time axis that its charts share, if they do
        self._head = (title, subtitle, language, links)
        self._blocks: list[Markup] = []

    def add(self, block: Markup, charts_within: Iterable[Markup] = ()) -> None:
        """`charts_within` are those that a template has put into the block. A served page lets them be downloaded."""
        if block:
            self._blocks.append(block)

    def offer(self, header: Sequence[str], rows: Iterable[Sequence[object]], name: str = "") -> None:
        """The values of the block just added, where that is not a plain `table`. A served page links to them as CSV."""

    def district_address(self, name: str) -> str:
        """From a page at the top of `reports/`."""
        return page_name(name)

    def alert_address(self, alert_id: str) -> str:
        """Empty, as are the next two: only the web application has such pages."""
        return ""

    def origin_address(self, district: str | None, first: date, last: date, term: str = "") -> str:
        return ""

    def series_address(self, kind: str, subject: str, district: str = "") -> str:
        return ""

    @staticmethod
    def linked(text: str, address: str) -> str:
        """Just the text where there is no address."""
        return Markup('<a href="{}">{}</a>').format(address, text) if address else text

    def heading(self, text: str) -> None:
        self.add(Markup("<h2>{}</h2>").format(text))

    def paragraph(self, text: str) -> None:
        self.add(Markup("<p>{}</p>").format(text))

    def note(self, text: str) -> None:
        """A warning that stands out."""
        self.add(Markup('<p class="note">{}</p>').format(text))

    def bullets(self, items: Sequence[str]) -> None:
        self.add(part("bullets", items))

    def figures(self, figures: Iterable[Figure]) -> None:
        self.add(part("figures", [item._replace(value=self._text(item.value, None)) for item in figures]))

    def table(
        self,
        header: Sequence[str],
        rows: Iterable[Sequence[object]],
        decimals: int | Sequence[int | None] | None = None,
        style: str = "",
    ) -> None:
        """`decimals` is for all columns or for each; by default a number has three significant digits."""
        given = [list(row) for row in rows]
        places = decimals if isinstance(decimals, Sequence) else [decimals] * len(header)
        right = [any(isinstance(row[n], float | Numeric | Integral) for row in given) for n in range(len(header))]
        starts = ['<td class="n">' if aligned else "<td>" for aligned in right]
        cells = (zip(starts, map(self._text, row, places), strict=True) for row in given)
        body = "".join("<tr>" + "".join(f"{start}{escape(text)}" for start, text in row) for row in cells)
        self.add(part("table", zip(header, right, strict=True), Markup(body), style))
        self.offer(header, given)

    def chart(
        self,
        title: str,
        series: Sequence[Series],
        *,
        unit: str = "",
        x_label: str = "",
        from_zero: bool = False,
        spans: Sequence[tuple[str, date, date]] = (),
        doubts: Sequence[tuple[str, date, date]] = (),
        caption: str = "",
    ) -> None:
        """Series are drawn in order, so give bands first. `unit` is that of y. The rest is as in `charts.chart`."""
        self.add(
            charts.chart(
                title,
                series,
                self.language,
                unit=unit,
                x_label=x_label,
                from_zero=from_zero,
                spans=spans,
                doubts=doubts,
                caption=caption,
                window=self.window,
            )
        )

    def network_map(
        self,
        title: str,
        network: Network,
        *,
        nodes: Mapping[str, float] | Values | None = None,
        links: Mapping[str, float] | Values | None = None,
        unit: str = "",
        marks: Mapping[str, str] | None = None,
        warm: bool = False,
    ) -> None:
        """Colour `nodes` or `links`, given by id or in the network's order; the junctions alone will do.

        `marks` puts labels on nodes, by id. `warm` is for values of which more is worse. A model with no coordinates
        gets no map.
        """
        drawing, owners = maps.draw(network)
        self.add(
            maps.network_map(
                title,
                drawing,
                self.language,
                unit=unit,
                node_values=None if nodes is None else _in_order(nodes, network.node_ids),
                segment_values=None if links is None else _in_order(links, network.link_ids)[owners],
                marks={label: network.xy[network.node_index[node]] for label, node in (marks or {}).items()},
                warm=warm,
            )
        )

    def body(self) -> Markup:
        body = []
        for is_figure, blocks in groupby(self._blocks, lambda block: block.startswith("<figure")):
            joined = Markup("\n").join(blocks)
            body.append(Markup('<div class="row">{}</div>').format(joined) if is_figure else joined)
        return Markup("\n").join(body)

    def html(self) -> str:
        return str(part("document", *self._head, self.body()))

    def write(self, path: Path) -> None:
        """Replaces the file in one step, and makes its folder. Its `files` are written beside it first."""
        for name, text in self.files.items():
            write_whole(path.with_name(name), text)
        write_whole(path, self.html())

    def _text(self, value: object, decimals: int | None) -> str:
        if isinstance(value, str):
            return value
        if value is None or value != value:
            return UNKNOWN
        if isinstance(value, float | Real):
            return number(float(value), self.language, 0 if isinstance(value, Integral) else decimals)
        if isinstance(value, date):
            clock = f" {value:%H:%M}" if isinstance(value, datetime) else ""
            return (day_text(value, self.language) + clock).replace(" ", "\xa0")
        return str(value)


def _in_order(values: Mapping[str, float] | Values, ids: Sequence[str]) -> Floats:
    if isinstance(values, Mapping):
        return np.array([values.get(name) for name in ids], float)
    return np.pad(np.asarray(values, float), (0, len(ids) - len(values)), constant_values=np.nan)
