from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest
import wntr

from pipeline.site.folder import open_site
from pipeline.synthetic.plan import (
    DEMO,
    Burst,
    CustomerLeak,
    GrowingLeak,
    NightIrrigation,
    OpenBoundaryValve,
    Plan,
    RaisedPressure,
)
from pipeline.synthetic.site import write_site
from schemas.errors import SettingsError

SMALL = Plan(days=4, homes=40)


class Written:
    def __init__(self, folder, plan):
        write_site(folder, plan)
        self.folder, self.settings = folder, open_site(folder).settings
        self.balance = pd.read_csv(folder / "truth/balance.csv", index_col=["district", "day"])
        self.events = pd.read_csv(folder / "truth/events.csv", dtype={"where": str}, index_col="kind")
        self.scada = self.table("inbox/scada/*").set_index("time")

    def table(self, pattern):
        return pd.concat(pd.read_csv(file, dtype={"meter_id": str}) for file in sorted(self.folder.glob(pattern)))

    def files(self):
        return {file.relative_to(self.folder): file.read_bytes() for file in self.folder.rglob("*.*")}


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    return Written(tmp_path_factory.mktemp("demo"), DEMO)


@pytest.fixture(scope="module")
def quiet(tmp_path_factory):
    return Written(tmp_path_factory.mktemp("quiet"), SMALL)


def change(quiet, folder, event):
    """The site with one event, and how its truth differs from the quiet site's."""
    site = Written(folder, replace(SMALL, events=(event,)))
    return site, site.balance - quiet.balance


def test_true_balances_close(demo):
    assert len(demo.balance) == 70
    assert np.allclose(demo.balance.supplied_m3, demo.balance.consumed_m3 + demo.balance.real_losses_m3, atol=0.01)


def test_the_demo_ends_with_an_open_burst_after_a_long_baseline(demo):
    assert demo.events.loc["burst", ["first_day", "last_day"]].tolist() == ["2025-04-01", "2025-04-06"]
    lost_m3 = demo.balance.real_losses_m3["lower"]
    assert lost_m3.iloc[-1] - lost_m3.iloc[0] == pytest.approx(24 * demo.events.m3_per_h["burst"], rel=0.05)


def test_each_listed_fault_is_in_the_files(demo):
    def samples(kind):
        fault = demo.events.loc[kind]
        return demo.scada.loc[demo.scada.index.str.startswith(fault.first_day), fault["where"]]

    reads = demo.table("inbox/amr/*").groupby("meter_id")
    fault_reads = {
        kind: reads.get_group(where) for kind, where in demo.events["where"].items() if where in reads.groups
    }
    assert samples("gap").isna().sum() == 8
    assert samples("frozen").value_counts().max() >= 24
    assert samples("sentinel").min() == -9999
    assert samples("spike").max() > 10 * samples("spike").median()
    assert fault_reads["rollover"].index_l.diff().min() < -9_990_000
    assert fault_reads["meter_swap"].index_l.min() == 0
    assert fault_reads["wild_read"].index_l.diff().abs().gt(4e6).sum() == 2
    assert fault_reads["repeated_rows"].duplicated().sum() == 6
    assert pd.to_datetime(fault_reads["missing_reads"].read_at).diff().max() == pd.Timedelta(hours=7)


@pytest.mark.parametrize(("first_day", "hours"), [(date(2025, 3, 29), 71), (date(2025, 10, 25), 73)])
def test_exports_agree_with_the_truth_across_a_clock_change(tmp_path, first_day, hours):
    site = Written(tmp_path, replace(SMALL, first_day=first_day, days=3, hand_read_share=0))
    assert len(site.scada) == 4 * hours
    measured_m3 = site.scada.groupby(site.scada.index.str[:10]).sum() / 4
    supplied_m3 = site.balance.supplied_m3
    assert np.allclose(measured_m3.FT1, supplied_m3["upper"] + supplied_m3["lower"], rtol=0.012)
    assert np.allclose(measured_m3.FT2, supplied_m3["lower"], rtol=0.012)
    registers_l = site.table("inbox/amr/*").groupby("meter_id").index_l
    assert registers_l.is_monotonic_increasing.all()
    assert (registers_l.last() - registers_l.first()).sum() / 1000 == pytest.approx(
        site.balance.registered_m3.sum(), abs=0.02
    )


def test_every_meter_is_read_one_way(quiet):
    hourly, by_hand = (set(quiet.table(f"inbox/{name}/*").meter_id) for name in ("amr", "manual"))
    assert (len(hourly), len(by_hand)) == (72, 8)
    assert hourly | by_hand == set(quiet.table("meters.csv").meter_id)


def test_another_simulator_reads_the_model_and_finds_the_loggers_pressures(demo):
    model = wntr.network.WaterNetworkModel(str(demo.folder / "network.inp"))
    assert set(demo.table("meters.csv").node) <= set(model.junction_name_list)
    pressure_m = wntr.sim.WNTRSimulator(model).run_sim().node["pressure"].iloc[0]
    for tag, sensor in demo.settings.sensor.items():
        if sensor.measures == "pressure":
            logged_m = demo.scada[tag] * sensor.factor()
            assert logged_m.median() == pytest.approx(pressure_m[sensor.node], abs=1.5)
            assert (logged_m.quantile(0.95) - logged_m.quantile(0.05) > 2) == (sensor.drives is None)


