"""`dmatwin repair`."""

from typing import Annotated

import typer

from pipeline.cli.options import SiteFolder
from pipeline.cli.site import finish


def register(app: typer.Typer) -> None:
    app.command()(repair)


def repair(
    site: SiteFolder,
    accept_loss: Annotated[
        bool, typer.Option("--accept-loss", help="Go on without the rows that cannot be rebuilt.")
    ] = False,
) -> None:
    """Rebuild the lake's damaged or missing files, and say what cannot be rebuilt."""
    from pipeline.orchestration.repair import repair_site
    from pipeline.site.folder import open_site
    from pipeline.workers import default_workers

    finish(repair_site(open_site(site), accept_loss=accept_loss, workers=default_workers()))
