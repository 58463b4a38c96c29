from datetime import date

import numpy as np
import pytest

from pipeline.report.drawing.axes import window_axis
from pipeline.report.drawing.chart_series import thinned
from pipeline.report.drawing.window import Window
from pipeline.report.sections.traces import day_means


@pytest.mark.parametrize("seed", range(5))
def test_thinning_keeps_every_spike_and_joins_nothing_across_missing_data(seed):
    random = np.random.default_rng(seed)
    across, down = np.linspace(0, 1, 100_000), random.random(100_000)
    down[random.choice(100_000, 50)] = np.nan
    spikes = np.arange(500, 100_000, 1000)
    down[spikes] = random.choice([-9, 9], len(spikes))
    x, y = thinned(across, down)
    assert len(x) < 3000
    assert set(across[spikes]) <= set(x)
    missing_before = np.cumsum(np.isnan(down))[np.searchsorted(across, x)]
    assert not np.diff(missing_before)[np.isfinite(y[1:] + y[:-1])].any()


@pytest.mark.parametrize(("day", "hours"), [(date(2025, 3, 30), 23), (date(2025, 10, 26), 25)])
def test_noon_stands_where_it_falls_on_the_day_of_a_clock_change(day, hours):
    places = {text: at for at, text in window_axis(Window.of_days(day, day, "Europe/Madrid"), "en").marks()}
    assert places["12:00"] == pytest.approx(100 * (hours - 12) / hours, abs=0.01)


def test_a_day_that_lacks_an_hour_has_no_mean():
    window = Window.of_days(date(2025, 10, 25), date(2025, 10, 27), "Europe/Madrid")
    hourly = np.r_[np.full(24, 1.0), np.full(25, 2.0), np.nan, np.full(23, 3.0)]
    np.testing.assert_array_equal(day_means(window, hourly), [1, 2, np.nan])
