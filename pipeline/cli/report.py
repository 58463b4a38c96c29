"""`dmatwin report`."""

from datetime import date
from typing import Annotated

import typer

from pipeline.cli.options import SiteFolder, day_option
from pipeline.console import log
from schemas.errors import SettingsError


def register(app: typer.Typer) -> None:
    app.command()(report)


def report(
    folder: SiteFolder,
    period: Annotated[
        str | None, typer.Option(metavar="2025-03|2025|FY2025", help="The last whole month by default.")
    ] = None,
    first: Annotated[date | None, day_option("--from", "The first day, in place of a period.")] = None,
    last: Annotated[date | None, day_option("--to", "The last day, in place of a period.")] = None,
) -> None:
    """Write a period's IWA water balance as a workbook and a print page, and bring the site's pages up to date."""
    from pipeline.lake import read_lake
    from pipeline.lake.published import PublishedLake
    from pipeline.orchestration.pending import warn_of_pending
    from pipeline.report.latest import write_latest
    from pipeline.report.periods.period import write_period
    from pipeline.report.periods.period_names import latest_period, parse_period
    from pipeline.site.folder import open_site

    site = open_site(folder)
    if period is not None:
        if first or last:
            raise SettingsError("--period and --from or --to both choose the days. Give one or the other.")
        first, last = parse_period(period, site.settings.report.fiscal_year_start_month)
    with read_lake(site, PublishedLake) as lake:
        days = lake.days("balance")
    paths = []
    if not days:
        log.warning("The site has no balance, so there is no workbook. It needs a DMA's inflow, and `dmatwin run`.")
    else:
        if first or last:
            first, last = first or min(days[0], last or date.max), last or max(days[-1], first or date.min)
        else:
            first, last = latest_period(days[0], days[-1])
        paths = write_period(site, first, last)
        warn_of_pending(site, first, last)
    write_latest(site)
    for path in [*paths, site.reports / "index.html"]:
        print(f"Wrote {path}")
    if days and not paths:
        raise typer.Exit(1)
