"""The step test for a leak's search area, from what the lake knows of its district. Nothing here solves or prints."""

from datetime import date

import numpy as np

from pipeline.daily.district_plans import DistrictPlans
from pipeline.days import shift
from pipeline.lake import Lake
from pipeline.location.shutoff import meters_in_service
from pipeline.site.folder import Site
from twin.arrays import Floats
from twin.location.step_test import StepTest, is_large, plan_step_test
from twin.network.segments import Segments

_RECENT_NIGHTS = 7  # Judgement: an older night flow may be from before the leak


def district_step_test(
    site: Site, lake: Lake, segments: Segments, district: str, day: date, probability: Floats, leak_m3_per_h: float
) -> StepTest | None:
    """None if the search area is small, or if the leak's size or the district's recent night flow is unknown."""
    network = segments.network
    if not leak_m3_per_h > 0 or not is_large(network, probability):
        return None
    nights = lake.rows(
        f"""SELECT night_flow_m3_per_h FROM {lake.table("night_flow", shift(day, 1 - _RECENT_NIGHTS), day)}
        WHERE district = ? AND night_flow_m3_per_h IS NOT NULL ORDER BY day DESC LIMIT 1""",
        [district],
    )
    plan = DistrictPlans(site, lake, day).of(district)
    members = [plan.network.node_ids[node] for node in plan.members.get(district, ())] if plan else []
    if not nights or not members:
        return None
    meters = meters_in_service(lake, day, [district])
    customers = None if meters is None else meters["node"].value_counts().reindex(list(network.node_ids), fill_value=0)
    by_node = None if customers is None else customers.to_numpy(dtype=float)
    inside = np.isin(network.node_ids, members)
    return plan_step_test(segments, probability, leak_m3_per_h, nights[0][0], inside, by_node)


def night_m3_per_h(lake: Lake, district: str, first: date, last: date) -> float:
    """The median minimum night flow of these days. NaN if none is known."""
    sql = f"SELECT median(night_flow_m3_per_h) FROM {lake.table('night_flow', first, last)} WHERE district = ?"
    ((median,),) = lake.rows(sql, [district])
    return np.nan if median is None else float(median)
