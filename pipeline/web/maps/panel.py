"""The map's side panel: the facts of one node, pipe, sensor or customer meter."""

from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

import numpy as np

from pipeline.daily.customers import SERVES_FROM, SERVES_UNTIL
from pipeline.lake import literal
from pipeline.report.leak_search import wording
from pipeline.report.locale import Quantity
from pipeline.report.sections.traces import SENSOR_QUANTITIES
from pipeline.web.maps.choice import Selection
from pipeline.web.maps.district_model import DistrictModel
from pipeline.web.maps.twin_values import STILL_M3_PER_H, day_flows, node_values, sensor_values
from pipeline.web.visits.visit import NotFoundError, Visit
from twin.arrays import Floats


class Fact(NamedTuple):
    label: str
    value: str | list[Selection]  # others that the user can go on to


@dataclass(frozen=True)
class Subject:
    kind: str  # a key of the words' section `map_kind`
    facts: list[Fact]
    place: dict[str, int] = field(default_factory=dict)  # the index of the `node` or `link` at which it lies


def subject_of(visit: Visit, model: DistrictModel, selection: Selection, day: date) -> Subject:
    """Raises NotFoundError if there is no such thing on the day."""
    describe = {"node": _node, "pipe": _link, "logger": _sensor, "meter": _meter}[selection.kind]
    if (subject := describe(visit, model, selection.id, day)) is None:
        kind = visit.locale.text(f"map_kind.{selection.kind}")
        raise NotFoundError(visit.locale.text("map.no_such", kind=kind, id=selection.id, day=visit.locale.day(day)))
    return subject


def hourly_texts(
    visit: Visit, model: DistrictModel, district: str, selection: Selection, day: date
) -> dict[str, list[str]]:
    """Its values in each of the day's hours, by label. A link's are those of `day_flows`, and raise as that does."""
    locale, network, kind, name = visit.locale, model.network, selection.kind, selection.id

    def texts(values: Floats, quantity: Quantity) -> list[str]:
        return [locale.amount(value, quantity) for value in values.tolist()]

    if kind == "node" and network.is_junction[node := network.node_index[name]]:
        columns = "pressure_m", "metered_m3_per_h + unmetered_m3_per_h", "leakage_m3_per_h"
        pressure_m, consumption, leakage = node_values(visit.lake, model, district, day, *columns, node=name)
        return {
            locale.text("map_layer.pressure"): texts(pressure_m[:, node], "pressure"),
            locale.text("map_fact.consumption"): texts(consumption[:, node], "flow"),
            locale.text("map_layer.leakage"): texts(leakage[:, node], "flow"),
        }
    if kind == "pipe":
        link = network.link_index[name]
        flows = day_flows(visit, district, day).flow_m3_per_h[:, link]
        towards = np.where(flows < 0, network.start_node[link], network.end_node[link])
        return {
            locale.text("map_layer.flow"): [
                locale.text("map_fact.towards", flow=text, node=network.node_ids[node]) if is_moving else text
                for text, node, is_moving in zip(
                    texts(np.abs(flows), "flow"), towards, np.abs(flows) >= STILL_M3_PER_H, strict=True
                )
            ]
        }
    if kind == "logger":
        measures = visit.site.on(day).settings.sensor[name].measures
        quantity = SENSOR_QUANTITIES[measures]
        measured, modelled = sensor_values(visit.lake, [name], day)
        return {
            locale.text("twin.measured"): texts(measured[:, 0], quantity),
            locale.text("twin.modelled"): texts(modelled[:, 0], quantity),
        }
    return {}


