"""Keeps the site's pages up to date. Finding that they are takes no heavy import and touches no file."""

import json
from importlib.metadata import version

from pipeline.lake import Lake, digest, read_lake
from pipeline.report.files import write_whole
from pipeline.site.folder import Site

_STATE = ".state"  # a folder in `reports/`
_OWN_PAGES = ("index.html", "data.html")
_SHOWN_TABLES = (
    *("balance", "balance_terms", "balance_errors", "balance_history", "balance_monthly", "transfers", "night_flow"),
    *("district_hours", "zone_hours", "node_results", "modelled_hours", "model_fit", "twin_days"),
    *("alerts", "leak_watch"),
    *("files", "file_checks", "file_faults", "sensor_faults", "meter_faults", "superseded_reads"),
    *("completeness", "sensor_hours", "use_read", "use_filled"),
)


def write_latest(site: Site) -> None:
    """Write `reports/index.html` and the pages it links to, unless they already show what the lake holds."""
    with read_lake(site) as lake:
        if _is_current(site, _fingerprint(site, lake, _other_reports(site))):
            return
    from filelock import FileLock

    from pipeline.report.site_pages import write_pages

    state = site.reports / _STATE
    state.mkdir(parents=True, exist_ok=True)
    # The lake is opened under the lock, so that the last to write has the newest figures.
    with FileLock(state / "lock"), read_lake(site) as lake:
        others = _other_reports(site)
        fingerprint = _fingerprint(site, lake, others)
        if _is_current(site, fingerprint):
            return
        (state / "pages.json").unlink(missing_ok=True)
        for pattern in (*(f".{name}.*.tmp" for name in _OWN_PAGES), "districts/.*.tmp", f"{_STATE}/.*.tmp"):
            for abandoned in site.reports.glob(pattern):
                abandoned.unlink()
        sizes = {
            name: (site.reports / name).stat().st_size for name in write_pages(site, lake, others, state / "drawings")
        }
        write_whole(state / "pages.json", json.dumps({"fingerprint": fingerprint, "sizes": sizes}))


def _fingerprint(site: Site, lake: Lake, others: list[str]) -> str:
    tables = [sorted(lake.digests(name).items()) for name in _SHOWN_TABLES]
    settings = site.settings.model_dump(exclude={"alerts", "source"})
    return digest(version("dmatwin"), settings, lake.state.layout_key, tables, others)


def _is_current(site: Site, fingerprint: str) -> bool:
    try:
        state = json.loads((site.reports / _STATE / "pages.json").read_bytes())
        sizes = state["sizes"].items()
        return state["fingerprint"] == fingerprint and all((site.reports / n).stat().st_size == s for n, s in sizes)
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _other_reports(site: Site) -> list[str]:
    found = [
        path for suffix in ("html", "xlsx") for depth in ("", "*/") for path in site.reports.glob(f"{depth}*.{suffix}")
    ]
    names = (path.relative_to(site.reports).as_posix() for path in found if not path.name.startswith((".", "~$")))
    return sorted(name for name in names if name not in _OWN_PAGES and not name.startswith("districts/"))
