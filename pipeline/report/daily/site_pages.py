"""Writes the overview, the pages on data quality and on repairs, and a page for each district."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from time import time
from typing import TYPE_CHECKING

from pipeline.daily.advice import read_advice
from pipeline.days import day_of
from pipeline.ingest.site_span import site_span
from pipeline.lake import Lake
from pipeline.report.daily.customer_list import CUSTOMER_LIST, write_customer_list
from pipeline.report.daily.data_page import data_page, read_quality
from pipeline.report.daily.district_page import DistrictContent, district_page
from pipeline.report.daily.first_seen import note_first_seen
from pipeline.report.daily.overview import overview_page, recent_diagnoses
from pipeline.report.daily.repairs_page import PAGE_NAME, has_repairs_page, repairs_page
from pipeline.report.figures.recent import Row, district_sensors, read_recent
from pipeline.report.locale import Locale
from pipeline.report.output.page_names import FOLDER, page_name
from pipeline.report.sections.alerts import read_alerts
from pipeline.report.sections.forecast import read_outlooks
from pipeline.report.sections.network import read_networks
from pipeline.site.closed_settings import as_in_file
from pipeline.site.folder import Site

if TYPE_CHECKING:
    from pipeline.report.leak_search.search import LeakSearch

_LEAK_FILES = f"leak-?-{'[0-9A-F]' * 8}.*"  # for a phone


def write_pages(
    site: Site,
    lake: Lake,
    others: Sequence[str],
    cache: Path,
    notices: Sequence[str] = (),
    only: Collection[str | None] | None = None,
) -> list[str]:
    """Gives their names within `reports/`. The overview comes last, so that it never links to a missing page.

    With `only`, it writes just the overview and the pages of those districts.
    """
    locale, recent = Locale(site.settings.report), read_recent(site, lake)
    latest = max(site_span(lake) or [date(2000, 1, 1)])
    span = (recent.month.first, recent.month.last) if recent else (latest, latest)
    alerts = read_alerts(lake, recent.first if recent else latest, site.settings.report)
    every = (alert for found in alerts.values() for alert in found)
    note_first_seen(site, lake, every, recent_diagnoses(recent), day_of(time(), lake.timezone))
    quality = read_quality(lake, *span)
    written = []
    if recent:
        in_file = replace(site, settings=as_in_file(site.settings))
        networks, searches = read_networks(in_file, lake, recent.last, cache), _searches(in_file, lake, alerts)
        links = [(locale.text("repairs.title"), f"../{PAGE_NAME}")] if has_repairs_page(lake) else []
        sensors = district_sensors(site, lake, recent, {name: own.nodes for name, own in networks.items()})
        advice = read_advice(site, lake, *span, recent.month.districts)
        outlooks = read_outlooks(in_file, lake, list(recent.week.districts))
        for name in (name for name in recent.week.districts if only is None or name in only):
            content = DistrictContent(
                name=name,
                recent=recent,
                alerts=alerts[name],
                network=networks.get(name),
                sensors=sensors[name],
                quality=quality,
                advice=advice.get(name),
                outlook=outlooks.get(name),
                searches=searches,
            )
            page = district_page(site, locale, content, links)
            page.write(site.reports / page_name(name))
            written += [page_name(name), *(f"{FOLDER}/{file}" for file in page.files)]
    if only is not None:
        has_list = (site.reports / CUSTOMER_LIST).is_file()
        overview = overview_page(site, lake, locale, recent, alerts, others, notices, has_customer_list=has_list)
        overview.write(site.reports / "index.html")
        return [*written, "index.html"]
    data_page(site.on(span[1]), lake, locale, span, quality).write(site.reports / "data.html")
    if has_repairs_page(lake):
        repairs_page(site.settings.name, lake, locale).write(site.reports / PAGE_NAME)
        written.append(PAGE_NAME)
    has_list = bool(lake.digests("key_reads")) and write_customer_list(site, lake, cache.with_name("customer-leaks"))
    written += [CUSTOMER_LIST] * has_list
    overview = overview_page(site, lake, locale, recent, alerts, others, notices, has_customer_list=has_list)
    overview.write(site.reports / "index.html")
    optional = {
        site.reports / PAGE_NAME,
        site.reports / CUSTOMER_LIST,
        *(site.reports / FOLDER).glob(f"*{'[0-9a-f]' * 8}.html"),
    }
    optional.update((site.reports / FOLDER).glob(_LEAK_FILES))
    for path in optional - {site.reports / name for name in written}:
        path.unlink(missing_ok=True)
    return [*written, "data.html", "index.html"]


def _searches(site: Site, lake: Lake, alerts: Mapping[str | None, list[Row]]) -> dict[str, LeakSearch]:
    """A site with no open leak imports none of what these need."""
    if not (alert_ids := [alert["alert_id"] for own in alerts.values() for alert in own if alert["estimate"]]):
        return {}
    from pipeline.report.leak_search.search import read_searches

    return read_searches(site, lake, alert_ids, with_step_tests=True)
