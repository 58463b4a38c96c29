"""Draws the figures of twin.md, and prints its worked example: python -m docs.figures.twin"""

from pathlib import Path

import numpy as np

from schemas.settings.hydraulics import DistrictHydraulics
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Floats
from twin.hydraulics.demand import DemandCurve
from twin.hydraulics.inp import model_text
from twin.hydraulics.network_reader import parse_network
from twin.hydraulics.scenario import Scenario
from twin.hydraulics.solver import Solver
from twin.loading.day import load_day
from twin.loading.district_laws import district_laws
from twin.loading.inputs import RealLossesAtPressure
from twin.loading.loaded_day import Loading
from twin.loading.shares import DistrictLoad

MODEL = "[JUNCTIONS]\nA 0 1\n[RESERVOIRS]\nR 50\n[PIPES]\n1 R A 2000 125 110\n[OPTIONS]\nUNITS CMH\n"
SUPPLY_M3_PER_H = [18, 15, 13, 12, 13, 17, 30, 45, 50, 44, 39, 37, 38, 37, 34, 33, 35, 40, 45, 46, 41, 34, 27, 22]


def given_losses_m3(zone_pressure_m: Floats | None) -> float:
    return 144.0


def example_day(real_losses_m3: RealLossesAtPressure = given_losses_m3) -> Loading:
    """A district of one node, fed through one main."""
    network = parse_network(model_text(MODEL, "example.inp"))
    load = DistrictLoad(
        laws=district_laws("example", DistrictHydraulics(), network, np.array([0]), None),
        supplied_m3_per_h=np.array(SUPPLY_M3_PER_H, dtype=float),
        real_losses_m3=real_losses_m3,
        metered_m3_per_h=np.zeros((24, 1)),
        has_meter=np.array([False]),
        unplaced_m3_per_h=np.zeros(24),
        model_m3_per_h=np.ones((24, 1)),
    )
    with Solver(network) as solver:
        return load_day(solver, Scenario(network, DAY_S, HOUR_S, demands=()), {"example": load})


def main() -> None:
    import matplotlib.pyplot as plt

    images = Path(__file__).parents[1] / "images"
    plt.rcParams.update(
        {"svg.fonttype": "none", "svg.hashsalt": "twin", "axes.spines.top": False, "axes.spines.right": False}
    )
    district = example_day().districts["example"]
    leakage, demand, pressure_m = district.shares.leakage[:, 0], district.shares.demand[:, 0], district.zone_pressure_m
    print(f"supply {sum(SUPPLY_M3_PER_H)} m3; sum of p^N1 {(pressure_m**1.15).sum():.0f}")
    print("hour, supply, pressure, leakage, demand, reference demand")
    for hour in (3, 8):
        columns = SUPPLY_M3_PER_H, pressure_m, leakage, demand, district.reference_m3_per_h[:, 0]
        print(hour, *(f"{column[hour]:.2f}" for column in columns))

    figure, (flows, pressures) = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
    hours = np.arange(25)
    flows.stairs(leakage + demand, hours, baseline=leakage, fill=True, color="#9ecae1", label="demand")
    flows.stairs(leakage, hours, fill=True, color="#d95f02", label="leakage")
    flows.set(xlabel="hour", ylabel="supply, m3/h", xticks=hours[::6])
    flows.legend(frameon=False, loc="upper left", fontsize=9)
    pressures.stairs(pressure_m, hours, baseline=None, color="black")
    pressures.set(xlabel="hour", ylabel="pressure, m", xticks=hours[::6], ylim=(0, 55))
    figure.savefig(images / "twin-day.svg", metadata={"Date": None})

    figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
    street_m = np.linspace(0, 60, 121)
    for law, style in (("ddp3", "-"), ("wagner", "--"), ("fujiwara", "-."), ("orifice", ":")):
        axes.plot(street_m, DemandCurve(law)(street_m)[0], style, label=law)
    axes.set(xlabel="pressure, m", ylabel="demand / reference demand")
    axes.legend(frameon=False)
    figure.savefig(images / "twin-demand-laws.svg", metadata={"Date": None})


if __name__ == "__main__":
    main()
