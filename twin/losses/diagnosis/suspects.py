"""A suspected fault of the inputs, and the window as it would be without that fault."""

from collections.abc import Collection
from dataclasses import dataclass, field, fields, replace
from typing import Literal

import numpy as np

from twin.arrays import Flags, Floats, Ints
from twin.losses.evidence import Evidence, MeterReads
from twin.losses.weeks.window import Window

Kind = Literal[
    "misplaced_meter", "bulk_meter_bias", "clock_offset", "under_registration", "open_boundary", "unexplained"
]

# Judgement: a fault is judged on the last ten days, so that one that begins or ends shows within a week.
TESTED_DAYS = 10
# Judgement: with fewer whole days, a weekend or a burst could pass for a lasting fault.
FEWEST_TESTED_DAYS = 7
# Judgement: a fault's mark may be missing from this many days by chance, so only a longer absence dates it.
_CHANCE_DAYS = 2
SD_PER_MEDIAN_STEP = 1.05  # of a normal distribution, from the differences between one day and the next


@dataclass(frozen=True)
class DistrictWeeks:
    """One district up to the day of the diagnosis. Windows end together, and a younger district's starts later."""

    name: str
    today: Evidence  # for its settings and its counts of customers
    window: Window
    neighbours: Collection[str] = ()  # those that a closed valve may part it from
    is_zone: bool = False  # it contains other districts


@dataclass(frozen=True)
class Suspicion:
    """The meaning of `size` depends on the kind:

    misplaced_meter     the meter's mean flow in m3/h: positive where it is missing, negative where wrongly counted
    bulk_meter_bias     the share by which the sensor reads high
    clock_offset        the hours by which the reads are stamped later than the supply
    under_registration  the share by which true consumption exceeds what the settings make of the reads
    open_boundary       the flow in m3/h that leaves unmetered for the neighbour, or enters if negative
    unexplained         the mean flow in m3/h by which top-down losses exceed those from the night flow
    """

    district: str
    kind: Kind
    subject: str  # the meter, sensor or neighbour; empty where there is none
    size: float
    size_limit95: float
    score: float  # the evidence for it, in standard errors
    first_days_ago: int  # from the window's last day
    last_days_ago: int = 0
    rivals: tuple[tuple[Kind, str], ...] = ()  # the other causes, with their subjects, that fit the data as well
    is_likeliest: bool = True  # among itself and its rivals
    # For a plot, by clock hour in m3/h: what the usual day's residual is, and what this fault would make it.
    seen_m3_per_h: Floats = field(default_factory=lambda: np.zeros(0))
    expected_m3_per_h: Floats = field(default_factory=lambda: np.zeros(0))


def corrected(window: Window, suspicion: Suspicion, meter_m3_per_h: Floats | None = None) -> Window:
    """The window if the suspicion is right. A misplaced meter needs its own hourly consumption, NaN where unknown.

    An open boundary and an unexplained residual have no hourly course that is known, and leave the window as it is.
    """
    days_ago = window.days - 1 - window.day
    is_faulty = (days_ago <= suspicion.first_days_ago) & (days_ago >= suspicion.last_days_ago)
    reads = window.reads
    match suspicion.kind:
        case "bulk_meter_bias":
            divisor = 1 + suspicion.size * is_faulty
            bulk = [
                replace(one, flow_m3_per_h=one.flow_m3_per_h / divisor) if one.tag == suspicion.subject else one
                for one in window.bulk
            ]
            return replace(window, bulk=bulk)
        case "under_registration":
            volumes = (one.name for one in fields(MeterReads) if one.name.endswith("_m3_per_h"))
            reads = replace(
                reads, **{name: getattr(reads, name) * (1 + suspicion.size * is_faulty) for name in volumes}
            )
        case "clock_offset":
            series = {one.name: getattr(reads, one.name) for one in fields(MeterReads)}
            hours = round(suspicion.size)
            reads = MeterReads(**{name: np.where(is_faulty, earlier(one, hours), one) for name, one in series.items()})
        case "misplaced_meter" if meter_m3_per_h is not None:
            moved_m3_per_h = np.sign(suspicion.size) * is_faulty * np.nan_to_num(meter_m3_per_h)
            reads = replace(reads, metered_m3_per_h=reads.metered_m3_per_h + moved_m3_per_h)
    return replace(window, reads=reads)


def earlier(hourly: Floats, hours: int | Ints) -> Floats:
    """The series with its times moved back by up to a day, or a row for each of several such shifts.

    Hours that come from beyond either end repeat the day next to them.
    """
    first_day, last_day = hourly[:24], hourly[-24:]
    places = len(first_day) + np.arange(len(hourly))
    return np.asarray(np.concatenate([first_day, hourly, last_day]).take(np.add.outer(hours, places)))


def faulty_days(share_of_fault: Floats) -> tuple[int, int]:
    """The first and last day of a fault, in days ago, from the share of its mark that each day shows (NaN if unknown).

    They bound the run of days that, taken together, lean most to the whole mark rather than to none.
    """
    leaning = np.nan_to_num(np.clip(share_of_fault, -0.5, 1.5) - 0.5)
    running = np.r_[0, np.cumsum(leaning)]
    past = len(running) - 1 - int(np.argmax((running - np.minimum.accumulate(running))[::-1]))
    first = int(np.argmin(running[: max(past, 1)]))
    is_known = np.isfinite(share_of_fault)
    first = 0 if is_known[:first].sum() <= _CHANCE_DAYS else first
    past = len(leaning) if is_known[past:].sum() <= _CHANCE_DAYS else past
    return len(leaning) - 1 - first, len(leaning) - past


def hourly_read_days(window: Window, least_share: float) -> Flags:
    """By day: the supply is measured throughout, and at least this share of the meters is read hourly."""
    hours = window.by_day(np.ones(len(window.day)))
    read_share = window.by_day(np.nan_to_num(window.reads.read_share)) / hours
    is_whole = window.by_day(window.supply_is_measured & window.has_reads) == hours
    return np.asarray(is_whole & (read_share >= least_share))


def less_day_mean(window: Window, hourly: Floats) -> Floats:
    """Along the last axis. This takes out leakage, but for its swing with pressure and the day of a step."""
    hours = np.bincount(window.day)
    means = np.add.reduceat(hourly, window.first_hours, axis=-1) / hours
    return np.asarray(hourly - means.repeat(hours, axis=-1))
