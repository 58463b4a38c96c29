"""Water balances over any period, by district metered area (DMA) or for the whole utility.

Volumes are sums of the daily balances, over the days on which each DMA existed.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from datetime import date
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from pipeline.daily.periods.balance import PeriodBalance, Term
from pipeline.daily.periods.bounds import summed_reach, with_bounds
from pipeline.daily.periods.errors import SAME_ERROR
from pipeline.daily.periods.indicators import ILI_SETTINGS, read_days, sizes, summed, with_ratios
from pipeline.daily.periods.nesting import TRANSFER_TERMS, Span, counted, district_spans, transfers
from pipeline.daily.trunks import trunk_rows
from pipeline.days import day_range, shift
from pipeline.lake import Lake, LakeWriter
from pipeline.site.folder import Site
from schemas.tables.results import TERMS

_ESTIMATES = ("real_losses_top_down_m3", "real_losses_night_flow_m3", "gap_m3")
_LEAST_VARIANCE_M6 = 1e-12  # Judgement: an effect under a millilitre is rounding, not a source of error
_STORED_DECIMALS = 6  # sums taken in another order differ beyond these, which would restate a month for nothing


def district_balances(site: Site, lake: Lake, first: date, last: date) -> dict[str, PeriodBalance]:
    """By name, for each DMA that has inflows or a published day from `first` to `last`."""
    spans = district_spans(site, first, last)
    return _district_balances(lake, first, last, spans, read_days(lake, first, last, spans))


def all_balances(site: Site, lake: Lake, first: date, last: date) -> tuple[dict[str, PeriodBalance], PeriodBalance]:
    """`district_balances` and `utility_balance`, from one reading of the days."""
    spans = district_spans(site, first, last)
    days = read_days(lake, first, last, spans)
    return _district_balances(lake, first, last, spans, days), _utility_balance(site, lake, first, last, spans, days)


def _district_balances(
    lake: Lake, first: date, last: date, spans: list[Span], days: pd.DataFrame
) -> dict[str, PeriodBalance]:
    rows = _district_rows(lake, first, last, spans, days)
    found = {row["district"]: _declared(row) for row in rows.to_dict("records")}
    lived = _days_lived(spans, first, last)
    zone = {span.district: next(iter(span.zones), None) for span in spans}
    with_inflows = {span.district for span in spans if span.settings.inflows}
    return {
        name: replace(found.get(name) or PeriodBalance(district=name, missing_days=count), zone=zone[name])
        for name, count in lived.items()
        if name in found or name in with_inflows
    }


def utility_balance(site: Site, lake: Lake, first: date, last: date) -> PeriodBalance:
    """The balance of all DMAs together, in which transfers between them cancel and a zone stands for its districts.

    Its missing days are those of the outermost DMAs. Its size is the mean over the days, average zone pressure is
    weighted by connections, and the ILI's settings are those of `[defaults]`.
    """
    spans = district_spans(site, first, last)
    return _utility_balance(site, lake, first, last, spans, read_days(lake, first, last, spans))


def _utility_balance(
    site: Site, lake: Lake, first: date, last: date, spans: list[Span], days: pd.DataFrame
) -> PeriodBalance:
    published = set(days["district"])
    outermost = [span for span in spans if not span.zones and (span.settings.inflows or span.district in published)]
    missing_days = _days_lived(outermost, first, last).total() - int((days["is_outermost"] & days["has_balance"]).sum())
    if (counting := days[days["is_counted"]]).empty:
        return PeriodBalance(district=None, missing_days=missing_days)
    districts = summed(counting, ["district"])
    pressure_m, hours = districts.pop("pressure_m"), districts.pop("hours_under_pressure")
    # A DMA that stands in the total for half of the days adds half of its size.
    standing = days[days["stands"] & days["day"].isin(counting["day"])]
    shares = standing.groupby("district").size()[districts.index] / counting["day"].nunique()
    size = sizes(counting, ["district"])[["connections", "mains_km"]].mul(shares, axis=0)
    customers = size["connections"].fillna(shares)
    weights = customers * hours / 24 * pressure_m.notna()
    defaults = site.on(last).settings.defaults
    total = _totals(lake, first, last, spans, whole=True).assign(
        **{str(column): values.sum(skipna=False) for column, values in districts.join(size).items()},
        **{key: getattr(defaults, key) for key in ILI_SETTINGS},
        pressure_m=(pressure_m * weights).sum() / weights.sum() if weights.sum() else np.nan,
        hours_under_pressure=np.average(hours, weights=customers) if customers.sum() else hours.mean(),
    )
    (row,) = with_ratios(_with_missing_days(total, [missing_days])).to_dict("records")
    return replace(_declared(row), shares={str(name): share for name, share in shares.items()})


def uncertainty_ranking(
    lake: Lake, first: date, last: date, *, whole: bool = False, spans: Sequence[Span] = ()
) -> pd.DataFrame:
    """What each source of error adds to the 95% confidence limit of real losses, largest first.

    The columns are `district`, `source` and `limit95_m3`. With `whole` it is for the utility, and `district` is null.
    That needs the period's `spans` where there are zones.
    """
    return lake.frame(f"""SELECT owner AS district, source, sqrt(real_losses_m3) AS limit95_m3
        FROM {_variances(lake, first, last, spans if whole else (), whole)} WHERE real_losses_m3 > {_LEAST_VARIANCE_M6}
        ORDER BY district, limit95_m3 DESC, source""")


def update_months(site: Site, lake: LakeWriter, days: Iterable[date]) -> None:
    """Write `balance_monthly` and `trunk_balance` again for the months that hold these days."""
    months = sorted({day.replace(day=1) for day in days})
    for _, group in groupby(months, lambda month: month.year):
        months_of_year = list(group)
        first, last = months_of_year[0], _month_end(months_of_year[-1])
        spans = district_spans(site, first, last)
        trunks = trunk_rows(lake, first, last, spans, by_day=True) if any(span.zones for span in spans) else None
        lake.replace_days("trunk_balance", day_range(first, last), None if trunks is None or trunks.empty else trunks)
        rows = _district_rows(lake, first, last, spans, read_days(lake, first, last, spans), monthly=True)
        rounded = rows.round(dict.fromkeys(rows.select_dtypes(float), _STORED_DECIMALS))
        lake.replace_days("balance_monthly", months_of_year, rounded if len(rows) else None)


def _month_end(month: date) -> date:
    return shift(shift(month, 32).replace(day=1), -1)


def _days_lived(spans: Iterable[Span], first: date, last: date) -> Counter[str]:
    lived = Counter[str]()
    for span in spans:
        lived[span.district] += span.days_within(first, last)
    return lived


def _district_rows(
    lake: Lake, first: date, last: date, spans: list[Span], days: pd.DataFrame, *, monthly: bool = False
) -> pd.DataFrame:
    """Totals and indicators of each DMA, for the period or for each month. DMAs that have left the site are dropped."""
    keys = ["district", "month"] if monthly else ["district"]
    indicators = sizes(days, keys).join(summed(days[days["has_balance"]], keys))
    rows = _totals(lake, first, last, (), monthly=monthly).join(indicators, on=keys, how="inner").reset_index(drop=True)
    own: dict[str, list[Span]] = defaultdict(list)
    for span in spans:
        own[span.district].append(span)
    periods = (
        [(month, _month_end(month)) for month in rows["month"].dt.date] if monthly else [(first, last)] * len(rows)
    )
    lived = [_days_lived(own[name], *period)[name] for name, period in zip(rows["district"], periods, strict=True)]
    return with_ratios(_with_missing_days(rows, np.array(lived, int) - rows["days"]))


def _with_missing_days(rows: pd.DataFrame, missing_days: pd.Series | list[int]) -> pd.DataFrame:
    """A period that lacks a day is provisional at best."""
    rows = rows.assign(missing_days=missing_days)
    is_short = (rows["missing_days"] > 0) & (rows["status"] == "final")
    return rows.assign(status=rows["status"].mask(is_short, "provisional"))


def _declared(row: dict[Any, Any]) -> PeriodBalance:
    """From a row of `with_ratios`. A null takes its field's default, which stands for unknown."""
    terms = {term: Term(row[f"{term}_m3"], row[f"{term}_limit95_m3"], row[f"{term}_measured_m3"]) for term in TERMS}
    bounds_m3 = row["real_losses_low95_m3"], row["real_losses_high95_m3"]
    terms["real_losses"] = replace(terms["real_losses"], bounds_m3=bounds_m3)
    names = (field.name for field in fields(PeriodBalance) if field.name not in ("district", "terms", "zone", "shares"))
    known = {name: row[name] for name in names if not pd.isna(row[name])}
    return PeriodBalance(district=None if pd.isna(row["district"]) else row["district"], terms=terms, **known)


