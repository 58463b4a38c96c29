"""A site's period as a `System`. Each setting counts for the days on which it held."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd

from pipeline.days import shift
from pipeline.lake import Lake
from pipeline.lake.published import closed_months
from pipeline.report.balances import Balances, read_balances
from pipeline.report.returns.system import System, Year, ratio
from pipeline.site.folder import Site
from schemas.settings.site import District

# Judgement: with balances on fewer of its days, a year could lack a whole season, and with it the winter's bursts.
_LEAST_SHARE_OF_YEAR = 0.8
_SUMS = ("balanced_days", "supplied_m3", "real_losses_m3", "billed_m3", "gap_m3", "supplied_with_gap_m3")


@dataclass(frozen=True)
class _Part:
    """A DMA that lies in no zone, over a stretch of unchanged settings. The parts hold all water once."""

    name: str
    districts: Mapping[str, District]  # all of the site's, on those days
    days: int
    balanced_days: float
    supplied_m3: float
    real_losses_m3: float
    billed_m3: float
    gap_m3: float
    supplied_with_gap_m3: float  # on the days that have both estimates of real losses

    @property
    def settings(self) -> District:
        return self.districts[self.name]


def read_system(site: Site, lake: Lake, balances: Balances) -> System:
    """`balances` must have its details."""
    parts = _parts(site, lake, balances)
    balanced = [part for part in parts if part.balanced_days]

    def connection_days(part: _Part) -> float:
        return balances.districts[part.name].connections * part.balanced_days

    def length_m(part: _Part) -> float:
        return _per_connection(balances, part.districts, part.name, "connection_length_m")

    all_connection_days = sum(map(connection_days, balanced))
    at_end = site.on(balances.last).settings
    outermost = _outermost(balances, at_end.district)
    is_one_zone = sum(part.days for part in parts) <= balances.days and all(part.settings.contains for part in parts)
    now = _year(balances, parts)
    gap_share = ratio(sum(part.gap_m3 for part in parts), sum(part.supplied_with_gap_m3 for part in parts))
    reasons = {
        # With no reads, the balance books metered consumption as unmetered, which a regulator must not be told.
        "reads": "no_meter_reads" in balances.note_days[None] and "basis.no_reads",
        "every_district": math.isnan(now.real_losses_m3_per_day) and "lacks.district",
        "gap": math.isnan(gap_share) and "lacks.gap",
        "year_0": not _covers_its_days(parts) and "lacks.year",
    }
    system = System(
        name=at_end.name,
        balance=balances.whole,
        currency=at_end.report.currency,
        connection_days=all_connection_days,
        mains_km_days=sum(balances.districts[part.name].mains_km * part.balanced_days for part in balanced),
        private_pipe_km_days=sum(connection_days(part) * part.settings.service_length_m / 1000 for part in balanced),
        connection_length_m=ratio(sum(connection_days(p) * length_m(p) for p in balanced), all_connection_days),
        fraud_m3=sum(part.billed_m3 * part.settings.unauthorised_use_pct / 100 for part in balanced),
        population=sum(_population(at_end.district, name) for name in outermost) if outermost else math.nan,
        supply_zones=_supply_zones(at_end.district, outermost),
        supplied_m3_per_day=_per_day(balances, parts, lambda part: part.supplied_m3),
        real_losses_m3_per_day=now.real_losses_m3_per_day,
        supply_pipes_m3_per_day=now.supply_pipes_m3_per_day,
        gap_share=gap_share,
        lacks_trunk_mains=not is_one_zone,
        reasons={need: key for need, key in reasons.items() if key},
    )
    if "uk" not in (site.settings.report.returns or ()):
        return system
    return _with_earlier_years(site, lake, balances, _with_operability(site, lake, balances, system))


def _outermost(balances: Balances, districts: Mapping[str, District]) -> list[str]:
    inner = {name for district in districts.values() for name in district.contains}
    return [name for name in districts if name in balances.districts and name not in inner]


def _parts(site: Site, lake: Lake, balances: Balances) -> list[_Part]:
    stretches = site.stretches(balances.first, balances.last)
    days = lake.frame(f"""SELECT district, day, 1 AS balanced_days, supplied_m3, real_losses_m3,
            billed_metered_m3 + billed_unmetered_m3 AS billed_m3, gap_m3,
            if(gap_m3 IS NULL, 0, supplied_m3) AS supplied_with_gap_m3
        FROM {lake.table("balance", balances.first, balances.last)} WHERE supplied_m3 NOT NULL ORDER BY ALL""")
    starts = np.array([stretch.first for stretch in stretches], "datetime64[D]")
    days["stretch"] = np.searchsorted(starts, days["day"].to_numpy("datetime64[D]"), "right") - 1
    sums = days.groupby(["stretch", "district"])[list(_SUMS)].sum()
    found = dict(zip(sums.index, sums.to_numpy(float).tolist(), strict=True))
    return [
        _Part(name, then.settings.district, (last - first).days + 1, *found.get((n, name), [0.0] * len(_SUMS)))
        for n, (first, last, then) in enumerate(stretches)
        for name in _outermost(balances, then.settings.district)
    ]


def _per_day(balances: Balances, parts: list[_Part], volume_m3: Callable[[_Part], float]) -> float:
    """The sum of the DMAs' daily means, each weighted by the share of the period in which it existed."""
    by_name = defaultdict(list)
    for part in parts:
        by_name[part.name].append(part)
    total_m3 = sum(
        ratio(sum(map(volume_m3, own)), sum(part.balanced_days for part in own)) * sum(part.days for part in own)
        for own in by_name.values()
    )
    return total_m3 / balances.days if parts else math.nan


