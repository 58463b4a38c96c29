"""`dmatwin serve`."""

from typing import Annotated

import typer

from pipeline.cli.options import SiteFolder


def register(app: typer.Typer) -> None:
    app.command()(serve)


def serve(
    site: SiteFolder,
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, metavar="N", help="8150 by default, or any free port if it is taken."),
    ] = None,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where to listen. Other computers need logins: see the manual.")
    ] = "127.0.0.1",
) -> None:
    """Serve the site's balances, maps and alerts to a browser, and print the address to open.

    On an empty folder, it leads from your exports to a first balance.
    """
    from pipeline.web.server import serve_site

    serve_site(site, host, port)
