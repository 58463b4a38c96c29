"""Water balances over any period, by district metered area (DMA) or for the whole utility.

Volumes are sums of the daily balances. A term's 95% confidence limit comes from `balance_errors`, which holds the
effect e, in m3, of each source of error on each day and DMA:

    limit = sqrt(sum over independent errors of (sum of e over the rows of that error)^2)

So a systematic error, such as a meter's bias, grows with the number of days, and a random one with its square root.
"""

from collections.abc import Iterable
from dataclasses import fields
from datetime import date
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from pipeline.daily.period_balance import PeriodBalance, Term
from pipeline.days import shift
from pipeline.lake import Lake, LakeWriter
from pipeline.site.folder import Site
from schemas.tables.results import TERMS
from twin.losses.indicators import background_leakage_m3_per_h, ili_band, ili_is_valid, uarl_m3_per_day

# Rows of `balance_errors` that agree in their source and in these SQL keys are one error. A systematic error is shared
# by all days and DMAs. A sensor's random error, whose source is written `source:tag`, is shared by the DMAs of one day.
SAME_ERROR = "if(systematic, NULL, day), if(systematic OR contains(source, ':'), NULL, district)"
_TRANSFER_TERMS = ("system_input", "exported")  # water that passes between two DMAs is in both
_ESTIMATES = ("real_losses_top_down_m3", "real_losses_night_flow_m3", "gap_m3")
_SUMMED_OVER_DISTRICTS = (
    *("uarl_m3", "background_losses_m3", "recoverable_losses_m3", "real_losses_cost", "apparent_losses_cost"),
    *("mains_km", "connections"),
)
_ILI_SETTINGS = ("ili_band_a_limit", "ili_least_size", "ili_least_pressure_m")
_LEAST_VARIANCE_M6 = 1e-12  # Judgement: an effect under a millilitre is rounding, not a source of error
_STORED_DECIMALS = 6  # sums taken in another order differ beyond these, which would restate a month for nothing


def district_balances(site: Site, lake: Lake, first: date, last: date) -> dict[str, PeriodBalance]:
    """By name, for each DMA with a published day from `first` to `last`."""
    rows = _with_indicators(site, lake, _totals(lake, first, last))
    return {row["district"]: _declared(row) for row in rows.to_dict("records")}


def utility_balance(site: Site, lake: Lake, first: date, last: date) -> PeriodBalance | None:
    """The balance of all DMAs together, in which transfers between them cancel. None if none has a published day.

    Average zone pressure is weighted by connections, and the ILI's settings are those of `[defaults]`.
    """
    districts = _with_indicators(site, lake, _totals(lake, first, last))
    if districts.empty:
        return None
    total = _totals(lake, first, last, whole=True)
    known = districts[districts["days"] > 0]
    for column in _SUMMED_OVER_DISTRICTS:
        total[column] = known[column].sum(skipna=False, min_count=1)
    weights = known["connections"].fillna(1) * known["pressure_m"].notna()
    total["pressure_m"] = (known["pressure_m"] * weights).sum() / weights.sum() if weights.sum() else np.nan
    # Each DMA counts for the days on which it has a balance.
    connection_days = (known["connections"] * known["days"]).sum(skipna=False)
    km_days = (known["mains_km"] * known["days"]).sum(skipna=False)
    ili_settings = (getattr(site.settings.defaults, key) for key in _ILI_SETTINGS)
    (row,) = _with_ratios(total, connection_days, km_days, *ili_settings).to_dict("records")
    return _declared(row)


def uncertainty_ranking(lake: Lake, first: date, last: date, *, whole: bool = False) -> pd.DataFrame:
    """What each source of error adds to the 95% confidence limit of real losses, largest first.

    The columns are `district`, `source` and `limit95_m3`. With `whole` it is for the utility, and `district` is null.
    """
    return lake.frame(f"""SELECT owner AS district, source, sqrt(real_losses_m3) AS limit95_m3
        FROM {_variances(lake, first, last, whole)} WHERE real_losses_m3 > {_LEAST_VARIANCE_M6}
        ORDER BY district, limit95_m3 DESC, source""")


def update_months(site: Site, lake: LakeWriter, days: Iterable[date]) -> None:
    """Write `balance_monthly` again for the months that hold these days."""
    months = sorted({day.replace(day=1) for day in days})
    for _, group in groupby(months, lambda month: month.year):
        months_of_year = list(group)
        next_month = shift(months_of_year[-1], 32).replace(day=1)
        rows = _with_indicators(site, lake, _totals(lake, months_of_year[0], shift(next_month, -1), monthly=True))
        rounded = rows.round(dict.fromkeys(rows.select_dtypes(float), _STORED_DECIMALS))
        lake.replace_days("balance_monthly", months_of_year, rounded if len(rows) else None)


