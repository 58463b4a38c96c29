"""The indicators of a period, from each day's own connections, mains, pressure and prices."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import pandas as pd

from pipeline.daily.periods.nesting import Span, counted, nested
from pipeline.lake import Lake
from twin.losses.indicators import background_leakage_m3_per_h, ili_band, ili_is_valid, uarl_m3_per_day

ILI_SETTINGS = ("ili_band_a_limit", "ili_least_size", "ili_least_pressure_m")
_NUMBERS = ("service_length_m", "production_cost_per_m3", "tariff_per_m3", *ILI_SETTINGS)


def read_days(lake: Lake, first: date, last: date, spans: Sequence[Span]) -> pd.DataFrame:
    """A row for each published district and day, with that day's size and settings, in the order of days.

    `is_counted` marks the balances that the utility's total counts, and `stands` adds the days that it misses. A zone
    holds its districts' bursts, and with no pressure of its own it takes theirs, weighted by connections.
    """
    settings = pd.DataFrame(
        {
            "span": np.arange(len(spans)),
            "district": pd.array([span.district for span in spans], "str"),
            "first_day": np.array([span.first for span in spans], "datetime64[s]"),
            "last_day": np.array([span.last for span in spans], "datetime64[s]"),
            "is_outermost": np.array([not span.zones for span in spans], bool),
            "condition": pd.array([span.settings.condition for span in spans], "str"),
        }
        | {key: np.array([getattr(span.settings, key) for span in spans], float) for key in _NUMBERS}
    )
    # A lake of the first release has sizes only by month, until its next run.
    sizes = ", ".join(
        f"if(d.day IS NULL, m.{size}, d.{size})::DOUBLE AS {size}" for size in ("connections", "mains_km")
    )
    sql = f"""
        WITH own AS (
            SELECT b.district, b.day, b.supplied_m3 NOT NULL AS has_balance, b.real_losses_m3, b.apparent_losses_m3,
                b.pressure_m, coalesce(b.hours_under_pressure, 24) AS hours_under_pressure,
                coalesce(bursts.volume_m3, 0) AS burst_m3, c.day NOT NULL AS is_counted, {sizes}
            FROM {lake.table("balance", first, last)} AS b
            LEFT JOIN {lake.table("district_days", first, last)} AS d USING (district, day)
            LEFT JOIN {lake.table("burst_days", first, last)} AS bursts USING (district, day)
            LEFT JOIN (FROM {counted(lake, "balance", first, last, spans)} WHERE supplied_m3 NOT NULL) AS c
                USING (district, day)
            LEFT JOIN {lake.table("balance_monthly", first.replace(day=1), last)} AS m
                ON m.district = b.district AND m.month = date_trunc('month', b.day)
        ), inside AS (
            SELECT zone AS district, day, fsum(burst_m3) AS burst_m3, bool_or(is_counted) AS is_counted,
                weighted_avg(pressure_m, coalesce(connections, 1)) AS pressure_m
            FROM own JOIN {nested(spans)} USING (district) WHERE day BETWEEN first_day AND last_day GROUP BY ALL
        )
        SELECT own.* REPLACE (
                coalesce(own.pressure_m, inside.pressure_m) AS pressure_m,
                own.burst_m3 + coalesce(inside.burst_m3, 0) AS burst_m3
            ),
            own.is_counted OR (is_outermost AND inside.is_counted IS NOT TRUE) AS stands,
            date_trunc('month', own.day)::DATE AS month, s.* EXCLUDE (district, first_day, last_day)
        FROM own LEFT JOIN inside USING (district, day)
        JOIN span_settings AS s ON s.district = own.district AND own.day BETWEEN first_day AND last_day
        ORDER BY own.day, own.district"""
    with lake.attached("span_settings", settings):
        return lake.frame(sql)


def summed(days: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Rows of `read_days` with a balance, added up by `keys`. A sum with an unknown day is unknown.

    Mains leak only under pressure, so UARL, background leakage and the mean pressure count that time alone. A day
    with no pressure takes the mean of the others. Background leakage is a rough allowance, so it is taken at the mean
    pressure between changes of the settings. It is capped at the real losses that detected bursts leave, and
    recoverable losses are the rest, so neither is negative and a burst is always recoverable.
    """
    hours = days["hours_under_pressure"]
    period_m = _mean_pressure_m(days, keys)
    span_m = _mean_pressure_m(days, [*keys, "span"]).fillna(period_m)
    day_m = days["pressure_m"].fillna(span_m)
    mains_km, connections = days["mains_km"].to_numpy(), days["connections"].to_numpy()
    volumes = days[[*keys, "real_losses_m3", "burst_m3"]].assign(
        connection_days=connections,
        pressurised_connection_days=connections * hours / 24,
        pressurised_km_days=mains_km * hours / 24,
        uarl_m3=hours / 24 * uarl_m3_per_day(mains_km, connections, days["service_length_m"], day_m),
        background_losses_m3=hours * background_leakage_m3_per_h(mains_km, connections, span_m, days["condition"]),
        real_losses_cost=days["real_losses_m3"] * days["production_cost_per_m3"],
        apparent_losses_cost=days["apparent_losses_m3"] * days["tariff_per_m3"],
    )
    sums = volumes.groupby(keys).sum(skipna=False)
    real_m3 = sums.pop("real_losses_m3").clip(lower=0)
    background_m3 = np.minimum(sums["background_losses_m3"], (real_m3 - sums.pop("burst_m3")).clip(lower=0))
    sums = sums.assign(background_losses_m3=background_m3, recoverable_losses_m3=real_m3 - background_m3)
    return sums.join(days.assign(pressure_m=period_m).groupby(keys)[["pressure_m", "hours_under_pressure"]].mean())


