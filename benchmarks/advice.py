"""Compares the advice on what to measure next with really making each measurement, on simulated districts.

    python -m benchmarks.advice [--districts 20]

Each figure is a narrowing of the 95% confidence limit of real losses, in percent of that limit.
"""

import argparse
from collections import defaultdict

import numpy as np

from pipeline.console import print_table
from tests.twin.losses.measuring import outcomes

_READ_DAYS = {"hourly": 0, "daily": 1, "monthly": 30, "none": None}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--districts", type=int, default=20, help="for each kind of read")
    parser.add_argument("--first-seed", type=int, default=101)
    options = parser.parse_args()
    narrowing_pct = defaultdict(list)
    best_first = []
    for reads, read_days in _READ_DAYS.items():
        for seed in range(options.first_seed, options.first_seed + options.districts):
            rng = np.random.default_rng(seed)
            homes, accuracy_pct = int(rng.choice([150, 300, 600])), float(rng.choice([1, 2, 5]))
            found = list(outcomes(seed, read_days, homes, accuracy_pct, ("twin", "loggers", None)[seed % 3]))
            best_first.append(found[0].reached_m3 == min(one.reached_m3 for one in found))
            for one in found:
                limits_m3 = np.array([one.predicted_m3, one.reached_m3])
                narrowing_pct[one.kind, reads].append(100 * (1 - limits_m3 / one.before_m3))
    rows = []
    for (kind, reads), pairs in sorted(narrowing_pct.items()):
        predicted, reached = np.transpose(pairs)
        beyond = reached - predicted
        rows.append((kind, reads, len(pairs), predicted.mean(), reached.mean(), beyond.min(), beyond.max()))
    header = ("measurement", "reads", "districts", "predicted", "reached", "reached less predicted: least", "most")
    print_table(header, rows, decimals=0)
    print(f"The first advice was the best measurement in {sum(best_first)} of {len(best_first)} districts.")


if __name__ == "__main__":
    main()