def _declared(row: dict[Any, Any]) -> PeriodBalance:
    """From a row of `_with_ratios`. A null takes its field's default, which stands for unknown."""
    terms = {term: Term(row[f"{term}_m3"], row[f"{term}_limit95_m3"], row[f"{term}_measured_m3"]) for term in TERMS}
    names = (field.name for field in fields(PeriodBalance) if field.name not in ("district", "terms"))
    known = {name: row[name] for name in names if not pd.isna(row[name])}
    return PeriodBalance(district=None if pd.isna(row["district"]) else row["district"], terms=terms, **known)


def _group_keys(whole: bool, monthly: bool) -> str:
    """SQL for `owner`, the DMA or null for the utility, and `month`, null for the period as a whole."""
    month = "date_trunc('month', day)" if monthly else "NULL"
    return f"{'NULL::VARCHAR' if whole else 'district'} AS owner, {month}::DATE AS month"


def _transfers(lake: Lake, first: date, last: date) -> str:
    """Flows between two districts, on the days when both have a balance."""
    return f"""(SELECT sensor, day, any_value(volume_m3) AS volume_m3 FROM {lake.table("transfers", first, last)}
        GROUP BY sensor, day HAVING count(*) = 2)"""


def _variances(lake: Lake, first: date, last: date, whole: bool, monthly: bool = False) -> str:
    """SQL for each term's squared 95% confidence limit, by `owner`, `month` and `source` of error."""
    errors = lake.table("balance_errors", first, last)
    if whole:
        # Water that passes between districts neither enters nor leaves the utility, and nor does its error.
        inside = ", ".join(f"if(sensor IS NULL, {term}_m3, 0) AS {term}_m3" for term in _TRANSFER_TERMS)
        errors = f"""(SELECT errors.* REPLACE ({inside})
            FROM {errors} AS errors LEFT JOIN {_transfers(lake, first, last)} AS t
            ON t.day = errors.day AND t.sensor = nullif(regexp_extract(source, ':(.*)', 1), ''))"""
    return f"""(
        SELECT owner, month, source, {", ".join(f"sum({term}_m3 ** 2) AS {term}_m3" for term in TERMS)} FROM (
            SELECT {_group_keys(whole, monthly)}, source, {", ".join(f"sum({term}_m3) AS {term}_m3" for term in TERMS)}
            FROM {errors} GROUP BY owner, month, source, {SAME_ERROR}
        ) GROUP BY ALL)"""


def _totals(lake: Lake, first: date, last: date, *, whole: bool = False, monthly: bool = False) -> pd.DataFrame:
    """A row per DMA, or one with `whole`, for the period or for each month of it.

    Each term has `<term>_m3`, `<term>_measured_m3` and `<term>_limit95_m3`. A period is incomplete if no day has a
    balance, and provisional if any day is missing or provisional.
    """
    keys = _group_keys(whole, monthly)
    period_days = "day(last_day(month))" if monthly else (last - first).days + 1
    transferred_m3 = f"(SELECT coalesce(fsum(volume_m3), 0) FROM {_transfers(lake, first, last)})" if whole else "0"

    def less_transfers(term: str) -> str:
        return f" - {transferred_m3}" if term in _TRANSFER_TERMS else ""

    volumes = ", ".join(f"fsum({term}_m3){less_transfers(term)} AS {term}_m3" for term in TERMS)
    measured = ", ".join(
        f"fsum(measured_m3) FILTER (term = '{t}'){less_transfers(t)} AS {t}_measured_m3" for t in TERMS
    )
    limits = ", ".join(f"sqrt(sum({term}_m3)) AS {term}_limit95_m3" for term in TERMS)
    # An estimate that some of the days lack cannot be compared with the period's other volumes.
    estimates = ", ".join(f"if(count({c}) = count(supplied_m3), fsum({c}), NULL) AS {c}" for c in _ESTIMATES)
    return lake.frame(f"""
        WITH sums AS (
            SELECT {keys}, {volumes}, {estimates}, avg(pressure_m) FILTER (supplied_m3 NOT NULL) AS pressure_m,
                count(DISTINCT day) FILTER (supplied_m3 NOT NULL) AS days,
                {period_days} * count(DISTINCT district) - count(supplied_m3) AS missing_days,
                CASE WHEN days = 0 THEN 'incomplete' WHEN missing_days > 0 OR bool_or(status = 'provisional')
                    THEN 'provisional' ELSE 'final' END AS status,
                list(string_split(notes, ' ')).flatten().list_distinct().list_sort()
                    .array_to_string(' ').trim() AS notes
            FROM {lake.table("balance", first, last)} GROUP BY owner, month
        ), measured AS (
            SELECT {keys}, {measured} FROM {lake.table("balance_terms", first, last)} GROUP BY owner, month
        ), limits AS (
            SELECT owner, month, {limits},
                first(source ORDER BY real_losses_m3.round(6) DESC, source) AS largest_uncertainty
            FROM {_variances(lake, first, last, whole, monthly)} GROUP BY owner, month
        )
        SELECT sums.owner AS district, sums.* EXCLUDE (owner), measured.* EXCLUDE (owner, month),
            limits.* EXCLUDE (owner, month)
        FROM sums
        LEFT JOIN measured ON (measured.owner, measured.month) IS NOT DISTINCT FROM (sums.owner, sums.month)
        LEFT JOIN limits ON (limits.owner, limits.month) IS NOT DISTINCT FROM (sums.owner, sums.month)
        ORDER BY district, sums.month""")


