"""`dmatwin close`."""

from typing import Annotated

import typer

from pipeline.cli.options import SiteFolder


def register(app: typer.Typer) -> None:
    app.command()(close)


def close(
    folder: SiteFolder,
    period: Annotated[str, typer.Option(metavar="2025-03|2025|FY2025", help="A month, a year or a fiscal year.")],
    reopen: Annotated[bool, typer.Option("--reopen", help="Open it again, and publish the current figures.")] = False,
) -> None:
    """Freeze a period's published balances and indicators, and write its workbook and print page."""
    from pipeline.orchestration.closing import close_period, reopen_period
    from pipeline.report.periods.period_names import parse_period
    from pipeline.site.folder import open_site

    site = open_site(folder)
    first, last = parse_period(period, site.settings.report.fiscal_year_start_month)
    print("\n".join((reopen_period if reopen else close_period)(site, first, last)))
