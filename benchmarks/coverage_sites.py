"""Small sites with known real losses, written as a utility's files, for benchmarks/coverage.py.

Nothing here comes from the product. Each district has its own habits, night consumption, leakage exponent and swing in
pressure, and the settings tell none of them. Every meter errs, as far as the settings admit or, with a fault, beyond.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.signal import lfilter

from twin.arrays import Flags, Floats

# By kind of read: the share of meters that are hourly, and the days between the other meters' reads.
READS = {
    "hourly": (0.9, 30),
    "daily": (0, 1),
    "sample": (0.2, 30),
    "monthly": (0, 30),
    "quarterly": (0, 91),
    "none": (0, 0),
}
# Sites take these in turn, so that a third are tidy.
FAULTS = ("none", "bulk bias", "worn meters", "misplaced meter", "none", "bulk drift", "clock offset", "none")
SETTLING_DAYS = 21
_EARLIER_DAYS = 92  # of consumption before the first flow, so that every meter has a read before it
_BUSINESSES = 5  # they come first among a district's meters
_TIMEZONES = ("Europe/Madrid", "America/Chicago", "Australia/Sydney", "Africa/Nairobi")
_SAMPLES_PER_H = 4


@dataclass(frozen=True)
class Clock:
    """The hours of a site, which begin _EARLIER_DAYS before its first flow."""

    times: pd.DatetimeIndex
    hour: Floats  # of the local clock
    day: Floats  # since the first flow, with its fraction
    weekday: Floats

    def between(self, first_day: float, past_day: float) -> Flags:
        return np.asarray((self.day >= first_day) & (self.day < past_day))

    def bump(self, centre_h: float, width_h: float) -> Floats:
        return np.asarray(np.exp(-((((self.hour + 0.5 - centre_h + 12) % 24 - 12) / width_h) ** 2) / 2))


@dataclass
class District:
    """Flows are by hour, in m3/h."""

    name: str
    reads: str
    use: Floats  # meters by hours
    losses: Floats
    logger_m: Floats | None
    accuracy_pct: float
    inlet_bias: Floats
    told_missed_pct: float
    missed_share: float
    unmetered_share: float
    feeds: list["District"] = field(default_factory=list)

    @property
    def inflow(self) -> Floats:
        drawn = (1 + self.unmetered_share) * self.use.sum(axis=0)
        return np.asarray(drawn + self.losses + sum(one.inflow for one in self.feeds))


@dataclass(frozen=True)
class Planted:
    """The truth of a site."""

    fault: str
    subject: str  # the meter or sensor at fault, if there is one
    reads: str  # the kind of read in the district at fault
    first_day: pd.Timestamp  # of the fault
    days: pd.DataFrame  # district, day, reads and true_m3


def write_site(folder: Path, seed: int) -> Planted:
    """Three weeks and then two whole months, of one district or of two."""
    rng, fault = np.random.default_rng(seed), FAULTS[seed % len(FAULTS)]
    clock = _clock(rng)
    kinds = [list(READS)[seed // 2 % len(READS)], str(rng.choice(list(READS)))]
    # A clock shows only in hourly reads. Half of the other faults are planted where reads are hourly too.
    if fault == "clock offset" or (fault != "none" and (kinds[0] == "none" or rng.random() < 0.5)):
        kinds[0] = "hourly"
    if fault == "misplaced meter" and kinds[1] == "none":
        kinds[1] = kinds[0]
    count = 2 if fault == "misplaced meter" or rng.random() < 0.7 else 1
    districts = [_district(rng, clock, name, kind) for name, kind in zip(("east", "west")[:count], kinds, strict=False)]
    at_fault = districts[0]
    if count == 2 and rng.random() < 0.6:
        districts[1].feeds.append(at_fault)

    subject, late_h, begins, misplaced = "", 0, 0, None
    sign = rng.choice([-1, 1])
    if fault == "bulk bias":
        subject, begins = "east_inlet", int(rng.choice([0, rng.integers(25, 50)]))
        at_fault.inlet_bias = np.where(clock.day >= begins, sign * rng.uniform(0.06, 0.15), at_fault.inlet_bias)
    elif fault == "bulk drift":
        subject = "east_inlet"
        at_fault.inlet_bias += sign * rng.uniform(0.1, 0.2) * np.maximum(clock.day, 0) / clock.day[-1]
    elif fault == "worn meters":
        more = rng.uniform(0.06, 0.14)
        for district in districts:
            district.missed_share += more
    elif fault == "clock offset":
        late_h = int(sign * rng.integers(1, 4))
    elif fault == "misplaced meter":
        misplaced = int(np.argmax(at_fault.use[:_BUSINESSES].sum(axis=1)))
        subject = f"east{misplaced}"

    (folder / "inbox").mkdir(parents=True)
    _write_settings(folder, clock, districts)
    _write_scada(folder, rng, clock, districts)
    _write_meters(folder, rng, clock, districts, late_h, subject if misplaced is not None else None)
    dates = clock.times.tz_localize(None).normalize()[clock.day >= 0]
    truth = [
        pd.Series(one.losses[clock.day >= 0], name="true_m3")
        .groupby(dates.rename("day"))
        .sum()
        .reset_index()
        .assign(district=one.name, reads=one.reads)
        for one in districts
    ]
    return Planted(fault, subject, at_fault.reads, dates[0] + pd.Timedelta(days=begins), pd.concat(truth))


def _clock(rng: Generator) -> Clock:
    month = pd.Timestamp(2024, int(rng.integers(1, 13)), 1)
    first = month - pd.Timedelta(days=SETTLING_DAYS)
    start, end = first - pd.Timedelta(days=_EARLIER_DAYS), month + pd.DateOffset(months=2)
    times = pd.date_range(start, end, freq="h", tz=str(rng.choice(_TIMEZONES)), inclusive="left")
    day = (times.tz_localize(None) - first) / pd.Timedelta(days=1)
    return Clock(times, times.hour.to_numpy(float), day.to_numpy(float), times.weekday.to_numpy(float))


def _district(rng: Generator, clock: Clock, name: str, reads: str) -> District:
    homes = int(rng.integers(150, 450))
    use = np.vstack([_businesses(rng, clock, homes), _homes(rng, clock, homes)])
    if rng.random() < 0.3:  # a customer waters a park by night
        begins = rng.integers(10, 60)
        is_watering = clock.between(begins, begins + rng.integers(4, 25)) & (clock.hour >= 1) & (clock.hour < 5)
        use[rng.integers(_BUSINESSES, len(use))] += rng.uniform(0.2, 0.6) * use.sum(axis=0).mean() * is_watering
    demand = use.sum(axis=0)

    static_m, has_logger = rng.uniform(35, 65), rng.random() < 0.75
    friction_m = static_m * rng.uniform(0.01, 0.07) * np.minimum(demand / demand.mean(), 3) ** 1.85
    if has_logger and rng.random() < 0.25:  # a valve lowers the pressure at night
        static_m = static_m * (1 - rng.uniform(0.05, 0.2) * (clock.hour < 6))
    pressure_m = static_m - friction_m
    logger_m = static_m + rng.uniform(-5, 5) - rng.uniform(0.7, 1.3) * friction_m
    leakage = rng.uniform(0.15, 0.8) * demand.mean() * _leakage_course(rng, clock)
    accuracy_pct, told_missed_pct = float(rng.choice([1, 2, 3])), float(rng.choice([2, 3, 5]))
    return District(
        name=name,
        reads=reads,
        use=use,
        losses=leakage * (pressure_m / pressure_m.mean()) ** rng.uniform(0.6, 1.5),
        logger_m=logger_m if has_logger else None,
        accuracy_pct=accuracy_pct,
        inlet_bias=np.full(len(demand), rng.normal(0, accuracy_pct / 200)),
        told_missed_pct=told_missed_pct,
        missed_share=told_missed_pct / 100 + rng.normal(0, 0.01),
        unmetered_share=rng.uniform(0, 0.015),
    )


def _homes(rng: Generator, clock: Clock, homes: int) -> Floats:
    """Separate draws, at a rate that follows the clock, the week, the weather, the season and holidays."""
    wakes, dines, night = rng.uniform(6.5, 9), rng.uniform(18, 22), rng.uniform(0.02, 0.14)
    noon, evening = rng.uniform(0.3, 0.9), rng.uniform(0.6, 1.2)
    working = clock.bump(wakes, 1.1) + noon * clock.bump(13, 2.8) + evening * clock.bump(dines, 1.7)
    free = clock.bump(wakes + 2.2, 1.9) + noon * clock.bump(14.5, 2.8) + 0.85 * evening * clock.bump(dines + 0.6, 2)
    shape = night + np.where(clock.weekday >= 5, free, working)
    whole_day = (clock.day + _EARLIER_DAYS).astype(int)
    weather = lfilter([1], [1, -0.7], rng.normal(0, rng.uniform(0.01, 0.035), whole_day[-1] + 1))[whole_day]
    season = rng.uniform(0.03, 0.2) * np.sin(2 * np.pi * (clock.day / 365 + rng.random()))
    begins = rng.integers(10, 70)
    holidays = (rng.random() < 0.3) * rng.uniform(-0.25, 0.25) * clock.between(begins, begins + rng.integers(4, 15))
    rate = shape / shape.mean() * np.exp(weather + season + holidays)
    mean_m3 = rng.uniform(0.009, 0.018) * np.outer(rng.lognormal(-0.15, 0.55, homes), rate)
    draw_m3 = 0.007 + 0.025 * np.minimum(rate, 1.4)
    use = rng.poisson(mean_m3 / draw_m3) * draw_m3 * rng.uniform(0.3, 1.7, mean_m3.shape)
    # A running toilet is consumption, although it is as steady as a leak.
    running = (rng.random(homes) < 0.03) * rng.exponential(0.012, homes)
    return np.asarray(use + running[:, None])


def _businesses(rng: Generator, clock: Clock, homes: int) -> Floats:
    each = (_BUSINESSES, 1)
    opens, open_h, open_days = rng.integers(5, 13, each), rng.integers(7, 13, each), rng.integers(5, 8, each)
    is_open = ((clock.hour - opens) % 24 < open_h) & (clock.weekday < open_days)
    size_m3_per_h = homes * rng.lognormal(np.log(0.001), 0.6, each)
    closed_share = rng.uniform(0, 0.12, each)
    return np.asarray(size_m3_per_h * np.where(is_open, 1, closed_share) * rng.lognormal(0, 0.3, is_open.shape))


def _leakage_course(rng: Generator, clock: Clock) -> Floats:
    """Over its first level: a natural rise, bursts of which most are repaired, and perhaps a growing leak."""
    course = 1 + rng.uniform(0, 0.001) * clock.day
    for _ in range(rng.poisson(1.3)):
        begins = rng.uniform(5, clock.day[-1])
        course += rng.lognormal(np.log(0.3), 0.7) * clock.between(begins, begins + rng.uniform(3, 40))
    if rng.random() < 0.3:
        course += rng.uniform(0.005, 0.03) * np.clip(clock.day - rng.uniform(5, 60), 0, 30)
    return np.asarray(course)


def _write_settings(folder: Path, clock: Clock, districts: list[District]) -> None:
    has_reads = any(one.reads != "none" for one in districts)
    lines = ['name = "Coverage"', f'timezone = "{clock.times.tz}"', 'meters = "meters.csv"' * has_reads]
    lines += ['[[source]]\nkind = "scada"\nfiles = "inbox/scada.parquet"']
    lines += ['[[source]]\nkind = "amr"\nfiles = "inbox/reads.parquet"\nreading = "register"\nunit = "L"'] * has_reads
    for one in districts:
        has_logger = one.logger_m is not None
        lines += [
            f'[sensor.{one.name}_inlet]\nmeasures = "flow"\nunit = "m3/h"\naccuracy_pct = {one.accuracy_pct}',
            f'[sensor.{one.name}_logger]\nmeasures = "pressure"\nunit = "m"' * has_logger,
            f'[district.{one.name}]\ninflows = ["{one.name}_inlet"]',
            f"outflows = {[f'{fed.name}_inlet' for fed in one.feeds]}",
            f'loggers = ["{one.name}_logger"]' * has_logger,
            f"households = {len(one.use) - _BUSINESSES}" * (one.reads == "none"),
            f"meter_under_registration_pct = {one.told_missed_pct}",
        ]
    (folder / "dmatwin.toml").write_text("\n".join(lines) + "\n", encoding="utf-8")


def _write_scada(folder: Path, rng: Generator, clock: Clock, districts: list[District]) -> None:
    """Each sensor is noisy, and is silent once for some hours."""
    series = {f"{one.name}_inlet": one.inflow * (1 + one.inlet_bias) for one in districts}
    series |= {f"{one.name}_logger": one.logger_m for one in districts if one.logger_m is not None}
    samples = pd.DataFrame(series)[clock.day >= 0]
    samples = samples.loc[samples.index.repeat(_SAMPLES_PER_H)].reset_index(drop=True)
    samples *= rng.normal(1, 0.008, samples.shape)
    for tag in series:
        first = rng.integers(len(samples))
        samples.loc[first : first + _SAMPLES_PER_H * rng.integers(1, 9), tag] = np.nan
    first_time = clock.times[clock.day >= 0][0].tz_convert("UTC")
    samples.insert(0, "time", pd.date_range(first_time, periods=len(samples), freq=f"{60 // _SAMPLES_PER_H}min"))
    samples.to_parquet(folder / "inbox/scada.parquet")


def _write_meters(
    folder: Path, rng: Generator, clock: Clock, districts: list[District], late_h: int, misplaced: str | None
) -> None:
    """Registers in whole litres, each read at its own minute or on its own day. They stop when the flows do."""
    hours, register, reads = len(clock.day), [], []
    first_h = int(np.argmax(clock.day >= 0))
    for one in (one for one in districts if one.reads != "none"):
        hourly_share, days_apart = READS[one.reads]
        missed = one.missed_share + rng.normal(0, 0.01, (len(one.use), 1))
        totals_l = np.pad(np.cumsum(1000 * one.use * (1 - missed), axis=1), ((0, 0), (1, 0)))
        for n, total_l in enumerate(totals_l):
            meter_id, is_business = f"{one.name}{n}", n < _BUSINESSES
            is_hourly = rng.random() < hourly_share or (meter_id == misplaced and one.reads == "hourly")
            step_h = 1 if is_hourly else 24 * days_apart
            at_h = np.arange(first_h - step_h * rng.random(), hours, step_h)
            read_l = np.interp(at_h, np.arange(hours + 1), total_l).round() + rng.integers(10**6)
            reads.append((np.full(len(at_h), len(register)), at_h + late_h, read_l))
            category = "commercial" if is_business else "residential"
            register.append((meter_id, "west" if meter_id == misplaced else one.name, category))
    if not register:
        return
    meters = pd.DataFrame(register, columns=["meter_id", "district", "category"])
    meters.to_csv(folder / "meters.csv", index=False)
    rows, at_h, read_l = (np.concatenate(column) for column in zip(*reads, strict=True))
    times = clock.times[0].tz_convert("UTC") + pd.to_timedelta((3600 * at_h).astype(np.int64), unit="s")
    ids = meters["meter_id"].to_numpy()[rows]
    pd.DataFrame({"meter_id": ids, "time": times, "reading": read_l}).to_parquet(folder / "inbox/reads.parquet")
