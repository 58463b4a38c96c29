"""The search area as inline SVG. Likelier pipes are both darker and thicker, so no hue has to be told from another."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from pipeline.report.drawing.axes import round_step
from pipeline.report.drawing.maps import Drawing, draw
from pipeline.report.drawing.markup import part
from pipeline.report.leak_search.search import LeakSearch
from pipeline.report.leak_search.wording import percent
from pipeline.report.locale import Locale
from schemas.crs import parse_crs
from twin.arrays import Floats, Ints

_BAND_TOPS = (0.5, 0.75)  # of the probability, likeliest pipes first. The third band is the rest of the search area.
_MARGIN = 0.12  # around the search area, as a share of its size
_LEAST_WIDTH_M = 600.0  # Judgement: a crew's reach to each side, so that a single pipe still has its streets
_ASPECT = np.array([1.0, 0.75])  # of the map's width and height
_MOST_ZOOMED_SHARE = 0.7  # Judgement: of the district's width or height; a map that would show more shows all of it
_MOST_NAMED_LOGGERS = 12  # Judgement: more labels would hide the pipes


class Maps(NamedTuple):
    area: Markup
    district: Markup  # empty where the first shows all of it


def bands(search: LeakSearch) -> list[Ints]:
    """The search area's pipes in three classes of probability, of which the last two may be empty."""
    held = np.cumsum(search.probability[search.area])
    return np.split(search.area, np.searchsorted(held, _BAND_TOPS) + 1)


def search_maps(locale: Locale, search: LeakSearch, district: Drawing | None = None) -> Maps | None:
    """The whole model stands in for a missing `district`. None if no pipe of the search area has coordinates."""
    whole, links = draw(search.network)
    in_area = np.isin(links, search.area) & np.isfinite(whole.segments).all(axis=1)
    if not in_area.any():
        return None
    stretch = _stretch(search, whole.segments[in_area])
    whole, district = (
        Drawing(one.xy * stretch, one.segments * np.tile(stretch, 2)) for one in (whole, district or whole)
    )
    best_xy, units_per_m = search.best_xy * stretch, _units_per_m(search, whole, links)
    window = _window(np.vstack([whole.segments[in_area].reshape(-1, 2), best_xy]), _LEAST_WIDTH_M * units_per_m)
    points = np.vstack([district.xy, whole.segments[in_area].reshape(-1, 2)])
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    overlap = np.minimum(high, window[1]) - np.maximum(low, window[0])
    if shows_all := not search.estimate.located or (overlap >= _MOST_ZOOMED_SHARE * (high - low)).all():
        window = _window(points, _LEAST_WIDTH_M * units_per_m)
    zoomed = replace(whole, window=window)
    loggers = {tag: whole.xy[node] for tag, node in search.loggers.items() if np.isfinite(whole.xy[node]).all()}
    shown = {tag: xy for tag, xy in loggers.items() if ((xy >= window[0]) & (xy <= window[1])).all()}
    is_named = len(shown) <= _MOST_NAMED_LOGGERS
    area = part(
        "search_map",
        locale.text("search.map" if search.estimate.located else "search.whole"),
        zoomed.view_box,
        zoomed.lines(_near(whole.segments, window)),
        [(style, label, zoomed.lines(np.isin(links, pipes))) for style, label, pipes in search_layers(locale, search)],
        [(tag, is_named, *zoomed.on_grid(xy)) for tag, xy in shown.items()],
        zoomed.on_grid(best_xy).tolist() if np.isfinite(best_xy).all() else None,
        _scale_bar(locale, zoomed, window, units_per_m),
        {key: locale.text(f"search.{key}") for key in ("logger", "best")},
    )
    if shows_all:
        return Maps(area, Markup())
    frame = np.array([np.minimum(low, window[0]), np.maximum(high, window[1])])
    outer = replace(district, window=frame)
    (left, bottom), (right, top) = outer.on_grid(window)
    context = part(
        "search_context",
        locale.text("search.context"),
        outer,
        replace(whole, window=frame).lines(in_area),
        [(tag, *outer.on_grid(xy)) for tag, xy in loggers.items()],
        (left, top, right - left, bottom - top),
    )
    return Maps(area, context)


def search_layers(locale: Locale, search: LeakSearch) -> list[tuple[str, str, Ints]]:
    """Each one's style, legend and links, the likeliest first."""
    if not search.estimate.located:
        return [("anywhere", locale.text("search.anywhere"), search.area)]
    layers = []
    for number, pipes in enumerate(bands(search)):
        if len(pipes):
            share, length_m = search.probability[pipes].sum(), search.network.length_m[pipes].sum()
            label = locale.text("search.band", share=percent(locale, share), length=locale.amount(length_m, "length"))
            layers.append((f"likely{number}", label, pipes))
    rest = percent(locale, 1 - search.probability[search.area].sum())
    return [*layers, ("pipes", locale.text("search.elsewhere", share=rest), search.area[:0])]


def _stretch(search: LeakSearch, segments: Floats) -> Floats:
    """Of x and y, so that a model in degrees keeps its shape: a degree of longitude is cos(latitude) of the other."""
    in_degrees = search.crs is not None and parse_crs(search.crs).is_geographic
    return np.array([np.cos(np.radians(segments[0, 1])) if in_degrees else 1.0, 1.0])


def _units_per_m(search: LeakSearch, whole: Drawing, links: Ints) -> float:
    """As the pipes' lengths tell. Zero if no pipe has a length on the drawing."""
    length_m = search.network.length_m
    drawn = np.bincount(links, np.hypot(*(whole.segments[:, 2:] - whole.segments[:, :2]).T), len(length_m))
    is_drawn = (drawn > 0) & (length_m > 0)
    return float(np.median(drawn[is_drawn] / length_m[is_drawn])) if is_drawn.any() else 0.0


def _window(points: Floats, least_width: float) -> Floats:
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    width = max(float(((high - low) / _ASPECT).max()) * (1 + 2 * _MARGIN), least_width) or 1.0
    return np.asarray((low + high) / 2 + np.outer([-0.5, 0.5], width * _ASPECT))


def _near(segments: Floats, window: Floats) -> np.ndarray:
    """Those that may cross the map, whose edge lies a little beyond the window."""
    low, high = window + np.outer([-1, 1], _MARGIN * (window[1] - window[0]))
    starts, ends = segments[:, :2], segments[:, 2:]
    return np.asarray(((np.maximum(starts, ends) >= low) & (np.minimum(starts, ends) <= high)).all(axis=1))


def _scale_bar(locale: Locale, zoomed: Drawing, window: Floats, units_per_m: float) -> tuple[str, int, int] | None:
    """Its label, its length on the grid, and its y."""
    if not units_per_m:
        return None
    width = locale.convert(float(window[1, 0] - window[0, 0]) / units_per_m, "length")
    length = round_step(width, 10)
    (_, bottom), (right, _) = zoomed.on_grid(window)
    return f"{locale.count(length)}\xa0{locale.unit('length')}", round(right * length / width), int(bottom)
