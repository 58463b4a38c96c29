"""Keeps the site's pages up to date. Finding that they are takes no heavy import and touches no file."""

import json
from importlib.metadata import version

from pipeline.console import log
from pipeline.ingest.inbox import content_hash
from pipeline.lake import Lake, digest, read_lake
from pipeline.lake.published import PublishedLake, published_site
from pipeline.report.output.files import write_whole
from pipeline.report.output.page_names import STATE_FOLDER
from pipeline.report.periods.stale import mark_stale, stale_reports
from pipeline.site.folder import Site
from schemas.tables.readings import CONSUMPTION_LAYERS

_OWN_PAGES = ("index.html", "data.html", "repairs.html")
_SHOWN_TABLES = (
    *("balance", "balance_terms", "balance_errors", "balance_history", "balance_monthly", "transfers", "night_flow"),
    *("district_hours", "zone_hours", "node_results", "modelled_hours", "model_fit", "twin_days"),
    *("alerts", "diagnoses", "leak_watch", "balance_bounds", "burst_days", "district_days", "closings"),
    *("files", "file_checks", "file_faults", "sensor_faults", "meter_faults", "superseded_reads"),
    *("completeness", "sensor_hours", *CONSUMPTION_LAYERS, "peer_weights"),
    *("repairs", "repair_savings", "repair_summary", "rate_of_rise"),
    *("leak_estimates", "leak_locations", "forecasts"),
)


def write_latest(site: Site) -> None:
    """Write `reports/index.html` and the pages it links to, unless they already show what the lake holds."""
    with read_lake(site, PublishedLake) as lake:
        if _is_current(site, _fingerprint(site, lake, other_reports(site), stale_reports(site, lake))):
            return
    from filelock import FileLock

    from pipeline.report.daily.site_pages import write_pages

    state = site.reports / STATE_FOLDER
    state.mkdir(parents=True, exist_ok=True)
    # The lake is opened under the lock, so that the last to write has the newest figures.
    with FileLock(state / "lock"), read_lake(site, PublishedLake) as lake:
        others, stale = other_reports(site), stale_reports(site, lake)
        fingerprint = _fingerprint(site, lake, others, stale)
        if _is_current(site, fingerprint):
            return
        (state / "pages.json").unlink(missing_ok=True)
        for pattern in (*(f".{name}.*.tmp" for name in _OWN_PAGES), "districts/.*.tmp", f"{STATE_FOLDER}/.*.tmp"):
            for abandoned in site.reports.glob(pattern):
                abandoned.unlink()
        notices = mark_stale(site, stale)
        _warn(lake, list(stale))
        written = write_pages(published_site(site, lake), lake, others, state / "drawings", notices)
        sizes = {name: (site.reports / name).stat().st_size for name in written}
        write_whole(state / "pages.json", json.dumps({"fingerprint": fingerprint, "sizes": sizes}))


def _warn(lake: Lake, stale: list[str]) -> None:
    if stale:
        log.warning("These reports are marked as out of date: %s. `dmatwin report` writes one again.", ", ".join(stale))
    if months := lake.rows(f"SELECT DISTINCT month FROM {lake.table('closed_changes')} ORDER BY month"):
        names = ", ".join(f"{month:%Y-%m}" for (month,) in months)
        log.info("Closed, and so not restated: %s. The table closed_changes has what would have changed.", names)


def _fingerprint(site: Site, lake: Lake, others: list[str], stale: object) -> str:
    tables = [sorted(lake.digests(name).items()) for name in _SHOWN_TABLES]
    tables.append(sorted(Lake.digests(lake, "balance_monthly").items()))  # the current figures of closed months too
    settings = site.settings.model_dump(exclude={"notifications", "source"})
    # The list of customers' leaks has their addresses, which are in the register's file and in no table.
    files = lake.state.register_key, _valves_key(site)
    return digest(version("dmatwin"), settings, lake.state.layout_key, files, tables, others, stale)


def _valves_key(site: Site) -> str | None:
    """The table of valves is in no table of the lake."""
    try:
        return content_hash(site.path(site.settings.valves)) if site.settings.valves else None
    except OSError:
        return None


def _is_current(site: Site, fingerprint: str) -> bool:
    try:
        state = json.loads((site.reports / STATE_FOLDER / "pages.json").read_bytes())
        sizes = state["sizes"].items()
        return state["fingerprint"] == fingerprint and all((site.reports / n).stat().st_size == s for n, s in sizes)
    except (OSError, ValueError, KeyError, TypeError):
        return False


def other_reports(site: Site) -> list[str]:
    found = [
        path for suffix in ("html", "xlsx") for depth in ("", "*/") for path in site.reports.glob(f"{depth}*.{suffix}")
    ]
    names = (path.relative_to(site.reports).as_posix() for path in found if not path.name.startswith((".", "~$")))
    return sorted(name for name in names if name not in _OWN_PAGES and not name.startswith("districts/"))
