"""Draws docs/images/alerts.svg, and prints the figures of the worked example in alerts.md."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from twin.arrays import Floats
from twin.detection.assessment import Assessment, District
from twin.detection.changes import Change
from twin.detection.nights import HOURS, WINDOW_NIGHTS, Nights, fold
from twin.detection.watch import SENSITIVITIES, judge_night
from twin.household import TYPICAL_HOME, draw_pulses

HOMES, DAYS, LEAKAGE_M3_PER_H = 1000, 42, 4.0
BURST_M3_PER_H, BURST_HOUR, REPAIR_HOUR = 2.0, 25 * HOURS + 14, 35 * HOURS + 10


def made_up_district() -> Nights:
    """An inflow meter and nothing else."""
    hour = np.arange(DAYS * HOURS)
    consumption = draw_pulses(TYPICAL_HOME, units=HOMES, days=DAYS, seed=1).pooled().volumes_l(3600)[0] / 1000
    supplied = consumption + LEAKAGE_M3_PER_H + BURST_M3_PER_H * ((hour >= BURST_HOUR) & (hour < REPAIR_HOUR))

    def folded(values: Floats) -> Floats:
        return fold(hour, values, 6 - HOURS * WINDOW_NIGHTS, DAYS + WINDOW_NIGHTS - 1)

    unknown = folded(supplied * np.nan)
    weekday = np.nan_to_num(folded(hour // HOURS % 7.0)).astype(np.int64)
    return Nights(folded(supplied), unknown, unknown, unknown[None], weekday)


def judge(nights: Nights) -> tuple[list[Assessment], Change]:
    changes: list[Change] = []
    assessments = []
    for night in range(DAYS):
        window = nights.window(WINDOW_NIGHTS - 1 + night)
        judged = judge_night(night, {"a": window}, {"a": District()}, {"a": changes}, SENSITIVITIES["normal"])["a"]
        if judged:
            assessments.append(judged)
        if judged and changes and changes[-1].found_night == night:
            change = changes[-1]
            print(
                f"night {night}: flow {judged.night_level_m3_per_h:.2f}, excess {judged.excess_m3_per_h:.2f}, "
                f"band {judged.limit95_m3_per_h:.2f}, margin {judged.margin_m3_per_h:.2f}, "
                f"score needed {judged.min_score:.2f}, detectable {judged.detectable_m3_per_h:.2f}\n"
                f"  {change.kind} at (day, hour) {divmod(change.start_hour - 18, HOURS)}: {change.m3_per_h:.2f} m3/h, "
                f"sd {change.sd_m3_per_h:.3f}, 95% confidence limit {change.limit95_m3_per_h:.2f}"
            )
    (burst,) = (change for change in changes if change.is_leak)
    print(f"lost {burst.lost_m3:.0f} m3 of a true {BURST_M3_PER_H * (REPAIR_HOUR - BURST_HOUR):.0f}")
    return assessments, burst


def main() -> None:
    assessments, burst = judge(made_up_district())
    nights = [one.night for one in assessments]
    flow = np.array([one.night_level_m3_per_h for one in assessments])
    expected = flow - np.array([one.excess_m3_per_h for one in assessments])
    limit95 = np.array([one.limit95_m3_per_h for one in assessments])

    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "dmatwin"})
    figure, axes = plt.subplots(figsize=(7.5, 3.2), layout="constrained")
    axes.fill_between(nights, expected - limit95, expected + limit95, color="#cfe0ee", label="95% of ordinary nights")
    axes.plot(nights, flow, "o-", color="#1f5f8b", markersize=4, label="measured")
    for night, label in ((burst.found_night, "alert raised"), (burst.cleared_night, "alert cleared")):
        assert night is not None
        axes.axvline(night, color="#b3261e", linestyle=":")
        axes.text(night + 0.3, 8.5, label, color="#b3261e")
    axes.set(xlabel="day", ylabel="minimum night flow (m³/h)", ylim=(5, 9))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper left", frameon=False)
    figure.savefig(Path(__file__).parents[1] / "images" / "alerts.svg", metadata={"Date": None})


if __name__ == "__main__":
    main()
