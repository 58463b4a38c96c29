"""What testing hydrants one by one costs, beside a bare EPANET day of the same model.

python -m benchmarks.hydrants MODEL.inp
"""

import argparse
import time
from pathlib import Path

import numpy as np

from benchmarks.solver import REPEATS, bare_day_s
from twin.hydraulics.network_reader import read_network
from twin.hydraulics.solver import Solver
from twin.studies.day import hour_state, model_day, peak_hour
from twin.studies.fire import Draw, FireTest

HYDRANTS, FLOW_M3_PER_H, RESIDUAL_M = 100, 30.0, 10.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    network = read_network(parser.parse_args().model)
    nodes = np.random.default_rng(0).choice(np.flatnonzero(network.is_junction), HYDRANTS)
    with Solver(network) as solver:
        day = solver.solve(model_day(network))
        test = FireTest(solver.solve(hour_state(solver, day, peak_hour(day.scenario))), RESIDUAL_M)
        start_s = time.process_time()
        for node in nodes:
            test(solver, Draw([network.node_ids[node]], FLOW_M3_PER_H))
        took_s = time.process_time() - start_s
    day_s = min(bare_day_s(network) for _ in range(REPEATS))
    print(f"{HYDRANTS} hydrants: {took_s:.1f} CPU s, or {took_s / day_s:.1f} bare EPANET days.")


if __name__ == "__main__":
    main()
