"""The solver beside EPANET: how often their pressures agree. `benchmarks.scale` uses the timings here.

python -m benchmarks.solver MODEL.inp [MODEL.inp ...]
"""

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from pipeline.console import print_table
from tests.epanet_agreement import DAY_S, agreement, close_empty_tanks
from twin.hydraulics.demand import DemandCurve
from twin.hydraulics.leakage import Leak
from twin.hydraulics.network import Network
from twin.hydraulics.scenario import model_scenario
from twin.hydraulics.solver import Solver
from twin.hydraulics.toolkit import EN, Project

REPEATS = 5


def bare_day_s(network: Network) -> float:
    """EPANET's own demand-driven day, reading the heads at each step."""
    with Project(network.text) as project:
        project.call("settimeparam", EN.EN_DURATION, DAY_S)
        project.open_hydraulics()
        start = time.process_time()
        project.call("initH", EN.EN_INITFLOW)
        while True:
            project.attempt("runH")
            project.node_values(EN.EN_HEAD)
            if not project.call("nextH"):
                return time.process_time() - start


def day_times_s(network: Network) -> tuple[float, float]:
    """A day with DDP3, and leakage of a fifth of the demand at 50 m, and the bare day. The best of each is taken."""
    scenario = model_scenario(network, DemandCurve(), DAY_S)
    coefficient = 0.2 * scenario.reference_m3_per_h.mean() / 50**1.15
    scenario = replace(scenario, leaks=(Leak(coefficient * network.is_junction, 1.15),))
    ours_s, bare_s = [], []
    with Solver(network) as solver:
        for _ in range(REPEATS):
            start = time.process_time()
            solver.solve(scenario)
            ours_s.append(time.process_time() - start)
            bare_s.append(bare_day_s(network))
    return min(ours_s), min(bare_s)


def wntr_day_s(path: Path) -> float:
    import wntr

    model = wntr.network.WaterNetworkModel(str(path))
    model.options.time.duration = DAY_S
    model.options.hydraulic.demand_model = "PDD"
    model.options.hydraulic.required_pressure = 28
    start = time.process_time()
    wntr.sim.WNTRSimulator(model).run_sim()
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", type=Path, nargs="+")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for path in parser.parse_args().models:
            runs = ((1, None), (3, None), (3, close_empty_tanks))
            shares = [100 * float(agreement(path, Path(folder), *run)[0]) for run in runs]
            rows.append([path.stem, *shares])
    print_table(["model", "% within 2 cm", "at triple demand", "with empty tanks closed"], rows)


if __name__ == "__main__":
    main()