def _node(visit: Visit, model: DistrictModel, name: str, day: date) -> Subject | None:
    locale, network, lake = visit.locale, model.network, visit.lake
    if (node := network.node_index.get(name)) is None:
        return None
    kind = str(network.node_kinds[node])
    links = np.flatnonzero((network.start_node == node) | (network.end_node == node))
    meters = lake.rows(f"""SELECT meter_id FROM {lake.table("meter_places")}
        WHERE node = {literal(name)} AND district = {literal(model.node_districts[node] or "")}
        AND DATE '{day}' BETWEEN {SERVES_FROM} AND {SERVES_UNTIL} ORDER BY meter_id""")
    height = "map_fact.head" if kind == "reservoir" else "map_fact.elevation"
    facts = [
        Fact(locale.text(height), locale.amount(network.elevation_m[node], "length")),
        Fact(locale.text("map_fact.links"), [Selection("pipe", network.link_ids[link]) for link in links]),
        Fact(locale.text("map_fact.sensors"), _sensors_at(model, node, on_link=False)),
        Fact(
            locale.text("map_fact.meters", count=locale.count(len(meters))), [Selection("meter", m) for (m,) in meters]
        ),
    ]
    return Subject(kind, facts, {"node": node})


def _link(visit: Visit, model: DistrictModel, name: str, day: date) -> Subject | None:
    locale, network = visit.locale, model.network
    if (link := network.link_index.get(name)) is None:
        return None
    kind = str(network.link_kinds[link])
    ends = [Selection("node", network.node_ids[node]) for node in (network.start_node[link], network.end_node[link])]
    facts = [
        Fact(
            locale.text("search.diameter"), wording.diameter_text(locale, network.diameter_mm[link]) * (kind != "pump")
        ),
        Fact(
            locale.text("search.length"), locale.amount(network.length_m[link], "length") * bool(network.is_pipe[link])
        ),
        Fact(locale.text("search.tag"), network.link_tags.get(name, "")),
        Fact(locale.text("map_fact.status"), locale.text("map_fact.closed") * bool(network.closed[link])),
        Fact(locale.text("map_fact.ends"), ends),
        Fact(locale.text("map_fact.sensors"), _sensors_at(model, link, on_link=True)),
    ]
    return Subject(kind, facts, {"link": link})


def _sensor(visit: Visit, model: DistrictModel, tag: str, day: date) -> Subject | None:
    locale, network = visit.locale, model.network
    if (sensor := visit.site.on(day).settings.sensor.get(tag)) is None:
        return None
    if (placed := model.sensors.get(tag)) is None:
        return Subject(sensor.measures, [Fact(locale.text("map_fact.place"), locale.text("map_fact.no_place"))])
    on_link = placed.measures == "flow"
    at = (
        Selection("pipe", network.link_ids[placed.index])
        if on_link
        else Selection("node", network.node_ids[placed.index])
    )
    facts = [
        Fact(locale.text("map_fact.place"), [at]),
        Fact(locale.text("twin.role"), locale.code("role", placed.role)),
    ]
    return Subject(sensor.measures, facts, {"link" if on_link else "node": int(placed.index)})


def _meter(visit: Visit, model: DistrictModel, name: str, day: date) -> Subject | None:
    locale, lake = visit.locale, visit.lake
    rows = lake.records(f"""FROM {lake.table("meter_places")}
        WHERE meter_id = {literal(name)} AND (DATE '{day}' BETWEEN first_day AND last_day) IS NOT false""")
    if not rows:
        return None
    meter = rows[0]
    node = model.network.node_index.get(meter["node"]) if meter["district"] in model.file.districts else None
    place = locale.text("map_fact.no_place") if node is None else [Selection("node", meter["node"])]
    facts = [
        Fact(locale.text("map_fact.place"), place),
        Fact(locale.text("map_fact.category"), meter["category"] or ""),
        *(
            Fact(locale.text(f"map_fact.{key}"), locale.day(meter[key]))
            for key in ("installed", "removed")
            if meter[key]
        ),
    ]
    return Subject("meter", facts, {} if node is None else {"node": node})


def _sensors_at(model: DistrictModel, index: int, *, on_link: bool) -> list[Selection]:
    here = (tag for tag, one in model.sensors.items() if (one.measures == "flow", one.index) == (on_link, index))
    return [Selection("logger", tag) for tag in here]
