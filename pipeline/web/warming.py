"""Opens the costly views once when the server starts, so that the first user finds the site's summaries made."""

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.routing import Route

from pipeline.web.visits.access import User
from pipeline.web.visits.served_site import ServedSite
from pipeline.web.visits.visit import address
from schemas.errors import DmatwinError


@contextmanager
def warming(app: Starlette) -> Iterator[None]:
    """In the background. A user who comes sooner waits only for the values that the view needs."""
    has_ended = threading.Event()
    thread = threading.Thread(target=warm, args=(app, has_ended.is_set))
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()


def warm(app: Starlette, has_ended: Callable[[], bool]) -> None:
    routes = (route for route in app.routes if isinstance(route, Route) and "GET" in (route.methods or ()))
    views = {route.path: route.endpoint for route in routes}
    scope = {"type": "http", "method": "GET", "headers": [], "app": app, "user": User("", may_act=False)}
    for path, _, query in (one.partition("?") for one in _addresses(app.state.served)):
        if not has_ended():
            views[path](Request(scope | {"path": path, "query_string": query.encode()}))
    # Or else each full collection would go through the program and the settings, and hold up every request.
    gc.collect()
    gc.freeze()


def _addresses(served: ServedSite) -> list[str]:
    """None for a site that has no districts yet, or faulty settings."""
    with suppress(DmatwinError, OSError):
        for name in served.site()[0].settings.district:
            of_district = [address("/district", name=name), address("/origin", name=name)]
            return ["/", *of_district, "/months", "/alerts", "/data", address("/map/found", district=name, q=name)]
    return []
