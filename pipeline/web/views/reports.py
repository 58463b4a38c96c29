"""The pages and files that were written in `reports/`."""

import os
from datetime import UTC, datetime
from pathlib import Path

from starlette.responses import Response

from pipeline.lake.files import patiently
from pipeline.report.daily.customer_list import CUSTOMER_LIST
from pipeline.report.latest import other_reports
from pipeline.report.periods.stale import stale_reports
from pipeline.web.pages.downloads import attachment
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.routes.routing import view
from pipeline.web.views.runs import moment
from pipeline.web.visits.visit import NotFoundError, Visit, address

_SUFFIXES = (".html", ".xlsx", ".csv", ".geojson", ".gpx", ".kml")
# An offline page has its script and styles inline. The sandbox gives it an origin of its own, so that it can neither
# read the application's pages nor act with the user's login.
_OFFLINE_POLICY = (
    "sandbox allow-scripts allow-modals; default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'; "
    "img-src data:; form-action 'none'; base-uri 'none'; frame-ancestors 'none'"
)


def report_response(name: str, content: bytes, *, as_download: bool = False) -> Response:
    """An offline page is shown, and any other file is downloaded."""
    if name.endswith(".html") and not as_download:
        response = Response(content, media_type="text/html")
    else:
        response = attachment(name, content, "application/octet-stream")
    response.headers["Content-Security-Policy"] = _OFFLINE_POLICY
    return response


def show_report(visit: Visit) -> WebPage | Response:
    files = _files(visit.site.reports)
    if not visit.user.may_act:
        files.pop(CUSTOMER_LIST, None)  # it has customers' accounts and addresses
    if not (name := visit.values.get("name", "")):
        return _listing(visit, files)
    if name not in files:
        raise NotFoundError(visit.locale.text("reports.unknown"))
    path = files[name]
    return report_response(path.name, patiently(path.read_bytes), as_download=bool(visit.text("download")))


def _files(folder: Path, prefix: str = "") -> dict[str, Path]:
    """By name, in the folder and one level below. No link is followed, wherever it leads."""
    found: dict[str, Path] = {}
    if not folder.is_dir():
        return found
    real = folder.resolve()
    with os.scandir(folder) as entries:
        for entry in entries:
            path = Path(entry.path)
            if entry.name.startswith((".", "~$")) or not entry.name.isprintable():
                continue
            if entry.is_file(follow_symlinks=False) and entry.name.endswith(_SUFFIXES):
                found[prefix + entry.name] = path
            # To Python a junction on Windows is a plain folder, and only where it resolves to tells it apart.
            elif not prefix and entry.is_dir(follow_symlinks=False) and path.resolve().parent == real:
                found |= _files(path, f"{entry.name}/")
    return found


def _listing(visit: Visit, files: dict[str, Path]) -> WebPage:
    """Without the daily pages, which are the application's own views."""
    locale = visit.locale
    page = WebPage(visit, locale.text("reports.title"), section="studies")
    others, stale = set(other_reports(visit.site)), stale_reports(visit.site, visit.lake)
    written = {
        name: datetime.fromtimestamp(path.stat().st_mtime, UTC)
        for name, path in files.items()
        if name in others or not (name.endswith(".html") or name.startswith("districts/"))
    }
    page.paragraph(locale.text("reports.about" if written else "reports.none"))
    rows = [
        (
            part("frame.link", name, address("/report", name=name)),
            moment(visit, written[name]),
            part("parts.chip", locale.text("reports.stale"), "minor") if Path(name).stem in stale else "",
            part("frame.link", locale.text("reports.download"), address("/report", name=name, download="yes")),
        )
        for name in sorted(written, key=lambda name: written[name], reverse=True)
    ]
    if rows:
        page.table([locale.text("common.file"), locale.text("reports.written"), locale.text("common.status"), ""], rows)
    return page


ROUTES = [view("/report", show_report)]
