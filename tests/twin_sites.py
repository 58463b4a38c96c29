"""Sites and days for the twin, made by hand or measured on a run of plain EPANET."""

from dataclasses import replace
from datetime import date

import numpy as np

from pipeline.daily.twin_day import GroupTwin
from pipeline.days import hour_starts_s
from pipeline.readers.register import read_register
from pipeline.site.folder import open_site
from pipeline.site.layout import site_layout
from tests.epanet_models import write_inp
from twin.loading.inputs import DayInputs, DistrictDay, SensorDay

DAY = date(2025, 1, 8)  # a Wednesday
SHAPE = 1 + 0.6 * np.sin(np.arange(24) / 24 * 2 * np.pi - 2)

# R - IN - A - V(PRV) - B - C - D - MID - E - F, with a branch C - G. `high` is A to D and G; `low` is E and F.
CASCADE = {
    "junctions": "A 20|B 20|C 15 2|D 10 4|G 25|E 5 1|F 0 3",
    "reservoirs": "R 90",
    "pipes": "IN R A 100 150 120|BC B C 400 100 120|CD C D 600 100 120|CG C G 200 80 120|MID D E 100 100 120"
    "|EF E F 500 80 120",
    "valves": "V A B 100 PRV 40",
    "coordinates": "R 0 0|A 100 0|B 110 0|C 500 0|D 1100 0|G 500 200|E 1200 0|F 1700 0",
}


def sensor(tag, measures="flow", **keys):
    lines = "".join(f"{key} = {value!r}\n" for key, value in keys.items())
    return f'[sensor.{tag}]\nmeasures = "{measures}"\nunit = "{"m3/h" if measures == "flow" else "m"}"\n{lines}'


def cascade_settings(high="", low="", sensors=""):
    meters = sensor("Q1", link="IN") + sensor("Q2", link="MID") + sensors
    upper = f'[district.high]\ninflows = ["Q1"]\noutflows = ["Q2"]\n{high}\n'
    return f'{meters}{upper}[district.low]\ninflows = ["Q2"]\n{low}\n'


def lay_out(folder, body, model=None, meters=None, timezone="UTC"):
    """The site and its layout. `model` is the sections of the site's network, and `meters` its register."""
    top = f'name = "Test"\ntimezone = "{timezone}"\n'
    if model is not None:
        write_inp(folder, **model)
        top += 'network = "model.inp"\n'
    if meters is not None:
        (folder / "meters.csv").write_text(meters.replace("|", "\n") + "\n")
        top += 'meters = "meters.csv"\n'
    (folder / "dmatwin.toml").write_text(top + body)
    site = open_site(folder)
    return site, site_layout(site, None if meters is None else read_register(folder / "meters.csv"))


def sensor_day(values, starts_s, start_value=None):
    """From one value, or from evenly spaced samples."""
    values = np.full(len(starts_s), values, dtype=float) if np.ndim(values) == 0 else np.asarray(values, dtype=float)
    hourly = values.reshape(len(starts_s), -1).mean(axis=1)
    times_s = starts_s[0] + np.arange(len(values)) * 3600 * len(starts_s) // len(values)
    return SensorDay(
        hourly, np.isfinite(hourly) * 1.0, values[0] if start_value is None else start_value, times_s, values
    )


def district_day(supplied, losses_m3=0.0, **use):
    """`losses_m3` is a number or a function of the zone's pressure. Use under `_` has no node."""
    supplied = np.asarray(supplied, dtype=float)
    rows = np.array([np.broadcast_to(each, supplied.shape) for each in use.values()]).reshape(len(use), len(supplied))
    losses = losses_m3 if callable(losses_m3) else lambda _: losses_m3
    return DistrictDay(supplied, losses, [node.strip("_") for node in use], rows)


def day_inputs(districts, sensors=None, day=DAY, timezone="UTC", levels=None):
    starts_s = hour_starts_s(day, day, timezone)
    readings = {tag: sensor_day(values, starts_s) for tag, values in (sensors or {}).items()}
    return DayInputs(day, starts_s, readings, districts, levels or {})


def load(site, layout, inputs, calibration=None, group=0):
    with GroupTwin(replace(layout, site=site), layout.groups[group], calibration) as twin:
        return twin.load(inputs)


def wide(twin, column):
    """A column of node_results as hours by nodes."""
    return twin.node_results.to_pandas().pivot(index="time", columns="node", values=column).reset_index(drop=True)


def fit(twin):
    return twin.model_fit.to_pandas().set_index("sensor")
