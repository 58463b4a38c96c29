"""Draws docs/images/balance.svg, and prints the figures of the worked example in docs/balance.md."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from schemas.settings.district import District
from twin.losses.daily import day_balance
from twin.losses.evidence import BulkSensor, Evidence, MeterReads
from twin.losses.night_flow import relative_leakage

HOURS = np.arange(24)
CONSUMPTION_M3_PER_H = np.array([3, 2, 1, 1, 1, 2, 8, 15, 15, 12, 10, 10, 11, 11, 9, 8, 9, 11, 13, 15, 13, 10, 6, 4.0])
PRESSURE_M = np.where(HOURS < 6, 50.0, 40.0)


def example_day() -> Evidence:
    """500 homes whose meters miss 4%. By day the inlet also sees 3.8 m3 that nothing explains."""
    settings = District(
        leak_exponent=1,
        meter_under_registration_pct=4,
        unauthorised_use_pct=0,
        data_handling_error_pct=0,
        unbilled_unmetered_pct=0,
    )
    ones, zeros = np.ones(24), np.zeros(24)
    supplied_m3_per_h = CONSUMPTION_M3_PER_H + 3 * PRESSURE_M / 50 + (HOURS >= 6) * 3.8 / 18
    inlet = BulkSensor("inlet", "system_input", supplied_m3_per_h, ones, zeros, accuracy_pct=2)
    reads = MeterReads(0.96 * CONSUMPTION_M3_PER_H, zeros, zeros, zeros, 500 * ones, zeros, zeros)
    return Evidence(settings, HOURS, [inlet], reads)


def draw() -> Figure:
    day = example_day()
    balance = day_balance(day, PRESSURE_M)
    assert balance.night and balance.measured and balance.reconciled
    print(balance.status, balance.night)
    print(f"top-down {balance.top_down_m3:.1f}, night flow {balance.night_flow_m3:.1f}")
    print(f"residual {balance.measured.residual_m3:.1f} ± {balance.measured.residual_limit95_m3():.1f}")
    print(f"real losses {balance.real_losses_m3:.1f} ± {balance.reconciled.limit95_m3('real_losses'):.1f}")

    leakage_m3_per_h = balance.night.leakage_m3_per_h * relative_leakage(PRESSURE_M, day.night, 1)
    figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
    edges = np.arange(25)
    top_m3_per_h = leakage_m3_per_h + CONSUMPTION_M3_PER_H
    axes.stairs(day.supplied_m3_per_h, edges, baseline=None, color="black", label="Supplied", zorder=3)
    axes.stairs(top_m3_per_h, edges, baseline=leakage_m3_per_h, fill=True, color="#a6cee3", label="Consumption")
    axes.stairs(leakage_m3_per_h, edges, fill=True, color="#f4a261", label="Leakage, from the night flow")
    axes.annotate("Minimum\nnight flow", (3.5, 4), (3.5, 9), ha="center", arrowprops={"arrowstyle": "->"})
    axes.set(xlabel="Hour of the day", ylabel="m³/h", xlim=(0, 24), ylim=(0, 22), xticks=range(0, 25, 3))
    axes.legend(loc="upper center", ncols=3, frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "balance"})
    draw().savefig(Path(__file__).parents[1] / "images" / "balance.svg", metadata={"Date": None})
