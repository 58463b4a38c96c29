"""The water that passes each customer meter."""

import calendar

import numpy as np

from pipeline.days import clock_hours
from pipeline.synthetic.plan import MeterEvent, MisplacedBusiness, NightIrrigation, Plan
from pipeline.synthetic.town import (
    STEP_S,
    District,
    TrueEvent,
    active_steps,
    day_of_step,
    day_span,
    event_meter,
    random_stream,
    step_starts_s,
)
from schemas.units import HOUR_S
from twin.arrays import Flags, Floats, Ints
from twin.household.generate import draw_on_calendar
from twin.household.model import TYPICAL_HOME

STEPS_PER_HOUR = HOUR_S // STEP_S
# Litres in each clock hour of a weekend day: a later night and a later morning than the weekday's, and 4% more in all.
WEEKEND_L = (8, 5, 2.6, 1.8, 1.7, 2.4, 5, 10, 18, 25, 26, 24, 21, 20, 19, 15, 13, 14, 16, 19, 20, 19, 16, 11)
WEATHER_SD = 0.03  # of the logarithm of a factor on each day's consumption, shared by all homes
IRRIGATION_HOURS = range(1, 5)
WORKING_HOURS = range(8, 17)


def hourly_shares(weekend: Flags, clock_hour: Ints) -> Floats:
    """The share of a typical home's mean day that it uses in each of these hours."""
    weekend_shares = np.array(WEEKEND_L) / TYPICAL_HOME.daily_volume_l
    return np.where(weekend, weekend_shares[clock_hour], np.array(TYPICAL_HOME.hourly_shares)[clock_hour])


def metered_use_m3(plan: Plan, district: District) -> tuple[Floats, list[TrueEvent]]:
    """The true volume through each meter (rows) in each step (columns), and the events that are part of it."""
    day = day_of_step(plan)[::STEPS_PER_HOUR]
    clock_hour = clock_hours(step_starts_s(plan)[::STEPS_PER_HOUR], plan.timezone)
    weather = random_stream(plan, "weather").lognormal(0, WEATHER_SD, plan.days)
    is_weekend = (plan.first_day.weekday() + day) % 7 >= calendar.SATURDAY
    shares = hourly_shares(is_weekend, clock_hour) * weather[day]
    rng = random_stream(plan, "use", district.name)
    pulses = draw_on_calendar(TYPICAL_HOME, np.outer(district.meter_size, shares), day, rng)
    use_m3 = pulses.volumes_l(STEP_S)[:, : len(step_starts_s(plan))] / 1000

    true_events = []
    night = np.repeat(np.isin(clock_hour, IRRIGATION_HOURS), STEPS_PER_HOUR)[: use_m3.shape[1]]
    is_at_work = np.repeat(np.isin(clock_hour, WORKING_HOURS) & ~is_weekend, STEPS_PER_HOUR)[: use_m3.shape[1]]
    for event in plan.events:
        if event.district != district.name or not isinstance(event, MeterEvent):
            continue
        kind, active, note = "customer_leak", active_steps(plan, event), ""
        if isinstance(event, NightIrrigation):
            kind, active = "metered_night_use", active & night
        elif isinstance(event, MisplacedBusiness):
            kind, active = "misplaced_meter", active & is_at_work
            note = (
                f"It is in {district.name}, but meters.csv puts it in lower on every day. The days and the flow are "
                "those of its extra consumption in working hours, which makes the mistake show."
            )
        if active.any():
            meter = event_meter(plan, event)
            use_m3[meter, active] += event.flow_m3_per_h / STEPS_PER_HOUR
            where = district.meter_ids[meter]
            true_events.append(
                TrueEvent(kind, district.name, where, *day_span(plan, active), event.flow_m3_per_h, note)
            )
    return use_m3, true_events
