"""The planned work that users have recorded. The settings may declare more."""

from typing import get_args

from schemas.settings.planned_work import WorkKind
from schemas.tables.alerts import ENTERED_BY
from schemas.tables.base import DISTRICT, Column, Table, text

ENTERED_WORK = Table(
    "entered_work",
    "district of planned work that a user recorded",
    (
        Column("work_id", "VARCHAR", "The same for all of its districts.", required=True),
        DISTRICT,
        Column("kind", "VARCHAR", "What is done.", required=True, allowed=get_args(WorkKind)),
        Column("time", "TIMESTAMPTZ", "When it starts.", required=True),
        Column("end_time", "TIMESTAMPTZ", "When it ends.", required=True),
        text("note", "The user's words."),
        Column("entered_at", "TIMESTAMPTZ", "When it was recorded."),
        Column("undone_at", "TIMESTAMPTZ", "When it was taken back. Null while it stands."),
        ENTERED_BY,
    ),
    public=False,
)
