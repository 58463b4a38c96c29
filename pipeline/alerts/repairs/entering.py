"""What users enter from the field: an alert's field state, its repair, and the undoing of one. Nothing is deleted."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from pipeline.alerts.life_cycle import follow_log, log_action, stored_text
from pipeline.alerts.listing import known_ids, with_withdrawn
from pipeline.alerts.repairs.placing import Mains
from pipeline.alerts.repairs.record import Repair
from pipeline.alerts.repairs.update import update_repairs
from pipeline.coordinates import convert, is_in_area
from pipeline.lake import LakeWriter, digest, literal
from pipeline.site.folder import Site
from schemas.crs import WGS84, parse_crs
from schemas.errors import SettingsError, suggestion
from schemas.tables.alerts import FIELD_STATES, NO_FIELD_STATE
from schemas.tables.repairs import ENTERED_REPAIRS


def set_field_state(site: Site, lake: LakeWriter, ids: Sequence[str], state: str, by: str | None = None) -> None:
    """`state` is one of FIELD_STATES, or "none" to remove it. Raises SettingsError."""
    actions = {name: name for name in FIELD_STATES} | {"none": NO_FIELD_STATE}
    action = actions.get("_".join(state.lower().replace("-", " ").split()))
    if action is None:
        raise SettingsError(f"'{state}' is not a field state. Give one of: {', '.join(actions)}.")
    log_action(site.settings, lake, known_ids(lake, ids), action, by=by)
    update_repairs(site, lake)


def record_repair(site: Site, lake: LakeWriter, repair: Repair, by: str | None = None) -> str:
    """Gives its id. `repair` names its alert. Raises SettingsError, and then stores nothing.

    The same alert, day and place again is the same repair, whose kind, cost and note are corrected by those given.
    """
    (alert_id,) = known_ids(lake, [repair.alert_id or ""])
    ((district, started_on),) = lake.rows(
        f"SELECT district, started_on FROM {with_withdrawn(lake)} WHERE alert_id = ?", [alert_id]
    )
    now = datetime.now(UTC)
    if repair.day > now.astimezone(ZoneInfo(site.settings.timezone)).date():
        raise SettingsError(f"{repair.day} is still to come. Record the repair once it is done.")
    if repair.day < started_on:
        raise SettingsError(f"{alert_id} began on {started_on}, after {repair.day}. Check the day and the alert's id.")
    if repair.cost is not None and not 0 <= repair.cost < math.inf:
        raise SettingsError(f"The cost is {repair.cost:g}. Give zero or more, or leave it out.")
    given = [value for value in (repair.x, repair.y) if value is not None]
    if len(given) == 1 or not np.isfinite(given).all():
        raise SettingsError("A place needs both of its coordinates, as numbers.")
    pipe, kind, note = map(stored_text, (repair.pipe, repair.kind, repair.note))
    repair = replace(repair, alert_id=alert_id, district=None, pipe=pipe, kind=kind, note=note)
    (placed,) = Mains(site, lake).place([repair], {alert_id: district})
    if placed.problem and (pipe or given):
        raise SettingsError(f"The repair was not recorded. {placed.problem}")

    repair_id = f"R-{digest(alert_id, str(repair.day), placed.pipe, None if placed.pipe else given)[:8]}".upper()
    entries, same = lake.table("entered_repairs"), f"repair_id = '{repair_id}' AND undone_at IS NULL"
    row = asdict(repair) | {"repair_id": repair_id, "district": placed.district, "entered_at": now}
    row["entered_by"] = stored_text(by)
    for earlier in lake.records(f"SELECT kind, cost, note FROM {entries} WHERE {same}"):
        row |= {name: value for name, value in earlier.items() if row[name] is None}
        if all(row[name] == value for name, value in earlier.items()):
            return repair_id
    with lake.attached("entry", pa.Table.from_pylist([row], ENTERED_REPAIRS.arrow_schema())):
        lake.replace("entered_repairs", f"{_undone(entries, repair_id, now)} UNION ALL FROM entry")
    _follow(site, lake)
    return repair_id


def undo_repair(site: Site, lake: LakeWriter, typed_id: str) -> str:
    """Gives the id as it is stored. Raises SettingsError."""
    repair_id, entries = (stored_text(typed_id) or "").upper(), lake.table("entered_repairs")
    standing = {one for (one,) in lake.rows(f"SELECT repair_id FROM {entries} WHERE undone_at IS NULL")}
    if repair_id not in standing:
        for (line,) in lake.rows(f"SELECT line FROM {lake.table('listed_repairs')} WHERE repair_id = ?", [repair_id]):
            raise SettingsError(f"{repair_id} is line {line} of {site.settings.repair_log}. Take it out of that file.")
        raise SettingsError(f"No entered repair has the id '{repair_id}'. {suggestion(repair_id, standing)}".strip())
    lake.replace("entered_repairs", _undone(entries, repair_id, datetime.now(UTC)))
    _follow(site, lake)
    return repair_id


def xy_of_degrees(site: Site, longitude: float, latitude: float) -> tuple[float, float]:
    """In the model's coordinates. Raises SettingsError."""
    crs, lon_lat = site.settings.crs, np.array([[longitude, latitude]])
    if crs is None:
        raise SettingsError('Longitude and latitude need the setting `crs`, as in crs = "EPSG:25830". Or give x and y.')
    if not np.isfinite(lon_lat).all() or not is_in_area(lon_lat, crs)[0]:
        raise SettingsError(
            f"Longitude {longitude:.10g} and latitude {latitude:.10g} are far from where {parse_crs(crs).name} is "
            "used. Give decimal degrees, and check that the two are not swapped."
        )
    x, y = convert(lon_lat, WGS84, crs)[0].tolist()
    return x, y


def _undone(entries: str, repair_id: str, now: datetime) -> str:
    """SQL for the entries, with this one undone."""
    undone_at = f"coalesce(undone_at, if(repair_id = {literal(repair_id)}, TIMESTAMPTZ '{now}', NULL))"
    return f"SELECT * REPLACE ({undone_at} AS undone_at) FROM {entries}"


def _follow(site: Site, lake: LakeWriter) -> None:
    follow_log(site.settings, lake)
    update_repairs(site, lake)
