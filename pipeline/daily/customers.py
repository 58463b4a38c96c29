"""Each district's customers on a day, from the table `meter_places`. Counting them takes no heavy import."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import date
from typing import TYPE_CHECKING, NamedTuple

from pipeline.lake import Lake, LakeWriter, empty
from schemas.settings.references import zones_around
from schemas.settings.site import Settings

if TYPE_CHECKING:
    import pandas as pd

    from pipeline.site.meter_places import MeterPlacer
    from twin.hydraulics.network import Network
    from twin.loading.district_laws import Customers

# SQL for the first and the last day on which a row of `meter_places` is a meter in service.
# The rows of a lake of format 1 have no first or last day until its next run.
SERVES_FROM = f"greatest(first_day, installed, DATE '{date.min}')"
SERVES_UNTIL = f"least(last_day, removed, DATE '{date.max}')"

_Sums = tuple[int, ...]


class Counts(NamedTuple):
    """A district's meters in service on a day. A zone's include those of the districts within it."""

    meters: int
    homes: int
    businesses: int
    fingerprint: str  # of all that the twin takes from the register


def stored_register(lake: Lake) -> pd.DataFrame | None:
    if not lake.digests("register"):
        return None
    return _frame(lake, f"FROM {lake.table('register')}").astype({"boosted": "boolean", "billed": bool})


def _frame(lake: Lake, sql: str, parameters: Sequence[object] = ()) -> pd.DataFrame:
    """`Lake.frame` makes a Python string of each text on the way, which for millions of meters takes gigabytes."""
    frame: pd.DataFrame = lake.arrow(sql, parameters).to_pandas(date_as_object=False)
    return frame


def store_meter_places(lake: LakeWriter, placer: MeterPlacer | None) -> None:
    lake.replace("meter_places", f"FROM {empty('meter_places')}" if placer is None else placer.rows())


def daily_counts(lake: Lake, settings: Settings, days: Collection[date]) -> dict[date, dict[str, Counts]]:
    """For every district of each day. `settings` are those for all time."""
    # Hashed twice, as DuckDB's hash of several values is too nearly linear in them for a sum to tell swaps.
    terms = ["1", "(category = 'residential')::INT", "hash(hash(node, category, floors, boosted))"]
    counts = {}
    for day, own in _running_sums(lake, days, "district", SERVES_FROM, SERVES_UNTIL, terms):
        around = zones_around(settings.on(day).district)
        sums = dict.fromkeys(around, (0, 0, 0)) | dict[str, _Sums]()
        for name in around.keys() & own.keys():
            for counted_in in (name, *around[name]):
                sums[counted_in] = _added(sums[counted_in], own[name])
        counts[day] = {
            name: Counts(meters, homes, meters - homes, f"{hashed:x}") for name, (meters, homes, hashed) in sums.items()
        }
    return counts


def places_keys(lake: Lake, days: Collection[date]) -> dict[date, str]:
    """For each day, a fingerprint of all that decides where the meters' consumption is added, and how they count."""
    place = "hash(hash(meter_id, district, node, billed, category, floors, boosted))"
    placed = _running_sums(lake, days, "''", "first_day", "last_day", [place])
    serving = _running_sums(lake, days, "''", SERVES_FROM, SERVES_UNTIL, [place])
    return {
        day: "/".join(f"{sums.get('', (0,))[0]:x}" for sums in (of_placed, of_serving))
        for (day, of_placed), (_, of_serving) in zip(placed, serving, strict=True)
    }


def _running_sums(
    lake: Lake, days: Collection[date], key: str, first: str, last: str, terms: Sequence[str]
) -> Iterator[tuple[date, dict[str, _Sums]]]:
    """Day by day, the sums by `key` of `terms` over the rows that hold from `first` to `last`. All four are SQL.

    A row is added on its first day and taken off after its last, so the work is rows plus days, not their product.
    """
    if not days:
        return
    start, end = f"DATE '{min(days)}'", f"DATE '{max(days)}'"
    rows = f"{lake.table('meter_places')} WHERE greatest({first}, {start}) <= least({last}, {end}) AND {key} NOT NULL"
    added, taken = (", ".join(f"{sign}sum({term})" for term in terms) for sign in "+-")
    steps = lake.rows(f"""
        SELECT greatest({first}, {start}), {key}, {added} FROM {rows} GROUP BY 1, 2
        UNION ALL SELECT {last} + 1, {key}, {taken} FROM {rows} AND {last} < {end} GROUP BY 1, 2
        ORDER BY 1 DESC""")
    sums: dict[str, _Sums] = defaultdict(lambda: (0,) * len(terms))
    for day in sorted(set(days)):
        while steps and steps[-1][0] <= day:
            _, name, *step = steps.pop()
            sums[name] = _added(sums[name], step)
        yield day, sums


def _added(sums: Sequence[int], others: Sequence[int]) -> _Sums:
    return tuple(one + other for one, other in zip(sums, others, strict=True))


class CustomerReader:
    """Holds the meters that serve on some districts' nodes at any time from `first` to `last`."""

    def __init__(self, lake: Lake, districts: Collection[str], first: date, last: date) -> None:
        from pipeline.site.meter_places import PlacedMeters

        meters = _frame(
            lake,
            f"""SELECT district, node, category, floors, coalesce(boosted, false) AS boosted,
                {SERVES_FROM} AS serves_from, {SERVES_UNTIL} AS serves_until
            FROM {lake.table("meter_places")}
            WHERE district IN (SELECT unnest(?::VARCHAR[])) AND node NOT NULL AND serves_from <= ? AND serves_until >= ?
            ORDER BY ALL""",
            [list(districts), last, first],
        )
        self._meters = PlacedMeters(meters)
        self._from, self._until = meters["serves_from"].to_numpy(), meters["serves_until"].to_numpy()

    def on(self, network: Network, districts: Collection[str], day: date) -> dict[str, Customers]:
        """Of those of `districts`, which lie on `network`, that have any."""
        import numpy as np

        when = np.datetime64(day)
        return self._meters.customers(
            network, districts, lambda rows: (self._from[rows] <= when) & (when <= self._until[rows])
        )
