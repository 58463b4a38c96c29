"""Scores the leak detectors: leaks found, delay, error of size, and false alerts.

    python -m benchmarks.detectors [--sites 20] [--data FOLDER] [--speed]

FOLDER holds the sites riverside, ltown and italy. Each site is ingested for real, and the detectors are then replayed
on its nights, so the twin is not solved and pressure comes from loggers alone.
"""

import argparse
import copy
import csv
import shutil
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import product
from pathlib import Path

import numpy as np

from pipeline.alerts.leak_watch import watched_districts
from pipeline.alerts.nights import load_nights
from pipeline.alerts.places import find_places
from pipeline.alerts.update import update_alerts
from pipeline.console import print_table
from pipeline.daily.facts import refresh_facts
from pipeline.days import day_number, day_range, shift
from pipeline.lake import write_lake
from pipeline.orchestration import stages
from pipeline.site.folder import SETTINGS_FILE, open_site
from pipeline.synthetic.plan import Burst, GrowingLeak, NightIrrigation, OpenBoundaryValve, Plan, RaisedPressure
from pipeline.synthetic.site import write_site
from schemas.tables import TABLES
from twin.detection.assessment import District
from twin.detection.changes import Change
from twin.detection.nights import HOURS, MIN_HISTORY_NIGHTS, WINDOW_NIGHTS, Nights
from twin.detection.watch import SENSITIVITIES, judge_night

BURST_DAYS, GROWTH_DAYS = 3, 15  # within which a leak counts as found
_ROW_START = -18  # a night's row starts at 06:00 of the day before
_START_TOLERANCE_DAYS = 2  # a burst's alert must date its start this well
_HOME_SUPPLY_M3_PER_H = 0.0185  # about what a synthetic district takes for each home, leakage included
_MEASURES = ("days", "size error %", "95% limit %", "in limit %")
Changes = dict[str, list[Change]]


@dataclass(frozen=True)
class SiteNights:
    """All that the detectors read of a site."""

    first: int  # day numbers
    days: int
    nights: dict[str, Nights]
    districts: dict[str, District]


@dataclass(frozen=True)
class Leak:
    kind: str
    district: str
    first: int
    last: int
    m3_per_h: float


@dataclass
class Score:
    leaks: int = 0
    delays: list[int] = field(default_factory=list)
    size_errors: list[float] = field(default_factory=list)
    limits95: list[float] = field(default_factory=list)  # both in % of the true size

    def add(self, leak: Leak, alert: Change | None) -> None:
        self.leaks += 1
        if alert and alert.found_night - leak.first <= (BURST_DAYS if leak.kind == "burst" else GROWTH_DAYS):
            self.delays.append(alert.found_night - leak.first)
            self.size_errors.append(100 * abs(alert.m3_per_h * alert.day_ratio / leak.m3_per_h - 1))
            self.limits95.append(100 * alert.limit95_m3_per_h * alert.day_ratio / leak.m3_per_h)

    def cells(self) -> tuple[object, ...]:
        """Found, and then _MEASURES: mean delay, median error of size, median 95% limit, and how often that held."""
        found = f"{len(self.delays)}/{self.leaks}"
        if not self.delays:
            return found, *(None for _ in _MEASURES)
        held = 100 * np.mean(np.less_equal(self.size_errors, self.limits95))
        return found, np.mean(self.delays), np.median(self.size_errors), np.median(self.limits95), held


def read_nights(folder: Path) -> SiteNights:
    site = open_site(folder)
    stages.ingest(site)
    stages.sum_districts(site)
    with write_lake(site) as lake:
        days, places = lake.days("district_hours"), find_places(site, lake)
        nights = load_nights(site, lake, places, days[0], days[-1])
        ((_, districts),) = watched_districts(site, lake, places, days[-1], days[-1])
        return SiteNights(day_number(days[0]), len(days), nights, districts)


def replay(site_nights: SiteNights, sensitivity: str, days: range, changes: Changes) -> Iterator[Changes]:
    """Judge these nights, and give `changes` after each. It is one object, changed in place."""
    for day in days:
        windows = {
            name: own.window(WINDOW_NIGHTS - 1 + day - site_nights.first) for name, own in site_nights.nights.items()
        }
        judge_night(day, windows, site_nights.districts, changes, SENSITIVITIES[sensitivity])
        yield changes


