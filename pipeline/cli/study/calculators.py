"""The studies that need no model: `rising-main` and `surge`."""

from pathlib import Path
from typing import Annotated

import typer

from pipeline.cli.study.options import PlainFormat, PlainOutput, PlainOutputFormat, deliver, number_option


def rising_main(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The main and the pipes' prices, in TOML.")],
    output_format: PlainOutputFormat = PlainFormat.table,
    output: PlainOutput = None,
) -> None:
    """Choose the diameter of a pumped main with the least yearly cost."""
    from pipeline.studies.calculators import study_rising_main

    deliver(study_rising_main(file), output_format, output)


def surge(
    flow: Annotated[float, number_option("--flow", "M3_PER_H", "Before the trip.")],
    head: Annotated[float, number_option("--head", "M", "The pumping head.")],
    length: Annotated[float, number_option("--length", "M", "Of the main.")],
    diameter: Annotated[float, number_option("--diameter", "MM", "Inside.")],
    wall: Annotated[float, number_option("--wall", "MM", "Its thickness.")],
    material: Annotated[str, typer.Option(metavar="NAME", help="steel, ductile-iron, cast-iron, concrete, pvc or pe.")],
    stop_time: Annotated[float | None, number_option("--stop-time", "S", "Of the flow; estimated by default.")] = None,
    output_format: PlainOutputFormat = PlainFormat.table,
    output: PlainOutput = None,
) -> None:
    """Screen a pumped main for the surge of a pump trip."""
    from pipeline.studies.calculators import study_surge

    deliver(study_surge(flow, head, length, diameter, wall, material.lower(), stop_time), output_format, output)
