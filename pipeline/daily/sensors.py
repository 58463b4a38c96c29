"""Hourly sensor values for a run of days, and the bulk flows that they give a district."""

from collections.abc import Mapping, Sequence
from datetime import date

import numpy as np

from pipeline.days import day_edges_s
from pipeline.lake import Lake, literal
from schemas.settings.site import Settings
from schemas.units import HOUR_S
from twin.arrays import Floats
from twin.losses.evidence import BulkSensor

_TANK_ACCURACY_PCT = 3.0  # judgement: the 95% confidence limit of a tank's plan area
_SUPPLY_SHARES = ("dry_share", "disturbed_share", "usual_dry_share", "spread_share")
_HALF_SLICE_M = 0.005  # the plan area is the volume of a slice of 1 cm around the level, over its height


def hourly_arrays(
    lake: Lake, table: str, key: str, names: Sequence[str], columns: Sequence[str], first: date, last: date
) -> dict[str, Floats]:
    """Each column as an array of `names` by hours; NaN where there is no row or no value."""
    edges_s = day_edges_s(first, last, lake.timezone)
    values = ", ".join(f"coalesce({column}::DOUBLE, 'NaN') AS {column}" for column in columns)
    rows = lake.arrays(f"""
        SELECT place, (epoch_us(time) // 1000000 - {edges_s[0]}) // {HOUR_S} AS hour, {values}
        FROM {lake.table(table, first, last)} JOIN {numbered(names, key)} USING ({key})""")
    arrays = {column: np.full((len(names), (edges_s[-1] - edges_s[0]) // HOUR_S), np.nan) for column in columns}
    for column, array in arrays.items():
        array[rows["place"], rows["hour"]] = rows[column]
    return arrays


def numbered(names: Sequence[str], key: str) -> str:
    """SQL for a table of `names`, in the column `key`, and their `place` from 0."""
    return (
        f"(SELECT unnest([{', '.join(map(literal, names))}]::VARCHAR[]) AS {key}, unnest(range({len(names)})) AS place)"
    )


class SensorHours:
    """Holds days of one stretch, whose `settings` it is given."""

    def __init__(self, lake: Lake, settings: Settings, tags: Sequence[str], first: date, last: date) -> None:
        self.settings = settings
        self.place = {tag: n for n, tag in enumerate(tags)}
        columns = ("value", "start_value", "end_value", "measured_share", "interpolated_share")
        arrays = hourly_arrays(lake, "sensor_hours", "sensor", tags, (*columns, *_SUPPLY_SHARES), first, last)
        self._supply_shares = {column: np.nan_to_num(arrays[column]) for column in _SUPPLY_SHARES}
        self.value, self.start_value, self.end_value = (arrays[column] for column in columns[:3])
        self.measured_share, self.interpolated_share = (np.nan_to_num(arrays[column]) for column in columns[3:])

    def bulk(self, name: str, tank_volumes: Mapping[str, list[list[float]]], hours: slice) -> list[BulkSensor]:
        """`tank_volumes` has the levels and volumes of each tank, by its sensor."""
        district, sensors = self.settings.district[name], []
        for term, tags in (
            ("system_input", district.inflows),
            ("exported", district.outflows),
            ("storage_change", district.tanks),
        ):
            for tag in tags:
                at = self.place[tag], hours
                flow, accuracy_pct, area_m2 = self.value[at], self.settings.sensor[tag].accuracy_pct, 0.0
                if term == "storage_change":
                    accuracy_pct = _TANK_ACCURACY_PCT
                    flow, area_m2 = _storage(self.start_value[at], self.end_value[at], tank_volumes.get(tag))
                shares = self.measured_share[at], self.interpolated_share[at]
                is_shared = tag in self.settings.shared_meters
                others = {column: share[at] for column, share in self._supply_shares.items()}
                sensors.append(BulkSensor(tag, term, flow, *shares, accuracy_pct, is_shared, area_m2, **others))
        return sensors

    def logger_pressure_m(self, name: str, hours: slice) -> Floats | None:
        """NaN while any of the loggers is silent, as the mean of the others would be a false change of pressure."""
        if not (tags := self.settings.district[name].loggers):
            return None
        mean: Floats = self.value[[self.place[tag] for tag in tags], hours].mean(axis=0)
        return mean


def _storage(start_m: Floats, end_m: Floats, curve: list[list[float]] | None) -> tuple[Floats, float]:
    """The hourly rise in a tank's volume, and its plan area."""
    if curve is None:  # the model that gives its shape could not be read
        return np.full(len(start_m), np.nan), 0.0
    levels_m, volumes_m3 = curve
    first_level_m = start_m[~np.isnan(start_m)][:1]  # empty where no level is known, which gives an area of zero
    above_m3 = np.interp(first_level_m + _HALF_SLICE_M, levels_m, volumes_m3)
    below_m3 = np.interp(first_level_m - _HALF_SLICE_M, levels_m, volumes_m3)
    area_m2 = (above_m3 - below_m3).sum() * (1 / (2 * _HALF_SLICE_M))
    return np.interp(end_m, levels_m, volumes_m3) - np.interp(start_m, levels_m, volumes_m3), float(area_m2)
