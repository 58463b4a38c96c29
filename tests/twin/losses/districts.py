"""Hourly districts with known losses, for the estimate over weeks and the diagnoses.

They share little with the product's assumptions. Homes keep their own hours and have weather and seasons, businesses
open and close, leakage follows another exponent and a swing in pressure that is only partly told, and every meter errs.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from schemas.settings.district import District
from twin.losses.daily import day_balance
from twin.losses.diagnosis.meters import LargeMeters
from twin.losses.diagnosis.suspects import DistrictWeeks
from twin.losses.evidence import BulkSensor, Evidence, MeterReads
from twin.losses.pressure import leakage_profile
from twin.losses.weeks import WINDOW_DAYS
from twin.losses.weeks.estimate import estimate_over_weeks
from twin.losses.weeks.window import Window

BUSINESSES = 6  # they come first among the meters
CLOCK = np.arange(24)
FILLING_SHAPE = 1.1 - np.cos((CLOCK - 3) * np.pi / 12)  # by which reads are spread where no meter is hourly


def bump(centre_h, width_h):
    return np.exp(-((((CLOCK - centre_h + 12) % 24 - 12) / width_h) ** 2) / 2)


@dataclass
class Town:
    """Change the true series, then ask for what the product would see."""

    seed: int
    days: int = 42
    homes: int = 400
    read_days: float | None = 0  # between reads: 0 for hourly, None for no reads
    hourly_share: float = 0  # of the meters, those that are hourly all the same
    name: str = "town"
    inlet_bias: np.ndarray | float | None = None
    missed_share: float | None = None
    reads_late_h: int = 0
    unmetered_m3_per_h: np.ndarray | float = 0.0
    exports: list["Town"] = field(default_factory=list)

    def __post_init__(self):
        self.rng = rng = np.random.default_rng(self.seed)
        self.day, self.clock = np.divmod(np.arange(self.days * 24), 24)
        self.weekdays = np.arange(self.days) % 7
        self.use_m3_per_h = np.vstack([self._businesses(), self._homes()])
        demand = self.use_m3_per_h.sum(axis=0)
        self.pressure_m = 50 * (1 - rng.uniform(0.01, 0.06) * (demand / demand.mean()) ** 1.85)
        self.told_pressure_m = 50 - (50 - self.pressure_m) * rng.uniform(0.8, 1.2)
        self.leak_exponent = rng.uniform(0.8, 1.5)
        self.leak_m3_per_h = np.full(len(self.day), rng.uniform(0.2, 0.7) * demand.mean())
        self.inlet_bias = rng.normal(0, 0.01) if self.inlet_bias is None else self.inlet_bias
        self.missed_share = rng.normal(0.02, 0.0075) if self.missed_share is None else self.missed_share
        self.inlet_noise = rng.normal(1, 0.005, len(self.day))
        self.registered = list(range(len(self.use_m3_per_h)))
        self.strangers_m3_per_h = np.zeros((0, len(self.day)))  # counted here, but drawn elsewhere
        self.read_minute = rng.random(2000)
        self.read_phase = rng.random(2000)

    def _homes(self):
        rng = self.rng
        morning, evening, night = rng.uniform(6.5, 9), rng.uniform(18.5, 21.5), rng.uniform(0.03, 0.12)
        working = night + bump(morning, 1.2) + 0.55 * bump(13.5, 3) + 0.8 * bump(evening, 1.8)
        weekend = night + 0.9 * bump(morning + 2, 1.8) + 0.7 * bump(14, 3) + 0.7 * bump(evening + 0.5, 2.1)
        shape = np.where(self.weekdays[self.day] >= 5, weekend[self.clock], working[self.clock]) / working.mean()
        weather = np.convolve(rng.normal(0, 0.02, self.days + 3), [1, 0.8, 0.5, 0.3], "valid")
        season = 0.12 * np.sin(2 * np.pi * (np.arange(self.days) / 365 + rng.random()))
        mean_m3 = 0.013 * np.outer(rng.lognormal(-0.1, 0.45, self.homes), shape * np.exp(weather + season)[self.day])
        event_m3 = 0.006 + 0.02 * np.minimum(shape, 1.5)
        return rng.gamma(rng.poisson(mean_m3 / event_m3) + 1e-9, event_m3)

    def _businesses(self):
        rng, shape = self.rng, (BUSINESSES, 1)
        opens, closes, open_days = rng.integers(6, 11, shape), rng.integers(15, 23, shape), rng.integers(5, 8, shape)
        is_open = (self.clock >= opens) & (self.clock < closes) & (self.weekdays[self.day] < open_days)
        size_m3_per_h = rng.uniform(0.2, 1, shape) * self.homes / 500
        return size_m3_per_h * np.where(is_open, 1, 0.06) * rng.lognormal(0, 0.2, is_open.shape)

    @property
    def losses_m3_per_h(self):
        return self.leak_m3_per_h * (self.pressure_m / 50) ** self.leak_exponent

    @property
    def losses_m3(self):
        return np.bincount(self.day, self.losses_m3_per_h)

    @property
    def inflow_m3_per_h(self):
        drawn = 1.0075 * self.use_m3_per_h.sum(axis=0) + self.unmetered_m3_per_h
        return drawn + self.losses_m3_per_h + sum(town.inflow_m3_per_h for town in self.exports)

    def sensor(self, term):
        flow = self.inflow_m3_per_h * (1 + self.inlet_bias) * self.inlet_noise
        return BulkSensor(f"{self.name}_inlet", term, flow, np.ones(len(flow)), np.zeros(len(flow)), accuracy_pct=2)

    def seen(self):
        return Seen(self)


class Seen:
    """A town as its meters show it."""

    def __init__(self, town):
        self.town = town
        self.bulk = [town.sensor("system_input"), *(other.sensor("exported") for other in town.exports)]
        true_m3_per_h = np.vstack([town.strangers_m3_per_h, town.use_m3_per_h[town.registered]])
        true_m3_per_h = np.roll(true_m3_per_h, town.reads_late_h, axis=1) * (1 - town.missed_share)
        meters, hours = true_m3_per_h.shape
        edges = np.arange(hours + 1)
        registers = np.pad(np.cumsum(true_m3_per_h, axis=1), ((0, 0), (1, 0)))

        def filled(n, times, weights):
            """Between its reads, a meter's register is taken to advance as `weights` do."""
            times = np.r_[0, times, hours]
            at_reads = (np.interp(times, edges, one) for one in (weights, registers[n]))
            return np.diff(np.interp(weights, *at_reads))

        share = 0.9 if town.read_days == 0 else town.hourly_share
        is_hourly = (np.arange(meters) * share) % 1 < share
        hourly = [filled(n, edges[:-1] + town.read_minute[n], edges) for n in np.flatnonzero(is_hourly)]
        self.hourly_m3_per_h = np.array(hourly).reshape(-1, hours)
        shape = self.hourly_m3_per_h[BUSINESSES:].sum(axis=0) + 1e-6 if hourly else FILLING_SHAPE[town.clock]
        weights, step_h = np.r_[0, np.cumsum(shape)], 24 * (town.read_days or 30)
        others = np.flatnonzero(~is_hourly)
        unread = sum(filled(n, np.arange(town.read_phase[n] * step_h, hours, step_h), weights) for n in others)
        none, every = np.zeros(hours), np.ones(hours)
        metered = self.hourly_m3_per_h.sum(axis=0) + unread if town.read_days is not None else none + np.nan
        self.reads = MeterReads(metered, none, unread, none, meters * every, len(others) * every, none)
        self.settings = District(meter_under_registration_pct=2)

    def _cut(self, hours):
        names = ("flow_m3_per_h", "measured_share", "interpolated_share")
        bulk = [replace(one, **{name: getattr(one, name)[hours] for name in names}) for one in self.bulk]
        return bulk, MeterReads(**{name: series[hours] for name, series in vars(self.reads).items()})

    def evidence(self, day):
        bulk, reads = self._cut(self.town.day == day)
        reads = None if self.town.read_days is None else reads
        return Evidence(self.settings, CLOCK, bulk, reads, households=self.town.homes, businesses=BUSINESSES)

    def hours_up_to(self, day):
        return (self.town.day <= day) & (self.town.day > day - WINDOW_DAYS)

    def window(self, day):
        town, hours = self.town, self.hours_up_to(day)
        days = np.unique(town.day[hours])
        none, loggers = np.zeros(len(days)), [town.told_pressure_m[hours]] * 2
        return Window(
            town.day[hours] - days[0],
            town.clock[hours],
            town.weekdays[days],
            *self._cut(hours),
            none,
            none,
            none,
            None,
            loggers,
        )

    def balance(self, day):
        evidence, pressure_m = self.evidence(day), self.town.told_pressure_m[self.town.day == day]
        weeks = estimate_over_weeks(evidence, self.window(day), leakage_profile(evidence, pressure_m))
        return day_balance(evidence, pressure_m, weeks)

    def weeks(self, day, neighbours=()):
        return DistrictWeeks(self.town.name, self.evidence(day), self.window(day), neighbours)


def large_meters(seen_towns, day, each=12):
    """The first hourly meters of each town, which are the strangers, the businesses and a few homes."""
    ids = [f"{seen.town.name}{n}" for seen in seen_towns for n in range(len(seen.hourly_m3_per_h[:each]))]
    series = np.vstack([seen.hourly_m3_per_h[:each][:, seen.hours_up_to(day)] for seen in seen_towns])
    return LargeMeters(ids, [meter_id.rstrip("0123456789") for meter_id in ids], series)
