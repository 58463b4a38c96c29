"""A page of the report, within the application's frame. The report's view code can fill it as it fills any `Page`."""

import re
from base64 import b64encode
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import date
from functools import cache
from hashlib import sha256
from pathlib import Path
from unicodedata import normalize

from markupsafe import Markup
from starlette.responses import HTMLResponse, Response

from pipeline.report.drawing.charts import Chart
from pipeline.report.drawing.markup import TEMPLATES, environment
from pipeline.report.drawing.page import Page
from pipeline.web.pages.downloads import Column, attachment, chart_columns, csv_bytes, table_columns
from pipeline.web.visits.visit import PREFERENCES, NotFoundError, Visit, address
from schemas.errors import DmatwinError

_SECTIONS = {
    "morning": "/",
    "map": "/map",
    "alerts": "/alerts",
    "repairs": "/repairs",
    "work": "/work",
    "months": "/months",
    "studies": "/studies",
    "data": "/data",
    "runs": "/runs",
    "setup": "/setup",
}


@cache
def _macro(name: str) -> Callable[..., str]:
    file, macro_name = name.split(".")
    templates = environment(Path(__file__).parents[1] / "templates", TEMPLATES)
    macro: Callable[..., str] = getattr(templates.get_template(f"{file}.html").module, macro_name)
    return macro


def part(name: str, /, *values: object, **named: object) -> Markup:
    """Render one macro of `templates/`, named as in "frame.document"."""
    return Markup(_macro(name)(*values, **named))


class WebPage(Page):
    def __init__(self, visit: Visit, title: str, subtitle: str = "", *, section: str = "") -> None:
        """`section` is the entry of the top bar to which the page belongs."""
        super().__init__(title, subtitle, visit.locale.language)
        self.visit, self.title, self.subtitle, self.section = visit, title, subtitle, section
        self._assets = ["report/style.css", "app.css", "app.js", "report/page.js"]
        self._heading = ""
        self._downloads: dict[str, tuple[str, Callable[[], list[Column]]]] = {}  # by key: a name, and what makes it

    def uses(self, *assets: str) -> None:
        """Scripts and style sheets, by their names within /static/. The page can have none inline."""
        self._assets += [asset for asset in assets if asset not in self._assets]

    def heading(self, text: str) -> None:
        self._heading = Markup(text).striptags() if isinstance(text, Markup) else text
        super().heading(text)

    def add(self, block: Markup, charts_within: Iterable[Markup] = ()) -> None:
        for chart in (block, *charts_within):
            if isinstance(chart, Chart):
                block = block.replace(chart, self._with_download(chart))
        super().add(block)

    def offer(self, header: Sequence[str], rows: Iterable[Sequence[object]], name: str = "") -> None:
        if given := list(rows):
            name, shown = name or self._heading, f"{header}{self._blocks[-1:]}"
            link = self._download(name, shown, lambda: table_columns(self.visit.locale, header, given))
            self.add(Markup('<p class="download">{}</p>').format(link))

    def district_address(self, name: str) -> str:
        return address("/district", name=name)

    def alert_address(self, alert_id: str) -> str:
        return address("/alert", id=alert_id)

    def origin_address(self, district: str | None, first: date, last: date, term: str = "") -> str:
        return address("/origin", name=district, from_=first, to=last, term=term)

    def series_address(self, kind: str, subject: str, district: str = "") -> str:
        period = {key: self.visit.text(key) for key in ("from", "to")}
        return address("/series", kind=kind, id=subject, district=district, **period)

    def _with_download(self, chart: Chart) -> Markup:
        link = self._download(chart.name, chart, lambda: chart_columns(self.visit.locale, chart, self._timezone()))
        return Markup(str(chart).replace("</figcaption>", f"{link}</figcaption>", 1))

    def _download(self, name: str, shown: str, columns: Callable[[], list[Column]]) -> Markup:
        """A link. Its key is a digest of what is `shown`, so after a run it gives the same or nothing."""
        key = sha256(f"{name}{shown}".encode(errors="replace")).hexdigest()[:12]
        self._downloads[key] = name, columns
        label = self.visit.locale.text("csv.download", name=name or self.title)
        link = Markup('<a class="csv" href="{0}" title="{1}" aria-label="{1}"{2}>CSV</a>')
        if self.visit.request.method == "GET":
            return link.format(self.visit.here(csv=key), label, "")
        # The answer to a form has no address from which it could be made again.
        content = f"data:text/csv;base64,{b64encode(self._csv(key)).decode()}"
        return link.format(content, label, Markup(' download="{}"').format(self._file_name(key)))

    def _csv(self, key: str) -> bytes:
        return csv_bytes(self._downloads[key][1](), self.visit.locale, self._timezone())

    def _file_name(self, key: str) -> str:
        letters = normalize("NFKD", f"{self.title} {self._downloads[key][0]}").encode("ascii", "ignore").decode()
        return f"{'-'.join(re.findall('[a-z0-9]+', letters.lower()))[:100] or 'dmatwin'}.csv"

    def _timezone(self) -> str:
        with suppress(DmatwinError, OSError):
            return self.visit.site.settings.timezone
        return "UTC"

    def body(self) -> Markup:
        # The content security policy refuses style attributes, so app.js applies those that place a chart's labels.
        # Users' text cannot match, as its quotation marks are escaped.
        return Markup(str(super().body()).replace(' style="', ' data-style="'))

    def html(self) -> str:
        visit, site_name = self.visit, ""
        with suppress(DmatwinError, OSError):
            site_name = visit.site.settings.name
        sections = _SECTIONS if visit.has_settings else {"setup": _SECTIONS["setup"]}
        message = visit.served.take_message(visit.request.query_params.get("done", ""))
        back = visit.here() if visit.request.method == "GET" else "/"
        return str(part("frame.document", self, site_name, sections, self._assets, message, PREFERENCES, back))

    def response(self) -> Response:
        """The page, or the one table or chart of it that `csv` in the address names."""
        if not (key := self.visit.request.query_params.get("csv")):
            return HTMLResponse(self.html())
        if key not in self._downloads:
            raise NotFoundError(self.visit.locale.text("csv.changed"))
        return attachment(self._file_name(key), self._csv(key))
