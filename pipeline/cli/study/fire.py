"""`dmatwin study fire`."""

from pathlib import Path
from typing import Annotated

import typer

from pipeline.cli.study.options import (
    Crs,
    Day,
    District,
    Format,
    Hour,
    Output,
    OutputFormat,
    Source,
    Workers,
    deliver,
    number_option,
)


def fire(
    source: Source,
    day: Day = None,
    hydrant: Annotated[
        list[str] | None,
        typer.Option(metavar="ID", help="A node or PIPE@METRES. Several draw together. By default each node in turn."),
    ] = None,
    hydrants: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A list of hydrants, in CSV or a workbook, to test one by one.")
    ] = None,
    tag: Annotated[
        str | None, typer.Option("--tag", metavar="TAG", help="Test the junctions with this tag, one by one.")
    ] = None,
    flow: Annotated[float, number_option("--flow", "M3_PER_H", "From each hydrant.")] = 30.0,
    residual_pressure: Annotated[float, number_option("--residual-pressure", "M", "To be left.", 0, 1000)] = 10.0,
    district: District = None,
    hour: Hour = None,
    workers: Workers = None,
    output_format: OutputFormat = Format.table,
    output: Output = None,
    crs: Crs = None,
) -> None:
    """Test hydrants against a residual pressure, and find the flow available."""
    from pipeline.report.output.export import check_output
    from pipeline.studies.base_case import open_base_case
    from pipeline.studies.fire import FireRequest, study_fire

    if output is not None and hydrants is not None:
        check_output(output, [hydrants])
    base = open_base_case(source, day, district)
    request = FireRequest(hydrant or [], hydrants, tag, district, flow, residual_pressure, hour, crs)
    deliver(study_fire(base, request, workers), output_format, output, crs)
