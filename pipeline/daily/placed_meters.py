"""The district and the node of each customer meter on each day, as arrays."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pipeline.daily.customers import SERVES_FROM, SERVES_UNTIL
from pipeline.ingest.metering.blocks import load_meters
from pipeline.lake import Lake
from twin.arrays import Flags, Ints, expand

BILLED, UNBILLED = BILLING = range(2)
Hashes = NDArray[np.uint64]  # their sums wrap around


@dataclass(frozen=True)
class Places:
    """Over some days. The district after the last one named holds the meters that lie in none."""

    node: Ints  # by meter and day, as are the next four
    district: Ints
    billing: Ints
    is_lapsed: Flags  # it is in the register, but none of its rows holds
    hashed: Hashes  # of all that the register says about how it is added up
    node_district: Ints  # the innermost
    node_is_served: Flags  # by node and day


class PlacedMeters:
    """Holds all meters, and their places from `first` to `last`. Node 0 holds those that lie in no district."""

    def __init__(self, lake: Lake, first: date, last: date) -> None:
        meters, self._first = load_meters(lake), first
        self.ids, self._is_registered = meters.ids, meters.registered
        is_business = np.array([category not in ("", "residential") for category in meters.categories], bool)
        self.is_business: Flags = is_business[meters.category]
        start, end = f"DATE '{first}'", f"DATE '{last}'"
        lake.temp_table(
            "meter_nodes",
            f"""SELECT *, row_number() OVER (ORDER BY district, node_id)::INT AS number FROM (
                SELECT DISTINCT district, coalesce(node, '') AS node_id FROM {lake.table("meter_places")}
                WHERE district NOT NULL)""",
        )
        nodes = lake.arrow("SELECT NULL AS district, '' AS node_id, 0 AS number UNION ALL FROM meter_nodes ORDER BY 3")
        self._node_districts = nodes["district"]
        self.node_ids: pa.Array = nodes["node_id"].combine_chunks()  # "" holds a district's meters that have no node
        rows = lake.arrow(f"""
            SELECT meter_id, coalesce(number, 0) AS node, if(billed, {BILLED}, {UNBILLED})::TINYINT AS billing,
                hash(hash(meter_id, node_id, billed)) AS hashed,
                (greatest(first_day, {start}) - {start})::INT AS first, (least(last_day, {end}) - {start})::INT AS last,
                (greatest({SERVES_FROM}, {start}) - {start})::INT AS serves_from,
                (least({SERVES_UNTIL}, {end}) - {start})::INT AS serves_until
            FROM (SELECT *, coalesce(node, '') AS node_id FROM {lake.table("meter_places")})
            LEFT JOIN meter_nodes USING (district, node_id)
            WHERE greatest(first_day, {start}) <= least(last_day, {end})""")
        self._rows = {name: rows[name].to_numpy() for name in rows.column_names[1:]}
        self._meter = self.numbers(rows["meter_id"])

    def numbers(self, ids: pa.ChunkedArray) -> Ints:
        """The place of each among all meters, or -1."""
        return np.asarray(pc.index_in(ids, self.ids).fill_null(-1).to_numpy())

    def on(self, districts: list[str], first: date, last: date) -> Places:
        start, end, rows = (first - self._first).days, (last - self._first).days, self._rows
        begins = np.maximum(rows["first"], start)
        # A meter that has left the register since it was placed has no days.
        row, day = expand(begins, np.maximum(np.minimum(rows["last"], end) - begins + 1, 0) * (self._meter >= 0))
        is_serving = (rows["serves_from"][row] <= day) & (day <= rows["serves_until"][row])
        meter, day, shape = self._meter[row], day - start, (len(self.ids), end - start + 1)
        node, billing = np.zeros(shape, np.int64), np.full(shape, BILLED, np.int64)
        node[meter, day], billing[meter, day] = rows["node"][row], rows["billing"][row]
        is_lapsed = self._is_registered[:, None].repeat(shape[1], axis=1)
        is_lapsed[meter, day] = False
        hashed = np.zeros(shape, np.uint64)
        # An odd factor loses none of a hash.
        hashed[meter, day] = rows["hashed"][row] * (1 + 2 * is_serving + 4 * self.is_business[meter]).astype(np.uint64)
        node_is_served = np.zeros((len(self.node_ids), shape[1]), bool)
        node_is_served[rows["node"][row[is_serving]], day[is_serving]] = True
        found = pc.index_in(self._node_districts, pa.array(districts, pa.string()))
        node_district = found.fill_null(len(districts)).to_numpy().astype(np.int64)
        return Places(node, node_district[node], billing, is_lapsed, hashed, node_district, node_is_served)
