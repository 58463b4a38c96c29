"""Finds the site's nodes, pipes, sensors and customer meters by a part of their ids."""

from datetime import date
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.daily.facts import groups_on
from pipeline.site.sensor_places import district_tags
from pipeline.web.maps.choice import Selection
from pipeline.web.maps.district_model import DistrictModel, district_model, kept_for_settings, model_files
from pipeline.web.visits.visit import Visit
from schemas.errors import DmatwinError
from twin.hydraulics.inp import read_model_text

MOST_FOUND = 12  # Judgement: what a phone shows at once
_SECTIONS = {"node": ("JUNCTIONS", "RESERVOIRS", "TANKS"), "pipe": ("PIPES", "PUMPS", "VALVES")}
_SCHEMA = pa.schema(dict.fromkeys(("kind", "id", "lower_id", "district"), pa.string()))


class Found(NamedTuple):
    selection: Selection
    district: str | None


def find(visit: Visit, text: str, day: date, near: str | None) -> list[Found]:
    """One more than `MOST_FOUND` if there are more. Whole ids come first, then those on the model of `near`."""
    lake, files, wanted = visit.lake, model_files(visit, day), text.lower()
    ids = kept_for_settings(visit, day, "ids", lambda: _model_ids(visit, day))
    ids = pa.concat_tables([ids, visit.kept(("sensor ids", day), lambda: _sensor_ids(visit, day))])
    nearby = list(files[near].districts) if near in files else []
    sql = f"""SELECT kind, id, district FROM (
            SELECT kind, id, district FROM found_ids UNION ALL
            SELECT 'meter', meter_id, district FROM {lake.table("meter_places")}
            WHERE contains(lower(meter_id), $1) AND (DATE '{day}' BETWEEN first_day AND last_day) IS NOT false
        ) ORDER BY lower(id) != $1, NOT coalesce(list_contains($2::VARCHAR[], district), false),
            NOT starts_with(lower(id), $1), length(id), id, kind, district
        LIMIT {MOST_FOUND + 1}"""
    with lake.attached("found_ids", ids.filter(pc.match_substring(ids["lower_id"], wanted))):
        rows = lake.rows(sql, [wanted, nearby])
    return [_placed(visit, Selection(kind, name), district, day) for kind, name, district in rows]


def district_of(model: DistrictModel, selection: Selection) -> str | None:
    """In which a node, a link or a sensor of this model lies."""
    network, kind, name = model.network, selection.kind, selection.id
    if kind == "logger" and (sensor := model.sensors.get(name)):
        is_link, index = sensor.measures == "flow", sensor.index
    elif name in (indices := {"node": network.node_index, "pipe": network.link_index}.get(kind, {})):
        is_link, index = kind == "pipe", indices[name]
    else:
        return None
    district: str | None = model.link_district(index) if is_link else model.node_districts[index]
    return district


def _placed(visit: Visit, selection: Selection, district: str | None, day: date) -> Found:
    """The list of ids has only the first district of a model that several share."""
    file = model_files(visit, day).get(district or "")
    if district and file and len(file.districts) > 1:
        try:
            return Found(selection, district_of(district_model(visit, district, day), selection) or district)
        except DmatwinError:
            pass  # its map says what is wrong with the model
    return Found(selection, district)


def _model_ids(visit: Visit, day: date) -> pa.Table:
    """From the models' text, which is many times quicker than opening them."""
    files = dict.fromkeys(model_files(visit, day).values())
    tables = [_table(_ids_in(file.path, file.districts[0])) for file in files]
    return pa.concat_tables([_SCHEMA.empty_table(), *tables]).combine_chunks()


def _ids_in(path: Path, district: str) -> list[tuple[str, str, str | None]]:
    try:
        text = read_model_text(path)
    except DmatwinError:
        return []  # its map says what is wrong with it
    return [
        (kind, text.restore(fields[0]), district)
        for kind, sections in _SECTIONS.items()
        for section in sections
        for fields in text.rows(section)
    ]


def _sensor_ids(visit: Visit, day: date) -> pa.Table:
    settings = visit.site.on(day).settings
    homes = {tag: span["districts"][0] for span in groups_on(visit.lake, day).values() for tag in span["sensors"]}
    districts = [name for name, district in settings.district.items() if not district.contains]
    homes |= {tag: name for name in districts for tag in district_tags(settings, name)}
    homes |= {tag: name for name in districts for tag in settings.district[name].inflows}
    return _table([("logger", tag, homes.get(tag)) for tag in settings.sensor])


def _table(rows: list[tuple[str, str, str | None]]) -> pa.Table:
    kinds, ids, districts = ([row[column] for row in rows] for column in range(3))
    return pa.table([kinds, ids, [name.lower() for name in ids if name is not None], districts], schema=_SCHEMA)
