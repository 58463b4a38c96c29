"""Records planned work in the lake, which keeps it as it keeps acknowledgements. The next run follows it."""

from collections.abc import Sequence
from datetime import date

from pydantic import ValidationError

from pipeline.alerts.life_cycle import stored_text, text_sql
from pipeline.daily.planned_work import as_work, declared_work
from pipeline.lake import LakeWriter, literal
from schemas.errors import SettingsError, suggestion
from schemas.settings.base import explain
from schemas.settings.planned_work import PlannedWork
from schemas.settings.site import Settings


def record_work(
    settings: Settings,
    lake: LakeWriter,
    districts: Sequence[str],
    kind: str,
    start: date | str,
    until: date | str,
    note: str | None = None,
    by: str | None = None,
) -> str:
    """Gives its id. The arguments are the keys of `[[planned_work]]`. The same work twice is kept once."""
    keys = {"district": list(districts), "kind": kind, "from": start, "until": until, "note": stored_text(note)}
    try:
        declared = PlannedWork.model_validate(keys)
        problems = settings.unknown_districts(declared.district)
    except ValidationError as error:
        problems = [line for item in error.errors() for line in explain(item)]
    if problems:
        raise SettingsError("\n".join(["The work was not recorded.", *problems]))
    parts, table = as_work(settings, declared), lake.table("entered_work")
    rows = [
        f"""SELECT {literal(one.work_id)}, {literal(one.district)}, {literal(one.kind)}, to_timestamp({one.start_s}),
            to_timestamp({one.end_s}), {text_sql(one.note)}, now(), NULL, {text_sql(by)}"""
        for one in parts
    ]
    others = f"FROM {table} WHERE work_id <> {literal(parts[0].work_id)} OR undone_at NOT NULL"
    lake.replace("entered_work", " UNION ALL ".join([others, *rows]))
    return parts[0].work_id


def undo_work(settings: Settings, lake: LakeWriter, typed_id: str) -> str:
    """Take back work that was recorded by mistake, or called off. Gives its id as it is stored."""
    work_id, table = typed_id.strip().upper(), lake.table("entered_work")
    if any(as_work(settings, declared)[0].work_id == work_id for declared in settings.planned_work):
        raise SettingsError(f"{work_id} is declared in dmatwin.toml. Remove its [[planned_work]] there.")
    if work_id not in (known := {work.work_id for work in declared_work(settings, lake)}):
        raise SettingsError(f"No planned work has the id '{work_id}'. {suggestion(work_id, known)}")
    undone_at = f"coalesce(undone_at, if(work_id = {literal(work_id)}, now(), NULL))"
    lake.replace("entered_work", f"SELECT * REPLACE ({undone_at} AS undone_at) FROM {table}")
    return work_id
