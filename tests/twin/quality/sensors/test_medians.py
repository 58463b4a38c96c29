from itertools import product
from statistics import median

import numpy as np

from twin.quality.sensors.series import medians_of_five


def test_the_median_of_five_in_every_order_and_with_every_tie():
    values = [value for five in product(range(5), repeat=5) for value in five]
    expected = [median(values[start : start + 5]) for start in range(len(values) - 4)]
    assert medians_of_five(np.array(values)).tolist() == expected
