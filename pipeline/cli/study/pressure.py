"""`dmatwin study pressure`."""

from enum import StrEnum
from typing import Annotated

import typer

from pipeline.cli.study.options import (
    Crs,
    Day,
    District,
    Format,
    OtherBursts,
    Output,
    OutputFormat,
    ProductionCost,
    ServicePressure,
    Source,
    deliver,
    number_option,
)
from pipeline.studies.defaults import OTHER_BURSTS_PCT


class Aim(StrEnum):
    leakage = "leakage"
    input = "input"
    service = "service"


class FlowControl(StrEnum):
    curve = "curve"
    power = "power"
    pilots = "pilots"


def pressure(
    source: Source,
    day: Day = None,
    valve: Annotated[list[str] | None, typer.Option(metavar="ID", help="A PRV to set. Repeat for several.")] = None,
    new_valve: Annotated[list[str] | None, typer.Option(metavar="PIPE", help="A pipe to put a new PRV on.")] = None,
    service_pressure: ServicePressure = None,
    tolerate: Annotated[
        str | None, typer.Option(metavar="KIND=PCT", help="A share of customers, hours or volume that may go short.")
    ] = None,
    aim: Annotated[Aim, typer.Option(help="Least leakage, least input or best service.")] = Aim.leakage,
    periods: Annotated[int, typer.Option(min=1, max=24, help="Settings in a day of time control.")] = 2,
    flow_control: Annotated[FlowControl, typer.Option(help="The kind of flow control.")] = FlowControl.curve,
    min_setting: Annotated[float, number_option("--min-setting", "M", "The valves' lowest setting.", 0, 1000)] = 0.0,
    max_setting: Annotated[float | None, number_option("--max-setting", "M", "Their highest.", 0, 1000)] = None,
    production_cost: ProductionCost = None,
    tariff: Annotated[
        float | None, number_option("--tariff", "PER_M3", "In place of the key tariff_per_m3.", 0)
    ] = None,
    other_bursts: OtherBursts = OTHER_BURSTS_PCT,
    district: District = None,
    output_format: OutputFormat = Format.table,
    output: Output = None,
    crs: Crs = None,
) -> None:
    """Design fixed, time, flow and remote control of PRVs."""
    from pipeline.studies.base_case import full_service_m, open_base_case
    from pipeline.studies.pressure import study_pressure
    from pipeline.studies.pressure_report import PressureRequest
    from twin.studies.pressure import WIDE_OPEN_M, Options

    valves, pipes = valve or [], new_valve or []
    full_m = full_service_m(None if (tolerate or "").startswith("volume") else service_pressure)
    base = open_base_case(source, day, district, links=valves + pipes, short_below_m=full_m)
    options = Options(
        aim.value, periods, flow_control.value, min_setting, WIDE_OPEN_M if max_setting is None else max_setting
    )
    request = PressureRequest(
        valves, pipes, service_pressure, tolerate, options, other_bursts / 100, production_cost, tariff
    )
    findings, _ = study_pressure(base, request)
    deliver(findings, output_format, output, crs)
