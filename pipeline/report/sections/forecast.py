"""The coming week's supply on a district's page, beside how the last days' forecasts turned out."""

from datetime import date
from typing import NamedTuple

import numpy as np

from pipeline.daily.sensors import hourly_arrays
from pipeline.days import shift
from pipeline.forecast.districts import kept_forecasts
from pipeline.forecast.history import local_hours
from pipeline.lake import Lake
from pipeline.lake.views import forecast_errors
from pipeline.report.drawing import charts
from pipeline.report.drawing.page import Band, Dashed, Line, Page
from pipeline.report.locale import Locale
from pipeline.site.folder import Site
from twin.arrays import Floats
from twin.detection.forecast.week import DAYS_AHEAD, FEWEST_DAYS

_PAST_DAYS = 3  # Judgement: enough to see how well the forecast has done, and few enough to leave the week legible
_JUDGED_DAYS = 28


class Outlook(NamedTuple):
    issued_on: date
    hours: np.ndarray  # on the local clock
    measured_m3_per_h: Floats
    forecast_m3_per_h: Floats  # the value, its lower bound and its upper bound, by hour
    error: tuple[float, float] | None  # of the first day: the mean absolute error, and the share inside the bounds


def read_outlooks(site: Site, lake: Lake, names: list[str]) -> dict[str, Outlook]:
    """For each district that is in the newest forecast. Past days show the forecast that was issued on them."""
    if not (issued := lake.days("forecasts")):
        return {}
    newest = issued[-1]
    first, last = shift(newest, -_PAST_DAYS), shift(newest, DAYS_AHEAD - 1)
    _, day, clock = local_hours(first, last, lake.timezone)
    hours = np.datetime64(first, "h") + (24 * day + clock).astype("timedelta64[h]")
    issue = np.minimum(day, _PAST_DAYS)
    at = issue, day - issue, clock
    measured = hourly_arrays(lake, "district_hours", "district", names, ["supplied_m3_per_h"], first, last)
    since = shift(newest, -_JUDGED_DAYS)
    judged = forecast_errors(lambda name: lake.table(name, since, newest), "days_ahead = 0")
    errors = {
        name: (error, share)
        for name, error, share in lake.rows(f"""
            SELECT district, fsum(hours * mean_absolute_error_m3_per_h) / sum(hours),
                fsum(hours * inside_bounds_share) / sum(hours) FROM ({judged}) GROUP BY district""")
    }
    return {
        name: Outlook(
            newest,
            hours,
            supplied,
            np.array([one.m3_per_h[at], one.low95_m3_per_h[at], one.high95_m3_per_h[at]]),
            errors.get(name),
        )
        for (name, one), supplied in zip(
            kept_forecasts(site, lake, first, newest, names).items(), measured["supplied_m3_per_h"], strict=True
        )
        if np.isfinite(one.m3_per_h[-1]).any()
    }


def add_forecast(page: Page, locale: Locale, outlook: Outlook | None) -> None:
    if outlook is None:
        page.paragraph(locale.text("forecast.none", days=FEWEST_DAYS))
        return
    expected, low, high = locale.convert(outlook.forecast_m3_per_h, "flow")
    series = [
        Band(locale.text("forecast.bounds"), outlook.hours, high, "green", low=low),
        Dashed(locale.text("forecast.expected"), outlook.hours, expected, "green"),
        Line(locale.text("data.supply"), outlook.hours, locale.convert(outlook.measured_m3_per_h, "flow"), "blue"),
    ]
    caption = ""
    if outlook.error:
        error, share = locale.amount(outlook.error[0], "flow"), locale.amount(100 * outlook.error[1], "percent")
        caption = locale.text("forecast.error", days=_JUDGED_DAYS, error=error, share=share)
    title = locale.text("forecast.title", day=locale.day(outlook.issued_on))
    page.add(charts.chart(title, series, locale.language, unit=locale.unit("flow"), from_zero=True, caption=caption))
