"""The map of all districts: where each is drawn, and its shade in each layer.

A district that cannot be drawn in its place is a tile under the map. So is a zone, which would cover its parts.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from math import ceil, floor, isnan, log10
from typing import Any, NamedTuple

import numpy as np
import shapely

from pipeline.report.daily.ranking import Ranked
from pipeline.report.drawing.axes import step_decimals
from pipeline.report.drawing.formats import number
from pipeline.report.figures.recent import Recent
from pipeline.report.locale import Locale, Quantity
from pipeline.report.sections.alerts import leaks
from pipeline.site.folder import Site
from pipeline.web.maps.places import Place
from pipeline.web.views.morning.ranked_list import district_address, name_order

_SHADES = [f"warm{n}" for n in range(6)]  # classes of the style sheet, from light to dark
_SCALE_QUANTILE = 0.95  # Judgement: the scale ends here, so that one burst does not wash out all other districts


class Layer(NamedTuple):
    title: str
    legend: list[tuple[str, str]]  # shades and labels
    by_district: dict[str, tuple[str, str]]  # the shade, and the value in words


def map_data(
    site: Site, locale: Locale, recent: Recent, ranking: Sequence[Ranked], places: Mapping[str, Place]
) -> dict[str, Any]:
    """What morning_map.js draws. A district that has ended is left out."""
    districts = sorted((one for one in ranking if not one.has_ended), key=lambda one: name_order(one.name))
    placed = {one.name: places[one.name] for one in districts if one.name in places and not one.is_zone}
    shared_model = site.on(recent.last).settings.network
    piled = piled_up(placed, {name: recent.spans[name][-1].settings.network or shared_model for name in placed})
    tiles = {
        "piled": [one.name for one in districts if one.name in piled],
        "unplaced": [one.name for one in districts if one.name not in placed and not one.is_zone],
        "zones": [one.name for one in districts if one.is_zone],
    }
    # The largest first, so that one that lies within another's outline is drawn over it.
    drawn = sorted(placed.keys() - piled, key=lambda name: (-_hull(placed[name]).area, name))
    layers = {
        "losses": _losses(locale, districts, "term.real_losses", "daily", lambda one: one.real_m3_per_day),
        "connection": _losses(
            locale,
            districts,
            "indicator.real_losses_l_per_connection_day",
            "per_connection",
            lambda one: one.real_l_per_connection_day,
        ),
        "alerts": _alerts(locale, recent, districts),
    }
    if all(isnan(one.real_l_per_connection_day) for one in districts):
        del layers["connection"]
    return {
        "places": [{"name": name, **placed[name]._asdict()} for name in drawn],
        "tiles": {why: [(name, district_address(name)) for name in names] for why, names in tiles.items() if names},
        "addresses": {name: district_address(name) for name in drawn},
        "layers": {key: layer._asdict() for key, layer in layers.items()},
    }


def piled_up(places: Mapping[str, Place], models: Mapping[str, str | None]) -> set[str]:
    """The districts of separate models that were each drawn from an origin of their own, and so lie on one another.

    Two such districts each hold the other's centre, which neighbours never do, nor an enclave and what surrounds it.
    If most districts are piled up, the coordinates mean nothing, and those of the rest are not trusted either.
    """
    if not (names := list(places)):
        return set()
    centres = shapely.STRtree(shapely.points([places[name].centre for name in names]))
    hulls = [_hull(places[name]) for name in names]
    holds = np.zeros((len(names), len(names)), bool)
    holds[*centres.query(hulls, "intersects")] = True
    model = np.array([models[name] or "" for name in names])
    is_piled = (holds & holds.T & (model[:, None] != model)).any(axis=1)
    return set(names) if is_piled.mean() > 0.5 else {names[n] for n in np.flatnonzero(is_piled)}


def _hull(place: Place) -> shapely.Geometry:
    return shapely.multipoints([place.centre, *place.outline]).convex_hull


def _losses(
    locale: Locale, districts: Sequence[Ranked], key: str, quantity: Quantity, value_of: Callable[[Ranked], float]
) -> Layer:
    """Equal, round steps from zero. A zone's volume repeats its districts', so it does not stretch the scale."""
    positive = [locale.convert(value_of(one), quantity) for one in districts if value_of(one) > 0 and not one.is_zone]
    top = float(np.quantile(positive, _SCALE_QUANTILE, method="higher")) if positive else 1.0
    power = 10.0 ** floor(log10(top / len(_SHADES)))
    step = ceil(top / len(_SHADES) / power) * power  # rounded up to one digit
    edges = step * np.arange(len(_SHADES))
    texts = [number(edge, locale.language, step_decimals(power)) for edge in edges]
    labels = dict(zip(_SHADES, [*(f"{a} – {b}" for a, b in pairwise(texts)), f"≥ {texts[-1]}"], strict=True))

    def shade(value: float) -> str:
        if isnan(value) or value < 0:
            return "unknown" if isnan(value) else "negative"
        return _SHADES[np.searchsorted(edges, locale.convert(value, quantity), "right") - 1]

    def text(one: Ranked) -> str:
        if isnan(value_of(one)):
            return locale.text("morning_shade.unknown")
        bounds = one.real_bounds_m3_per_day if quantity == "daily" else None
        return " · ".join(filter(None, [locale.amount(value_of(one), quantity, bounds), one.caveat]))

    by_district = {one.name: (shade(value_of(one)), text(one)) for one in districts}
    used = {shade for shade, _ in by_district.values()}
    labels |= {odd: locale.text(f"morning_shade.{odd}") for odd in ("negative", "unknown") if odd in used}
    return Layer(locale.column(key, quantity), list(labels.items()), by_district)


def _alerts(locale: Locale, recent: Recent, districts: Sequence[Ranked]) -> Layer:
    """A district with no balance on the last day may have no alert only for want of data, so it is not called quiet."""
    shades = {"leak": "warm4", "other": "warm1", "quiet": "quiet-district", "unwatched": "unknown"}

    def shade_and_text(one: Ranked) -> tuple[str, str]:
        if one.open_alerts:
            kinds = dict.fromkeys(locale.code("kind", alert["kind"]) for alert in one.open_alerts)
            return shades["leak" if leaks(one.open_alerts) else "other"], ", ".join(kinds)
        state = "unwatched" if isnan(one.daily_real_m3[-1]) else "quiet"
        return shades[state], locale.text(f"morning_shade.{state}")

    legend = [(shade, locale.text(f"morning_shade.{state}")) for state, shade in shades.items()]
    return Layer(locale.text("figure.open_alerts"), legend, {one.name: shade_and_text(one) for one in districts})
