"""`dmatwin audit`."""

from pathlib import Path
from typing import Annotated

import typer

from pipeline.console import log


def register(app: typer.Typer) -> None:
    app.command()(audit)


def audit(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Period totals, with a row for each system.")],
    output: Annotated[Path, typer.Option(metavar="FILE", help="The balances, as .csv or .xlsx.")],
) -> None:
    """Compute IWA water balances, non-revenue water (NRW) and ILI from period totals, with no telemetry."""
    from pipeline.report.audit import audit_file

    result = audit_file(file, output)
    for failure in result.failures:
        log.error("%s", failure)
    done, bad = len(result.rows), len(result.failures)
    wrote = f"Wrote {done:,} balance{'s' * (done > 1)} to {output}." if done else "Wrote nothing."
    print(wrote + f" Left out {bad:,} bad row{'s' * (bad > 1)}." * bool(bad))
    if bad:
        raise typer.Exit(1)
