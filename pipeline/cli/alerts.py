"""`dmatwin alerts`."""

from typing import Annotated

import typer

from pipeline.cli.options import SiteFolder
from schemas.errors import DmatwinError, SettingsError


def register(app: typer.Typer) -> None:
    app.command()(alerts)


def alerts(
    site: SiteFolder,
    ids: Annotated[list[str] | None, typer.Argument(metavar="[ID]...", help="Alerts to show in full.")] = None,
    everything: Annotated[bool, typer.Option("--all", help="List cleared and withdrawn alerts too.")] = False,
    acknowledge: Annotated[bool, typer.Option("--ack", help="Acknowledge the alerts named.")] = False,
    note: Annotated[str | None, typer.Option(metavar="TEXT", help="Add a note to the alerts named.")] = None,
    send_test: Annotated[
        bool, typer.Option("--send-test", help="Send a test to each address in DMATWIN_NOTIFY.")
    ] = False,
) -> None:
    """List, acknowledge and annotate alerts."""
    from pipeline.alerts.listing import known_ids, print_alerts, print_in_full
    from pipeline.lake import read_lake, write_lake
    from pipeline.site.folder import open_site

    opened = open_site(site)
    writes = acknowledge or note is not None
    if send_test:
        if ids or writes or everything:
            raise SettingsError("--send-test takes no ids and no other option. Give it alone.")
        from pipeline.alerts.notify import ADDRESSES_VARIABLE, addresses, send_test_message

        if not addresses():
            raise SettingsError(f"{ADDRESSES_VARIABLE} is empty. Set it to Apprise addresses, separated by spaces.")
        if not send_test_message(opened):
            raise DmatwinError("The test did not reach every address.")
        print("The test was sent.")
        return
    if writes and not ids:
        raise SettingsError("--ack and --note need an alert's id, as in `dmatwin alerts SITE L-1A2B3C4D --ack`.")
    if note is not None and not note.strip():
        raise SettingsError("--note is empty. Write the note after it, in quotes.")
    with read_lake(opened) as lake:
        if not ids:
            print_alerts(lake, everything)
            return
        ids = known_ids(lake, ids)
    if writes:
        from pipeline.alerts.life_cycle import annotate

        with write_lake(opened) as writer:
            annotate(opened.settings, writer, ids, acknowledge, note)
    with read_lake(opened) as lake:
        print_in_full(lake, ids, opened.settings.report.currency)