def leak_alerts(site_nights: SiteNights, sensitivity: str = "normal") -> list[tuple[str, Change]]:
    days = range(site_nights.first, site_nights.first + site_nights.days)
    found: dict[int, tuple[str, Change]] = {}
    for changes in replay(site_nights, sensitivity, days, {name: [] for name in site_nights.nights}):
        found |= {id(change): (name, change) for name, own in changes.items() for change in own if change.is_leak}
    return list(found.values())  # with those that were raised and then withdrawn


def match(leaks: Sequence[Leak], alerts: Sequence[tuple[str, Change]]) -> tuple[list[Change | None], int]:
    """Each leak's alert, and the count of alerts that no leak accounts for. An alert counts for one leak at most."""
    left, matched = sorted(alerts, key=lambda alert: alert[1].found_night), {}
    for leak in sorted(leaks, key=lambda leak: leak.kind != "burst"):
        for name, alert in left:
            start = (alert.start_hour + _ROW_START) // HOURS
            same_step = alert.kind == "burst" and abs(start - leak.first) <= _START_TOLERANCE_DAYS
            near = same_step if leak.kind == "burst" else alert.found_night <= leak.last
            if name == leak.district and alert.found_night >= leak.first and near:
                matched[leak] = alert
                left = [other for other in left if other[1] is not alert]
                break
    return [matched.get(leak) for leak in leaks], len(left)


def true_leaks(folder: Path) -> list[Leak]:
    def number(text: str) -> int:
        return day_number(date.fromisoformat(text) if text else date.max)

    with (folder / "truth/events.csv").open(encoding="utf-8") as file:
        return [
            Leak(
                row["kind"], row["district"], number(row["first_day"]), number(row["last_day"]), float(row["m3_per_h"])
            )
            for row in csv.DictReader(file)
            if row["kind"] in ("burst", "growing_leak")
        ]


def synthetic_plan(seed: int) -> Plan:
    """Twelve weeks with two bursts, a growing leak, three changes that are no leak, and faulty data."""
    rng = np.random.default_rng(seed)
    homes = int(rng.choice([100, 200, 400]))
    supply_m3_per_h = _HOME_SUPPLY_M3_PER_H * homes
    one, other = (str(name) for name in rng.permutation(["upper", "lower"]))

    def event(day: int, days: int) -> dict[str, int]:
        return {"day": day + int(rng.integers(3)), "hour": int(rng.integers(24)), "days": days}

    events = (
        Burst(district=one, flow_m3_per_h=0.3 * supply_m3_per_h, **event(18, 6)),
        NightIrrigation(district=other, flow_m3_per_h=0.5 * supply_m3_per_h, **event(22, 5)),
        RaisedPressure(district=one, rise_m=8, **event(32, 5)),
        OpenBoundaryValve(district="lower", flow_m3_per_h=0.3 * supply_m3_per_h, **event(43, 6)),
        GrowingLeak(district=other, flow_m3_per_h=0.4 * supply_m3_per_h, **event(57, 27)),
        Burst(district=one, flow_m3_per_h=0.1 * supply_m3_per_h, **event(66, 8)),
    )
    first_day = date.fromordinal(date(2025, 1, 1).toordinal() + int(rng.integers(365)))
    return Plan(seed=seed, first_day=first_day, days=84, homes=homes, events=events, data_faults=True)


def inflow_only(site_nights: SiteNights) -> SiteNights:
    """As if the site had no meter reads. Pressure is still logged."""
    unread = {n: replace(own, metered_m3_per_h=own.metered_m3_per_h * np.nan) for n, own in site_nights.nights.items()}
    return replace(site_nights, nights=unread)


