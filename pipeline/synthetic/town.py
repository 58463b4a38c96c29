"""A plan's districts, meters and calendar, before any water flows."""

import math
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np

from pipeline.days import day_of, day_start_s, shift
from pipeline.synthetic.plan import CustomerLeak, Event, MeterEvent, Plan
from pipeline.synthetic.streets import BLOCK_M, INLET_LENGTH_M, Streets, grid_columns, lay_streets
from schemas.units import HOUR_S
from twin.arrays import Flags, Floats, Ints
from twin.household.model import TYPICAL_HOME

STEP_S = 900
HOMES_PER_JUNCTION = 5
FEWEST_JUNCTIONS = 12
HOME_SIZE_SD = 0.45  # of the logarithm of a home's mean consumption
BUSINESS_SIZE = 3  # in median homes
GROUND_M, LOWER_GROUND_M = 70, 35
CRS, ORIGIN_M = "EPSG:25830", (505_000, 4_352_000)  # the town is made up; this puts it in La Mancha
HOME_M3_PER_H = TYPICAL_HOME.daily_volume_l / 24_000


class TrueEvent(NamedTuple):
    """A row of truth/events.csv."""

    kind: str
    district: str
    where: str
    first_day: date
    last_day: date
    m3_per_h: float | None = None
    note: str = ""


@dataclass(frozen=True)
class District:
    name: str
    streets: Streets
    meter_ids: list[str]
    meter_junction: Ints
    meter_size: Floats
    """Each meter's mean consumption, in typical homes."""
    has_near_loggers: bool = False

    @property
    def near_loggers(self) -> dict[str, int]:
        """As `far_loggers`, at the other two corners."""
        number, columns = self.streets.number, len(self.streets.main_street)
        last_row = (len(self.streets.xy_m) - 1) // columns
        return {f"PT{number}NW": last_row * columns, f"PT{number}SW": 0} if self.has_near_loggers else {}

    @property
    def far_loggers(self) -> dict[str, int]:
        """The junction of each logger that drives nothing, by tag: two corners far from the inlet."""
        streets = self.streets
        return {f"PT{streets.number}N": len(streets.xy_m) - 1, f"PT{streets.number}S": len(streets.main_street) - 1}

    def at_junctions(self, by_meter: Floats) -> Floats:
        total = np.zeros((len(self.streets.xy_m), *by_meter.shape[1:]))
        for junction, values in zip(self.meter_junction, by_meter, strict=True):
            total[junction] += values
        return total


def random_stream(plan: Plan, *purpose: str | int) -> np.random.Generator:
    """A stream of its own for each purpose, so that adding an event or a fault leaves all else as it was."""
    return np.random.default_rng([plan.seed, *repr(purpose).encode()])


def lay_town(plan: Plan) -> list[District]:
    junctions = max(FEWEST_JUNCTIONS, plan.homes // HOMES_PER_JUNCTION)
    width_m = grid_columns(junctions) * BLOCK_M + INLET_LENGTH_M + 60
    peak_factor = 2 + 10 / math.sqrt(plan.homes)  # the fewer the homes, the sharper their peak
    peak_m3_per_h = plan.homes * HOME_M3_PER_H * peak_factor
    districts = []
    for n, name in enumerate(plan.districts):
        rng = random_stream(plan, "town", n)
        row, column = divmod(n, math.ceil(math.sqrt(len(plan.districts))))
        streets = lay_streets(
            n + 1,
            junctions,
            rng,
            origin_m=(column * width_m, row * width_m),
            ground_m=LOWER_GROUND_M if name == "lower" else GROUND_M,
            peak_m3_per_h=peak_m3_per_h,
            export_m3_per_h=peak_m3_per_h if name == "upper" else 0,
        )
        size = rng.lognormal(0, HOME_SIZE_SD, plan.homes)
        size[0] = BUSINESS_SIZE
        meter_ids = [f"{n * plan.homes + k + 1:07d}" for k in range(plan.homes)]
        districts.append(
            District(
                name,
                streets,
                meter_ids,
                rng.integers(junctions, size=plan.homes),
                size / size.mean(),
                plan.corner_loggers == 4,
            )
        )
    return districts


def step_starts_s(plan: Plan) -> Ints:
    end_s = day_start_s(shift(plan.last_day, 1), plan.timezone)
    return np.arange(day_start_s(plan.first_day, plan.timezone), end_s, STEP_S, dtype=np.int64)


def day_of_step(plan: Plan) -> Ints:
    midnights_s = [day_start_s(shift(plan.first_day, n), plan.timezone) for n in range(plan.days)]
    return np.searchsorted(midnights_s, step_starts_s(plan), side="right") - 1


def active_steps(plan: Plan, event: Event) -> Flags:
    def time_s(day: int) -> int:
        return day_start_s(shift(plan.first_day, day), plan.timezone) + event.hour * HOUR_S

    steps_s = step_starts_s(plan)
    return (steps_s >= time_s(event.day)) & (steps_s < time_s(event.day + (event.days or plan.days)))


def day_span(plan: Plan, active: Flags) -> tuple[date, date]:
    """The first and last day of some steps."""
    times_s = step_starts_s(plan)[active]
    return day_of(times_s[0], plan.timezone), day_of(times_s[-1], plan.timezone)


def event_meter(plan: Plan, event: MeterEvent) -> int:
    """Each customer leak takes the next home. All else is the business's."""
    if not isinstance(event, CustomerLeak):
        return 0
    return 1 + [other for other in plan.events if isinstance(other, CustomerLeak)].index(event)
