from datetime import date

import numpy as np
import pandas as pd
import pytest
import wntr

from benchmarks import city
from benchmarks.city import append_day, write_city
from pipeline.site.folder import open_site
from schemas.errors import SettingsError

SIZE = {"meters": 3001, "districts": 3, "nodes": 902, "first_day": date(2025, 3, 29)}


def table(folder, pattern):
    return pd.concat(pd.read_csv(file, dtype={"meter_id": str}) for file in sorted(folder.glob(pattern)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("city")
    write_city(folder, days=3, **SIZE)
    return folder


def test_a_city_grown_by_days_equals_one_written_at_once(folder, tmp_path):
    write_city(tmp_path, days=1, **SIZE)
    assert [append_day(tmp_path), append_day(tmp_path)] == [date(2025, 3, 30), date(2025, 3, 31)]
    grown, whole = ({f.relative_to(top): f.read_bytes() for f in top.rglob("*.*")} for top in (tmp_path, folder))
    assert grown == whole


def test_registers_run_on_across_days_and_add_up_to_the_truth(folder):
    reads = table(folder, "inbox/amr/*")
    assert 0.99 < len(reads) / (3001 * 71) < 1
    assert reads.groupby("meter_id").read_at.agg(lambda times: times.str[14:16].nunique()).eq(1).all()
    steps_l = reads.groupby("meter_id").index_l.diff().dropna()
    ordinary = steps_l.between(0, 5000)
    assert (~ordinary).sum() < 20
    assert steps_l[ordinary].sum() / 1000 == pytest.approx(table(folder, "truth/*").registered_m3.sum(), rel=0.015)


def test_inflow_is_use_plus_a_fair_leakage(folder):
    samples, truth = table(folder, "inbox/scada/*"), table(folder, "truth/*").groupby("district").sum()
    assert set(samples.sensor) == set(open_site(folder).settings.sensor)
    assert samples.groupby("sensor").size().eq(71 * 12).all()
    measured_m3 = samples.groupby("sensor").value.sum()[["FT1", "FT2", "FT3"]] / 12
    assert np.allclose(measured_m3, truth.consumed_m3 + truth.real_losses_m3, rtol=0.01)
    assert (truth.real_losses_m3 / truth.supplied_m3).between(0.08, 0.35).all()


def test_models_hold_the_nodes_and_meters_and_give_the_logged_pressure(folder):
    settings, samples = open_site(folder).settings, table(folder, "inbox/scada/*")
    samples = samples.pivot(index="time", columns="sensor", values="value")
    nodes = []
    for n, district in enumerate(settings.district.values(), start=1):
        model = wntr.network.WaterNetworkModel(str(folder / district.network))
        nodes += model.node_name_list
        assert model.num_links > 1.2 * model.num_nodes
        peak = samples.loc[samples[f"FT{n}"].idxmax()]
        base_m3_per_h = 3600 * sum(junction.base_demand for _, junction in model.junctions())
        model.options.hydraulic.demand_multiplier = peak[f"FT{n}"] / base_m3_per_h
        pressure_m = wntr.sim.WNTRSimulator(model).run_sim().node["pressure"].iloc[0]
        for tag in (f"PT{n}", f"PT{n}E"):
            assert peak[tag] == pytest.approx(pressure_m[settings.sensor[tag].node], abs=0.4)
        assert np.ptp(samples[f"PT{n}E"]) > 1
    assert len(set(nodes)) == 902
    assert set(table(folder, "meters.csv").node) <= set(nodes)


def test_every_kind_of_fault_occurs(tmp_path, monkeypatch):
    monkeypatch.setattr(city, "METER_LIFE_DAYS", 500)
    monkeypatch.setattr(city, "REGISTER_LIMIT_L", 10**6)
    write_city(tmp_path, meters=3000, districts=1, nodes=15, days=7)
    reads = table(tmp_path, "inbox/amr/*").reset_index(drop=True)
    assert (reads.index_l > 10**6).any()
    reads = reads[reads.index_l < 10**6]
    before_l = reads.groupby("meter_id").index_l.shift()
    falls = before_l[reads.index_l < before_l]
    assert (falls > 999_000).any() and (falls < 900_000).any()
    assert reads.index_l[falls.index].max() < 2000
    waits_h = pd.to_datetime(reads.read_at).groupby(reads.meter_id).diff() / pd.Timedelta(hours=1)
    assert waits_h.between(2, 12).sum() / (3000 * 7) == pytest.approx(0.01, rel=0.25)
    assert (waits_h > 48).any()


def test_a_mixed_city_reads_most_meters_daily_and_still_adds_up(tmp_path):
    write_city(tmp_path, meters=1000, districts=1, nodes=15, days=1, reading="scattered")
    append_day(tmp_path, 31)
    reads = table(tmp_path, "inbox/amr/*")
    counts = reads.groupby("meter_id").size()
    shares = [counts.gt(500).sum() / 1000, counts.between(20, 32).sum() / 1000, counts.le(2).sum() / 1000]
    assert shares == pytest.approx([0.1, 0.7, 0.1 + 0.1 * 32 / 91], abs=0.04)
    steps_l = reads[reads.meter_id.map(counts).between(20, 32)].groupby("meter_id").index_l.diff()
    mean_l = 1000 * table(tmp_path, "truth/*").registered_m3.mean() / 1000
    assert steps_l[steps_l.between(0, 5000)].mean() == pytest.approx(mean_l, rel=0.05)


def test_the_mixed_city_is_read_by_hand_a_district_at_a_time(tmp_path):
    write_city(tmp_path, meters=200, districts=2, nodes=30, days=20, reading="mixed")
    reads = table(tmp_path, "inbox/amr/*")
    by_hand = reads[reads.groupby("meter_id").read_at.transform("size") == 1]
    rounds = by_hand.groupby(by_hand.meter_id.astype(int) > 100).read_at.agg(["min", "max"]).apply(pd.to_datetime)
    assert len(rounds) == 2
    assert (rounds["max"] - rounds["min"] < pd.Timedelta("1D")).all()
    assert abs(rounds["min"].diff().iloc[1]) > pd.Timedelta("10D")


def test_wrong_calls_are_named(folder, tmp_path):
    with pytest.raises(SettingsError, match="not an empty folder"):
        write_city(folder, **SIZE)
    with pytest.raises(SettingsError, match="15 nodes"):
        write_city(tmp_path, meters=100, districts=10, nodes=100)
    with pytest.raises(SettingsError, match="write_city"):
        append_day(tmp_path)