def _mean_pressure_m(days: pd.DataFrame, keys: list[str]) -> pd.Series:
    """For each row, the mean of its group over the time under pressure."""
    weights = (days["hours_under_pressure"] / 24).where(days["pressure_m"].notna())
    parts = days[keys].assign(weighted=weights * days["pressure_m"], weights=weights)
    sums = parts.groupby(keys)[["weighted", "weights"]].transform("sum")
    return sums["weighted"] / sums["weights"].where(sums["weights"] > 0)


def sizes(days: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Mean connections and mains over the days with a balance, or else all days, and the last day's ILI settings."""
    has_any = days.groupby(keys)["has_balance"].transform("any")
    grouped = days[days["has_balance"] | ~has_any].groupby(keys)
    return grouped[["connections", "mains_km"]].mean().join(grouped[list(ILI_SETTINGS)].last())


def with_ratios(rows: pd.DataFrame) -> pd.DataFrame:
    """Add the IWA performance indicators. Each is NaN where its divisor is unknown or not positive.

    The infrastructure leakage index is ILI = CARL / UARL: current over unavoidable annual real losses, both taken
    here over the period's days with a balance. A negative one shows a fault in the data, and is not valid.
    Real losses per connection and per km are for 24 hours under pressure. Non-revenue water is a percentage of
    water supplied.
    """

    def per(column: str, divisor: str) -> pd.Series:
        return rows[column] / rows[divisor].where(rows[divisor] > 0)

    ili = per("real_losses_m3", "uarl_m3")
    band_a_limit, *least = (rows[key] for key in ILI_SETTINGS)
    return rows.assign(
        ili=ili,
        ili_valid=(ili >= 0) & ili_is_valid(rows["mains_km"], rows["connections"], rows["pressure_m"], *least),
        ili_band=ili_band(ili, band_a_limit),
        real_losses_l_per_connection_day=1000 * per("real_losses_m3", "pressurised_connection_days"),
        real_losses_m3_per_km_day=per("real_losses_m3", "pressurised_km_days"),
        apparent_losses_l_per_connection_day=1000 * per("apparent_losses_m3", "connection_days"),
        non_revenue_pct=100 * per("non_revenue_m3", "supplied_m3"),
    )
