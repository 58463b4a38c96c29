"""`dmatwin simulate` and `dmatwin export`."""

from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from pipeline.cli.options import SiteFolder, day_option
from pipeline.console import log


def register(app: typer.Typer) -> None:
    app.command()(export)
    app.command()(simulate)


def export(
    site: SiteFolder,
    day: Annotated[date, day_option("--day", "The day to export.")],
    output: Annotated[Path, typer.Option(metavar="FILE", help="Ends in .inp, .geojson or .gpkg.")],
    district: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Where the site has several models, export the one that holds this DMA."),
    ] = None,
    epsg: Annotated[
        int | None,
        typer.Option(
            metavar="CODE", min=1, help="For GeoJSON: keep the model's coordinates, and name this as their system."
        ),
    ] = None,
) -> None:
    """Write the model, with one day's consumption and leakage on it, as an EPANET file, GeoJSON or a GeoPackage."""
    from pipeline.report.output.export import export_day
    from pipeline.site.folder import open_site

    is_complete = export_day(open_site(site), day, output, district, epsg)
    print(output)
    raise typer.Exit(0 if is_complete else 1)


def simulate(
    model: Annotated[Path, typer.Argument(metavar="MODEL.inp", help="An EPANET input file.")],
    output: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")],
    hours: Annotated[float | None, typer.Option(metavar="H", help="The model's own duration by default.")] = None,
    law: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The demand law: ddp3, ddp2, ddp1, wagner, fujiwara, tanyimboh, orifice or fixed. By default the "
            "model's own demand model, or ddp3 if a pressure is given for a demand-driven one.",
        ),
    ] = None,
    min_pressure: Annotated[
        float | None, typer.Option(metavar="M", help="The pressure at which consumption stops: the model's, else 0.")
    ] = None,
    reference_pressure: Annotated[
        float | None,
        typer.Option(metavar="M", help="The pressure at which consumption equals demand: the model's, else 28."),
    ] = None,
    links: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A CSV file for links' flows and velocities.")
    ] = None,
    tanks: Annotated[Path | None, typer.Option(metavar="FILE", help="A CSV file for tanks' levels.")] = None,
    water_age: Annotated[bool, typer.Option("--water-age", help="Add the water's age at junctions and tanks.")] = False,
) -> None:
    """Solve any EPANET model on its own, and write each junction's pressure, demand and leakage."""
    from dataclasses import replace

    from pipeline.report.output.export import write_frames_csv
    from schemas.errors import SettingsError
    from twin import simulation
    from twin.hydraulics.errors import ModelError
    from twin.hydraulics.network_reader import read_network
    from twin.hydraulics.scenario import model_curve

    _check_results_files(model, {"--output": output, "--links": links, "--tanks": tanks})
    try:
        network = read_network(model)
    except ModelError as error:
        raise SettingsError(str(error)) from None  # nothing was attempted
    own = model_curve(network)
    has_pressures = min_pressure is not None or reference_pressure is not None
    default_law = "ddp3" if has_pressures and own.law == "fixed" else own.law
    curve = replace(
        own,
        law=law.lower() if law else default_law,
        min_pressure_m=own.min_pressure_m if min_pressure is None else min_pressure,
        reference_pressure_m=own.reference_pressure_m if reference_pressure is None else reference_pressure,
    )
    results = simulation.simulate(network, hours=hours, law=curve, water_age=water_age)
    for path, names in (
        (output, ("pressure_m", "demand_m3_per_h", "leakage_m3_per_h")),
        (links, ("flow_m3_per_h", "velocity_m_per_s")),
        (tanks, ("level_m",)),
    ):
        frames = {name: getattr(results, name) for name in names}
        if results.age_h is not None and path is not links:
            frames["age_h"] = results.age_h[frames[names[0]].columns]
        if path is not None:
            write_frames_csv(frames, path)
    for note in results.notes:
        log.warning("%s", note)
    times, junctions = results.pressure_m.shape
    print(f"{output}: {junctions:,} junctions at {times:,} times, with the demand law {curve.law}.")
    for path, count, what in ((links, len(network.link_ids), "links"), (tanks, len(network.tanks), "tanks")):
        if path is not None:
            print(f"{path}: {count:,} {what}.")
    raise typer.Exit(1 if results.unsolved_s else 0)


def _check_results_files(model: Path, paths: dict[str, Path | None]) -> None:
    from pipeline.report.output.export import check_output
    from schemas.errors import SettingsError

    flags: dict[Path, str] = {}
    for flag, path in paths.items():
        if path is None:
            continue
        check_output(path, [model], flag)
        if path.suffix.lower() == ".inp":
            raise SettingsError(f"{flag}: the results are CSV, and {path.name} is the name of a model. Use .csv.")
        if (other := flags.setdefault(path.resolve(), flag)) != flag:
            raise SettingsError(f"{flag}: {path} is also the file of {other}. Give each its own.")
