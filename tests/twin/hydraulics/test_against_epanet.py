"""Benchmark models against EPANET's own pressure-driven run, and published worked examples."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.epanet_agreement import agreement
from twin import simulate
from twin.hydraulics.network_reader import read_network


@pytest.mark.parametrize("factor", [1, 3])
@pytest.mark.parametrize("name", ["Anytown", "BIN", "CTOWN", "EXN", "MOD", "Net1", "Net2", "Net3", "Net6", "ky4"])
def test_wagner_agrees_with_epanet(shared_data, tmp_path, name, factor):
    (path,) = (shared_data / "networks").glob(name + ".*")
    share, solution, expected = agreement(path, tmp_path, factor)
    assert share >= 0.99
    assert (~solution.solved).sum() <= expected.codes.isin([1, 2]).sum()


def test_where_richmond_differs_epanet_has_not_converged(shared_data, tmp_path):
    _, solution, expected = agreement(shared_data / "networks" / "Richmond_standard.inp", tmp_path, 1)
    assert solution.solved.all()
    assert expected.codes[6290] == 2  # unstable, after which its tanks are some centimetres off
    assert np.nanmax(np.abs(solution.head_m[solution.time_s == 3600] - expected.head.loc[3600].to_numpy())) < 0.02


def test_where_ky10_differs_epanet_has_stalled_a_pump(shared_data, tmp_path):
    _, solution, expected = agreement(shared_data / "networks" / "ky10.inp", tmp_path, 1)
    network = solution.scenario.network
    pump = network.link("~@Pump-11")
    lift_m = solution.head_m[0, network.end_node[pump]] - solution.head_m[0, network.start_node[pump]]
    assert expected.flow.loc[0, "~@Pump-11"] == 0
    assert 9.81 * solution.flow_m3_per_h[0, pump] / 3600 * lift_m == pytest.approx(20 * 0.7457, rel=0.01)


def test_the_published_worked_examples(shared_data):
    folder = shared_data / "worked-examples"
    published = pd.read_csv(folder / "published.csv", dtype={"element_id": str})
    assert len(published) == 294
    for case, rows in published.groupby("case"):
        network, results = read_network(folder / f"{case}.inp"), simulate(folder / f"{case}.inp")
        tolerance = 1.0 if case.startswith("c14") else 0.05 if re.match("c09|c10|c12", case) else 0.01
        for row in rows.itertuples():
            pressure, head, flow = (
                frame.loc[3600 * row.time_h] for frame in (results.pressure_m, results.head_m, results.flow_m3_per_h)
            )
            if row.quantity == "min_pressure_at_least":
                assert pressure.min() >= row.published
                continue
            if row.element_type == "network":
                speeds = flow.abs()[network.is_pipe] / 3600 / (np.pi / 4e6 * network.diameter_mm[network.is_pipe] ** 2)
                found = {"min_pressure": pressure.min(), "max_pressure": pressure.max(), "max_velocity": speeds.max()}
            elif row.element_type == "junction":
                found = {"pressure": pressure[row.element_id], "head": head[row.element_id]}
            else:
                link = network.link(row.element_id)
                loss_m = head.iloc[network.start_node[link]] - head.iloc[network.end_node[link]]
                found = {"flow": flow.iloc[link] / 3.6, "headloss": loss_m, "head_gain": -loss_m}
                found["status"] = 1 if abs(loss_m) < 0.01 else 2
            assert found[row.quantity] == pytest.approx(row.published, abs=tolerance), row
