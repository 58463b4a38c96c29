"""Fits the worked example of calibration.md, prints its findings and draws docs/images/calibration.svg."""

import tempfile
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from twin.calibration.criteria import rmse
from twin.calibration.fit import fit
from twin.calibration.problem import Observed, Problem
from twin.calibration.roughness import roughness_groups
from twin.hydraulics.network_reader import read_network
from twin.hydraulics.solver import Solver
from twin.loading.adjustments import Calibration
from twin.network.sensors import PlacedSensor
from twin.studies.day import model_day

PATTERN = [4, 3, 2, 2, 2, 4, 9, 16, 17, 14, 12, 12, 13, 13, 11, 10, 10, 12, 14, 16, 15, 12, 9, 6]
NODES = "ABCDE"
TRUTH = Calibration({f"P{n}": 0.8 for n in range(1, 6)}, {"P4": 300.0})
OFFSETS_M = np.array([0, 1.0, 0, 0, 0])
SECTIONS = {
    "JUNCTIONS": [f"{node} 0 8 day" for node in NODES],
    "RESERVOIRS": ["R 60"],
    "PIPES": [f"P{n} {('R' + NODES)[n - 1]} {node} 400 150 130" for n, node in enumerate(NODES, 1)],
    "PATTERNS": [f"day {factor / 10}" for factor in PATTERN],
    "OPTIONS": ["Units CMH"],
}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "main.inp"
        path.write_text("".join(f"[{name}]\n" + "\n".join(rows) + "\n" for name, rows in SECTIONS.items()))
        network = read_network(path)
    day, nodes = model_day(network), [network.node(node) for node in NODES]
    with Solver(network) as solver:

        def compared(calibration: Calibration, readings_m: np.ndarray) -> Observed:
            factors, losses = calibration.link_arrays(network)
            solution = solver.solve(replace(day, roughness_factor=factors, extra_minor_loss=losses))
            return Observed(solution, solution.pressure_m[:, nodes] - readings_m)

        noise_m = np.random.default_rng(0).normal(0, 0.05, (24, len(NODES)))
        measured_m = compared(TRUTH, np.zeros(len(NODES))).residuals + OFFSETS_M + noise_m
        problem = Problem(
            network,
            roughness_groups(network),
            sensors=[PlacedSensor(node, "pressure", network.node(node)) for node in NODES],
            drivers=[],
            floor=np.full(len(NODES), 0.03),
            observe=lambda calibration, _: compared(calibration, measured_m),
            days=[0],
            used=np.ones(len(NODES), dtype=bool),
            free_drivers=np.ones(0, dtype=bool),
        )
        fitted = fit(problem, [0])
        before_m = compared(Calibration(), measured_m).residuals
        offsets_m = np.array([fitted.calibration.offset_m.get(node, 0.0) for node in NODES])
        after = compared(fitted.calibration, measured_m - offsets_m)
    print(*fitted.findings, f"RMSE from {rmse(before_m):.2f} to {rmse(after.residuals):.2f} m", sep="\n")

    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "dmatwin", "font.size": 9})
    figure, panels = plt.subplots(1, 2, figsize=(7.5, 3), sharey=True, layout="constrained")
    inflow = after.solution.flow_m3_per_h[:, network.link("P1")]
    for axes, title, errors_m in zip(panels, ("Before", "After"), (before_m, after.residuals), strict=True):
        axes.axhline(0, color="grey", linewidth=0.5)
        for node, marker in (("B", "s"), ("C", "^"), ("E", "o")):
            axes.plot(inflow, -errors_m[:, NODES.index(node)], marker, markersize=4, label=f"logger {node}")
        axes.set(title=f"{title} calibration", xlabel="Inflow, m³/h")
    panels[0].set_ylabel("Reading less model, m")
    panels[1].legend(frameon=False, loc="lower right")
    figure.savefig(Path(__file__).parents[1] / "images" / "calibration.svg", metadata={"Date": None})


if __name__ == "__main__":
    main()