def test_a_burst_runs_from_its_hour_to_its_repair(quiet, tmp_path):
    site, more = change(quiet, tmp_path, Burst(district="upper", day=1, hour=18, days=1, flow_m3_per_h=0.3))
    assert site.events.m3_per_h["burst"] == pytest.approx(0.3, rel=0.15)
    hours = more.real_losses_m3["upper"] / site.events.m3_per_h["burst"]
    assert hours.tolist() == pytest.approx([0, 6, 18, 0], abs=0.6)
    assert not more.consumed_m3.any()


def test_a_growing_leak_grows_in_a_line(quiet, tmp_path):
    _, more = change(quiet, tmp_path, GrowingLeak(district="lower", day=1, flow_m3_per_h=0.1))
    assert more.real_losses_m3["lower"].tolist() == pytest.approx([0, 0.4, 1.2, 2], rel=0.12, abs=0.002)


@pytest.mark.parametrize(
    ("event", "daily_m3"),
    [
        (CustomerLeak(district="upper", day=2, hour=12, flow_m3_per_h=0.1), [0, 0, 1.2, 2.4]),
        (NightIrrigation(district="upper", day=1, days=2, flow_m3_per_h=0.5), [0, 2, 2, 0]),
    ],
)
def test_customers_events_pass_their_meter_and_are_no_loss(quiet, tmp_path, event, daily_m3):
    site, more = change(quiet, tmp_path, event)
    assert (more.registered_m3["upper"] / 0.98).tolist() == pytest.approx(daily_m3, abs=0.002)
    assert more.real_losses_m3.max() < 0.002
    last_l, quiet_l = (s.table("inbox/amr/*").groupby("meter_id").index_l.last() for s in (site, quiet))
    assert last_l.index[last_l != quiet_l].tolist() == site.events["where"].tolist()


def test_raised_pressure_raises_leakage_by_the_power_law(quiet, tmp_path):
    site, more = change(quiet, tmp_path, RaisedPressure(district="lower", day=3, rise_m=10))
    before_m = quiet.scada[["PT2", "PT2N", "PT2S"]].mean().mean() * 10.2
    assert (site.scada.PT2 - quiet.scada.PT2).iloc[-96:].mean() * 10.2 == pytest.approx(10, abs=0.1)
    growth = 1 + more.real_losses_m3["lower"].iloc[3] / quiet.balance.real_losses_m3["lower"].iloc[3]
    assert growth == pytest.approx((1 + 10 / before_m) ** 1.15, rel=0.04)


def test_an_open_boundary_valve_bypasses_the_lower_meter(quiet, tmp_path):
    site, more = change(quiet, tmp_path, OpenBoundaryValve(day=1, days=1, flow_m3_per_h=0.1))
    shift_m3_per_h = (site.scada - quiet.scada).groupby(site.scada.index.str[:10]).mean()
    assert shift_m3_per_h.FT2.tolist() == pytest.approx([0, -0.1, 0, 0], abs=0.01)
    assert shift_m3_per_h.FT1.abs().max() < 0.01
    assert more.supplied_m3.abs().max() < 0.1


def test_separate_networks(tmp_path):
    site = Written(tmp_path, replace(SMALL, separate_networks=3, hand_read_share=1, data_faults=True))
    assert site.settings.network is None
    assert [district.network for district in site.settings.district.values()] == [
        f"networks/d{n}.inp" for n in (1, 2, 3)
    ]
    assert [source.files for source in site.settings.source] == ["inbox/scada/*.csv", "inbox/manual/*.csv"]
    assert site.scada.FT2.sum() / 4 == pytest.approx(site.balance.supplied_m3["d2"].sum(), rel=0.012)


def test_the_plan_decides_every_byte(quiet, tmp_path):
    assert Written(tmp_path / "a town ñ", SMALL).files() == quiet.files()
    assert not Written(tmp_path / "other", replace(SMALL, seed=2)).balance.equals(quiet.balance)


def test_nothing_is_written_over(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for target in (tmp_path, tmp_path / "notes.txt", tmp_path / "notes.txt/site"):
        with pytest.raises(SettingsError, match=r"Name a.* folder"):
            write_site(target, SMALL)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("notes.txt", "mine")]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"homes": 2}, "homes >= 10"),
        ({"events": DEMO.events}, "outside the plan's 4 days"),
        ({"events": (Burst(district="uper", day=1, flow_m3_per_h=1),)}, "Did you mean 'upper'"),
        ({"events": (Burst(district="upper", day=1, days=0, flow_m3_per_h=1),)}, "a day or more"),
        ({"events": (CustomerLeak(district="upper", day=1, flow_m3_per_h=1),), "hand_read_share": 1}, "too few"),
        ({"events": (CustomerLeak(district="upper", day=1, flow_m3_per_h=100),)}, "cannot carry"),
    ],
)
def test_impossible_plans_are_named_and_write_nothing(tmp_path, changes, message):
    with pytest.raises(SettingsError, match=message):
        write_site(tmp_path, replace(SMALL, **changes))
    assert not any(tmp_path.iterdir())
