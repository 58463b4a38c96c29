"""What these views have in common."""

from starlette.responses import HTMLResponse, Response

from pipeline.alerts.life_cycle import stored_text
from pipeline.alerts.selection import read_alert
from pipeline.lake import Lake
from pipeline.report.figures.recent import Row
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.visits.visit import NotFoundError, Visit, address
from schemas.errors import SettingsError

_LONGEST_NOTE = 2000  # characters. Judgement: a page of text, as each note is shown with its alert wherever that is
ASSETS = ("act.css", "act.js")


class RefusedForm(WebPage):
    """Says why nothing was recorded. The caller adds the form again, with what the user typed."""

    def __init__(self, visit: Visit, title: str, subtitle: str, reason: Exception, *, section: str) -> None:
        super().__init__(visit, title, subtitle, section=section)
        self.uses(*ASSETS)
        self.note(str(reason))

    def response(self) -> Response:
        return HTMLResponse(self.html(), 400)


def named_alert(visit: Visit, lake: Lake, typed_id: str) -> Row:
    if (alert := read_alert(lake, typed_id.strip().upper())) is None:
        raise NotFoundError(visit.locale.text("act.no_alert", id=typed_id))
    return alert


def alert_address(alert: Row) -> str:
    """Of its own page, even if it was withdrawn and another alert now stands for it."""
    return address("/alert", id=alert["alert_id"], withdrawn="yes" if alert["state"] == "withdrawn" else None)


def district_link(visit: Visit, name: str | None) -> str:
    """Only the name, for a district that the site no longer has."""
    if name not in visit.published.settings.district:
        return name or ""
    return part("frame.link", name, address("/district", name=name))


def typed_note(visit: Visit, key: str = "note") -> str | None:
    if len(note := stored_text(visit.text(key)) or "") > _LONGEST_NOTE:
        raise SettingsError(visit.locale.text("act.long_note", most=visit.locale.count(_LONGEST_NOTE)))
    return note or None
