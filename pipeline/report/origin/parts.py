"""The parts of a term before reconciliation, each from its own inputs, as twin/losses/consumption.py books them."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from pipeline.report.origin.bulk_meters import BULK_KEYS, BulkMeter, bulk_meters
from pipeline.report.origin.customer_meters import METERED_TERMS, VOLUMES, customer_meters
from pipeline.report.origin.scope import Scope

# Judgement: published volumes are rounded to a millilitre a day, so under a litre in all is rounding.
LEAST_M3 = 1e-3
_ALLOWANCES = {
    "apparent_losses": ("meter_under_registration_pct", "unauthorised_use_pct", "data_handling_error_pct"),
    "unbilled_unmetered": ("unbilled_unmetered_pct",),
}
_KNOWN_TERMS = ("billed_unmetered", "unbilled_metered", "unbilled_unmetered")


class Part(NamedTuple):
    kind: str
    volume_m3: float
    # For an allowance: the volume of which it is a share, and that share.
    base_m3: float | None = None
    share_pct: float | None = None


class Parts(NamedTuple):
    parts: list[Part]
    bulk: Sequence[BulkMeter] = ()
    customers: pd.DataFrame | None = None  # see `customer_meters`. None for the utility, which lists its DMAs instead

    def remainder_m3(self, measured_m3: float) -> float:
        """What the parts leave of the term as it was published before reconciliation."""
        left_m3 = measured_m3 - sum(part.volume_m3 for part in self.parts)
        return 0.0 if abs(left_m3) < LEAST_M3 else left_m3


def read_parts(scope: Scope, term: str) -> Parts | None:
    """None for a block that is only a sum of others."""
    if term in BULK_KEYS:
        bulk = bulk_meters(scope, term)
        return Parts([Part(BULK_KEYS[term], sum(meter.volume_m3 for meter in bulk))], bulk)
    if term == "real_losses":
        return Parts(_real_losses(scope))
    customers = None
    if term in METERED_TERMS and scope.district is not None:
        customers = customer_meters(scope, term)
        parts = [Part(f"meters_{name.removesuffix('_m3')}", customers[name].sum()) for name in VOLUMES]
    elif term in METERED_TERMS:
        parts = [Part("meters", _metered_m3(scope, term))]
    elif term == "billed_unmetered":
        parts = _unmetered_customers(scope)
    elif term in _ALLOWANCES:
        parts = [part for key in _ALLOWANCES[term] for part in _allowance(scope, key)]
    else:
        return None
    known = [Part("known_volumes", _known_m3(scope, term).sum())] if term in _KNOWN_TERMS else []
    return Parts([*parts, *known], customers=customers)


def _by_day(scope: Scope, sql: str) -> pd.Series:
    """For each of the scope's days, the volume that `sql` gives after its `district` and `day`, or else 0."""
    rows = scope.lake.frame(sql).set_axis(["district", "day", "volume_m3"], axis=1).astype({"district": "str"})
    return scope.days[["district", "day"]].merge(rows, how="left")["volume_m3"].fillna(0.0)


def _known_m3(scope: Scope, term: str) -> pd.Series:
    known = scope.lake.table("known_volumes", scope.first, scope.last)
    return _by_day(
        scope,
        f"""SELECT owner, day, fsum(volume_m3) FROM {scope.members} JOIN {known} USING (district, day)
        WHERE term = '{term}' GROUP BY ALL""",
    )


def _district_days(scope: Scope) -> str:
    """SQL for each day's sums of `district_hours`."""
    return f"""(SELECT district, time::DATE AS day, fsum(metered_m3_per_h) AS metered_m3,
            fsum(unbilled_m3_per_h) AS unbilled_m3, max(meters) AS counted_meters
        FROM {scope.lake.table("district_hours", scope.first, scope.last)}
        WHERE district IN (SELECT district FROM {scope.balance}) GROUP BY ALL)"""


def _metered_m3(scope: Scope, term: str) -> float:
    volume = "metered_m3 - unbilled_m3" if METERED_TERMS[term] else "unbilled_m3"
    metered_m3 = _by_day(scope, f"SELECT district, day, {volume} FROM {_district_days(scope)}")
    return float(metered_m3[~scope.has_note("no_meter_reads")].sum())


def _unmetered_customers(scope: Scope) -> list[Part]:
    """Connections with no meter each draw as much as the mean meter. With no reads, customers drew what is left."""
    days, parts = scope.days, []
    if (is_unlisted := scope.has_note("unlisted_customers")).any():
        counts = scope.lake.table("district_days", scope.first, scope.last)
        rows = f"{_district_days(scope)} JOIN {counts} USING (district, day)"
        metered_m3, unlisted_m3 = (
            float(_by_day(scope, f"SELECT district, day, {volume} FROM {rows}")[is_unlisted].sum())
            for volume in ("metered_m3", "metered_m3 * (connections - meters) / nullif(counted_meters, 0)")
        )
        parts.append(Part("unlisted", unlisted_m3, metered_m3, 100 * unlisted_m3 / metered_m3 if metered_m3 else 0.0))
    if (is_unread := scope.has_note("no_meter_reads")).any():
        others = ("real_losses", "apparent_losses", "unbilled_metered", "unbilled_unmetered")
        left_m3 = days["supplied_measured_m3"] - days[[f"{term}_measured_m3" for term in others]].sum(axis=1)
        parts.append(Part("inferred", (left_m3 - _known_m3(scope, "billed_unmetered"))[is_unread].sum()))
    return parts


def _allowance(scope: Scope, key: str) -> list[Part]:
    """A part for each value that the setting had."""
    days, share_pct = scope.days, scope.setting(key)
    base_m3 = (days["billed_metered_measured_m3"] + days["billed_unmetered_measured_m3"]).clip(lower=0)
    whole_pct = pd.Series(100.0, days.index)
    if key == "meter_under_registration_pct":  # a share of true consumption, which is more than was registered
        unbilled_m3 = days["unbilled_metered_measured_m3"] - _known_m3(scope, "unbilled_metered")
        base_m3 = base_m3.where(scope.has_note("no_meter_reads"), days["billed_metered_measured_m3"] + unbilled_m3)
        whole_pct -= share_pct
    sums = pd.DataFrame({"volume": base_m3 * share_pct / whole_pct, "base": base_m3}).groupby(share_pct).sum()
    return [Part(key, volume_m3, base, share) for share, volume_m3, base in sums.itertuples()]


def _real_losses(scope: Scope) -> list[Part]:
    """Each day's first estimate: from its night where that was measured, and otherwise top-down."""
    days = scope.days
    is_top_down = days["real_losses_night_flow_m3"].isna()
    has_night = ~is_top_down & days["night_flow_m3_per_h"].notna()
    is_estimated, nights = ~is_top_down & ~has_night, days[has_night]
    parts = [
        (has_night, "night_flow", nights["night_flow_m3_per_h"] * nights["night_day_factor_h"]),
        (has_night, "night_use", -nights["night_use_m3_per_h"] * nights["night_day_factor_h"]),
        (is_estimated, "night_estimated", days["real_losses_night_flow_m3"][is_estimated]),
        (is_top_down, "top_down", days["real_losses_top_down_m3"][is_top_down]),
    ]
    return [Part(kind, volumes_m3.sum()) for chosen, kind, volumes_m3 in parts if chosen.any()]
