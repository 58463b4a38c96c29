"""Draws docs/images/validation.svg: a made-up inlet meter's faults, and what validation puts in their place."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from schemas.settings.sensor import Sensor
from schemas.units import DAY_S, HOUR_S
from twin.quality.origins import ESTIMATED, INTERPOLATED, MEASURED
from twin.quality.sensors.frozen import NO_HABITS
from twin.quality.sensors.series import Calendar, Window
from twin.quality.sensors.stretches import Stretch
from twin.quality.sensors.validation import Samples, validate_sensor

DAYS = 5  # Monday to Friday; the faults are on the last

time_s = np.arange(0, DAYS * DAY_S, 900)
clock_h = time_s / HOUR_S - 24 * (DAYS - 1)
flow = 40 - 14 * np.cos(2 * np.pi * (clock_h - 2) / 24) - 9 * np.cos(4 * np.pi * (clock_h - 2.5) / 24)
flow += np.random.default_rng(1).normal(0, 0.8, len(flow))
flow[clock_h == 3] = 170
flow[(clock_h >= 6) & (clock_h <= 11)] = flow[clock_h == 6]
is_sent = (clock_h < 17) | (clock_h >= 18.5)

hour = np.arange(24 * DAYS)
calendar = Calendar(hour // 24, hour % 24, is_weekend=hour < 0, is_first_week=hour >= 0)
window = Window(DAY_S * np.arange(DAYS + 1), int(time_s[-1]), 0, calendar)
samples = Samples(time_s, flow, np.zeros_like(time_s), np.zeros_like(time_s))[is_sent]
sensor = Sensor(measures="flow", unit="m3/h", link="inlet")
values = validate_sensor(samples, [Stretch(sensor, is_sole_inflow=True)], window, NO_HABITS, lambda: np.zeros(0)).values
values = values[values.time_s >= (DAYS - 1) * DAY_S]
hours = values.time_s % DAY_S / HOUR_S

plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "dmatwin", "font.size": 9})
figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
axes.plot(hours, np.where(values.origin == MEASURED, values.value, np.nan), color="#1f5f99", label="measured")
axes.plot(hours, np.where(values.origin != MEASURED, values.reported_value, np.nan), "x", c="#b3261e", label="rejected")
for origin, marker, colour, label in (
    (INTERPOLATED, "s", "#2e7d32", "interpolated"),
    (ESTIMATED, "o", "#e08a00", "estimated"),
):
    axes.plot(hours, np.where(values.origin == origin, values.value, np.nan), marker, ms=3, color=colour, label=label)
for text, position in (("spike", (3.4, 167)), ("frozen", (7.8, 20)), ("missing data", (16.2, 60))):
    axes.annotate(text, position)
axes.set(xlabel="hour of the day", ylabel="flow (m³/h)", xlim=(0, 24), ylim=(0, 180), xticks=range(0, 25, 3))
axes.spines[["top", "right"]].set_visible(False)
axes.legend(frameon=False)
figure.savefig(Path(__file__).parents[1] / "images" / "validation.svg", metadata={"Date": None})
