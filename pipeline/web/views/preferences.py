"""A browser's own language and units."""

import re

from starlette.responses import RedirectResponse, Response

from pipeline.web.routes.routing import form_route
from pipeline.web.visits.visit import PREFERENCES, Visit
from schemas.units import DAY_S

_KEPT_S = 365 * DAY_S
_OWN_ADDRESS = re.compile(r"/(?![/\\])[!-~]*")  # a browser takes //host and /\host for another server


def choose(visit: Visit) -> Response:
    back = visit.text("back")
    response = RedirectResponse(back if _OWN_ADDRESS.fullmatch(back) else "/", 303)
    for key, options in PREFERENCES.items():
        if visit.text(key):
            response.set_cookie(f"dmatwin_{key}", visit.choice(key, options), _KEPT_S, httponly=True)
    return response


ROUTES = [form_route("/preferences", choose)]