def score_synthetic(sites: Sequence[tuple[SiteNights, list[Leak]]]) -> None:
    rows = []
    for data in ("hourly meters", "inflow only"):
        for sensitivity in SENSITIVITIES:
            large, small, growing = Score(), Score(), Score()
            false, years = 0, 0.0
            for site_nights, leaks in sites:
                alerts = leak_alerts(site_nights if data == "hourly meters" else inflow_only(site_nights), sensitivity)
                matched, unmatched = match(leaks, alerts)
                false += unmatched
                years += len(site_nights.nights) * (site_nights.days - MIN_HISTORY_NIGHTS) / 365.25
                first = min(leak.first for leak in leaks)
                for leak, alert in zip(leaks, matched, strict=True):
                    (growing if leak.kind != "burst" else large if leak.first == first else small).add(leak, alert)
            for label, score in (("30% burst", large), ("10% burst", small), ("growth", growing)):
                rows.append((data, sensitivity, label, *score.cells(), false / years))
    print_table(("data", "sensitivity", "leak", "found", *_MEASURES, "false a district-year"), rows)


def score_labelled(name: str, site_nights: SiteNights, leaks: Sequence[Leak]) -> None:
    leaks = [leak for leak in leaks if leak.first >= site_nights.first]
    matched, false = match(leaks, leak_alerts(site_nights))
    rows = [
        (leak.district, leak.kind, leak.first - site_nights.first, leak.m3_per_h)
        + (
            (alert.kind, alert.found_night - leak.first, alert.m3_per_h * alert.day_ratio)
            if alert
            else ("missed", None, None)
        )
        for leak, alert in zip(leaks, matched, strict=True)
    ]
    print(f"\n{name}: {false} false alerts")
    print_table(("district", "leak", "from day", "m3/h", "alert", "days", "m3/h"), rows, decimals=2)


def add_leak(site_nights: SiteNights, leak: Leak, hour: int) -> SiteNights:
    """A copy with the leak added to its district's supply, from this clock hour of its first day."""
    own = site_nights.nights[leak.district]
    start = (leak.first - site_nights.first + WINDOW_NIGHTS - 1) * HOURS + hour - _ROW_START
    supplied = own.supplied_m3_per_h.copy()
    supplied.reshape(-1)[start : start + (leak.last - leak.first) * HOURS] += leak.m3_per_h
    return replace(site_nights, nights=site_nights.nights | {leak.district: replace(own, supplied_m3_per_h=supplied)})


def score_reference_dates(site_nights: SiteNights, sensitivity: str) -> Score:
    """Ten leaks of 15% of mean inflow in every district, all in one replay."""
    leaks = [
        Leak("burst", name, day, day + 10, 0.15 * float(np.nanmean(own.supplied_m3_per_h)))
        for name, own in site_nights.nights.items()
        for day in range(day_number(date(2021, 3, 10)), day_number(date(2021, 3, 10)) + 730, 73)
    ]
    for leak in leaks:
        site_nights = add_leak(site_nights, leak, 14)
    score, alerts = Score(), leak_alerts(site_nights, sensitivity)
    for leak in leaks:
        score.add(leak, first_burst(leak, (alert for name, alert in alerts if name == leak.district)))
    return score


def first_burst(leak: Leak, changes: Iterable[Change]) -> Change | None:
    return next((change for change in changes if change.kind == "burst" and change.found_night >= leak.first), None)


