"""Gives a renamed district's rows its new name, before any stage looks for them."""

import shutil
from collections.abc import Mapping

from pipeline.days import batches
from pipeline.lake import LakeWriter, literal
from pipeline.lake.closing import rename_closed
from pipeline.lake.files import STAGED
from pipeline.site.folder import Site
from schemas.tables import TABLES
from schemas.tables.base import Table

_ROWS_AT_ONCE = 6_000_000
# The register repeats the user's file. Alerts and closed periods follow a rename in their own ways.
_LEFT_ALONE = ("register", "alerts", "withdrawn_alerts", "leak_watch", "watch_states", "spell_days", "closed_")
# Other columns that may hold a district's name, and when they do.
_OTHER_COLUMNS = {
    "completeness": {"subject": "kind <> 'sensor'"},
    "calibration_findings": {"subject": "true"},
}


def follow_renames(site: Site, lake: LakeWriter) -> None:
    """The lake remembers each rename, so one that is corrected or taken back is followed too."""
    settings, state = site.settings, lake.state
    wanted = settings.present_names
    moves = {former: name for former, name in wanted.items() if state.renamed.get(former) != name}
    for former, stored in state.renamed.items():
        name = wanted.get(former, former)
        if stored not in settings.district and name in settings.district:
            moves.setdefault(stored, name)
    state.renamed = dict(wanted)
    if not moves:
        return
    rename_closed(lake, moves)
    shutil.rmtree(lake.folder / STAGED, ignore_errors=True)  # it bears the former names
    for table in TABLES.values():
        if not table.view and not table.name.startswith(_LEFT_ALONE):
            _rename(lake, table, moves)


def _rename(lake: LakeWriter, table: Table, moves: Mapping[str, str]) -> None:
    columns = ({"district": "true"} if "district" in table.names else {}) | _OTHER_COLUMNS.get(table.name, {})
    if not columns or not lake.digests(table.name):
        return
    cases = " ".join(f"WHEN {literal(former)} THEN {literal(name)}" for former, name in moves.items())
    renamed = ", ".join(
        f"if({when}, CASE {column} {cases} ELSE {column} END, {column}) AS {column}" for column, when in columns.items()
    )
    if table.split_by is None:
        lake.replace(table.name, f"SELECT * REPLACE ({renamed}) FROM {lake.table(table.name)}")
        return
    for days in batches(lake.days(table.name), _ROWS_AT_ONCE, lake.row_counts(table.name)):
        rows = f"SELECT * REPLACE ({renamed}) FROM {lake.table(table.name, days[0], days[-1])}"
        lake.replace_days(table.name, days, rows)
