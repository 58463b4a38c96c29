"""`dmatwin audit`."""

from pathlib import Path
from typing import Annotated

import typer

from pipeline.console import log
from schemas.errors import SettingsError


def register(app: typer.Typer) -> None:
    app.command()(audit)


def audit(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Period totals, with a row for each system.")],
    output: Annotated[Path, typer.Option(metavar="FILE", help="The balances, as .csv or .xlsx.")],
    returns: Annotated[
        list[str] | None, typer.Option(metavar="es,it,uk,us", help="Regulators' sheets to add to an .xlsx output.")
    ] = None,
) -> None:
    """Compute IWA water balances, non-revenue water (NRW) and ILI from period totals, with no telemetry."""
    from pipeline.report.audit.file import audit_file
    from pipeline.report.returns.tables import REGULATORS

    chosen = [code.strip().lower() for codes in returns or () for code in codes.split(",")]
    if unknown := [code for code in chosen if code not in REGULATORS]:
        raise SettingsError(f"--returns: '{unknown[0]}' is not known. Choose among {', '.join(REGULATORS)}.")
    result = audit_file(file, output, chosen)
    for failure in result.failures:
        log.error("%s", failure)
    done, bad = len(result.rows), len(result.failures)
    wrote = f"Wrote {done:,} balance{'s' * (done > 1)} to {output}." if done else "Wrote nothing."
    print(wrote + f" Left out {bad:,} bad row{'s' * (bad > 1)}." * bool(bad))
    if bad:
        raise typer.Exit(1)
