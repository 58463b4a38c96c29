"""A lake as if it held only some districts, so that code which reads them all can serve one at the cost of one."""

from collections.abc import Collection
from datetime import date

from pipeline.lake.published import PublishedLake
from pipeline.lake.reader import Lake
from pipeline.lake.sql import literal
from schemas.tables import TABLES


class NarrowedLake(PublishedLake):
    """Its tables have the rows of these districts and sensors. Its days, counts and digests are still the site's.

    It shares the connection of `lake`, and lasts as long as that is open.
    """

    def __init__(self, lake: Lake, districts: Collection[str], sensors: Collection[str] = ()) -> None:
        vars(self).update(vars(lake))
        self._wanted = {"district": districts, "sensor": sensors, "subject": [*districts, *sensors]}

    def table(self, name: str, first: date | None = None, last: date | None = None) -> str:
        whole = super().table(name, first, last)
        for column, wanted in self._wanted.items():
            if column in TABLES[name].names:
                condition = f"{column} IN ({', '.join(map(literal, wanted))})" if wanted else "false"
                return f"(FROM {whole} WHERE {condition})"
        return whole


class OneMeterLake(Lake):
    """For the tables by meter. A view narrows each of its tables before it joins them, which DuckDB would not."""

    def __init__(self, lake: Lake, meter_id: str) -> None:
        vars(self).update(vars(lake))
        self._meter_id = meter_id

    def table(self, name: str, first: date | None = None, last: date | None = None) -> str:
        return f"(FROM {super().table(name, first, last)} WHERE meter_id = {literal(self._meter_id)})"
