"""A page of the report, within the application's frame. The report's view code can fill it as it fills any `Page`."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from markupsafe import Markup
from starlette.responses import HTMLResponse, Response

from pipeline.report.markup import TEMPLATES, environment
from pipeline.report.page import Page
from pipeline.web.visit import PREFERENCES, Visit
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
    templates = environment(Path(__file__).parent / "templates", TEMPLATES)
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

    def uses(self, *assets: str) -> None:
        """Scripts and style sheets, by their names within /static/. The page can have none inline."""
        self._assets += [asset for asset in assets if asset not in self._assets]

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
        return HTMLResponse(self.html())
