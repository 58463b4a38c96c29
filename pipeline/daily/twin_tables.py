"""What is published of a loaded day: its tables, and notes on what did not add up."""

from collections.abc import Mapping, Sequence
from datetime import date

import numpy as np
import pyarrow as pa

from twin.arrays import Floats, Ints
from twin.loading.inputs import LocatedLeak, SensorDay
from twin.loading.loaded_day import Loading
from twin.loading.metered_zones import Zoning
from twin.loading.moves import LoopMeters
from twin.network.districts import listed
from twin.network.sensors import PlacedSensor

LEAST_MEASURED_SHARE = 0.5  # of an hour, for it to count in the fit. Judgement: else the fit is mostly to an estimate
# Differences beyond these get a note. Judgement, all of them.
SUPPLY_TOLERANCE = 1e-3  # of the supply or the real losses; loading matches both to rounding where it can
DRIVEN_HEAD_TOLERANCE_M = 0.5  # a valve that regulates meets its logger far more closely
DRIVEN_FLOW_TOLERANCE = 0.05  # of the meter's largest hourly flow
LEAST_NOTED_ERROR = 0.01  # m or m3/h, on top of those two, so that a meter at rest all day gets no note for rounding
POOR_FIT_M = 2  # as a mean over the day. That much of a usual pressure moves leakage by about 5%
FAR_LOGGER_M = 20  # in every hour. Head loss does not explain so much; a wrong unit, node or elevation does

FIT_SCHEMA = pa.schema(
    [("sensor", pa.string()), ("day", pa.date32()), ("role", pa.string())]
    + [(name, pa.float64()) for name in ("bias", "mae", "rmse")]
)
NODE_SCHEMA = pa.schema(
    [
        ("district", pa.string()),
        ("node", pa.string()),
        ("time", pa.timestamp("us", "UTC")),
        ("pressure_m", pa.float64()),
    ]
    + [(f"{name}_m3_per_h", pa.float64()) for name in ("metered", "unmetered", "leakage", "reference_demand")]
)


def node_results(loading: Loading, districts: Sequence[str], hour_starts_s: Ints) -> pa.Table:
    """Flows are means over the hour. Pressure is that at its start, under those flows."""
    solution, hours = loading.solution, np.flatnonzero(loading.solved_hours)
    pressure_m = solution.pressure_m[solution.first_steps()]
    ids = pa.array(solution.scenario.network.node_ids, pa.string())
    tables = [NODE_SCHEMA.empty_table()]
    for name in districts:
        district = loading.districts[name]
        nodes, shares = district.laws.nodes, district.shares
        flows = (shares.metered, shares.demand - shares.metered, shares.leakage, district.reference_m3_per_h)
        columns = [
            pa.repeat(name, len(nodes) * len(hours)),
            ids.take(np.repeat(nodes, len(hours))),
            np.tile(hour_starts_s[hours] * 1_000_000, len(nodes)),
            *(_nullable(values[hours].T.ravel()) for values in (pressure_m[:, nodes], *flows)),
        ]
        tables.append(pa.table(columns, schema=NODE_SCHEMA))
    return pa.concat_tables(tables)


def _nullable(values: Floats) -> pa.Array:
    return pa.array(values, mask=np.isnan(values))


def residuals(day: SensorDay | None, modelled: Floats) -> Floats:
    """Modelled less measured, by hour. NaN where the hour was not measured or not solved."""
    if day is None:
        return np.full(len(modelled), np.nan)
    return np.where(day.measured_share >= LEAST_MEASURED_SHARE, modelled - day.hourly, np.nan)


def model_fit(
    day: date, sensors: Sequence[PlacedSensor], readings: Mapping[str, SensorDay], modelled: Mapping[str, Floats]
) -> pa.Table:
    """Each sensor's bias mean(e), mean absolute error mean(|e|) and RMSE √mean(e²), over its hourly residuals e."""
    rows = []
    for sensor in sensors:
        errors = residuals(readings.get(sensor.tag), modelled[sensor.tag])
        if (errors := errors[np.isfinite(errors)]).size:
            figures = errors.mean(), np.abs(errors).mean(), np.sqrt(np.mean(errors**2))
            rows.append(dict(zip(FIT_SCHEMA.names, (sensor.tag, day, sensor.role, *figures), strict=True)))
    return pa.Table.from_pylist(rows, FIT_SCHEMA)


