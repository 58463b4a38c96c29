"""Alerts chosen by their state, kind, district and field state, a page at a time."""

from dataclasses import dataclass
from typing import Any

from pipeline.alerts.life_cycle import field_states_sql
from pipeline.alerts.listing import with_withdrawn
from pipeline.lake import Lake, literal
from schemas.tables.alerts import KINDS

CURRENT, ALL = "current", "all"  # beside the states themselves. A current alert is open or acknowledged.
STATES = (CURRENT, "open", "acknowledged", "cleared", "withdrawn", ALL)
NOT_REPORTED = "none"  # beside the field states


@dataclass(frozen=True)
class Selection:
    """An empty value takes any."""

    state: str = CURRENT
    kind: str = ""
    district: str = ""
    field_state: str = ""
    find: str = ""  # part of an alert's id, or of its meter's or sensor's

    def sql(self, lake: Lake) -> str:
        states = {CURRENT: ["open", "acknowledged"], ALL: list(STATES)}.get(self.state, [self.state])
        equal = {
            "kind": self.kind,
            "district": self.district,
            f"coalesce(field_state, '{NOT_REPORTED}')": self.field_state,
        }
        conditions = [
            f"state IN ({', '.join(map(literal, states))})",
            f"contains(lower(concat_ws(' ', alert_id, subject)), lower({_typed(self.find)}))",
            *(f"{column} = {_typed(value)}" for column, value in equal.items() if value),
        ]
        return f"(FROM {_every_alert(lake)} WHERE {' AND '.join(conditions)})"


def count_by_kind(lake: Lake, selection: Selection) -> dict[str, int]:
    counts = dict(lake.rows(f"SELECT kind, count(*) FROM {selection.sql(lake)} GROUP BY kind"))
    return {kind: counts[kind] for kind in KINDS if kind in counts}


def select_alerts(lake: Lake, selection: Selection, most: int, skip: int = 0) -> list[dict[str, Any]]:
    """The current ones first: leaks on the mains before all else, and customers' leaks last. Then the newest past ones.

    Acknowledging an alert does not move it, so that nobody loses their place in a long list.
    """
    return lake.records(f"""SELECT * EXCLUDE (acknowledged_at, raised_at) FROM {selection.sql(lake)}
        ORDER BY if(state IN ('open', 'acknowledged'), NULL, coalesce(cleared_on, raised_on)) DESC NULLS FIRST,
            kind = 'customer_leak', list_position({list(KINDS)}, kind), excess_m3_per_h DESC NULLS LAST,
            raised_on DESC, alert_id
        LIMIT {most} OFFSET {skip}""")


def read_alert(lake: Lake, alert_id: str) -> dict[str, Any] | None:
    """Its row of `alerts`, withdrawn or not, with the `facts` of its evidence."""
    own = f"WHERE alert_id = {_typed(alert_id)}"
    rows = lake.records(f"""SELECT * EXCLUDE (acknowledged_at, raised_at) FROM (FROM {_every_alert(lake)} {own})
        LEFT JOIN (FROM {lake.table("alert_facts")} {own}) USING (alert_id)""")
    return rows[0] if rows else None


def already(lake: Lake, what: str) -> set[str]:
    """The alerts that are "acknowledged", or whose field state is `what`. Withdrawn ones count too."""
    if what == "acknowledged":
        sql = f"SELECT alert_id FROM {lake.table('alert_log')} WHERE action = ?"
    else:
        sql = f"SELECT alert_id FROM {_every_alert(lake)} WHERE coalesce(field_state, '{NOT_REPORTED}') = ?"
    return {alert_id for (alert_id,) in lake.rows(sql, [what])}


def _typed(text: str) -> str:
    """A NUL would end the SQL."""
    return literal(text.replace("\0", "\ufffd"))


def _every_alert(lake: Lake) -> str:
    """A withdrawn alert's row stays as it was, so what a crew has reported since is taken from the log."""
    alerts = f"(SELECT * EXCLUDE (field_state) FROM {with_withdrawn(lake)})"
    return f"(FROM {alerts} LEFT JOIN {field_states_sql(lake)} USING (alert_id))"
