"""The layers of a district's map. Values are put in classes here, so that the browser knows no unit and no language."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from pipeline.alerts.estimates import estimate_on
from pipeline.report.drawing.formats import number
from pipeline.report.drawing.maps import value_classes
from pipeline.report.leak_search import wording
from pipeline.report.leak_search.drawing import search_layers
from pipeline.report.leak_search.search import LeakSearch
from pipeline.report.locale import Locale
from pipeline.web.maps.district_model import DistrictModel
from pipeline.web.maps.twin_values import STILL_M3_PER_H, day_flows, no_results, node_values, sensor_values
from pipeline.web.visits.visit import NotFoundError, Visit
from twin.arrays import Floats

_NO_CLASS = -1
_FIRST_LETTER = ord("a")
# Flows and leakage span decades, so their classes do: from the first of these, they rise by about √10 each.
_HALF_DECADES = np.outer(10.0 ** np.arange(-4, 7), [1, 3]).ravel()
_RISING_CLASSES = 6  # the shades in style.css
# Judgement: about what a logger and its surveyed height can be wrong by, and what a calibrated model should meet.
_ERROR_EDGES_M = np.array([-2, -0.5, 0.5, 2])
_ERROR_STYLES = ("error-far-low", "error-low", "error-near", "error-high", "error-far-high")


@dataclass(frozen=True)
class Layer:
    """`classes` has a text for each hour, or one for the day, with a letter for each of the things that it is `on`.

    "a" is the first class of the legend and "b" the second. A capital is a flow from a link's end to its start, and a
    digit from 0 is a flow too small to have a direction. "`" is no value.
    """

    on: str = "nodes"  # or `links`, or `sensors`
    title: str = ""
    legend: Sequence[dict[str, str]] = ()  # each one's `style` in the style sheets, and its `label`
    classes: Sequence[str] = ()
    captions: Sequence[str] = ()  # like `classes`
    labels: Sequence[Sequence[str]] = ()  # by hour and sensor
    remark: str = ""
    warning: str = ""
    has_direction: bool = False


def pressure_layer(visit: Visit, model: DistrictModel, district: str, day: date) -> Layer:
    locale, ids = visit.locale, model.network.node_ids
    pressure_m, demand = _published(visit, model, district, day, "pressure_m", "reference_demand_m3_per_h")
    classes, legend = np.full(pressure_m.size, _NO_CLASS), []
    if np.isfinite(pressure_m).any():
        found = value_classes(locale.convert(pressure_m, "pressure").ravel(), locale.language)
        for place, (shade, label, chosen) in enumerate(found):
            classes[chosen] = place
            legend.append({"style": f"cool{shade}", "label": label})

    def caption(hour_m: Floats) -> str:
        at = np.nanargmin(hour_m)
        return locale.text("map_layer.lowest", value=locale.amount(hour_m[at], "pressure"), node=ids[at])

    return Layer(
        title=locale.column("map_layer.pressure", "pressure"),
        legend=legend,
        classes=_letters(classes.reshape(pressure_m.shape)),
        captions=_captions(locale, np.where(demand > 0, pressure_m, np.nan), caption, pressure_m),
        remark=locale.text("map_layer.about_pressure"),
    )


def leakage_layer(visit: Visit, model: DistrictModel, district: str, day: date) -> Layer:
    locale, ids = visit.locale, model.network.node_ids
    (leakage,) = _published(visit, model, district, day, "leakage_m3_per_h")
    classes, legend = _rising_classes(locale, leakage, "warm")

    def caption(hour: Floats) -> str:
        at = np.nanargmax(hour)
        total, most = (locale.amount(value, "flow") for value in (np.nansum(hour), hour[at]))
        if not hour[at] > 0:
            return locale.text("map_layer.no_leakage")
        return locale.text("map_layer.leakage_total", total=total, node=ids[at], value=most)

    return Layer(
        title=locale.column("map_layer.leakage", "flow"),
        legend=legend,
        classes=_letters(classes),
        captions=_captions(locale, leakage, caption),
        remark=locale.text("map_layer.about_leakage"),
    )


def flow_layer(visit: Visit, model: DistrictModel, district: str, day: date) -> Layer:
    locale, solved = visit.locale, day_flows(visit, district, day)
    flows = solved.flow_m3_per_h
    classes, legend = _rising_classes(locale, np.abs(flows), "cool")
    first = np.select([np.abs(flows) < STILL_M3_PER_H, flows < 0], [ord("0"), ord("A")], _FIRST_LETTER)
    about = locale.text("map_layer.about_flow")
    return Layer(
        on="links",
        title=locale.column("map_layer.flow", "flow"),
        legend=legend,
        classes=_letters(classes, first),
        captions=_captions(locale, flows, lambda _: ""),
        remark=f"{about} {solved.remark(locale)}" if solved.is_as_published else about,
        warning="" if solved.is_as_published else solved.remark(locale),
        has_direction=True,
    )


def error_layer(visit: Visit, model: DistrictModel, district: str, day: date) -> Layer:
    locale, tags, is_own = visit.locale, list(model.sensors), model.nodes_of(district)
    tests = [(s.measures, s.role) == ("pressure", "check") and is_own[s.index] for s in model.sensors.values()]
    if not any(tests):
        raise NotFoundError(locale.text("map_layer.no_loggers"))
    measured_m, modelled_m = sensor_values(visit.lake, tags, day)
    if np.isnan(modelled_m[:, tests]).all():
        raise no_results(visit, district, day)
    error_m = np.where(tests, modelled_m - measured_m, np.nan)

    def signed(value_m: float, decimals: int = 2) -> str:
        shown = round(locale.convert(float(value_m), "pressure"), decimals)
        return "+" * (shown > 0) + number(shown, locale.language, decimals)

    def caption(hour_m: Floats) -> str:
        at = np.nanargmax(np.abs(hour_m))
        return locale.text("map_layer.worst", value=f"{signed(hour_m[at])}\xa0{locale.unit('pressure')}", tag=tags[at])

    labels = _range_labels([signed(edge, 1) for edge in _ERROR_EDGES_M.tolist()], locale)
    return Layer(
        on="sensors",
        title=f"{locale.text('twin.bias')} ({locale.unit('pressure')})",
        legend=[{"style": style, "label": label} for style, label in zip(_ERROR_STYLES, labels, strict=True)],
        classes=_letters(np.where(np.isnan(error_m), _NO_CLASS, np.searchsorted(_ERROR_EDGES_M, error_m, "right"))),
        captions=_captions(locale, error_m, caption),
        labels=[
            [signed(value) * bool(test) for value, test in zip(hour, tests, strict=True)] for hour in error_m.tolist()
        ],
        remark=locale.text("map_layer.about_error"),
    )


def search_layer(visit: Visit, model: DistrictModel, district: str, day: date) -> Layer:
    locale, search = visit.locale, leak_search(visit, model, district, day)
    estimate, classes, legend = search.estimate, np.full(len(model.network.link_ids), _NO_CLASS), []
    for place, (style, label, links) in enumerate(search_layers(locale, search)):
        classes[links] = place
        legend.append({"style": style, "label": label})
    remarks = [
        locale.text("search.as_of", day=locale.day(estimate.day)),
        locale.text("search.caveat") * estimate.located,
    ]
    return Layer(
        on="links",
        title=locale.text("search.map" if estimate.located else "search.whole"),
        legend=legend,
        classes=_letters(classes[None]),
        captions=[wording.place_line(locale, estimate)],
        remark=" ".join(remarks),
        warning=wording.rival_text(locale, estimate),
    )


def leak_search(visit: Visit, model: DistrictModel, district: str, day: date) -> LeakSearch:
    """Of the alert in the address, as it was known on the day. Raises NotFoundError if there is none to show."""
    locale, alert_id = visit.locale, visit.text("alert")
    estimate = estimate_on(visit.lake, alert_id, day)
    if estimate is None or estimate.district not in model.file.districts:
        raise NotFoundError(locale.text("map.no_estimate", id=alert_id, day=locale.day(day)))
    if not model.network.link_index.keys() >= set(estimate.pipes):
        raise NotFoundError(locale.text("map.estimate_elsewhere", id=alert_id, day=locale.day(estimate.day)))
    return LeakSearch(estimate, model.network, loggers={}, crs=None, isolation=None)


LAYERS: dict[str, Callable[[Visit, DistrictModel, str, date], Layer]] = {
    "pressure": pressure_layer,
    "flow": flow_layer,
    "leakage": leakage_layer,
    "error": error_layer,
    "search": search_layer,
}


def _published(visit: Visit, model: DistrictModel, district: str, day: date, *columns: str) -> list[Floats]:
    values = node_values(visit.lake, model, district, day, *columns)
    if np.isnan(values[-1]).all():
        raise no_results(visit, district, day)
    return values


def _rising_classes(locale: Locale, m3_per_h: Floats, shades: str) -> tuple[NDArray[np.int64], list[dict[str, str]]]:
    """The last class holds the day's largest value."""
    values = locale.convert(m3_per_h, "flow")
    count = max(int(np.searchsorted(_HALF_DECADES, np.nan_to_num(values).max(), "right")), _RISING_CLASSES - 1)
    edges = _HALF_DECADES[count - _RISING_CLASSES + 1 : count]
    texts = [number(edge, locale.language, max(-int(np.floor(np.log10(edge) + 1e-9)), 0)) for edge in edges]
    legend = [{"style": f"{shades}{n}", "label": label} for n, label in enumerate(_range_labels(texts, locale))]
    return np.where(np.isnan(values), _NO_CLASS, np.searchsorted(edges, values, "right")), legend


def _range_labels(edges: list[str], locale: Locale) -> list[str]:
    between = (locale.text("common.range", low=low, high=high) for low, high in pairwise(edges))
    return [f"< {edges[0]}", *between, f"≥ {edges[-1]}"]


def _letters(classes: NDArray[np.int64], first: int | NDArray[np.int64] = _FIRST_LETTER) -> list[str]:
    return [hour.tobytes().decode() for hour in (classes + first).astype(np.uint8)]


def _captions(
    locale: Locale, values: Floats, caption: Callable[[Floats], str], drawn: Floats | None = None
) -> list[str]:
    """`drawn` is what the map shows, if that is more than the `values` that the captions are about."""
    has_any = np.asarray(np.isfinite(values if drawn is None else drawn).any(axis=1))
    return [
        caption(hour) if np.isfinite(hour).any() else "" if is_drawn else locale.text("map_layer.no_hour")
        for hour, is_drawn in zip(values, has_any, strict=True)
    ]
