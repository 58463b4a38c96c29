"""Designs the worked example of studies.md on the demo site, and draws docs/images/pressure_study.svg."""

import tempfile
from datetime import date
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from pipeline import run_site
from pipeline.studies.base_case import open_base_case
from pipeline.synthetic.site import write_site
from twin.hydraulics.solver import Solver
from twin.studies.constraints import Constraint
from twin.studies.pressure import Options, PressureStudy

DAY, VALVE, SERVICE_M = date(2025, 3, 5), "PRV1", 20.0


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "demo"
        write_site(folder)
        run_site(folder, last=DAY)
        base = open_base_case(folder, DAY)
    network = base.network
    with Solver(network) as solver:
        constraint = Constraint(base.service_m(SERVICE_M), base.customers)
        study = PressureStudy(solver, solver.solve(base.scenario), [VALVE], constraint, Options())
        runs = {mode: study.design(mode).solution for mode in ("fixed", "time", "remote")}

    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "dmatwin", "font.size": 9})
    figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
    outlet = network.end_node[network.link(VALVE)]
    for (mode, run), style in zip(runs.items(), (":", "--", "-"), strict=True):
        outlet_m = run.by_period(run.pressure_m[:, outlet])
        axes.stairs(outlet_m, np.arange(25), baseline=None, linestyle=style, linewidth=1.5, label=mode)
    axes.set(xlabel="Hour of the day", ylabel=f"Outlet pressure of {VALVE}, m", xticks=range(0, 25, 3), xlim=(0, 24))
    figure.legend(frameon=False, loc="outside right upper")
    figure.savefig(Path(__file__).parents[1] / "images" / "pressure_study.svg", metadata={"Date": None})


if __name__ == "__main__":
    main()
