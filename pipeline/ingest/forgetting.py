"""`dmatwin ingest --forget`: takes files out of the raw readings."""

from collections.abc import Collection, Sequence

from pipeline.console import log
from pipeline.ingest.intake import Intake
from schemas.errors import SettingsError, suggestion


def forget_files(intake: Intake, names: Sequence[str], in_inbox: Collection[str]) -> None:
    """Drops every version of these files. Rows stay if a file of another name has the same content."""
    known = dict.fromkeys(name for entry in intake.ingested.values() for name in entry["names"])
    for name in names:
        if name not in known:
            raise SettingsError(f"--forget: no file '{name}' has been ingested. {suggestion(name, known)}")
        if name in in_inbox:
            raise SettingsError(f"--forget: {name} is in the inbox, and would be read again. Move it out first.")
    for key, entry in list(intake.ingested.items()):
        remaining = [name for name in entry["names"] if name not in names]
        if not remaining:
            intake.drop(key)
        elif remaining != entry["names"]:
            forgotten = min({*entry["names"]} - {*remaining})
            log.warning("The rows of %s stay, as %s has the same content.", forgotten, remaining[0])
            entry["names"] = remaining
            intake.rank_again(entry)
