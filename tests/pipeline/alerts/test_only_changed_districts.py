"""A restated day is screened and watched again only in the districts that changed, and equals a backfill."""

import json
import shutil
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from pipeline.alerts.leak_watch import watch_leaks
from pipeline.alerts.places import find_places
from pipeline.days import day_number, day_range
from pipeline.diagnosis import verdicts
from pipeline.lake import read_lake, write_lake
from pipeline.lake.derivations import derive_again
from pipeline.orchestration import stages
from pipeline.site.folder import open_site
from tests.sites import AMR, DAY_L, PLAIN, SCADA, reads, samples, write_file, write_settings
from tests.support import copy_site
from twin.detection import watch
from twin.detection.changes import Change

NAMES, DAYS = "abcd", 20
HOUR = np.arange(24 * DAYS)
RNG = np.random.default_rng(7)
USE_M3 = {(name, n): DAY_L[HOUR % 24] * RNG.normal(0.25, 0.01, len(HOUR)) for name in NAMES for n in range(2)}
SUPPLY = {name: USE_M3[name, 0] + USE_M3[name, 1] + RNG.normal(4, 0.02, len(HOUR)) for name in NAMES}
STEP = 2.0 * (HOUR >= 24 * 14 + 12)
JUDGED = ("screenings", "verdicts", "doubts", "leak_watch", "watch_states")


def write_flow(folder, name, extra=0.0):
    write_file(folder, f"inbox/scada/{name}.csv", samples("1h", **{f"Q{name}": (SUPPLY[name] + extra).round(3)}))


def write_reads(folder, name):
    registers = {n: (1e6 + 1000 * np.r_[0, np.cumsum(USE_M3[name, n])]).round() for n in range(2)}
    write_file(folder, f"inbox/amr/{name}.csv", pd.concat(reads(f"{name}{n}", one) for n, one in registers.items()))


def write_register(folder, **moved):
    rows = [(f"{name}{n}", moved.get(f"{name}{n}", name)) for name, n in USE_M3]
    write_file(folder, "meters.csv", pd.DataFrame(rows, columns=["meter_id", "district"]))


def judge(folder, forget=()):
    site = open_site(folder)
    assert not stages.ingest(site, forget).failures
    stages.sum_districts(site)
    stages.locate(site, lambda: None)
    with read_lake(site) as lake:
        leaks = lake.rows(f"""SELECT district, kind, started_on, cleared_on, excess_m3_per_h, lost_m3
            FROM {lake.table("alerts")} WHERE kind = 'burst' ORDER BY ALL""")
        return leaks, {name: lake.digests(name) for name in JUDGED}


def backfill(folder):
    return judge(shutil.copytree(folder, folder.with_name("fresh"), ignore=shutil.ignore_patterns("lake")))


@pytest.fixture(scope="module")
def _judged(tmp_path_factory):
    """The flow of a steps up, and that of its neighbour b does not. The reads of c have not come."""
    folder = tmp_path_factory.mktemp("districts")
    districts = "".join(
        f'[sensor.Q{one}]\nmeasures = "flow"\nunit = "m3/h"\n[district.{one}]\ninflows = ["Q{one}"]\n' for one in NAMES
    )
    body = f'{SCADA}{AMR}{PLAIN}{districts}[alerts]\nneighbours = [["a", "b"]]\n'
    write_settings(folder, body, top='meters = "meters.csv"')
    write_register(folder)
    for name in NAMES:
        write_flow(folder, name, STEP * (name == "a"))
    for name in "abd":
        write_reads(folder, name)
    assert [leak[0] for leak in judge(folder)[0]] == ["a"]
    return folder


@pytest.fixture
def folder(_judged, tmp_path):
    return copy_site(_judged, tmp_path / "site")


@pytest.fixture
def calls(monkeypatch):
    """The districts that are screened, and the nights that are assessed."""
    screened, assessed, screen, assess = [], [], verdicts.screen, watch.assess_night
    monkeypatch.setattr(verdicts, "screen", lambda one, meters: screened.append(one.name) or screen(one, meters))
    monkeypatch.setattr(watch, "assess_night", lambda night, *rest: assessed.append(night) or assess(night, *rest))
    return screened, assessed


def test_late_reads_cost_only_their_district(folder, calls):
    write_reads(folder, "c")
    found, (screened, assessed) = judge(folder), calls
    assert screened == ["c"] * DAYS
    assert len(assessed) == DAYS + 3  # the night of a's step is judged in all, as any may be the other side of it
    assert found == backfill(folder)


def test_a_corrected_neighbour_turns_an_unchanged_burst_into_a_valve_and_back(folder):
    before = judge(folder)
    write_flow(folder, "b", -STEP)
    leaks, _ = found = judge(folder)
    assert not leaks and found == backfill(folder)
    with read_lake(open_site(folder)) as lake:
        sql = f"SELECT district FROM {lake.table('verdicts')} WHERE kind = 'open_boundary' AND is_step ORDER BY 1"
        assert lake.rows(sql) == [("a",), ("b",)]
    (folder / "inbox/scada/b.csv").unlink()
    judge(folder, forget=["inbox/scada/b.csv"])
    write_flow(folder, "b")
    assert judge(folder) == before


def test_an_edited_register_and_a_corrected_sensor_leave_nothing_stale(folder):
    before = judge(folder)
    write_register(folder, d1="b")
    with (folder / "dmatwin.toml").open("a") as file:
        file.write("[[sensor.Qa.change]]\nfrom = 2025-01-09\nscale = 1.2\n")
    found = judge(folder)
    assert found == backfill(folder) and all(found[1][name] != before[1][name] for name in JUDGED)


def test_an_upgrade_or_a_repair_trusts_no_earlier_judgement(folder, calls):
    before = judge(folder)
    with write_lake(open_site(folder)) as lake:
        lake.clear("watch_states")
        derive_again(lake, "series")
        derive_again(lake, "alerts")
    assert judge(folder) == before
    assert [len(one) for one in calls] == [len(NAMES) * DAYS] * 2


def test_a_burst_that_proved_to_be_part_of_a_growing_leak_is_not_recalled_as_open(folder):
    days = day_range(date(2025, 1, 22), date(2025, 1, 25))
    first, second = (Change("burst", 24 * day_number(day) - 5, day_number(day), 1, 0.1, 5) for day in days[:2])
    ramp = Change("rising_leakage", first.start_hour, first.found_night, 3, 0.1, 5)
    states = [json.dumps(list(map(vars, own))) for own in ([first], [first, second], [ramp], [ramp])]
    with write_lake(site := open_site(folder)) as lake:
        lake.replace_days("watch_states", days, pa.table({"district": ["d"] * 4, "day": days, "changes": states}))
        found = watch_leaks(site, lake, find_places(site, lake), date(2025, 1, 26), days[1], is_anew=False)
    assert [one.kind for one in found.values()] == ["rising_leakage"]
