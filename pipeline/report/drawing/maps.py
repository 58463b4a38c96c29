"""A network drawn as inline SVG, with its nodes or links coloured by a value."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from markupsafe import Markup
from numpy.typing import NDArray

from pipeline.report.drawing.axes import round_step, step_decimals
from pipeline.report.drawing.charts import dots
from pipeline.report.drawing.formats import Language, number
from pipeline.report.drawing.markup import part
from twin.arrays import Floats

if TYPE_CHECKING:
    from twin.hydraulics.network import Network

_GRID = 1000  # steps across a map
_CLASSES = 6  # the shades in style.css
_OUTLIER_ONE_IN = 50  # Judgement: the lowest and highest 2% of values do not stretch the colour scale


@dataclass(frozen=True)
class Drawing:
    xy: Floats  # nodes by 2; NaN where the model has none
    segments: Floats  # straight pieces of links, by x0, y0, x1 and y1
    window: Floats | None = None  # the lowest and the highest x and y to show; by default, all

    def on_grid(self, xy: Floats) -> NDArray[np.int64]:
        corner, scale, _ = self._frame
        return np.rint((xy - corner) * [scale, -scale]).astype(np.int64)

    def lines(self, chosen: NDArray[np.bool_] | slice) -> str:
        pieces = self.segments[chosen]
        ends = self.on_grid(pieces[np.isfinite(pieces).all(axis=1)].reshape(-1, 2))
        return "M%d %d %d %d" * (len(ends) // 2) % tuple(ends.ravel().tolist())

    @cached_property
    def outline(self) -> str:
        return self.lines(slice(None))

    @cached_property
    def view_box(self) -> str:
        width, height = self._frame[2]
        return f"-30 -30 {width + 60:.0f} {height + 60:.0f}"

    @cached_property
    def _frame(self) -> tuple[Floats, float, Floats]:
        """The top left corner, the scale and the size."""
        points = np.concatenate([self.xy, self.segments.reshape(-1, 2)]) if self.window is None else self.window
        low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
        scale = _GRID / (float((high - low).max()) or 1)
        return np.array([low[0], high[1]]), scale, (high - low) * scale


def draw(network: Network) -> tuple[Drawing, NDArray[np.int64]]:
    """The whole network, and the link of each segment."""
    straight = np.setdiff1d(np.arange(len(network.link_ids)), list(network.vertices))
    segments = [np.hstack([network.xy[network.start_node[straight]], network.xy[network.end_node[straight]]])]
    links = [straight]
    for link, bends in network.vertices.items():
        points = np.vstack([network.xy[network.start_node[link]], bends, network.xy[network.end_node[link]]])
        segments.append(np.hstack([points[:-1], points[1:]]))
        links.append(np.full(len(points) - 1, link))
    return Drawing(network.xy, np.concatenate(segments)), np.concatenate(links)


def network_map(
    title: str,
    drawing: Drawing,
    language: Language,
    *,
    unit: str,
    node_values: Floats | None = None,
    segment_values: Floats | None = None,
    marks: Mapping[str, Floats] | None = None,
    warm: bool = False,
    caption: str = "",
) -> Markup:
    """`marks` gives labels their x and y. A network with no coordinates is left out."""
    placed = np.isfinite(drawing.xy).all(axis=1)
    if not placed.any():
        return Markup()
    values = node_values if node_values is not None else segment_values
    layers = []
    if values is not None and np.isfinite(values).any():
        for shade, label, chosen in value_classes(values, language):
            on_links = node_values is None
            path = drawing.lines(chosen) if on_links else dots(*drawing.on_grid(drawing.xy[chosen & placed]).T)
            layers.append((f"{'warm' if warm else 'cool'}{shade}", label, path))
    width = 3 if node_values is None else round(min(max(130 / math.sqrt(placed.sum()), 2), 10), 1)
    labels = [(text, *drawing.on_grid(xy)) for text, xy in (marks or {}).items() if np.isfinite(xy).all()]
    return part("network_map", title, unit, drawing, layers, width, labels, caption)


def value_classes(values: Floats, language: Language) -> list[tuple[int, str, NDArray[np.bool_]]]:
    """Equal, round steps over the bulk of the values, so that one outlier does not wash out the rest."""
    known = np.sort(values[np.isfinite(values)])
    outliers = len(known) // _OUTLIER_ONE_IN
    low, high = known[outliers], known[-1 - outliers]
    if high - low < 1e-6:
        low, high = known[0], known[-1]
    if high - low < 1e-6:
        return [(0, number(low, language), np.isfinite(values))]
    step = round_step(high - low, _CLASSES - 1)
    edges = step * np.arange(math.floor(low / step + 1e-9) + 1, max(math.ceil(high / step), low // step + 2))
    edges = edges if len(edges) else np.array([step * math.ceil(high / step)])
    texts = [number(edge, language, step_decimals(step)) for edge in edges]
    labels = [f"< {texts[0]}", *(f"{a} – {b}" for a, b in pairwise(texts)), f"≥ {texts[-1]}"]
    classes = np.where(np.isfinite(values), np.searchsorted(edges, values, "right"), -1)
    return [
        (min(round(n * (_CLASSES - 1) / len(edges)), _CLASSES - 1), label, classes == n)
        for n, label in enumerate(labels)
    ]
