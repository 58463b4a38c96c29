"""The stages of a day, as the command and the scheduler both call them. Each can be run again safely."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import TYPE_CHECKING

from pipeline.alerts.notify import send_notifications
from pipeline.alerts.update import update_alerts
from pipeline.calibration.store import outdated_calibrations
from pipeline.daily.plan import Job, plan_jobs, refresh_series
from pipeline.daily.publish import publish_staged
from pipeline.ingest.known_volumes import update_known_volumes
from pipeline.ingest.register import update_register
from pipeline.ingest.sources import Ingested, ingest_sources
from pipeline.ingest.warnings import warn_of_new_faults
from pipeline.ingest.zone import follow_timezone
from pipeline.lake import write_lake
from pipeline.metering.update import update_consumption
from pipeline.report.latest import write_latest
from pipeline.scada.update import update_scada
from pipeline.site import Site
from pipeline.site_cache import group_facts, refresh_facts

if TYPE_CHECKING:
    from pipeline.layout.site import Layout


@dataclass(frozen=True)
class Planned:
    jobs: list[Job]
    failures: list[str] = field(default_factory=list)  # models that give no twin, for as long as they do not
    warnings: list[str] = field(default_factory=list)
    layout: Layout | None = None  # if planning had to work it out


def ingest(site: Site, forget: Sequence[str] = ()) -> Ingested:
    """Read and validate what is new, up to `scada` and `consumption`."""
    with write_lake(site) as lake:
        follow_timezone(lake)
        ingested = ingest_sources(site, lake, forget)
        ingested.failures += update_register(site, lake) + update_known_volumes(site, lake)
        update_scada(site, lake)
        update_consumption(lake)
        warn_of_new_faults(site, lake, ingested.file_ids)
    return ingested


def plan(site: Site, first: date | None, last: date | None, most_jobs: int) -> Planned:
    """Add up the districts' series, and find what is out of date."""
    with write_lake(site) as lake:
        layout = refresh_facts(site, lake)
        refresh_series(site, lake, last)
        publish_staged(site, lake)  # what an interrupted run had finished
        failures = [group["failure"] for group in group_facts(lake).values() if group["failure"]]
        return Planned(plan_jobs(lake, first, last, most_jobs), failures, outdated_calibrations(site, lake), layout)


def publish(site: Site) -> None:
    with write_lake(site) as lake:
        publish_staged(site, lake)


def alert(site: Site) -> None:
    with write_lake(site) as lake:
        update_alerts(site, lake)
    send_notifications(site)


def report(site: Site) -> None:
    write_latest(site)
