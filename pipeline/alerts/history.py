"""What has been done about an alert, and which alert now stands for one that was withdrawn."""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal, NamedTuple

from pipeline.alerts.life_cycle import StoredAlert, same_event, stored_text
from pipeline.lake import Lake
from schemas.tables.alerts import LEAK_KINDS

_RESENT_MINUTES = 60  # Judgement: a phone with a poor signal sends a form again within this time
_ENTRIES = {"repair": "entered_repairs", "work": "entered_work"}


class Entry(NamedTuple):
    time: datetime  # on the site's clock
    action: str  # one of `alert_log`, or repaired, repair_corrected or repair_undone
    note: str | None
    repair_id: str | None
    by: str | None


class Successors(NamedTuple):
    """The present alerts of a withdrawn one's subject and kind."""

    merged_into: str | None  # the only one that is the same event, by the rule that keeps ids through restatements
    overlapping: list[str]  # all that ran on any of its days


def alert_history(lake: Lake, alert_id: str) -> list[Entry]:
    """The latest first. A repair is corrected by undoing its entry at the instant at which the next is made."""
    rows = lake.rows(
        f"""WITH entries AS (
            SELECT *, lag(undone_at) OVER own = entered_at AS corrects, lead(entered_at) OVER own AS next_at
            FROM {lake.table("entered_repairs")} WHERE alert_id = $1
            WINDOW own AS (PARTITION BY repair_id ORDER BY entered_at))
        SELECT time::TIMESTAMP, action, note, repair_id, entered_by FROM (
            SELECT time, action, note, NULL AS repair_id, entered_by
            FROM {lake.table("alert_log")} WHERE alert_id = $1
            UNION ALL SELECT entered_at, if(corrects, 'repair_corrected', 'repaired'), NULL, repair_id, entered_by
            FROM entries
            UNION ALL SELECT undone_at, 'repair_undone', NULL, repair_id, NULL FROM entries
            WHERE undone_at NOT NULL AND undone_at IS DISTINCT FROM next_at
        ) ORDER BY time DESC""",
        [alert_id],
    )
    return [Entry(*row) for row in rows]


def just_noted(lake: Lake, ids: Sequence[str], note: str, by: str) -> set[str]:
    """Those of these alerts to which this user has just added these very words."""
    rows = lake.rows(
        f"""SELECT alert_id FROM {lake.table("alert_log")} WHERE note = ? AND entered_by = ?
        AND time > now() - INTERVAL {_RESENT_MINUTES} MINUTE""",
        [stored_text(note), stored_text(by)],
    )
    return {alert_id for (alert_id,) in rows}.intersection(ids)


def is_taken_back(lake: Lake, what: Literal["repair", "work"], its_id: str) -> bool:
    """It was entered, and no entry of it stands."""
    entries = lake.table(_ENTRIES[what])
    return bool(lake.rows(f"SELECT bool_and(undone_at NOT NULL) FROM {entries} WHERE {what}_id = ?", [its_id])[0][0])


def entered_by(lake: Lake, what: Literal["repair", "work"]) -> dict[str, str | None]:
    """Who made each entry that stands, by its id."""
    entries = lake.table(_ENTRIES[what])
    return dict(lake.rows(f"SELECT {what}_id, entered_by FROM {entries} WHERE undone_at IS NULL"))


def successors(lake: Lake, withdrawn: StoredAlert, subject: str | None) -> Successors:
    """A withdrawn alert says nothing of the days after it was raised, unless it had been cleared."""
    last_day = withdrawn.cleared_on or withdrawn.raised_on
    old = StoredAlert(withdrawn.kind, withdrawn.alert_id, withdrawn.started_on, withdrawn.raised_on, last_day, True)
    rows = lake.rows(
        f"""SELECT kind, alert_id, started_on, raised_on, cleared_on, false FROM {lake.table("alerts")}
        WHERE subject = ? AND list_contains(?, kind) ORDER BY started_on, alert_id""",
        [subject, list(LEAK_KINDS) if old.kind in LEAK_KINDS else [old.kind]],
    )
    present = [StoredAlert(*row) for row in rows]
    same = [one.alert_id for one in present if same_event(old, one)]
    overlapping = [
        one.alert_id
        for one in present
        if one.alert_id in same or (one.started_on <= last_day and old.started_on <= (one.cleared_on or last_day))
    ]
    return Successors(same[0] if len(same) == 1 else None, overlapping)