def score_added(site_nights: SiteNights) -> None:
    """On other dates, leaks are added one at a time to the detectors' state on the untouched data."""
    rows, days = [], range(site_nights.first, site_nights.first + site_nights.days)
    for sensitivity in SENSITIVITIES:
        untouched = replay(site_nights, sensitivity, days, {name: [] for name in site_nights.nights})
        states = dict(zip(days, map(copy.deepcopy, untouched), strict=True))
        newest_first = reversed(states.values())  # so that an alert counts as the kind that it was raised as
        kinds = {(n, c.found_night): c.kind for state in newest_first for n, own in state.items() for c in own}
        years = len(site_nights.nights) * site_nights.days / 365.25
        rates = [list(kinds.values()).count(kind) / years for kind in ("burst", "rising_leakage")]
        rows.append((sensitivity, "reference", "15%", *score_reference_dates(site_nights, sensitivity).cells(), *rates))
        for share in (0.1, 0.15, 0.3) if sensitivity == "normal" else (0.15,):
            score = Score()
            for (name, own), n in product(site_nights.nights.items(), range(40)):
                # Steps of 19 days and 5 hours reach every weekday and every hour.
                day = site_nights.first + 37 + 19 * n
                leak = Leak("burst", name, day, day + 10, share * float(np.nanmean(own.supplied_m3_per_h)))
                alone = add_leak(replace(site_nights, nights={name: own}), leak, 5 * n % HOURS)
                *_, state = replay(alone, sensitivity, range(day, day + BURST_DAYS + 1), copy.deepcopy(states[day - 1]))
                score.add(leak, first_burst(leak, state[name]))
            rows.append((sensitivity, "other", f"{share:.0%}", *score.cells(), *rates))
    print("\nitaly, with leaks added; alerts are a district-year on the untouched data")
    print_table(("sensitivity", "dates", "of inflow", "found", *_MEASURES, "bursts", "rising"), rows)


def new_day_cpu_s(folder: Path, districts: int, days: int, meters: int) -> float:
    """One more day, which also completes the day before. One meter in 50 leaks."""
    folder.mkdir()
    sections = (
        f'[sensor.q{n}]\nmeasures = "flow"\nunit = "m3/h"\n[district.d{n}]\ninflows = ["q{n}"]'
        for n in range(districts)
    )
    (folder / SETTINGS_FILE).write_text("\n".join(['name = "Timed"\ntimezone = "UTC"', *sections]), encoding="utf-8")
    site, first = open_site(folder), date(2023, 1, 1)
    unused = ", ".join(f"NULL AS {name}" for name in TABLES["district_hours"].names[4:])

    def hours(count: int) -> str:
        return f"""SELECT 'd' || d AS district, TIMESTAMPTZ '{first}' + to_hours(h) AS time, 1 AS measured_share,
            20 + 10 * sin(h * pi() / 12) + hash(d, h) % 100 / 100 AS supplied_m3_per_h, {unused}
            FROM range({districts}) AS a(d), range({count}) AS b(h)"""

    with write_lake(site) as lake:
        refresh_facts(site, lake)
        for day in (days - 1, days):
            span = day_range(shift(first, 0 if day < days else day - 1), shift(first, day))
            lake.replace_days("district_hours", span, hours(24 * day + 6))
            for read in span[-4:]:
                lake.replace_days(
                    "meter_days",
                    [read],
                    f"""SELECT m::VARCHAR AS meter_id, DATE '{read}' AS day,
                    1 AS volume_m3, 24 AS hours, 0.03 * (m % 50 = 0)::INT AS lowest_m3_per_h
                    FROM range({meters}) AS t(m)""",
                )
            start_s = time.process_time()
            update_alerts(site, lake)
    return time.process_time() - start_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sites", type=int, default=20, help="synthetic sites")
    parser.add_argument("--first-seed", type=int, default=101)
    parser.add_argument("--data", type=Path, help="the folder of reference sites")
    parser.add_argument("--speed", action="store_true", help="also time one new day")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        sites = []
        for seed in range(options.first_seed, options.first_seed + options.sites):
            write_site(folder := Path(scratch, str(seed)), synthetic_plan(seed))
            sites.append((read_nights(folder), true_leaks(folder)))
            shutil.rmtree(folder)
        if sites:
            score_synthetic(sites)
        for name in ("riverside", "ltown", "italy") if options.data else ():
            folder = Path(scratch, name)
            shutil.copytree(options.data / name, folder, copy_function=shutil.copy2)
            folder.chmod(0o755)
            if name == "italy":
                score_added(read_nights(folder))
            else:
                score_labelled(name, read_nights(folder), true_leaks(folder))
        if options.speed:
            sizes = ((10, 45, 0), (10, 730, 0), (400, 45, 430_000))
            rows = [(*size, new_day_cpu_s(Path(scratch, f"timed{n}"), *size)) for n, size in enumerate(sizes)]
            print_table(("districts", "days of history", "meters", "CPU s for a new day"), rows, decimals=2)


if __name__ == "__main__":
    main()
