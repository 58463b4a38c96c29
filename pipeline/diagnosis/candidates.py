"""The large hourly meters that a day's diagnosis tries as misplaced, from the table `large_meters`."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date

import numpy as np

from pipeline.daily.sensors import numbered
from pipeline.days import day_edges_s, shift
from pipeline.lake import Lake
from schemas.units import HOUR_S
from twin.arrays import Floats, expand
from twin.losses.diagnosis.meters import LargeMeters
from twin.losses.weeks import WINDOW_DAYS

_PER_DISTRICT = 20  # Judgement: bounds the work, and the meters that could match by chance
# Judgement: of the days of its district's most constant meter. A home that is large on a few days is no candidate.
_LEAST_SHARE_OF_DAYS = 0.5


class MeterHours:
    """Some meters' hours in the windows of the days from `first` to `last`. NaN on a day when a meter was not large."""

    def __init__(self, lake: Lake, ids: Sequence[str], first: date, last: date) -> None:
        self._since, self._place = shift(first, 1 - WINDOW_DAYS), {meter: n for n, meter in enumerate(ids)}
        edges_s = day_edges_s(self._since, last, lake.timezone)
        self._edges_h = (edges_s - edges_s[0]) // HOUR_S
        self._m3_per_h = np.full((len(ids), self._edges_h[-1]), np.nan)
        rows = lake.arrow(f"""SELECT place, day - DATE '{self._since}' AS day, use_m3_per_h
            FROM {lake.table("large_meters", self._since, last)} JOIN {numbered(ids, "meter_id")} USING (meter_id)""")
        day = rows["day"].to_numpy()
        row, hour = expand(self._edges_h[day], np.diff(self._edges_h)[day])
        self._m3_per_h[rows["place"].to_numpy()[row], hour] = rows["use_m3_per_h"].combine_chunks().flatten()

    def window_m3_per_h(self, ids: Sequence[str], day: date) -> Floats:
        past = (day - self._since).days + 1
        hours = slice(*self._edges_h[[past - WINDOW_DAYS, past]])
        return self._m3_per_h[[self._place[meter] for meter in ids], hours]


class Candidates:
    """Each day's choice depends on its own window alone."""

    def __init__(self, lake: Lake, first: date, last: date) -> None:
        self._chosen: dict[date, dict[str, str]] = defaultdict(dict)
        for day, meter, district in lake.rows(f"""
            WITH windows AS (
                SELECT (day + later::INT) AS judged, meter_id, arg_max(coalesce(district, ''), day) AS home,
                    sum(volume_ml) AS total_ml, count(*) FILTER (hourly) AS hourly_days
                FROM {lake.table("large_meters", shift(first, 1 - WINDOW_DAYS), last)}, range({WINDOW_DAYS}) AS t(later)
                WHERE judged BETWEEN DATE '{first}' AND DATE '{last}' GROUP BY judged, meter_id
                QUALIFY hourly_days > {_LEAST_SHARE_OF_DAYS} * max(hourly_days) OVER (PARTITION BY judged, home)
            )
            SELECT judged, meter_id, home FROM windows WHERE total_ml > 0
            QUALIFY row_number() OVER (PARTITION BY judged, home ORDER BY total_ml DESC, meter_id) <= {_PER_DISTRICT}
            ORDER BY ALL"""):
            self._chosen[day][meter] = district
        self._hours = MeterHours(lake, sorted({one for own in self._chosen.values() for one in own}), first, last)

    def on(self, day: date) -> LargeMeters:
        chosen = self._chosen[day]
        return LargeMeters(list(chosen), list(chosen.values()), self._hours.window_m3_per_h(list(chosen), day))
