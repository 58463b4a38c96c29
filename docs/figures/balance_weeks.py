"""Draws docs/images/balance_weeks.svg, and prints the figures of the example over weeks in docs/balance.md."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from tests.twin.losses.districts import Town
from twin.losses.daily import day_balance

DAYS = np.arange(21, 42)
BURST_DAY = 33


def draw() -> Figure:
    """400 homes that are read monthly, and a burst of 2 m3/h from 14:00."""
    town = Town(seed=0, days=70, read_days=30)
    town.leak_m3_per_h += 2 * (np.arange(len(town.day)) >= 24 * BURST_DAY + 14)
    seen = town.seen()
    balances = [seen.balance(day) for day in DAYS]
    alone_m3 = [day_balance(seen.evidence(day), town.told_pressure_m[town.day == day]).real_losses_m3 for day in DAYS]
    weeks_m3, true_m3 = [one.real_losses_m3 for one in balances], town.losses_m3[DAYS]
    low_m3, high_m3 = [one.bounds.low95_m3 for one in balances], [one.bounds.high95_m3 for one in balances]
    print("day, true, alone, over weeks, low, high")
    print(np.column_stack([DAYS + 1, true_m3, alone_m3, weeks_m3, low_m3, high_m3]).round().astype(int))

    figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
    axes.fill_between(DAYS + 1, low_m3, high_m3, color="#a6cee3", label="95% bounds")
    axes.plot(DAYS + 1, weeks_m3, color="#1f78b4", label="Over weeks")
    axes.plot(DAYS + 1, alone_m3, "o", color="#f4a261", markersize=4, label="Each day alone")
    axes.plot(DAYS + 1, true_m3, "--", color="black", label="True")
    axes.set(xlabel="Day", ylabel="Real losses, m³", ylim=(0, None), xticks=DAYS[::2] + 1)
    axes.legend(loc="lower right", ncols=4, frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "balance"})
    draw().savefig(Path(__file__).parents[1] / "images" / "balance_weeks.svg", metadata={"Date": None})