def _during(hours: int) -> str:
    return f"In {hours} hour{'s' * (hours > 1)}"


def drive_notes(
    sensors: Sequence[PlacedSensor], readings: Mapping[str, SensorDay], modelled: Mapping[str, Floats]
) -> list[str]:
    """Where the model could not follow a sensor that drives a valve or a flow."""
    notes = []
    for sensor in sensors:
        if sensor.drives not in ("valve", "flow") or sensor.tag not in readings:
            continue
        measured = readings[sensor.tag].hourly
        is_flow = sensor.drives == "flow"
        tolerance, unit = (_flow_tolerance(measured), "m3/h") if is_flow else (DRIVEN_HEAD_TOLERANCE_M, "m")
        hours, worst = _misses(modelled[sensor.tag] - measured, tolerance)
        if hours:
            notes.append(
                f"{_during(hours)} '{sensor.driven}' could not follow the sensor '{sensor.tag}': the model is off by "
                f"up to {worst:+.1f} {unit}."
            )
    return notes


def _flow_tolerance(measured_m3_per_h: Floats) -> float:
    return float(DRIVEN_FLOW_TOLERANCE * np.nan_to_num(np.abs(measured_m3_per_h)).max())


def _misses(errors: Floats, tolerance: float) -> tuple[int, float]:
    """The number of hours beyond the tolerance, and the largest error."""
    errors = np.nan_to_num(errors)
    return int((np.abs(errors) > tolerance + LEAST_NOTED_ERROR).sum()), float(errors[np.abs(errors).argmax()])


def loop_meter_notes(
    sensors: Sequence[PlacedSensor], loops: LoopMeters | None, modelled: Mapping[str, Floats]
) -> list[str]:
    """Where no move of demand within its bounds could meet a loop meter."""
    notes = []
    for meter, measured in zip(loops.sensors, loops.measured_m3_per_h.T, strict=True) if loops else ():
        hours, worst = _misses(modelled[meter.tag] - measured, _flow_tolerance(measured))
        if hours and meter in sensors:
            notes.append(
                f"{_during(hours)} no likely demands meet the meter '{meter.tag}': the model is off by up to "
                f"{worst:+.1f} m3/h. Check it and the valves near it, calibrate, or let it drive its link."
            )
    return notes


def drawn_notes(loading: Loading) -> list[str]:
    return [
        f"{_during(int(hours.sum()))} more entered through '{link}' than the model lets the zone behind it use, so "
        "demand was moved there. It may use more still: a meter on its other inlet would tell."
        for link, hours in loading.drawn_hours.items()
    ]


def _zone_notes(name: str, zoning: Zoning) -> list[str]:
    notes = [
        f"{_during(hours)} the meter '{tag}' has no value, so the zones on its two sides share their inflow as in the "
        "other hours."
        for tag, hours in zoning.unread_hours.items()
    ]
    for meters, hours, set_aside, all_day in zoning.contradictions:
        when = "on this day" if all_day else "in those hours"
        action = f"'{set_aside}' is not used {when}" if set_aside else "The zone is taken to use nothing then"
        notes.append(
            f"{_during(hours)} more leaves a zone of '{name}' than enters it, by {listed(meters, len(meters))}. "
            f"{action}. Check each meter's unit and direction, and look for an open valve into the zone."
        )
    return notes


