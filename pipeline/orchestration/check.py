"""Checks a site and says how each of its files would be read. Writes nothing in the site."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from duckdb import DuckDBPyConnection

from pipeline.alerts.routing import ADDRESSES_VARIABLE, addresses, empty_route_warnings
from pipeline.console import log
from pipeline.ingest.inbox import inbox_files
from pipeline.ingest.known_volumes import read_known_volumes
from pipeline.ingest.register import check_references
from pipeline.ingest.repair_log import read_repair_log
from pipeline.ingest.row_rules import RAW_TABLES, prepare_rows
from pipeline.ingest.shrinkage import check_register_shrinkage, check_volumes_shrinkage
from pipeline.lake import connect, read_lake
from pipeline.lake.verify import check_lake
from pipeline.orchestration.missing_settings import all_refusals
from pipeline.orchestration.preview import print_preview
from pipeline.orchestration.volumes import Tally
from pipeline.readers.database import read_database
from pipeline.readers.readings import Readings, read_readings
from pipeline.readers.register import read_register, registered_ids
from pipeline.readers.valves import read_valves
from pipeline.readers.weather import read_weather
from pipeline.site.folder import Site
from pipeline.site.layout import Layout, Layouts
from pipeline.site.valve_places import placed_valves
from schemas.errors import InputError, SettingsError, suggestion
from schemas.settings.source import Source
from twin.quality.sensors.faults import REASONS, impossible

_MOST_UNKNOWN_SHOWN = 5


def check_site(site: Site) -> list[str]:
    """Prints what it finds, and gives the failures."""
    settings, register = site.settings, None
    print(f"{settings.name} ({settings.timezone})")
    failures = check_lake(site)
    is_lake_sound = not failures
    if settings.meters:
        with _noting_failure(failures):
            register = read_register(site.path(settings.meters), settings.crs)
            print(f"{settings.meters}: {register['meter_id'].nunique():,} meters.")
            check_references(register, settings)
            if is_lake_sound:
                with read_lake(site) as lake:
                    check_register_shrinkage(site, lake, register)
    if settings.known_volumes:
        with _noting_failure(failures):
            volumes = read_known_volumes(site)
            print(f"{settings.known_volumes}: {volumes['volume_m3'].sum():,.1f} m3.")
            if is_lake_sound:
                with read_lake(site) as lake:
                    check_volumes_shrinkage(site, lake, volumes)
    if settings.repair_log:
        with _noting_failure(failures):
            print(f"{settings.repair_log}: {len(read_repair_log(site)):,} repairs.")
    if settings.weather:
        with _noting_failure(failures):
            temperature, rain = read_weather(site.path(settings.weather)).count().iloc[1:]
            print(f"{settings.weather}: temperature on {temperature:,} days, and rain on {rain:,}.")
    try:
        layouts = Layouts(site, register)
        warnings = layouts.warnings
    except SettingsError as error:
        raise SettingsError("\n".join([*failures, str(error)])) from None
    print("The settings are valid.")
    _describe_districts(layouts)
    for warning in warnings:
        log.warning("%s", warning)
    _warn_of_guesses(site)
    _warn_of_routes(site)
    if settings.valves:
        with _noting_failure(failures):
            _check_valves(site.path(settings.valves), layouts.on(date.max))
    failures += dict.fromkeys(failure for one in layouts.stretches() for failure in one.layout.failures.values())
    with tempfile.TemporaryDirectory() as scratch, connect(settings.timezone, Path(scratch)) as con:
        con.execute("CREATE TABLE seen (kind VARCHAR, id VARCHAR)")
        tally = Tally(settings, con)
        for source in settings.source:
            failures += _check_source(site, source, con, tally)
            tally.report_source(source)
        tally.report_districts(layouts.on(date.max).meters)
        _warn_of_silent_sensors(site, con)
        if register is not None:
            _warn_of_unregistered_meters(site, register, con)
    if not settings.source:
        log.warning("There is no [[source]] yet, so there is nothing to read.")
    if is_lake_sound:
        print_preview(site)
    return failures


@contextmanager
def _noting_failure(failures: list[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        failures.append(str(error))


def _check_valves(path: Path, layout: Layout) -> None:
    """Places them on each model, as a study would."""
    print(f"{path.name}: {len(read_valves(path)):,} valves.")
    for plan in layout.plans.values():
        for warning in placed_valves(path, plan.network, layout.site.settings.crs)[1]:
            log.warning("%s", warning)


def _warn_of_guesses(site: Site) -> None:
    guessed = [f"sensor.{tag}" for tag, sensor in site.settings.sensor.items() if sensor.guessed]
    guessed += [f"the [[source]] of {source.name}" for source in site.settings.source if source.guessed]
    if guessed:
        log.warning(
            "These are guesses, and keep balances provisional: %s. Check each, then remove its `guessed`.",
            ", ".join(guessed),
        )


def _warn_of_routes(site: Site) -> None:
    for warning in empty_route_warnings(site.settings):
        log.warning("%s", warning)
    if site.settings.notifications.route and not addresses():
        log.warning("%s is not set, so nobody gets failure notices, or what no route takes.", ADDRESSES_VARIABLE)


def _warn_of_silent_sensors(site: Site, con: DuckDBPyConnection) -> None:
    seen = {tag for (tag,) in con.execute("SELECT id FROM seen WHERE kind = 'scada'").fetchall()}
    if seen and (silent := [tag for tag in site.settings.sensor if tag not in seen]):
        log.warning("No file has values of the sensors %s.", ", ".join(silent))


def _warn_of_unregistered_meters(site: Site, register: pd.DataFrame, con: DuckDBPyConnection) -> None:
    con.register("register", register)
    count, examples = con.execute("""SELECT count(DISTINCT id), min(DISTINCT id, 3) FROM seen WHERE kind = 'amr'
        AND ltrim(id, '0') NOT IN (SELECT ltrim(meter_id, '0') FROM register)""").fetchall()[0]
    if count:
        log.warning(
            "%d meters with reads, such as %s, are not in %s.", count, ", ".join(examples), site.settings.meters
        )


def _describe_districts(layouts: Layouts) -> None:
    """Each as it last stood."""
    lives: dict[str, tuple[date, date]] = {}
    unsupplied: dict[str, date] = {}
    for first, last, layout in layouts.stretches():
        for name, district in layout.site.settings.district.items():
            lives[name] = lives.get(name, (first,))[0], last
            if not district.inflows:
                unsupplied.setdefault(name, first)
    for last in sorted({last for _, last in lives.values()}):
        _describe_layout(layouts.on(last), {name: life for name, life in lives.items() if life[1] == last})
    for name, first in unsupplied.items():
        log.warning("district.%s has no inflows%s, so it gets no balance.", name, _days(first, date.max))


def _describe_layout(layout: Layout, lives: dict[str, tuple[date, date]]) -> None:
    meters = {} if layout.meters is None else layout.meters["district"].value_counts().to_dict()
    for group in layout.groups:
        plan = layout.plans.get(group.name)
        for name in (name for name in group.districts if name in lives):
            inner = layout.site.settings.district[name].contains
            parts = [f"a zone around {', '.join(inner)}"] if inner else [f"{meters.get(name, 0):,} meters"]
            if plan is not None and name in plan.members:
                parts.append(f"{len(plan.members[name]):,} nodes and {layout.districts[name].mains_km:.1f} km of mains")
            print(f"district {name}{_days(*lives[name])}: {', '.join(parts)}{'' if plan or inner else ', no twin'}.")


def _days(first: date, last: date) -> str:
    return f" from {first}" * (first > date.min) + f" until {last}" * (last < date.max)


def _check_source(site: Site, source: Source, con: DuckDBPyConnection, tally: Tally) -> list[str]:
    failures = []
    paths: dict[str, Path | None] = {file.name: file.path for file in inbox_files(site) if file.source == source}
    if source.url_env:
        paths[f"database:{source.url_env}"] = None
    elif not paths:
        log.warning("No file matches '%s'.", source.files)
    tried: set[str] = set()
    for name, path in paths.items():
        read = partial(_read, site, name, path, con)
        try:
            _describe_file(site, name, source, read(source), con)
            tally.add_file(source)
        except InputError as error:
            # A source's files are mostly alike, so one trial of each missing key is enough.
            failures.append(str(error) if error.trial.keys() <= tried else all_refusals(error, source, read))
            tried |= error.trial.keys()
    return failures


def _read(site: Site, name: str, path: Path | None, con: DuckDBPyConnection, source: Source) -> Readings:
    settings = site.settings
    if path is None:
        readings = read_database(source, settings.timezone, settings.sensor, con, None)
    else:
        registered = partial(registered_ids, site.path(settings.meters) if settings.meters else None)
        readings = read_readings(path, source, settings.timezone, settings.sensor, con, registered)
    prepare_rows(con, name, source, settings, 0)
    return readings


def _describe_file(site: Site, name: str, source: Source, readings: Readings, con: DuckDBPyConnection) -> None:
    id_column = RAW_TABLES[source.kind].names[0]
    rows, ids, first, last = con.execute(f"""SELECT count(*), count(DISTINCT {id_column}),
        strftime(min(time), '%Y-%m-%d %H:%M'), strftime(max(time), '%Y-%m-%d %H:%M') FROM good_rows""").fetchall()[0]
    con.execute(f"INSERT INTO seen SELECT DISTINCT '{source.kind}', {id_column} FROM good_rows EXCEPT FROM seen")
    print(f"\n{name}\n  {readings.description.replace(chr(10), chr(10) + '  ')}")
    owners = f"{ids:,} {'sensor' if source.kind == 'scada' else 'meter'}{'s' * (ids != 1)}"
    print(f"  {rows:,} readings of {owners}" + (f", {first} to {last}" if rows else ""))
    rejected = con.execute("""SELECT reason, sum("rows"), min(line), arg_min(detail, line) FROM bad_rows
        GROUP BY reason ORDER BY reason""").fetchall()
    for reason, count, line, detail in rejected:
        print(f"  {count:,} would be quarantined as {reason}, the first at line {line} ({detail})")
    readings.warn(name)
    if source.kind == "scada":
        # Judged on a sensor's middle day alone, as its unit may change within the file.
        for tag, day, usual in con.execute(
            """SELECT sensor, day, median(value) FROM (SELECT *, timezone(?, time)::DATE AS day FROM good_rows)
            GROUP BY sensor, day QUALIFY day = quantile_disc(day, 0.5) OVER (PARTITION BY sensor) ORDER BY 1""",
            [site.settings.timezone],
        ).fetchall():
            sensor = site.settings.sensor[tag].on(day)
            if not sensor.exclude and REASONS[impossible(np.array([usual]), sensor)[0]] == "out_of_range":
                log.warning(
                    "%s: %s reads about %g %s, which is out of range. Check its unit.", name, tag, usual, sensor.unit
                )
    # A sensor that has readings under its own tag is not what another tag stands for.
    read = {tag for (tag,) in con.execute("SELECT id FROM seen WHERE kind = 'scada'").fetchall()}
    unread = [tag for tag in site.settings.sensor if tag not in read]
    for unknown in readings.unknown_ids[:_MOST_UNKNOWN_SHOWN]:
        hint = f" {suggestion(unknown, unread)}" if unread else ""
        print(f"  '{unknown}' has no [sensor] table and is left out.{hint}")
    if rejected and not rows:
        raise InputError(f"{name}: every row would be rejected, for the reasons above.")