def _group_keys(whole: bool, monthly: bool) -> str:
    """SQL for `owner`, the DMA or null for the utility, and `month`, null for the period as a whole."""
    month = "date_trunc('month', day)" if monthly else "NULL"
    return f"{'NULL::VARCHAR' if whole else 'district'} AS owner, {month}::DATE AS month"


def _variances(lake: Lake, first: date, last: date, spans: Sequence[Span], whole: bool, monthly: bool = False) -> str:
    """SQL for each term's squared 95% confidence limit, by `owner`, `month` and `source` of error."""
    errors = counted(lake, "balance_errors", first, last, spans)
    if whole:
        # Water that passes between districts neither enters nor leaves the utility, and nor does its error.
        inside = ", ".join(f"if(sensor IS NULL, {term}_m3, 0) AS {term}_m3" for term in TRANSFER_TERMS)
        errors = f"""(SELECT errors.* REPLACE ({inside})
            FROM {errors} AS errors LEFT JOIN {transfers(lake, first, last, spans)} AS t
            ON t.day = errors.day AND t.sensor = nullif(regexp_extract(source, ':(.*)', 1), ''))"""
    return f"""(
        SELECT owner, month, source, {", ".join(f"sum({term}_m3 ** 2) AS {term}_m3" for term in TERMS)} FROM (
            SELECT {_group_keys(whole, monthly)}, source, {", ".join(f"sum({term}_m3) AS {term}_m3" for term in TERMS)}
            FROM {errors} GROUP BY owner, month, source, {SAME_ERROR}
        ) GROUP BY ALL)"""


