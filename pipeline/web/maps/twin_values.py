"""A day of the published twin, as arrays of hours by nodes or links. NaN is a value that it does not have."""

from datetime import date
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.daily.loaded import load_group, with_stored_customers
from pipeline.daily.twin_tables import LEAST_MEASURED_SHARE
from pipeline.days import hour_starts_s
from pipeline.lake import Lake, literal
from pipeline.report.locale import Locale
from pipeline.web.maps.district_model import DistrictModel, district_model
from pipeline.web.visits.visit import NotFoundError, Visit
from schemas.units import HOUR_S
from twin.arrays import Floats, Ints

STILL_M3_PER_H = 0.005  # Judgement: a smaller flow is the solver's noise, and has no direction
_OUTFLOW = "metered_m3_per_h + unmetered_m3_per_h + leakage_m3_per_h"
# Judgement: above what the solver's start can change, and below what a user could see on a map.
_SAME_PRESSURE_M = 0.02
_SAME_OUTFLOW_SHARE = 0.01  # of a district's outflow in the day, summed over the differences of its nodes and hours


class DayFlows(NamedTuple):
    """The lake keeps no flows, so these come from solving the day again."""

    hour_starts_s: Ints
    flow_m3_per_h: Floats  # means, by hour and link; positive from a link's start to its end
    link_index: dict[str, int]
    pressure_difference_m: float  # the largest from the published twin
    is_as_published: bool

    def remark(self, locale: Locale) -> str:
        if self.is_as_published:
            return locale.text("map.solved_again")
        return locale.text("map.solved_otherwise", difference=locale.amount(self.pressure_difference_m, "pressure"))


def node_values(
    lake: Lake, model: DistrictModel, district: str, day: date, *columns: str, node: str | None = None
) -> list[Floats]:
    """`columns` are SQL on `node_results`. Only the district's own nodes have values, or just one `node`."""
    starts_s, ids = hour_starts_s(day, day, lake.timezone), pa.array(model.network.node_ids, pa.string())
    values = ", ".join(f"coalesce({column}, 'NaN') AS v{number}" for number, column in enumerate(columns))
    rows = lake.arrow(f"""SELECT node, (epoch(time)::BIGINT - {starts_s[0]}) // {HOUR_S} AS hour, {values}
        FROM {lake.table("node_results", day, day)} WHERE district = {literal(district)}
        {"" if node is None else f"AND node = {literal(node)}"}""")
    nodes = pc.index_in(rows["node"], ids).fill_null(-1).to_numpy()
    hours, in_model = rows["hour"].to_numpy(), nodes >= 0
    arrays = np.full((len(columns), len(starts_s), len(ids)), np.nan)
    for number, array in enumerate(arrays):
        array[hours[in_model], nodes[in_model]] = rows[f"v{number}"].to_numpy()[in_model]
    return list(arrays)


def sensor_values(lake: Lake, tags: list[str], day: date) -> tuple[Floats, Floats]:
    """Measured and modelled, by hour and sensor. As in `model_fit`, a mostly estimated hour is not measured."""
    starts_s = hour_starts_s(day, day, lake.timezone)
    measured, modelled = np.full((2, len(starts_s), len(tags)), np.nan)
    for array, table, holds in (
        (measured, "sensor_hours", f"measured_share >= {LEAST_MEASURED_SHARE}"),
        (modelled, "modelled_hours", "true"),
    ):
        sql = f"""SELECT (epoch(time)::BIGINT - {starts_s[0]}) // {HOUR_S} AS hour,
                list_position($1::VARCHAR[], sensor) - 1 AS place, value
            FROM {lake.table(table, day, day)}
            WHERE list_contains($1::VARCHAR[], sensor) AND value IS NOT NULL AND {holds}"""
        rows = lake.arrays(sql, [tags])
        array[rows["hour"], rows["place"]] = rows["value"]
    return measured, modelled


def day_flows(visit: Visit, district: str, day: date) -> DayFlows:
    """Only the district's own links have values. Raises NotFoundError if no twin was published for it on the day."""
    model = district_model(visit, district, day)
    if not visit.lake.state.group_spans and visit.lake.days("node_results"):  # as an earlier release left it
        raise NotFoundError(visit.locale.text("map.flows_need_a_run"))
    if (flows := visit.kept(("flows", district, day), lambda: _solve(visit.lake, model, district, day))) is None:
        raise no_results(visit, district, day)
    return flows


def no_results(visit: Visit, district: str, day: date) -> NotFoundError:
    """With the twin's own reason, if it left one."""
    notes = visit.lake.rows(f"""SELECT notes FROM {visit.lake.table("twin_days", day, day)}
        WHERE district = {literal(district)} AND solved_hours = 0 AND notes IS NOT NULL""")
    return NotFoundError(
        " ".join([visit.locale.text("map.no_results", day=visit.locale.day(day)), *(n for (n,) in notes)])
    )


def _solve(lake: Lake, model: DistrictModel, district: str, day: date) -> DayFlows | None:
    published_m, published_m3 = node_values(lake, model, district, day, "pressure_m", _OUTFLOW)
    if np.isnan(published_m3).all():
        return None
    (group,) = model.layout.groups
    layout = with_stored_customers(lake, model.layout, day)
    twin = load_group(lake, layout, group, day)
    if district in twin.problems:
        return None
    solution, loaded = twin.loading.solution, twin.loading.districts[district]
    is_shown = (twin.loading.solved_hours & np.isfinite(published_m3).any(axis=1))[:, None] & model.links_of(district)
    flows = np.where(is_shown, solution.by_period(solution.flow_m3_per_h), np.nan)

    outflow_m3 = np.zeros_like(published_m3)
    outflow_m3[:, loaded.laws.nodes] = loaded.shares.demand + loaded.shares.leakage
    hours = is_shown.any(axis=1)
    moved_m3 = np.abs(outflow_m3 - np.nan_to_num(published_m3))[hours].sum()
    difference_m = float(
        np.nan_to_num(np.abs(solution.pressure_m[solution.first_steps()] - published_m))[hours].max(initial=0)
    )
    is_same = difference_m <= _SAME_PRESSURE_M and moved_m3 <= _SAME_OUTFLOW_SHARE * np.nansum(np.abs(published_m3))
    return DayFlows(twin.hour_starts_s, flows, model.network.link_index, difference_m, bool(is_same))
