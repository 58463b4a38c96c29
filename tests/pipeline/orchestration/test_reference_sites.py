"""The main job on the four reference sites, against their truth and their raw files."""

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site
from tests.sites import file_states
from tests.support import copy_site, dmatwin


def run(name, shared_data, tmp_path_factory):
    site = copy_site(shared_data / name, tmp_path_factory.mktemp(name) / name)
    outcome = dmatwin("run", site, "--workers", 1)
    assert outcome.status == 0, outcome.err
    open_rows = query_site(
        site,
        """FROM balance WHERE abs(system_input_m3 - exported_m3 - storage_change_m3 - supplied_m3) > 1e-6
        OR abs(billed_metered_m3 + billed_unmetered_m3 + unbilled_metered_m3 + unbilled_unmetered_m3
            + apparent_losses_m3 + real_losses_m3 - supplied_m3) > 1e-6""",
    )
    assert open_rows.empty
    return site


def with_truth(site):
    truth = pd.read_csv(site / "truth/balance.csv", parse_dates=["day"])
    return query_site(site, "FROM balance").merge(truth, on=["district", "day"], suffixes=("", "_true"))


def node_mismatch(site):
    return (
        query_site(
            site,
            """SELECT count(*), max(abs(total / supplied_m3 - 1)) FROM balance JOIN (
            SELECT district, time::DATE AS day, sum(metered_m3_per_h + unmetered_m3_per_h + leakage_m3_per_h) AS total
            FROM node_results GROUP BY ALL) USING (district, day)""",
        )
        .iloc[0]
        .tolist()
    )


def test_riverside(shared_data, tmp_path_factory):
    site = run("riverside", shared_data, tmp_path_factory)
    days = with_truth(site)
    assert len(days) == 140
    for _, own in days.groupby("district"):
        error = (own["real_losses_m3"] - own["real_losses_m3_true"]).abs()
        assert (error / own["real_losses_m3_true"]).mean() <= 0.03
        assert (error <= own["real_losses_limit95_m3"]).mean() >= 0.9
        assert (own["real_losses_limit95_m3"] / own["real_losses_m3"]).median() <= 0.15
        assert (own["billed_metered_m3"] / own["registered_m3"] - 1).abs().mean() <= 0.01
    assert node_mismatch(site) == [140, pytest.approx(0, abs=1e-3)]
    assert (
        query_site(site, "SELECT count(DISTINCT time) FROM node_results WHERE time::DATE = '2025-03-30'").iloc[0, 0]
        == 23
    )

    events = pd.read_csv(site / "truth/events.csv").query("kind in ('gap', 'frozen', 'sentinel', 'spike')")
    found = query_site(site, "SELECT subject, time::DATE::VARCHAR FROM quarantine WHERE subject SIMILAR TO '[FP]T.'")
    assert sorted(found.to_numpy().tolist()) == sorted(events[["where", "first_day"]].to_numpy().tolist())

    before = file_states(site)
    assert (dmatwin("run", site).status, file_states(site)) == (0, before)


def test_ltown(shared_data, tmp_path_factory):
    site = run("ltown", shared_data, tmp_path_factory)
    flows = pd.read_csv(site / "inbox/Flows.csv", sep=";", decimal=",", index_col=0, parse_dates=True)
    by_hand = (flows["p227"] + flows["p235"] - flows["PUMP_1"]).resample("D").sum() * 5 / 60
    town = with_truth(site).query("district == 'town'").sort_values("day")
    assert town["supplied_m3"].tolist() == pytest.approx(by_hand.tolist(), rel=1e-9)
    assert node_mismatch(site) == [362, pytest.approx(0, abs=1e-3)]
    fit = query_site(site, "SELECT sensor, avg(mae) FROM model_fit GROUP BY 1").set_index("sensor").iloc[:, 0]
    assert (fit[["p227", "p235", "PUMP_1"]] < 0.05 * flows.mean()).all()
    assert fit["T1"] < 0.05

    months = query_site(site, "FROM balance_monthly WHERE district = 'town' ORDER BY month")
    true_m3 = town.groupby(town["day"].dt.month)["real_losses_m3_true"].sum().to_numpy()
    assert np.abs(months["real_losses_m3"] / true_m3 - 1).mean() <= 0.05
    assert (np.abs(months["real_losses_m3"] - true_m3) <= months["real_losses_limit95_m3"]).all()


def test_italy(shared_data, tmp_path_factory):
    site = run("italy", shared_data, tmp_path_factory)
    raw = pd.read_excel(site / "inbox/InflowData.xlsx", engine="calamine", index_col=0)
    raw.index = pd.to_datetime(raw.index, dayfirst=True)
    by_hand = 3.6 * raw.loc[raw.index.hour == 3, "DMA 5 (L/s)"].dropna()
    night = query_site(site, "FROM night_flow WHERE district = 'dma5'").set_index("day")
    assert night["night_flow_m3_per_h"].reindex(by_hand.index.normalize()).tolist() == pytest.approx(by_hand.tolist())
    assert night["night_use_m3_per_h"].unique() == pytest.approx([7955 * 0.0006])
    days = query_site(site, "FROM balance")
    assert 0.9 < (days["status"] != "incomplete").mean() < 1
    assert days.query("status == 'incomplete'")["supplied_m3"].isna().all()
    assert (days["real_losses_limit95_m3"] / days["real_losses_m3"].abs()).min() > 0.3


def test_alicante(shared_data, tmp_path_factory):
    site = run("alicante", shared_data, tmp_path_factory)
    raw = pd.read_csv(site / "inbox/swm_trialA.zip", sep=";")
    raw["datetime"] = pd.to_datetime(raw["datetime"], format="%d/%m/%Y %H:%M:%S")
    registers = raw.sort_values("datetime", kind="stable").groupby("user key")["meter reading"]
    use = query_site(
        site,
        "SELECT meter_id, sum(volume_m3) total, min(volume_m3) low, max(volume_m3) high FROM consumption GROUP BY 1",
    )
    assert (len(use), use["low"].min()) == (92, 0)
    assert use["high"].max() < 4  # more than a home's meter can pass
    excess_m3 = use.set_index("meter_id")["total"] - (registers.last() - registers.first()) / 1000
    assert excess_m3.abs().quantile(0.95) < 0.05
