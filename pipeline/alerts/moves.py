"""Queues a further notification when a leak's place becomes known, moves, or is no longer known."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from pipeline.alerts.estimates import Estimate, estimate_on
from pipeline.lake import LakeWriter, literal
from pipeline.site.folder import Site
from schemas.errors import SettingsError
from schemas.tables.alerts import PLACE_EVENTS
from twin.hydraulics.errors import ModelError
from twin.hydraulics.network import Network
from twin.hydraulics.network_reader import read_network
from twin.location.places import REACH_M, distances_m

# Judgement: the days of data from one notification of a place to the next. They double with each change that is told,
# so an estimate that never settles makes at most eight in a year.
FIRST_WAIT_DAYS = 2


def queue_moves(site: Site, lake: LakeWriter) -> None:
    """Only for open alerts that were notified. A move is measured from the place last told, so small ones add up."""
    if not lake.digests("leak_estimates"):
        return
    outbox, read = lake.table("outbox"), cache(read_network)
    told = lake.rows(f"""
        SELECT alert_id, arg_max_null(best_pipe, number), max(estimated_on), count(best_pipe) > 0,
            count(*) FILTER (news IN {PLACE_EVENTS})
        FROM {outbox} SEMI JOIN (FROM {lake.table("alerts")} WHERE cleared_on IS NULL) USING (alert_id)
        SEMI JOIN {lake.table("leak_estimates")} USING (alert_id) GROUP BY alert_id ORDER BY alert_id""")
    for alert_id, told_pipe, told_on, was_ever_placed, changes in told:
        estimate = estimate_on(lake, alert_id)
        assert estimate is not None
        pipe = estimate.best_pipe if estimate.located else None
        is_too_soon = was_ever_placed and (estimate.day - told_on).days < FIRST_WAIT_DAYS * 2**changes
        if pipe == told_pipe or is_too_soon or (pipe and told_pipe and _is_in_reach(site, estimate, told_pipe, read)):
            continue
        event = "unlocated" if pipe is None else "moved" if told_pipe else "located"
        lake.replace(
            "outbox",
            f"""FROM {lake.table("outbox")} UNION ALL BY NAME
            SELECT count(*) + 1 AS number, {literal(alert_id)} AS alert_id, '{event}' AS news, now() AS time,
                '' AS sent_to, {literal(pipe) if pipe else "NULL"} AS best_pipe, DATE '{estimate.day}' AS estimated_on
            FROM {lake.table("outbox")}""",
        )


def network_of(site: Site, estimate: Estimate, read: Callable[[Path], Network] = read_network) -> Network:
    """The model that it was made on. Raises ModelError or SettingsError if that is gone or has lost a pipe since."""
    settings = site.on(estimate.day).settings
    district = settings.district.get(estimate.district)
    if not (relative := (district and district.network) or settings.network):
        raise SettingsError(f"district.{estimate.district} has no network model on {estimate.day}.")
    network = read(site.path(relative))
    if lost := next((pipe for pipe in estimate.pipes if pipe not in network.link_index), None):
        raise SettingsError(f"{network.name} no longer has the pipe '{lost}'. `dmatwin run` locates the leak again.")
    return network


def _is_in_reach(site: Site, estimate: Estimate, pipe: str, read: Callable[[Path], Network]) -> bool:
    """Whether a crew at this pipe would hear a leak at the best place. A model that cannot be read shows no move."""
    try:
        network = network_of(site, estimate, read)
    except (ModelError, SettingsError):
        return True
    if pipe not in network.link_index:
        return False
    from_best_m = distances_m(network, np.array([network.link(estimate.best_pipe)]), REACH_M)[0]
    return bool(from_best_m[network.link(pipe)] <= REACH_M)
