"""`dmatwin study`."""

from datetime import date
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pipeline.cli.options import SiteFolder, day_option
from pipeline.cli.study_options import (
    Day,
    District,
    Format,
    Hour,
    OtherBursts,
    Output,
    OutputFormat,
    ProductionCost,
    ServicePressure,
    Source,
    Workers,
    number_option,
)
from pipeline.console import log

if TYPE_CHECKING:
    from pipeline.studies.findings import Findings

# With half of all bursts independent of pressure, a cut of 10% gives 1.4 times as much: the mean over 112 schemes.
_OTHER_BURSTS_PCT = 50.0


class Aim(StrEnum):
    leakage = "leakage"
    input = "input"
    service = "service"


class FlowControl(StrEnum):
    curve = "curve"
    power = "power"
    pilots = "pilots"


def register(app: typer.Typer) -> None:
    studies = typer.Typer(help="Ask the twin what-if questions.", no_args_is_help=True, rich_markup_mode=None)
    for command in (
        pressure,
        tracking,
        savings,
        zone_pressure,
        loggers,
        scenario,
        criticality,
        fire,
        pumps,
        rising_main,
        surge,
    ):
        studies.command()(command)
    app.add_typer(studies, name="study")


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
    other_bursts: OtherBursts = _OTHER_BURSTS_PCT,
    district: District = None,
    output_format: OutputFormat = Format.table,
    output: Output = None,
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
    _deliver(study_pressure(base, request), output_format, output)


def tracking(
    site: SiteFolder,
    outlet: Annotated[str, typer.Option(metavar="TAG", help="The logger at the valve's outlet.")],
    set_point: Annotated[
        list[str], typer.Option(metavar="M", help="One pressure, a sensor's tag, or several HH:MM=M or FLOW=M.")
    ],
    first: Annotated[date, day_option("--from", "The first day.")],
    last: Annotated[date, day_option("--to", "The last day.")],
    flow_meter: Annotated[str | None, typer.Option(metavar="TAG", help="The meter of the valve's flow.")] = None,
    upstream: Annotated[str | None, typer.Option(metavar="TAG", help="The logger at the valve's inlet.")] = None,
    output_format: OutputFormat = Format.table,
    output: Output = None,
) -> None:
    """Check how well a valve in service holds its set point."""
    from pipeline.site.folder import open_site
    from pipeline.studies.telemetry import study_tracking

    _deliver(
        study_tracking(open_site(site), outlet, set_point, flow_meter, upstream, first, last), output_format, output
    )


def savings(
    site: SiteFolder,
    district: Annotated[str, typer.Option(metavar="NAME")],
    changed: Annotated[date, day_option("--changed", "The day of the change, which is left out.")],
    first: Annotated[date | None, day_option("--from", "The first day; a week before by default.")] = None,
    last: Annotated[date | None, day_option("--to", "The last day; a week after by default.")] = None,
    production_cost: ProductionCost = None,
    other_bursts: OtherBursts = _OTHER_BURSTS_PCT,
    output_format: OutputFormat = Format.table,
    output: Output = None,
) -> None:
    """Measure leakage before and after a change of pressure."""
    from pipeline.site.folder import open_site
    from pipeline.studies.telemetry import study_savings

    findings = study_savings(open_site(site), district, changed, first, last, production_cost, other_bursts / 100)
    _deliver(findings, output_format, output)


def zone_pressure(
    site: SiteFolder,
    day: Annotated[date, day_option("--day", "The day.")],
    district: Annotated[str, typer.Option(metavar="NAME")],
    mean_elevation: Annotated[
        float | None, number_option("--mean-elevation", "M", "Of its connections; the model's by default.", -1e3, 1e4)
    ] = None,
    inlet: Annotated[str | None, typer.Option(metavar="TAG", help="By default the logger of highest head.")] = None,
    critical: Annotated[str | None, typer.Option(metavar="TAG", help="By default that of most head loss.")] = None,
    loss_pct: Annotated[
        float | None,
        number_option("--loss-pct", "PCT", "The mean point's share of the loss between them; 74 by default.", 0, 500),
    ] = None,
    output_format: OutputFormat = Format.table,
    output: Output = None,
) -> None:
    """Compare the methods for a district's average pressure and night-day factor."""
    from pipeline.site.folder import open_site
    from pipeline.studies.zone_pressure import Survey, study_zone_pressure
    from twin.studies.zone_pressure import MEAN_LOSS_SHARE

    survey = Survey(inlet, critical, mean_elevation, MEAN_LOSS_SHARE if loss_pct is None else loss_pct / 100)
    _deliver(study_zone_pressure(open_site(site), day, district, survey), output_format, output)


def loggers(
    source: Source,
    day: Day = None,
    district: District = None,
    count: Annotated[int, typer.Option(min=1, help="The most loggers to place for sensitivity.")] = 5,
    output_format: OutputFormat = Format.table,
    output: Output = None,
) -> None:
    """Say where to put pressure loggers."""
    from pipeline.studies.base_case import open_base_case
    from pipeline.studies.loggers import study_loggers

    _deliver(study_loggers(open_base_case(source, day, district), district, count), output_format, output)


