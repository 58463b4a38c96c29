"""`dmatwin build-model`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from pipeline.console import log
from schemas.errors import DmatwinError, SettingsError


def register(app: typer.Typer) -> None:
    app.command("build-model")(build_model)


def _layer(holding: str) -> Any:
    return typer.Option(metavar="LAYER", help=f"The file, or the layer in FILES, of {holding}.")


def _pairs(flag: str, given: list[str] | None, example: str) -> dict[str, str]:
    pairs = [text.partition("=") for text in given or ()]
    for key, _, value in pairs:
        if not value.strip():
            raise SettingsError(f"{flag}: '{key}' has no value. Write it as {flag} {example}.")
    return {key.strip().lower(): value.strip() for key, _, value in pairs}


def build_model(
    output: Annotated[Path, typer.Option(metavar="MODEL.inp", help="The EPANET file to write.")],
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[FILES]...",
            help="GeoPackages, shapefiles or GeoJSON, or folders or zips of them. Layers are known by their names.",
        ),
    ] = None,
    pipes: Annotated[list[str] | None, _layer("the mains")] = None,
    sources: Annotated[list[str] | None, _layer("the points of supply, with their heads")] = None,
    valves: Annotated[list[str] | None, _layer("the valves")] = None,
    tanks: Annotated[list[str] | None, _layer("the tanks")] = None,
    pumps: Annotated[list[str] | None, _layer("the pumps")] = None,
    customers: Annotated[list[str] | None, _layer("the customers, who give the spread of demand")] = None,
    hydrants: Annotated[list[str] | None, _layer("the hydrants, which become nodes")] = None,
    loggers: Annotated[list[str] | None, _layer("the pressure loggers, which become nodes")] = None,
    elevations: Annotated[list[str] | None, _layer("points or contours with elevations")] = None,
    field: Annotated[
        list[str] | None, typer.Option(metavar="KEY=NAME", help="Name an attribute, as in pipes.diameter=DN_INT.")
    ] = None,
    default: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="Fill an empty attribute, as in sources.head=85.")
    ] = None,
    unit: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=UNIT", help="Of diameter, elevation, pressure, flow or volume, as in diameter=in."),
    ] = None,
    crs: Annotated[
        str | None,
        typer.Option(metavar="CODE", help="The coordinate system of the model, and of layers that state none."),
    ] = None,
    snap: Annotated[float, typer.Option(metavar="M", help="Join ends that are within this many metres.")] = 0.5,
    demand: Annotated[
        float | None, typer.Option(metavar="M3_PER_H", help="The whole network's mean demand, if you know it.")
    ] = None,
) -> None:
    """Build an EPANET model from GIS layers of pipes, valves and sources."""
    from pipeline.gis import build
    from pipeline.gis.attributes import Choices
    from pipeline.gis.findings import summary
    from pipeline.report.output.files import write_whole
    from schemas.crs import checked_crs

    build.check_output(output)
    if not 0.01 <= snap <= 50:
        raise SettingsError("--snap must be from 0.01 to 50 metres.")
    if demand is not None and not 0 < demand < 1e7:
        raise SettingsError("--demand must be a flow above zero, in m3/h.")
    try:
        crs = crs and checked_crs(crs)
    except ValueError as error:
        raise SettingsError(f"--crs: {error}") from None
    choices = Choices(
        _pairs("--field", field, "pipes.diameter=DN"),
        _pairs("--default", default, "sources.head=85"),
        _pairs("--unit", unit, "diameter=mm"),
    )
    named = {"pipes": pipes, "sources": sources, "valves": valves, "tanks": tanks, "pumps": pumps}
    named |= {"customers": customers, "hydrants": hydrants, "loggers": loggers, "elevations": elevations}
    built = build.build_model(
        files or [], {role: own for role, own in named.items() if own}, choices, crs, snap, demand
    )

    valves_path, findings_path = output.with_suffix(".valves.csv"), output.with_suffix(".findings.gpkg")
    write_whole(output, built.inp)
    if built.valves_csv:
        write_whole(valves_path, built.valves_csv)
    elif valves_path.exists():
        log.warning("%s is from another build, and may not fit this model. Remove it.", valves_path)
    trial, failure = "It is too large for a quick trial. `dmatwin simulate --hours 0` gives its pressures.", None
    if built.loops <= build.MOST_LOOPS_TRIED:
        try:
            trial = "Its pressures run from {:,.1f} to {:,.1f} m.".format(*build.trial_pressures_m(built, output))
        except DmatwinError as error:
            trial, failure = "It has no solution.", error
    build.write_findings(built, findings_path)

    print("Read:", *built.layers_read, sep="\n  ")
    print(*summary(built.findings), sep="\n")
    print(f"\n{output}: {built.contents}. {trial}")
    if built.valves_csv:
        print(f"{valves_path}: the isolation valves.")
    print(f"{findings_path}: each finding above in its place, to open in QGIS.")
    if failure:
        raise DmatwinError(f"The model was written, but cannot be solved: {failure}")
    quoted = f'"{output}"' if " " in str(output) else output
    print(f"Next: dmatwin init SITE --network {quoted}")
