"""A site's period as a `System`. Each setting counts for the days on which it held."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from pipeline.daily.periods.indicators import read_days
from pipeline.daily.periods.nesting import Span
from pipeline.days import shift
from pipeline.lake import Lake
from pipeline.lake.published import closed_months
from pipeline.report.figures.balances import Balances, read_balances
from pipeline.report.returns.system import System, Year, ratio
from pipeline.site.folder import Site
from schemas.settings.district import District

# Judgement: with balances on fewer of its days, a year could lack a whole season, and with it the winter's bursts.
_LEAST_SHARE_OF_YEAR = 0.8


def read_system(site: Site, lake: Lake, balances: Balances) -> System:
    """`balances` must have its details."""
    days = read_days(lake, balances.first, balances.last, balances.spans)
    volumes = lake.frame(f"""SELECT district, day, supplied_m3, gap_m3,
            billed_metered_m3 + billed_unmetered_m3 AS billed_m3
        FROM {lake.table("balance", balances.first, balances.last)}""")
    counted = days[days["is_counted"]].merge(volumes, on=["district", "day"])
    with_gap = counted[counted["gap_m3"].notna()]
    gap_share = ratio(with_gap["gap_m3"].sum(), with_gap["supplied_m3"].sum())

    outermost = _outermost(balances)
    at_end = site.on(balances.last).settings
    outermost_at_end = [span.district for span in outermost if span.last == balances.last]
    is_one_zone = balances.due_days(balances.whole) <= balances.days and all(one.settings.contains for one in outermost)
    now = _year(balances, days)
    reasons = {
        # With no reads, the balance books metered consumption as unmetered, which a regulator must not be told.
        "reads": "no_meter_reads" in balances.note_days[None] and "basis.no_reads",
        "every_district": _lacks_a_district(balances) and "lacks.district",
        "gap": math.isnan(gap_share) and "lacks.gap",
        "year_0": not _covers_its_days(balances) and "lacks.year",
    }
    system = System(
        name=at_end.name,
        balance=balances.whole,
        currency=at_end.report.currency,
        connection_days=counted["connections"].sum(skipna=False),
        mains_km_days=counted["mains_km"].sum(skipna=False),
        private_pipe_km_days=(counted["connections"] * counted["service_length_m"]).sum(skipna=False) / 1000,
        connection_length_m=_mean_per_connection(days, balances.spans, "connection_length_m"),
        fraud_m3=(counted["billed_m3"] * _setting(counted, balances.spans, "unauthorised_use_pct")).sum() / 100,
        population=sum([_population(at_end.district, name) for name in outermost_at_end] or [math.nan]),
        supply_zones=_supply_zones(at_end.district, outermost_at_end),
        supplied_m3_per_day=balances.per_day(balances.whole, "supplied_m3"),
        real_losses_m3_per_day=now.real_losses_m3_per_day,
        supply_pipes_m3_per_day=now.supply_pipes_m3_per_day,
        gap_share=gap_share,
        lacks_trunk_mains=not is_one_zone,
        reasons={need: key for need, key in reasons.items() if key},
    )
    if "uk" not in (site.settings.report.returns or ()):
        return system
    return _with_earlier_years(site, lake, balances, _with_operability(lake, balances, system))


def _outermost(balances: Balances) -> list[Span]:
    return [span for span in balances.spans if not span.zones and span.district in balances.districts]


def _lacks_a_district(balances: Balances) -> bool:
    """The others' leakage would pass for the company's. A zone with no balance has its DMAs to stand for it."""
    return any(not (balances.districts[one.district].days or one.settings.contains) for one in _outermost(balances))


def _year(balances: Balances, days: pd.DataFrame) -> Year:
    supply_pipe_l = _mean_per_connection(days, balances.spans, "supply_pipe_l_per_connection_day")
    return Year(balances.per_day(balances.whole, "real_losses_m3"), supply_pipe_l * balances.whole.connections / 1000)


def _setting(days: pd.DataFrame, spans: Sequence[Span], key: str) -> pd.Series:
    """For each row of `read_days`. It is NaN where unset."""
    return pd.Series(np.array([getattr(span.settings, key) for span in spans], float)[days["span"]], days.index)


def _mean_per_connection(days: pd.DataFrame, spans: Sequence[Span], key: str) -> float:
    """A setting's mean over all connections and days. Each takes the value of the innermost DMA that states one.

    A zone that states none has the mean of its DMAs for the connections that lie in none of them.
    """
    own = pd.MultiIndex.from_frame(days[["district", "day"]])
    zones = np.array([next(iter(span.zones), "") for span in spans], object)[days["span"]]
    around = pd.MultiIndex.from_arrays([zones, days["day"]])
    values = _setting(days, spans, key).set_axis(own)
    for _ in range(max(len(span.zones) for span in spans)):
        values = values.where(values.notna(), values.reindex(around).to_numpy())
    inside = days["connections"].set_axis(around).groupby(level=[0, 1]).sum().reindex(own)
    connections = (days["connections"].set_axis(own) - inside.fillna(0)).clip(lower=0)
    counts = (connections != 0) & (values.notna() | inside.isna())
    return ratio((values * connections)[counts].sum(skipna=False), connections[counts].sum(skipna=False))


def _population(districts: Mapping[str, District], name: str) -> float:
    """A zone that states none has that of its DMAs."""
    district = districts[name]
    if district.population is not None:
        return district.population
    return sum(_population(districts, inner) for inner in district.contains) if district.contains else math.nan


def _supply_zones(districts: Mapping[str, District], outermost: list[str]) -> str:
    """Blank unless every DMA names one or lies in a zone that does, as part of the list would pass for all of it."""

    def of(name: str, around: str | None) -> set[str]:
        own = districts[name].supply_zone or around
        return {zone for inner in districts[name].contains for zone in of(inner, own)} or {own or ""}

    zones = {zone for name in outermost for zone in of(name, None)}
    return "" if "" in zones else "; ".join(sorted(zones))


def _with_operability(lake: Lake, balances: Balances, system: System) -> System:
    """The share of its nights on which a DMA's night leakage was measured. Zones would count their DMAs' twice."""
    usable = dict(
        lake.rows(f"""SELECT district, count(*) FROM {lake.table("night_flow", balances.first, balances.last)}
            WHERE isfinite(night_leakage_m3_per_h) GROUP BY district""")
    )
    zones = {zone for span in balances.spans for zone in span.zones}
    nights = {name: balances.due_days(row) for name, row in balances.districts.items() if name not in zones}
    return replace(
        system,
        operability_pct=100 * ratio(sum(usable.get(name, 0) for name in nights), sum(nights.values())),
        district_operability_pct={name: 100 * usable.get(name, 0) / count for name, count in nights.items()},
    )


def _with_earlier_years(site: Site, lake: Lake, balances: Balances, system: System) -> System:
    """A closed year takes only closed years into its mean, which could otherwise move after it was filed."""
    starts = [(pd.Timestamp(balances.first) - pd.DateOffset(years=back)).date() for back in (-1, 0, 1, 2)]
    if starts[0] != shift(balances.last, 1):
        not_a_year = dict.fromkeys(("year_0", "year_1", "year_2"), "lacks.whole_year")
        return replace(system, reasons={**system.reasons, **not_a_year})
    closed = set(closed_months(lake))

    def is_closed(first: date, last: date) -> bool:
        return closed.issuperset(pd.date_range(first.replace(day=1), last, freq="MS").date)

    years, reasons = [], dict(system.reasons)
    for back in (1, 2):
        first, last = starts[back + 1], shift(starts[back], -1)
        earlier = read_balances(site, lake, first, last)
        is_covered = _covers_its_days(earlier)
        years.append(_year(earlier, read_days(lake, first, last, earlier.spans)) if is_covered else Year())
        if is_closed(balances.first, balances.last) and not is_closed(first, last):
            reasons[f"year_{back}"] = "lacks.closed_year"
        elif not is_covered:
            reasons[f"year_{back}"] = "lacks.year"
    return replace(system, earlier_years=years, reasons=reasons)


def _covers_its_days(balances: Balances) -> bool:
    whole = balances.whole
    shares = (whole.days / balances.days, 1 - ratio(whole.missing_days, balances.due_days(whole)))
    return all(share >= _LEAST_SHARE_OF_YEAR for share in shares) and not _lacks_a_district(balances)