def _with_indicators(site: Site, lake: Lake, rows: pd.DataFrame) -> pd.DataFrame:
    """Add each DMA's size, unavoidable annual real losses (UARL), background leakage, costs and ratios.

    Background leakage is capped at real losses, and recoverable losses are the rest, so neither is negative. DMAs that
    have left the settings are dropped.
    """
    facts = lake.state.districts
    rows = rows[rows["district"].isin(facts.keys() & site.settings.district.keys())].reset_index(drop=True)
    districts = [site.settings.district[name] for name in rows["district"]]

    def setting(key: str) -> np.ndarray:
        return np.array([getattr(district, key) for district in districts], float)

    mains_km = np.array([facts[name]["mains_km"] for name in rows["district"]], float)
    connections = np.array([facts[name]["connections"] for name in rows["district"]], float)
    pressure_m, real_m3 = (rows[column].to_numpy(float) for column in ("pressure_m", "real_losses_m3"))
    days = np.where(rows["days"] > 0, rows["days"], np.nan)
    conditions = [district.condition for district in districts]
    background_m3 = np.clip(
        24 * days * background_leakage_m3_per_h(mains_km, connections, pressure_m, conditions), None, real_m3.clip(0)
    )
    rows = rows.assign(
        mains_km=mains_km,
        connections=connections,
        uarl_m3=days * uarl_m3_per_day(mains_km, connections, setting("service_length_m"), pressure_m),
        background_losses_m3=background_m3,
        recoverable_losses_m3=real_m3.clip(0) - background_m3,
        real_losses_cost=real_m3 * setting("production_cost_per_m3"),
        apparent_losses_cost=rows["apparent_losses_m3"] * setting("tariff_per_m3"),
    )
    return _with_ratios(rows, connections * days, mains_km * days, *map(setting, _ILI_SETTINGS))


def _with_ratios(
    rows: pd.DataFrame,
    connection_days: np.ndarray | float,
    km_days: np.ndarray | float,
    band_a_limit: np.ndarray | float,
    least_size: np.ndarray | float,
    least_pressure_m: np.ndarray | float,
) -> pd.DataFrame:
    """Add the IWA performance indicators. Each is NaN where its divisor is unknown or not positive.

    The infrastructure leakage index is ILI = CARL / UARL: current over unavoidable annual real losses, both taken
    here over the period's days with a balance. Non-revenue water is a percentage of water supplied.
    """

    def per(column: str, amount: np.ndarray | float) -> pd.Series:
        return rows[column] / np.where(np.greater(amount, 0), amount, np.nan)

    ili = per("real_losses_m3", rows["uarl_m3"])
    return rows.assign(
        ili=ili,
        ili_valid=ili.notna()
        & ili_is_valid(rows["mains_km"], rows["connections"], rows["pressure_m"], least_size, least_pressure_m),
        ili_band=ili_band(ili, band_a_limit),
        real_losses_l_per_connection_day=1000 * per("real_losses_m3", connection_days),
        real_losses_m3_per_km_day=per("real_losses_m3", km_days),
        apparent_losses_l_per_connection_day=1000 * per("apparent_losses_m3", connection_days),
        non_revenue_pct=100 * per("non_revenue_m3", rows["supplied_m3"]),
    )
