"""`dmatwin serve`."""

from typing import Annotated

import typer

from pipeline.cli.options import SiteFolder

_DEFAULT_PORT = 8150


def register(app: typer.Typer) -> None:
    app.command()(serve)


def serve(
    site: SiteFolder,
    port: Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="0 takes any free port.")] = _DEFAULT_PORT,
) -> None:
    """Open the site in a browser: its balances, maps and alerts. On an empty folder, it starts a site."""
    from pipeline.web.server import serve_site

    serve_site(site, port)