def far_logger_notes(
    sensors: Sequence[PlacedSensor], readings: Mapping[str, SensorDay], modelled: Mapping[str, Floats]
) -> list[str]:
    """The check loggers that the twin misses widely even in their best hour, and the others that it fits poorly."""
    loggers = [sensor.tag for sensor in sensors if (sensor.measures, sensor.role) == ("pressure", "check")]
    errors_m = {tag: np.abs(residuals(readings.get(tag), modelled[tag])) for tag in loggers}
    errors_m = {tag: own[np.isfinite(own)] for tag, own in errors_m.items() if np.isfinite(own).any()}
    notes = []
    if far := [tag for tag, own in errors_m.items() if own.min() > FAR_LOGGER_M]:
        notes.append(
            f"The twin is over {FAR_LOGGER_M} m from {listed(far)} all day. Check their unit, node and elevation."
        )
    if poor := [tag for tag, own in errors_m.items() if own.mean() > POOR_FIT_M and tag not in far]:
        notes.append(
            f"The twin misses {listed(poor)} by over {POOR_FIT_M} m on average, so its pressures are rough. "
            "Unless a burst explains that, set `drives` on a logger at a PRV's outlet, and run `dmatwin calibrate`."
        )
    return notes


def located_notes(name: str, leaks: Sequence[LocatedLeak], loading: Loading) -> list[str]:
    own = [leak for leak in leaks if leak.district == name]
    notes = [
        f"The twin holds the leak of the alert {leak.alert_id}: {leak.m3_per_h:.1f} m3/h around the pipe "
        f"'{next(iter(leak.probability))}'."
        for leak in own
    ]
    leakage_m3_per_h = loading.districts[name].shares.leakage.sum(axis=1).mean()
    if sum(leak.m3_per_h for leak in own) > leakage_m3_per_h * (1 + SUPPLY_TOLERANCE):
        notes.append(f"That is cut to the real losses of '{name}', which are {leakage_m3_per_h:.1f} m3/h on this day.")
    return notes


def district_notes(name: str, supplied_m3_per_h: Floats, loading: Loading) -> list[str]:
    """Where a district's twin does not match its supply or its real losses, or cannot serve some nodes."""
    district, solved = loading.districts[name], loading.solved_hours
    shares, notes = district.shares, _zone_notes(name, district.zoning) if district.zoning else []
    node_ids = loading.boundaries.network.node_ids
    ids = np.array([node_ids[node] for node in district.laws.nodes.tolist()], dtype=object)
    excess_m3_per_h = ((shares.demand + shares.leakage).sum(axis=1) - supplied_m3_per_h)[solved]
    if hours := int((np.abs(excess_m3_per_h) > SUPPLY_TOLERANCE * np.abs(supplied_m3_per_h[solved]) + 1e-9).sum()):
        notes.append(
            f"{_during(hours)} the supply of '{name}' was negative or reached no node, so its node outflows differ "
            f"from it by {excess_m3_per_h.sum():+.1f} m3."
        )
    leakage_m3 = shares.leakage.sum()
    if district.real_losses_m3 < 0:  # with no figure, so that a run says it once for all such days
        notes.append(f"The real losses of '{name}' came out below zero, so its twin has no leakage.")
    elif abs(leakage_m3 - district.real_losses_m3) > SUPPLY_TOLERANCE * abs(district.real_losses_m3) + 1e-6:
        notes.append(
            f"The real losses of '{name}', {district.real_losses_m3:.1f} m3, are not possible with its supply and "
            f"pressures. Its twin leaks {leakage_m3:.1f} m3."
        )
    elif shares.capped_hours[solved].any():
        notes.append(
            f"The twin moved some leakage of '{name}' to other hours to fit its supply, as on a day of a burst."
        )
    starved = (district.starved & (shares.demand > 0))[solved].any(axis=0)
    if starved.any():
        notes.append(
            f"In '{name}' the model leaves too little pressure for the use at {listed(ids[starved])}. Their reference "
            "demand is taken as their use. Check their elevations, and the pipes that feed them."
        )
    cut_off = np.isnan(loading.solution.head_m[:, district.laws.nodes][loading.solution.solved]).any(axis=0)
    if cut_off.any():
        notes.append(f"In '{name}' closed links cut off {listed(ids[cut_off])}. Their use is put on the other nodes.")
    return notes
