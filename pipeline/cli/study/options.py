"""Arguments and options that several studies take, and the delivery of their findings."""

from datetime import date
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pipeline.cli.options import day_option
from pipeline.console import log

if TYPE_CHECKING:
    from pipeline.studies.findings import Findings


class Format(StrEnum):
    table = "table"
    json = "json"
    csv = "csv"
    geojson = "geojson"


class PlainFormat(StrEnum):
    """For a study whose rows have no place on a map."""

    table = "table"
    json = "json"
    csv = "csv"


def number_option(flag: str, metavar: str, description: str, low: float = 1e-3, high: float = 1e6) -> Any:
    """For a parameter of type `float`. Unlike a plain range, it refuses `nan`."""

    def parse(text: str) -> float:
        try:
            if low <= (value := float(text)) <= high:
                return value
        except ValueError:
            pass
        raise typer.BadParameter(f"'{text}' is not a number from {low:g} to {high:,.0f}.")

    return typer.Option(flag, parser=parse, metavar=metavar, help=description)


def _output(text: str) -> Path:
    if (path := Path(text)).suffix.lower() not in (".html", ".htm", ".csv", ".geojson", ".gpkg"):
        raise typer.BadParameter(
            f"give '{text}' a name that ends in .html for the page, or in .csv, .geojson or .gpkg."
        )
    return path


def _plain_output(text: str) -> Path:
    if (path := Path(text)).suffix.lower() not in (".html", ".htm", ".csv"):
        raise typer.BadParameter(
            f"give '{text}' a name that ends in .html for the page, or in .csv. This study has no map."
        )
    return path


def _crs(text: str) -> str:
    from schemas.crs import checked_crs

    try:
        return checked_crs(text)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


Source = Annotated[Path, typer.Argument(metavar="SITE", help="A site's folder, or an EPANET .inp file.")]
Day = Annotated[date | None, day_option("--day", "A site needs one: a day with data, or one of the next seven.")]
District = Annotated[
    str | None, typer.Option("--district", metavar="NAME", help="The district, and so the network, to study.")
]
Hour = Annotated[
    int | None, typer.Option("--hour", min=0, max=23, help="The hour of the clock; that of most demand by default.")
]
ServicePressure = Annotated[
    float | None,
    number_option(
        "--service-pressure", "M", "What each demand node needs; its reference pressure by default.", 0, 1000
    ),
]
ProductionCost = Annotated[
    float | None, number_option("--production-cost", "PER_M3", "In place of the key production_cost_per_m3.", 0)
]
OtherBursts = Annotated[
    float, number_option("--other-bursts-pct", "PCT", "The share of bursts that does not depend on pressure.", 0, 100)
]
Workers = Annotated[int | None, typer.Option(min=1, max=61, help="Processes; one a core by default.")]
OutputFormat = Annotated[Format, typer.Option("--format")]
Output = Annotated[
    Path | None,
    typer.Option(parser=_output, metavar="FILE", help="The page as .html, or the rows as .csv, .geojson or .gpkg."),
]
PlainOutputFormat = Annotated[PlainFormat, typer.Option("--format")]
PlainOutput = Annotated[
    Path | None, typer.Option(parser=_plain_output, metavar="FILE", help="The page as .html, or the rows as .csv.")
]
Crs = Annotated[
    str | None,
    typer.Option("--crs", parser=_crs, metavar="CRS", help="The model's coordinate system, such as EPSG:25830."),
]


def deliver(
    findings: "Findings", output_format: Format | PlainFormat, output: Path | None, crs: str | None = None
) -> None:
    findings.crs = crs or findings.crs
    findings.deliver(output_format.value, output)
    for failure in findings.failures:
        log.error("%s", failure)
    if findings.failures:
        raise typer.Exit(1)
