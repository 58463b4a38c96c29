"""A run sums only the districts whose sources changed, plans only unsettled days, and leaves nothing stale."""

import shutil
from datetime import date

import numpy as np
import pandas as pd
import pytest

from pipeline.daily import district_use, plan
from pipeline.days import day_range
from pipeline.lake import read_lake, write_lake
from pipeline.lake.derivations import derive_again
from pipeline.orchestration import stages
from pipeline.site.folder import open_site
from tests.sites import AMR, PLAIN, SCADA, reads, register_l, samples, write_file, write_settings

NAMES = ["north", "south", "east", "zone"]
START = pd.Timestamp("2025-03-27", tz="Europe/Madrid")  # the clocks change on the fourth day
DAYS = day_range(date(2025, 3, 27), date(2025, 4, 1))
SUMS = ("district_days", "district_hours", "node_use", "large_meters", "group_inputs")
SETTINGS = "".join(
    f'[sensor.Q{name}]\nmeasures = "flow"\nunit = "m3/h"\n[district.{name}]\ninflows = ["Q{name}"]\n' for name in NAMES
)
METERS = [f"M{n:02}" for n in range(12)]


def register():
    return pd.DataFrame({"meter_id": METERS, "district": NAMES * 3, "category": "residential", "billed": True})


def write_flows(folder, name, days, north_m3_per_h=0.2):
    ripple = 1 + 0.1 * np.sin(np.arange(4 * (24 * days - 1)))
    flows = {f"Q{one}": 0.4 * ripple for one in NAMES} | {"Qnorth": north_m3_per_h * ripple}
    write_file(folder, f"inbox/scada/{name}.csv", samples(start=START, **flows))


def true_reads(meter):
    return reads(meter, register_l(len(DAYS), scale=1 + int(meter[1:])), start=START)


def sum_up(folder):
    site = open_site(folder)
    assert not stages.ingest(site).failures
    stages.sum_districts(site)
    return site


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    """M00 and M01 are read by hand, M02 has a gap, and STRAY is in no register."""
    folder = tmp_path_factory.mktemp("changed")
    write_settings(folder, f'{AMR}{SCADA}{PLAIN}{SETTINGS}contains = ["south"]\n', "Europe/Madrid", 'meters = "m.csv"')
    write_file(folder, "m.csv", register())
    rows = [true_reads(meter).iloc[[0, 70, -1]] for meter in METERS[:2]]
    rows += [true_reads("M02").drop(range(20, 80)), *map(true_reads, METERS[3:])]
    write_file(folder, "inbox/amr/a.csv", pd.concat([*rows, true_reads("M05").assign(meter_id="STRAY")]))
    write_flows(folder, "a", len(DAYS))
    site = sum_up(folder)
    stages.solve(site, stages.plan(site, None, None, 1))
    stages.publish(site)
    return folder


@pytest.fixture
def folder(published, tmp_path):
    return shutil.copytree(published, tmp_path / "site")


@pytest.fixture
def summed(monkeypatch):
    """The districts that have been summed. None stands for the meters in no district."""
    names, real = set(), district_use.sum_consumption

    def spy(*arguments):
        names.update(name for name, is_wanted in zip([*NAMES, None], arguments[-1], strict=True) if is_wanted)
        return real(*arguments)

    monkeypatch.setattr(district_use, "sum_consumption", spy)
    return names


def sums(lake):
    by_district = lake.rows(f"SELECT * EXCLUDE (sources) FROM {lake.table('district_use')} ORDER BY ALL")
    return by_district, {name: lake.digests(name) for name in SUMS}


def assert_nothing_is_stale(site):
    """The sums are those of summing everything, and the plan is that of reading every day."""
    with write_lake(site) as lake:
        kept = sums(lake)
        stale = lake.rows(f"SELECT group_name, day FROM {plan.day_states(lake)} WHERE stale ORDER BY ALL")
        assert [one[:2] for one in plan.stale_days(lake)] == stale
        derive_again(lake, "series")
    stages.sum_districts(site)
    with read_lake(site) as lake:
        assert sums(lake) == kept
    return stale


@pytest.mark.parametrize(("meter", "districts"), [("M00", {"north"}), ("M01", {"south", "zone"})])
def test_a_late_read_sums_only_its_district_and_the_zone_around_it(folder, summed, meter, districts):
    late = true_reads(meter).iloc[[30]]
    write_file(folder, "inbox/amr/b.csv", late.assign(reading=late["reading"] + 40))
    site = sum_up(folder)
    assert summed == districts
    assert assert_nothing_is_stale(site)
    assert summed == {*NAMES, None}, "a repair trusts no stored sum"


def test_corrected_samples_sum_no_meter(folder, summed):
    write_flows(folder, "b", 2, north_m3_per_h=0.3)
    site = sum_up(folder)
    assert not summed
    assert assert_nothing_is_stale(site)


def test_settled_days_are_not_read_again(published, monkeypatch):
    monkeypatch.setattr(plan, "day_states", None)
    assert stages.plan(open_site(published), None, None, 1) == []


@pytest.mark.parametrize("meter_hours", [1, 10**6])
def test_random_edits_leave_nothing_stale(folder, monkeypatch, meter_hours):
    monkeypatch.setattr(district_use, "_METER_HOURS_TOGETHER", meter_hours)
    rng, rows = np.random.default_rng(meter_hours), register().assign(**{"from": None, "until": None})
    unbilled, shop = 4 * rng.integers(3, size=2) + [0, 2]  # in districts of their own, so that neither hides the other
    rows.loc[unbilled, "billed"], rows.loc[shop, "category"] = False, "shop"
    write_file(folder, "m.csv", rows)
    assert assert_nothing_is_stale(sum_up(folder))
    (mover, dropped), cut = rng.choice(len(METERS), 2, replace=False), rng.integers(1, len(DAYS))
    moved = rows.loc[[mover]].assign(district=NAMES[(mover + 1) % 4], **{"from": DAYS[cut]})
    rows.loc[mover, "until"] = DAYS[cut - 1]
    write_file(folder, "m.csv", pd.concat([rows.drop(dropped), moved]))
    write_file(folder, "inbox/amr/b.csv", true_reads("M02").iloc[[rng.integers(30, 70)]])
    assert_nothing_is_stale(sum_up(folder))
