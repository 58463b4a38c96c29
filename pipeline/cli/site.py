"""`dmatwin init`, `check`, `ingest` and `run`."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from pipeline.cli.options import SiteFolder, day_option
from pipeline.console import log
from schemas.errors import SettingsError

_FAILURES_SHOWN = 20


def register(app: typer.Typer) -> None:
    for command in (init, check, ingest, run):
        app.command()(command)


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    network: Annotated[Path | None, typer.Option(metavar="FILE", help="An EPANET model to copy into the site.")] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="Such as Europe/Madrid; this computer's by default.")
    ] = None,
    crs: Annotated[str | None, typer.Option(metavar="CODE", help="The model's coordinate system.")] = None,
    sheets: Annotated[
        bool, typer.Option("--sheets", help="List the sensors and districts in sensors.csv and districts.csv.")
    ] = False,
) -> None:
    """Start a site, proposing its settings from the model and from the files in DIR/inbox.

    Run it again when more data arrive. It then only adds what dmatwin.toml lacks.
    """
    from pipeline.cli.proposal import print_started
    from pipeline.proposal.start import start_site

    print_started(folder, start_site(folder, network, timezone, crs, as_sheets=sheets))


def check(site: SiteFolder) -> None:
    """Check the settings, models and register, and say how each file would be read. Writes nothing."""
    from pipeline.orchestration.check import check_site
    from pipeline.site.folder import open_site

    finish(check_site(open_site(site)))


def ingest(
    site: SiteFolder,
    forget: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE",
            help="Set a wrong file's rows aside, by default of all its versions. Name it as inbox/...; repeatable.",
        ),
    ] = None,
    file_version: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Forget only this version of a file that is overwritten.")
    ] = None,
    first: Annotated[date | None, day_option("--from", "The first day to forget.")] = None,
    last: Annotated[date | None, day_option("--to", "The last day to forget.")] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only say what --forget would take out, version by version.")
    ] = False,
    restore: Annotated[
        list[str] | None, typer.Option(metavar="FILE", help="Bring back all that was forgotten of a file; repeatable.")
    ] = None,
    accept_shrinkage: Annotated[
        bool,
        typer.Option(
            "--accept-shrinkage", help="Confirm a register, known volumes or a repair log that lost many rows."
        ),
    ] = False,
) -> None:
    """Read and validate new files of sensor samples and customer meter reads."""
    from pipeline.ingest.forgetting import Selection
    from pipeline.orchestration import corrections, stages
    from pipeline.site.folder import open_site

    if not forget and (file_version or first or last or dry_run):
        raise SettingsError("--file-version, --from, --to and --dry-run go with --forget. Name the file with it.")
    opened, chosen = open_site(site), Selection(_file_names(forget), file_version, first, last)
    if dry_run:
        print(*corrections.forget(opened, chosen, dry_run=True), sep="\n")
        return
    if restore:
        print(*corrections.restore(opened, _file_names(restore)), sep="\n")
    if forget:
        print(*corrections.forget(opened, chosen), sep="\n")
        print(f"To undo this at any time, run `dmatwin ingest {site} --restore {' --restore '.join(chosen.names)}`.")
    if accept_shrinkage:
        corrections.accept_shrinkage(opened)
    ingested = stages.ingest(opened)
    print(f"Ingested {ingested.rows:,} readings from {ingested.files:,} new file{'s' * (ingested.files != 1)}.")
    if forget or restore or accept_shrinkage:
        print(f"Run `dmatwin run {site}` to restate the days.")
    finish(ingested.failures)


def _file_names(given: list[str] | None) -> list[str]:
    return list(dict.fromkeys(Path(name.replace("\\", "/")).as_posix() for name in given or ()))


def run(
    site: SiteFolder,
    first: Annotated[date | None, day_option("--from", "The first day to publish.")] = None,
    last: Annotated[date | None, day_option("--to", "The last day to publish.")] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Processes that solve the twin; one a core by default.")
    ] = None,
    alerts_only: Annotated[
        bool, typer.Option("--alerts-only", help="Only read new files, judge them and notify. No day is published.")
    ] = False,
) -> None:
    """Read new files, then publish each DMA's water balance, minimum night flow and alerts.

    A DMA is a district metered area. Only days that are new, or whose inputs changed, are computed.
    """
    from pipeline.cli.summary import print_summary
    from pipeline.orchestration.stages import run_alerts, run_opened
    from pipeline.site.folder import open_site
    from pipeline.workers import default_workers

    if alerts_only:
        if first or last:
            raise SettingsError(
                "--alerts-only judges the newest data, and publishes no day. Leave out --from and --to."
            )
        result = run_alerts(open_site(site))
        print(f"Read {result.files:,} new file{'s' * (result.files != 1)}. `dmatwin alerts {site}` lists the alerts.")
        finish(result.failures)
        return
    opened = open_site(site)
    result = run_opened(opened, first, last, workers or default_workers())
    print_summary(opened, result, first, last)
    finish(result.failures)


def finish(failures: Sequence[str]) -> None:
    for failure in failures[:_FAILURES_SHOWN]:
        log.error("%s", failure)
    if len(failures) > _FAILURES_SHOWN:
        log.error("%d more failures are in the tables quarantine and twin_days.", len(failures) - _FAILURES_SHOWN)
    if failures:
        raise typer.Exit(1)