def _year(balances: Balances, parts: list[_Part]) -> Year:
    supply_pipes_l = sum(
        _per_connection(balances, part.districts, part.name, "supply_pipe_l_per_connection_day")
        * balances.districts[part.name].connections
        * part.days
        for part in parts
    )
    return Year(_per_day(balances, parts, lambda part: part.real_losses_m3), supply_pipes_l / 1000 / balances.days)


def _per_connection(balances: Balances, districts: Mapping[str, District], name: str, key: str) -> float:
    """A setting's mean over a DMA's connections. A zone's own value is for those that lie in none of its DMAs."""
    value = getattr(districts[name], key)
    inner = [one for one in districts[name].contains if one in balances.districts]
    if not inner:
        return math.nan if value is None else float(value)
    weighted = [(balances.districts[one].connections, _per_connection(balances, districts, one, key)) for one in inner]
    if value is not None:
        weighted = [(count, value if math.isnan(mean) else mean) for count, mean in weighted if count > 0]
        weighted.append((max(balances.districts[name].connections - sum(count for count, _ in weighted), 0), value))
    return ratio(sum(count * mean for count, mean in weighted), sum(count for count, _ in weighted))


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


def _with_operability(site: Site, lake: Lake, balances: Balances, system: System) -> System:
    """The share of its nights on which a DMA's night leakage was measured. Zones would count their DMAs' twice."""
    usable = dict(
        lake.rows(f"""SELECT district, count(*) FROM {lake.table("night_flow", balances.first, balances.last)}
            WHERE isfinite(night_leakage_m3_per_h) GROUP BY district""")
    )
    nights, zones = Counter[str](), set()
    for first, last, then in site.stretches(balances.first, balances.last):
        nights.update(dict.fromkeys(then.settings.district.keys() & balances.districts, (last - first).days + 1))
        zones |= {name for name, district in then.settings.district.items() if district.contains}
    names = [name for name in balances.districts if nights[name] and name not in zones]
    return replace(
        system,
        operability_pct=100 * ratio(sum(usable.get(name, 0) for name in names), sum(nights[name] for name in names)),
        district_operability_pct={name: 100 * usable.get(name, 0) / nights[name] for name in names},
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
        parts = _parts(site, lake, earlier)
        years.append(_year(earlier, parts))
        if is_closed(balances.first, balances.last) and not is_closed(first, last):
            reasons[f"year_{back}"] = "lacks.closed_year"
        elif not _covers_its_days(parts) or math.isnan(years[-1].real_losses_m3_per_day):
            reasons[f"year_{back}"] = "lacks.year"
    return replace(system, earlier_years=years, reasons=reasons)


def _covers_its_days(parts: list[_Part]) -> bool:
    return ratio(sum(part.balanced_days for part in parts), sum(part.days for part in parts)) >= _LEAST_SHARE_OF_YEAR
