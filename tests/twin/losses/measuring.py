"""Predicts what a measurement will do to a simulated district's limit, and then really makes it."""

from dataclasses import dataclass, replace

import numpy as np

from schemas.settings.district import District
from tests.twin.losses.districts import Town
from twin.losses.advice import Situation, limit95_m3, measurements
from twin.losses.daily import day_balance
from twin.losses.ledger import Ledger
from twin.losses.pressure import leakage_profile
from twin.losses.weeks.estimate import estimate_over_weeks

DAY = 28
SURVEY_SD = 0.15  # of what a survey finds, as a share of the truth
METER_TEST_SD = 0.0075


@dataclass(frozen=True)
class Outcome:
    kind: str
    before_m3: float
    predicted_m3: float
    reached_m3: float


def situation(seen, settings, pressure_from):
    """From one day's balance. The errors that a month averages out are left out."""
    town = seen.town
    pressure_m = town.told_pressure_m[town.day == DAY]
    day, window = replace(seen.evidence(DAY), settings=settings), seen.window(DAY)
    if pressure_from is None:
        window = replace(window, logger_pressures_m=())
    elif pressure_from == "loggers":
        day = replace(day, logger_pressure_m=pressure_m)
    zone_m = pressure_m if pressure_from == "twin" else None
    balance = day_balance(day, zone_m, estimate_over_weeks(day, window, leakage_profile(day, zone_m)))
    systematic = [error for error in balance.reconciled.errors if error.systematic]
    meters = 0 if day.reads is None else int(day.reads.meters.max())
    return Situation(
        errors_m3={one.source: abs(Ledger(one.effect_m3).volume_m3("real_losses")) for one in systematic},
        supplied_m3=day.supplied_m3_per_h.sum(),
        real_losses_m3=balance.real_losses_m3,
        night_flow_m3=balance.night.flow_m3_per_h * balance.night.day_factor_h,
        accuracy_pct={one.tag: one.accuracy_pct for one in seen.bulk},
        meters=meters,
        hourly_meters=meters and int(meters - day.reads.unread_meters.max()),
        has_survey=False,
        has_meter_test=False,
        pressure_from=pressure_from,
    )


def outcomes(seed, read_days, homes=300, accuracy_pct=2, pressure_from="twin"):
    def seen(hourly_share=0, accuracy_pct=accuracy_pct):
        one = Town(seed, days=DAY + 2, homes=homes, read_days=read_days, hourly_share=hourly_share).seen()
        one.bulk = [replace(meter, accuracy_pct=accuracy_pct) for meter in one.bulk]
        return one

    rng, as_it_is = np.random.default_rng(seed), seen()
    town, before = as_it_is.town, situation(as_it_is, District(), pressure_from)
    for measurement in measurements(before):
        after, settings, pressure = as_it_is, District(), pressure_from
        if measurement.kind == "bulk_meter_test":
            after = seen(accuracy_pct=measurement.size)
        elif measurement.kind == "hourly_sample":
            after = seen(hourly_share=measurement.size / before.meters)
        elif measurement.kind == "night_survey":
            true_m3_per_h = town.use_m3_per_h[:, town.clock == settings.night_hour].sum(axis=0).mean()
            settings = District(night_use_m3_per_h=true_m3_per_h * rng.lognormal(0, SURVEY_SD))
        elif measurement.kind == "customer_meter_test":
            settings = District(meter_under_registration_pct=100 * rng.normal(town.missed_share, METER_TEST_SD))
        else:
            pressure = "loggers"
        reached_m3 = limit95_m3(situation(after, settings, pressure).errors_m3)
        yield Outcome(measurement.kind, limit95_m3(before.errors_m3), measurement.limit95_m3, reached_m3)
