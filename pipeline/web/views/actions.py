"""Who did what."""

from pipeline.web.pages.web_page import WebPage
from pipeline.web.routes.action_log import ACTIONS_FILE, Action, latest_actions
from pipeline.web.routes.routing import view
from pipeline.web.visits.visit import Visit

_MOST_LISTED = 500


def show_actions(visit: Visit) -> WebPage:
    locale, actions = visit.locale, latest_actions(visit.served.folder, _MOST_LISTED)
    page = WebPage(visit, locale.text("actions.title"))
    if not actions:
        page.paragraph(locale.text("actions.none"))
        return page
    page.paragraph(locale.text("actions.about", count=len(actions), file=ACTIONS_FILE))
    page.table([locale.text(f"actions.{column}") for column in Action._fields], actions)
    return page


ROUTES = [view("/actions", show_actions, needs_site=False)]
