"""Puts the application together: the guard, the views, and the scripts and styles."""

from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.routing import BaseRoute, Mount
from starlette.staticfiles import StaticFiles
from xstatic.pkg import leaflet

from pipeline.report.drawing.markup import TEMPLATES
from pipeline.web import views
from pipeline.web.routes.guard import Guard
from pipeline.web.routes.routing import answer_unknown
from pipeline.web.visits.access import Access
from pipeline.web.visits.served_site import ServedSite

_COMPRESSION = 1  # the quickest, which already takes most of a page's size away


def build_app(folder: Path, access: Access) -> Starlette:
    modules = [import_module(f"{views.__name__}.{found.name}") for found in iter_modules(views.__path__)]
    routes: list[BaseRoute] = [route for module in modules for route in module.ROUTES]
    folders = {
        "/static/leaflet": leaflet.BASE_DIR,
        "/static/report": TEMPLATES,
        "/static": Path(__file__).parent / "static",
    }
    routes += [Mount(address, StaticFiles(directory=files)) for address, files in folders.items()]
    middleware = [Middleware(Guard, access), Middleware(GZipMiddleware, compresslevel=_COMPRESSION)]
    app = Starlette(routes=routes, middleware=middleware, exception_handlers={HTTPException: answer_unknown})
    app.router.redirect_slashes = False  # behind a proxy, that would lead from https to http
    app.state.served = ServedSite(folder)
    return app