def _totals(
    lake: Lake, first: date, last: date, spans: Sequence[Span], *, whole: bool = False, monthly: bool = False
) -> pd.DataFrame:
    """A row per DMA, or one with `whole`, for the period or for each month of it.

    Each term has `<term>_m3`, `<term>_measured_m3` and `<term>_limit95_m3`. A period is incomplete if no day has a
    balance, and provisional if any day is. Districts are left out where `spans` put them in a zone that counts.
    """
    keys = _group_keys(whole, monthly)
    between = transfers(lake, first, last, spans)
    transferred_m3 = f"(SELECT coalesce(fsum(volume_m3), 0) FROM {between})" if whole else "0"

    def less_transfers(term: str) -> str:
        return f" - {transferred_m3}" if term in TRANSFER_TERMS else ""

    volumes = ", ".join(f"fsum({term}_m3){less_transfers(term)} AS {term}_m3" for term in TERMS)
    measured = ", ".join(
        f"fsum(measured_m3) FILTER (term = '{t}'){less_transfers(t)} AS {t}_measured_m3" for t in TERMS
    )
    limits = ", ".join(f"sqrt(sum({term}_m3)) AS {term}_limit95_m3" for term in TERMS)
    # An estimate that some of the days lack cannot be compared with the period's other volumes.
    estimates = ", ".join(f"if(count({c}) = count(supplied_m3), fsum({c}), NULL) AS {c}" for c in _ESTIMATES)
    days = f"""(SELECT {keys}, day, most_m3, below_m3, above_m3, between_districts
        FROM {counted(lake, "balance", first, last, spans)}
        LEFT JOIN {lake.table("balance_bounds", first, last)} USING (district, day) WHERE supplied_m3 NOT NULL)"""
    reach = summed_reach(days, "owner, month")
    sql = f"""
        WITH sums AS (
            SELECT {keys}, {volumes}, {estimates},
                count(DISTINCT day) FILTER (supplied_m3 NOT NULL) AS days,
                CASE WHEN days = 0 THEN 'incomplete' WHEN bool_or(status = 'provisional')
                    THEN 'provisional' ELSE 'final' END AS status,
                list(string_split(notes, ' ')).flatten().list_distinct().list_sort()
                    .array_to_string(' ').trim() AS notes
            FROM {counted(lake, "balance", first, last, spans)} GROUP BY owner, month
        ), measured AS (
            SELECT {keys}, {measured} FROM {counted(lake, "balance_terms", first, last, spans)} GROUP BY owner, month
        ), limits AS (
            SELECT owner, month, {limits},
                first(source ORDER BY real_losses_m3.round(6) DESC, source) AS largest_uncertainty
            FROM {_variances(lake, first, last, spans, whole, monthly)} GROUP BY owner, month
        )
        SELECT sums.owner AS district, sums.* EXCLUDE (owner), measured.* EXCLUDE (owner, month),
            limits.* EXCLUDE (owner, month), reach.* EXCLUDE (owner, month)
        FROM sums
        LEFT JOIN measured ON (measured.owner, measured.month) IS NOT DISTINCT FROM (sums.owner, sums.month)
        LEFT JOIN limits ON (limits.owner, limits.month) IS NOT DISTINCT FROM (sums.owner, sums.month)
        LEFT JOIN {reach} AS reach ON (reach.owner, reach.month) IS NOT DISTINCT FROM (sums.owner, sums.month)
        ORDER BY district, sums.month"""
    return with_bounds(lake.frame(sql))