def scenario(
    source: Source,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The changes, in TOML.")],
    day: Day = None,
    district: District = None,
    service_pressure: ServicePressure = None,
    output_format: OutputFormat = Format.table,
    output: Output = None,
) -> None:
    """Run the day again with outages, bursts or other changes."""
    from pipeline.studies.base_case import full_service_m, open_base_case
    from pipeline.studies.files import ScenarioFile, read_file
    from pipeline.studies.scenario import study_scenario

    changes = read_file(file, ScenarioFile)
    base = open_base_case(source, day, district, short_below_m=full_service_m(service_pressure))
    _deliver(study_scenario(base, file, changes, service_pressure), output_format, output)


def criticality(
    source: Source,
    day: Day = None,
    district: District = None,
    hour: Annotated[int | None, typer.Option(min=0, max=23, help="Close them for this hour, not all day.")] = None,
    service_pressure: ServicePressure = None,
    workers: Workers = None,
    output_format: OutputFormat = Format.table,
    output: Output = None,
) -> None:
    """Close each pipe in turn, and rank them by unserved demand."""
    from pipeline.studies.base_case import full_service_m, open_base_case
    from pipeline.studies.criticality import study_criticality

    base = open_base_case(source, day, district, short_below_m=full_service_m(service_pressure))
    _deliver(study_criticality(base, district, hour, service_pressure, workers), output_format, output)


def fire(
    source: Source,
    day: Day = None,
    hydrant: Annotated[
        list[str] | None,
        typer.Option(metavar="ID", help="A node or PIPE@METRES. Several draw together. By default each node in turn."),
    ] = None,
    flow: Annotated[float, number_option("--flow", "M3_PER_H", "From each hydrant.")] = 30.0,
    residual_pressure: Annotated[float, number_option("--residual-pressure", "M", "To be left.", 0, 1000)] = 10.0,
    district: District = None,
    hour: Hour = None,
    workers: Workers = None,
    output_format: OutputFormat = Format.table,
    output: Output = None,
) -> None:
    """Test hydrants against a residual pressure, and find the flow available."""
    from pipeline.studies.base_case import open_base_case
    from pipeline.studies.fire import study_fire

    base = open_base_case(source, day, district)
    _deliver(study_fire(base, hydrant or [], flow, residual_pressure, district, hour, workers), output_format, output)


def pumps(
    source: Source,
    day: Day = None,
    pump: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Each pump of one station, in the order of starting.")
    ] = None,
    node: Annotated[str | None, typer.Option(metavar="ID", help="Where a new station would deliver.")] = None,
    flow: Annotated[float | None, number_option("--flow", "M3_PER_H", "Wanted from the station at that hour.")] = None,
    energy_price: Annotated[
        list[str] | None,
        typer.Option(metavar="PER_KWH", help="One price, or several HH:MM=PRICE; the model's by default."),
    ] = None,
    service_pressure: ServicePressure = None,
    district: District = None,
    hour: Hour = None,
    output_format: OutputFormat = Format.table,
    output: Output = None,
) -> None:
    """Find a station's duty point and staging, and what pumping costs."""
    from pipeline.studies.base_case import open_base_case
    from pipeline.studies.pumps import study_pumps

    base = open_base_case(source, day, district, links=pump or [])
    findings = study_pumps(base, pump or [], node, flow, hour, service_pressure, energy_price or [])
    _deliver(findings, output_format, output)


def rising_main(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The main and the pipes' prices, in TOML.")],
    output_format: OutputFormat = Format.table,
    output: Output = None,
) -> None:
    """Choose the diameter of a pumped main with the least yearly cost."""
    from pipeline.studies.calculators import study_rising_main

    _deliver(study_rising_main(file), output_format, output)


def surge(
    flow: Annotated[float, number_option("--flow", "M3_PER_H", "Before the trip.")],
    head: Annotated[float, number_option("--head", "M", "The pumping head.")],
    length: Annotated[float, number_option("--length", "M", "Of the main.")],
    diameter: Annotated[float, number_option("--diameter", "MM", "Inside.")],
    wall: Annotated[float, number_option("--wall", "MM", "Its thickness.")],
    material: Annotated[str, typer.Option(metavar="NAME", help="steel, ductile-iron, cast-iron, concrete, pvc or pe.")],
    stop_time: Annotated[float | None, number_option("--stop-time", "S", "Of the flow; estimated by default.")] = None,
    output_format: OutputFormat = Format.table,
    output: Output = None,
) -> None:
    """Screen a pumped main for the surge of a pump trip."""
    from pipeline.studies.calculators import study_surge

    _deliver(study_surge(flow, head, length, diameter, wall, material.lower(), stop_time), output_format, output)


def _deliver(findings: "Findings", output_format: Format, output: Path | None) -> None:
    findings.deliver(output_format is Format.json, output)
    for failure in findings.failures:
        log.error("%s", failure)
    if findings.failures:
        raise typer.Exit(1)
