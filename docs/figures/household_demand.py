"""Draws docs/images/household-demand.svg: a day's flow to one home, and to a thousand."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from twin.household import TYPICAL_HOME, draw_pulses

STEP_S = 300


def main() -> None:
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "dmatwin"})
    figure, panels = plt.subplots(1, 2, figsize=(7.5, 2.6), layout="constrained")
    for axes, homes, title in zip(panels, (1, 1000), ("1 home", "1,000 homes"), strict=True):
        volumes_l = draw_pulses(TYPICAL_HOME, units=homes, seed=1).pooled().volumes_l(STEP_S)[0]
        axes.stairs(volumes_l / homes * 3600 / STEP_S, np.linspace(0, 24, len(volumes_l) + 1), color="#1f5f8b")
        axes.set(title=title, xlabel="hour of the day", ylabel="L/h a home", xticks=range(0, 25, 6))
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(Path(__file__).parents[1] / "images" / "household-demand.svg", metadata={"Date": None})


if __name__ == "__main__":
    main()
