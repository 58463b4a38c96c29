"""What to measure next in each district, from the published errors of its latest weeks."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

from pipeline.daily.periods.balance import PeriodBalance
from pipeline.daily.periods.sums import district_balances, uncertainty_ranking
from pipeline.days import shift
from pipeline.lake import Lake
from pipeline.site.folder import Site
from schemas.settings.site import Settings
from twin.constants import DAYS_A_YEAR
from twin.losses.advice import Measurement, Situation, measurements

_MOST_DAYS = 31  # Judgement: a month, because what a district needed before that may since have been measured.
# With these notes an input is probably wrong, and no finer measurement of another would help.
_OBSTACLES = ("input_in_doubt", "use_implausible", "read_unconfirmed")
_USUAL_NOTES = ("no_meter_reads", "pressure_unknown", "pressure_from_loggers", "pressure_unchecked")


@dataclass(frozen=True)
class Option:
    """Volumes are means of a day."""

    measurement: Measurement
    low95_m3: float  # the bounds of real losses once it is made, if it leaves the estimate where it is
    high95_m3: float
    narrowed_m3: float  # by how much they are then closer together
    worth_a_year: float  # of that volume at the production cost; NaN without one


@dataclass(frozen=True)
class Advice:
    first: date
    last: date
    low95_m3: float  # the present bounds of a day's mean real losses
    high95_m3: float
    options: list[Option]
    obstacle: str | None = None  # the note that leaves it without options


def read_advice(
    site: Site, lake: Lake, first: date, last: date, balances: Mapping[str, PeriodBalance]
) -> dict[str, Advice]:
    """For each district that still exists at the end of the period, whose `balances` these are, and has a balance.

    It rests on the period's last month, or on the part of it since the district's settings last changed.
    """
    last = max((day for day in lake.days("balance") if first <= day <= last), default=last)
    settings = site.on(last).settings
    by_start = defaultdict(list)
    for name, since in _unchanged_since(site, max(first, shift(last, 1 - _MOST_DAYS)), last).items():
        by_start[since].append(name)
    advice = {}
    for since, names in by_start.items():
        own = balances if since == first else district_balances(site, lake, since, last)
        with_days = {name: own[name] for name in names if name in own and own[name].days}
        for name, situation in _situations(lake, settings, since, last, with_days).items():
            cost_per_m3 = settings.district[name].production_cost_per_m3
            advice[name] = _advice(since, last, own[name], situation, math.nan if cost_per_m3 is None else cost_per_m3)
    return {name: advice[name] for name in balances if name in advice}


def _advice(first: date, last: date, balance: PeriodBalance, situation: Situation, cost_per_m3: float) -> Advice:
    low95_m3, high95_m3 = balance.real_losses_low95_m3 / balance.days, balance.real_losses_high95_m3 / balance.days
    losses_m3 = situation.real_losses_m3
    notes = balance.notes.split()
    obstacle = next((note for note in _OBSTACLES if note in notes), "negative_losses" if losses_m3 < 0 else None)
    options = []
    for one in measurements(situation) if obstacle is None and situation.supplied_m3 > 0 else ():
        new_low_m3, new_high_m3 = max(low95_m3, losses_m3 - one.limit95_m3), min(high95_m3, losses_m3 + one.limit95_m3)
        narrowed_m3 = (high95_m3 - low95_m3) - (new_high_m3 - new_low_m3)
        options.append(Option(one, new_low_m3, new_high_m3, narrowed_m3, narrowed_m3 * DAYS_A_YEAR * cost_per_m3))
    return Advice(first, last, low95_m3, high95_m3, options, obstacle)


def _accuracies_pct(settings: Settings, name: str) -> dict[str, float]:
    district = settings.district[name]
    return {tag: settings.sensor[tag].accuracy_pct for tag in (*district.inflows, *district.outflows)}


def _unchanged_since(site: Site, first: date, last: date) -> dict[str, date]:
    """For the districts of the last day: the first of these days on which all that the advice reads was as then."""
    since: dict[str, date] = {}
    before: dict[str, object] = {}
    for stretch in site.stretches(first, last):
        settings = stretch.site.settings
        now: dict[str, object] = {
            name: (
                _accuracies_pct(settings, name),
                district.night_use_m3_per_h,
                district.meter_under_registration_pct,
                district.loggers,
            )
            for name, district in settings.district.items()
        }
        since = {name: since[name] if before.get(name) == now[name] else stretch.first for name in now}
        before = now
    return since


def _situations(
    lake: Lake, settings: Settings, first: date, last: date, balances: Mapping[str, PeriodBalance]
) -> dict[str, Situation]:
    errors_m3: dict[str, dict[str, float]] = defaultdict(dict)
    for name, source, limit95_m3 in uncertainty_ranking(lake, first, last).itertuples(index=False):
        if name in balances:
            errors_m3[name][source] = limit95_m3 / balances[name].days
    # A note counts if most days have it, so that a logger's short outage does not call for a new one.
    usual = lake.rows(f"""
        SELECT district, avg(night_flow_m3_per_h * night_day_factor_h), count(night_flow_m3_per_h) > count(*) / 2,
            {", ".join(f"avg(contains(notes, '{note}')::INT) > 0.5" for note in _USUAL_NOTES)}
        FROM {lake.table("balance", first, last)}
            LEFT JOIN {lake.table("night_flow", first, last)} USING (district, day)
        WHERE real_losses_m3 NOT NULL GROUP BY district""")
    counted = lake.rows(f"""
        SELECT district, max(meters), quantile_disc(meters - interpolated_meters - estimated_meters, 0.75)
        FROM {lake.table("district_hours", first, last)} WHERE meters > 0 GROUP BY district""")
    meters = {name: (every, hourly or 0) for name, every, hourly in counted}
    situations = {}
    for name, night_flow_m3, has_nights, lacks_reads, lacks_pressure, is_logged, is_unchecked in usual:
        if name not in balances:
            continue
        district, balance = settings.district[name], balances[name]
        # The UK rule shares the residual by its own fixed recipe, and does not lean on the better estimate.
        leans_on_nights = has_nights and (lacks_reads or district.reconciliation == "least_squares")
        every, hourly = (0, 0) if lacks_reads else meters.get(name, (0, 0))
        situations[name] = Situation(
            errors_m3=errors_m3[name],
            supplied_m3=balance.supplied_m3 / balance.days,
            real_losses_m3=balance.real_losses_m3 / balance.days,
            night_flow_m3=night_flow_m3 if leans_on_nights else math.nan,
            accuracy_pct=_accuracies_pct(settings, name),
            meters=every,
            hourly_meters=hourly,
            has_survey=district.night_use_m3_per_h is not None,
            has_meter_test="meter_under_registration_pct" in district.model_fields_set,
            pressure_from=None
            if lacks_pressure
            else "loggers"
            if is_logged
            else "unchecked_twin"
            if is_unchecked
            else "twin",
        )
    return situations
