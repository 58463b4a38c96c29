"""`dmatwin customer-leaks`."""

from typing import Annotated

import typer

from pipeline.cli.options import SiteFolder
from pipeline.cli.query import Format, write_rows
from pipeline.console import log, print_table


def register(app: typer.Typer) -> None:
    app.command()(customer_leaks)


def customer_leaks(site: SiteFolder, output_format: Annotated[Format, typer.Option("--format")] = Format.table) -> None:
    """List the leaks behind customers' meters, with the volume and cost so far."""
    from pipeline.lake import read_lake
    from pipeline.report.daily.customer_list import customer_list
    from pipeline.report.drawing.formats import inert
    from pipeline.site.folder import open_site

    opened = open_site(site)
    with read_lake(opened) as lake:
        if lake.state.alert_inputs is None:
            log.warning("No day has been judged yet. Run `dmatwin run` first.")
        header, rows = customer_list(opened, lake)
    if output_format is not Format.table:
        is_csv = output_format is Format.csv
        write_rows(output_format, header, ([inert(cell) if is_csv else cell for cell in row] for row in rows))
    elif rows:
        print_table(header, rows, decimals=None)
        if any("less sure" in row for row in rows):
            print("Daily reads show only that use has risen and stayed up. New occupants or a garden look the same.")
    else:
        print("No customer leaks are running.")
