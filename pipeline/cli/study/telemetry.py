"""The studies of a site's telemetry: `tracking`, `savings` and `zone-pressure`."""

from datetime import date
from typing import Annotated

import typer

from pipeline.cli.options import SiteFolder, day_option
from pipeline.cli.study.options import (
    OtherBursts,
    PlainFormat,
    PlainOutput,
    PlainOutputFormat,
    ProductionCost,
    deliver,
    number_option,
)
from pipeline.studies.defaults import OTHER_BURSTS_PCT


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
    output_format: PlainOutputFormat = PlainFormat.table,
    output: PlainOutput = None,
) -> None:
    """Check how well a valve in service holds its set point."""
    from pipeline.site.folder import open_site
    from pipeline.studies.telemetry import study_tracking

    deliver(
        study_tracking(open_site(site), outlet, set_point, flow_meter, upstream, first, last), output_format, output
    )


def savings(
    site: SiteFolder,
    district: Annotated[str, typer.Option(metavar="NAME")],
    changed: Annotated[date, day_option("--changed", "The day of the change, which is left out.")],
    first: Annotated[date | None, day_option("--from", "The first day; a week before by default.")] = None,
    last: Annotated[date | None, day_option("--to", "The last day; a week after by default.")] = None,
    production_cost: ProductionCost = None,
    other_bursts: OtherBursts = OTHER_BURSTS_PCT,
    output_format: PlainOutputFormat = PlainFormat.table,
    output: PlainOutput = None,
) -> None:
    """Measure leakage before and after a change of pressure."""
    from pipeline.site.folder import open_site
    from pipeline.studies.telemetry import study_savings

    findings = study_savings(open_site(site), district, changed, first, last, production_cost, other_bursts / 100)
    deliver(findings, output_format, output)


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
    output_format: PlainOutputFormat = PlainFormat.table,
    output: PlainOutput = None,
) -> None:
    """Compare the methods for a district's average pressure and night-day factor."""
    from pipeline.site.folder import open_site
    from pipeline.studies.zone_pressure import Survey, study_zone_pressure
    from twin.studies.zone_pressure import MEAN_LOSS_SHARE

    survey = Survey(inlet, critical, mean_elevation, MEAN_LOSS_SHARE if loss_pct is None else loss_pct / 100)
    deliver(study_zone_pressure(open_site(site), day, district, survey), output_format, output)
