"""`dmatwin alerts`."""

from __future__ import annotations

from datetime import date
from typing import TYPE_CHECKING, Annotated

import typer

from pipeline.cli.options import SiteFolder, day_option
from schemas.errors import SettingsError

if TYPE_CHECKING:
    from pipeline.lake import Lake
    from pipeline.site.folder import Site


def register(app: typer.Typer) -> None:
    app.command()(alerts)


def alerts(
    site: SiteFolder,
    ids: Annotated[list[str] | None, typer.Argument(metavar="[ID]...", help="Alerts to show in full.")] = None,
    everything: Annotated[bool, typer.Option("--all", help="List cleared and withdrawn alerts too.")] = False,
    acknowledge: Annotated[bool, typer.Option("--ack", help="Acknowledge the alerts named.")] = False,
    note: Annotated[str | None, typer.Option(metavar="TEXT", help="Add a note to the alerts named.")] = None,
    send_test: Annotated[
        bool, typer.Option("--send-test", help="Send a test to each address in DMATWIN_NOTIFY and of each route.")
    ] = False,
    field_state: Annotated[
        str | None,
        typer.Option(metavar="STATE", help="What the crew reports: searching, found, nothing_found or none."),
    ] = None,
    repaired: Annotated[
        date | None, day_option("--repaired", "Record a repair of the alert named, on this day.")
    ] = None,
    pipe: Annotated[str | None, typer.Option(metavar="ID", help="The repaired pipe, by its id in the model.")] = None,
    xy: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="X Y", help="Or the repair's place in the model's coordinates."),
    ] = None,
    lon_lat: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LON LAT", help="Or its longitude and latitude.")
    ] = None,
    kind: Annotated[
        str | None, typer.Option("--repair-kind", metavar="TEXT", help="What was repaired, such as main or service.")
    ] = None,
    cost: Annotated[float | None, typer.Option(metavar="AMOUNT", help="What the repair cost.")] = None,
    undo_repair: Annotated[
        str | None, typer.Option(metavar="REPAIR_ID", help="Take back a repair that was recorded by mistake.")
    ] = None,
) -> None:
    """List, acknowledge and annotate alerts, and record what the crew found and repaired."""
    from pipeline.alerts.listing import known_ids, print_alerts, print_in_full
    from pipeline.lake import read_lake, write_lake
    from pipeline.site.folder import open_site

    opened = open_site(site)
    annotates, from_field = acknowledge or note is not None, field_state is not None or repaired is not None
    if repaired is None and any(value is not None for value in (pipe, xy, lon_lat, kind, cost)):
        raise SettingsError("--pipe, --xy, --lon-lat, --repair-kind and --cost go with --repaired. Give its day.")
    if send_test:
        if ids or annotates or from_field or everything or undo_repair is not None:
            raise SettingsError("--send-test takes no ids and no other option. Give it alone.")
        from pipeline.alerts.notify import send_test_to_all

        send_test_to_all(opened)
        print("The test was sent.")
        return
    if undo_repair is not None:
        if ids or annotates or from_field or everything:
            raise SettingsError(
                "--undo-repair takes the repair's id, and no alert's id or other option. Give it alone."
            )
        _undo_repair(opened, undo_repair)
        return
    if annotates and not ids:
        raise SettingsError("--ack and --note need an alert's id, as in `dmatwin alerts SITE L-1A2B3C4D --ack`.")
    if from_field and not ids:
        raise SettingsError("--field-state and --repaired need an alert's id. List other repairs in the `repair_log`.")
    if note is not None and not note.strip():
        raise SettingsError("--note is empty. Write the note after it, in quotes.")
    if xy and lon_lat:
        raise SettingsError("--xy and --lon-lat both give the repair's place. Give one of them.")
    with read_lake(opened) as lake:
        if not ids:
            print_alerts(lake, everything)
            return
        ids = known_ids(lake, ids)
    if repaired and len(ids) > 1:
        raise SettingsError("--repaired takes one alert. Record each repair with a command of its own.")
    if annotates or from_field:
        from pipeline.alerts.life_cycle import annotate

        with write_lake(opened) as writer:
            if annotates:
                annotate(opened.settings, writer, ids, acknowledge, note)
            if repaired:
                from pipeline.alerts.repairs.entering import record_repair, xy_of_degrees
                from pipeline.alerts.repairs.record import Repair

                x, y = xy_of_degrees(opened, *lon_lat) if lon_lat else xy or (None, None)
                record_repair(
                    opened, writer, Repair(repaired, alert_id=ids[0], pipe=pipe, x=x, y=y, kind=kind, cost=cost)
                )
            if field_state is not None:
                from pipeline.alerts.repairs.entering import set_field_state

                set_field_state(opened, writer, ids, field_state)
    with read_lake(opened) as lake:
        print_in_full(lake, ids, opened.settings.report)
        if not (annotates or from_field):
            _print_step_tests(opened, lake, ids)


def _print_step_tests(site: Site, lake: Lake, ids: list[str]) -> None:
    """Of the open alerts whose search area is large."""
    from pipeline.console import one_line
    from pipeline.report.leak_search.next_step import step_test_lines
    from pipeline.report.leak_search.search import read_searches

    still_open = {one for (one,) in lake.rows(f"SELECT alert_id FROM {lake.table('alerts')} WHERE cleared_on IS NULL")}
    searches = read_searches(site, lake, [one for one in ids if one in still_open], with_step_tests=True)
    for alert_id, search in searches.items():
        if search.step_test:
            lines = [f"Next step for {alert_id}", *step_test_lines(search.network, search.step_test)]
            print("\n  ".join(map(one_line, lines)))


def _undo_repair(site: Site, typed_id: str) -> None:
    from pipeline.alerts.repairs.entering import undo_repair
    from pipeline.lake import write_lake

    with write_lake(site) as lake:
        repair_id = undo_repair(site, lake, typed_id)
    print(f"The entry {repair_id} was taken back.")
