"""Shows alerts in the terminal."""

from collections.abc import Sequence
from datetime import date

from pipeline.alerts.estimates import Estimate, estimate_on
from pipeline.alerts.evidence import evidence_by_id, sentence
from pipeline.alerts.finding import figure
from pipeline.alerts.repairs.listing import repair_lines
from pipeline.console import log, one_line, print_table
from pipeline.days import shift
from pipeline.lake import Lake, literal
from schemas.errors import SettingsError, suggestion
from schemas.settings.report import Report
from schemas.tables.alerts import KINDS

RECENT_DAYS = 7
_CUSTOMER_LEAKS_SHOWN = 20


def known_ids(lake: Lake, typed: Sequence[str]) -> list[str]:
    """The ids as they are stored. Raises SettingsError for an unknown one."""
    known = {alert_id for (alert_id,) in lake.rows(f"SELECT alert_id FROM {with_withdrawn(lake)}")}
    ids = list(dict.fromkeys(text.strip().upper() for text in typed))
    for unknown in (alert_id for alert_id in ids if alert_id not in known):
        raise SettingsError(f"No alert has the id '{unknown}'. {suggestion(unknown, known)}")
    return ids


def print_alerts(lake: Lake, everything: bool) -> None:
    if lake.state.alert_inputs is None:
        log.warning("No day has been judged yet. Run `dmatwin run` first.")
        return
    rows = lake.rows(f"""
        SELECT alert_id, kind, district, nullif(subject, district), started_on, raised_on, cleared_on,
            excess_m3_per_h, cost_per_day, lost_m3, concat_ws(', ', state, field_state)
        FROM {with_withdrawn(lake)} WHERE {everything} OR state IN ('open', 'acknowledged')
        ORDER BY state NOT IN ('open', 'acknowledged'), kind = 'customer_leak', list_position({list(KINDS)}, kind),
            excess_m3_per_h DESC, raised_on DESC, alert_id""")
    hidden = 0 if everything else max(sum(row[1] == "customer_leak" for row in rows) - _CUSTOMER_LEAKS_SHOWN, 0)
    if rows:
        header = (
            "id",
            "kind",
            "district",
            "subject",
            "started",
            "raised",
            "cleared",
            "m3/h",
            "cost/day",
            "lost m3",
            "state",
        )
        print_table(header, rows[: len(rows) - hidden], decimals=2)
    else:
        print("No alerts." if everything else "No open alerts.")
    if hidden:
        print(f"and {hidden:,} smaller customer leaks, which --all lists")
    if not everything and (past := lake.rows(f"SELECT count(*) FROM {with_withdrawn(lake)}")[0][0] - len(rows)):
        print(f"Cleared or withdrawn: {past:,}, which --all lists.")
    _print_explained(lake, everything)


def print_in_full(lake: Lake, ids: Sequence[str], report: Report) -> None:
    """Each alert's evidence and history. Control characters in users' text do not reach the terminal."""
    for alert_id in ids:
        kind, district, raised_on, state, cost, lost_m3 = lake.rows(
            f"""SELECT kind, district, raised_on, concat_ws(', ', state, field_state), cost_per_day, lost_m3
            FROM {with_withdrawn(lake)} WHERE alert_id = ?""",
            [alert_id],
        )[0]
        alert = f"(FROM {with_withdrawn(lake)} WHERE alert_id = {literal(alert_id)})"
        lines = [evidence_by_id(lake, report, alert)[alert_id]]
        lines += [] if cost is None else [sentence("cost", report, cost=cost, currency=report.currency)]
        lines += [] if lost_m3 is None else [sentence("volume", report, volume=lost_m3)]
        lines += [_place_line(estimate)] if (estimate := estimate_on(lake, alert_id)) else []
        history = f"SELECT time, action, note, entered_by FROM {lake.table('alert_log')} WHERE alert_id = ?"
        for time, action, note, by in lake.rows(f"{history} ORDER BY time", [alert_id]):
            lines.append(f"{time:%Y-%m-%d %H:%M} {action}{f' by {by}' if by else ''}{f': {note}' if note else ''}")
        lines += repair_lines(lake, alert_id, report.currency)
        title = f"{alert_id}: {kind}{f' in {district}' if district else ''}, raised on {raised_on}, {state}"
        print("\n  ".join(map(one_line, (title, *lines))))


def _place_line(estimate: Estimate) -> str:
    area = f"{estimate.area_pipes:,} pipe{'s' * (estimate.area_pipes > 1)}, {figure(estimate.area_km)} km"
    if estimate.located:
        place = f"start at pipe {estimate.best_pipe}. Search area: {area}, {estimate.area_share:.0%} of the DMA."
    else:
        place = f"the loggers cannot tell. Search the whole DMA: {area}."
    if estimate.rival:
        place += " " + sentence(f"rival_{estimate.rival}", Report(), subject=estimate.rival_subject)
    return f"Place on {estimate.day}: {place}"


def with_withdrawn(lake: Lake) -> str:
    """SQL for all alerts. A withdrawn one has the `state` withdrawn."""
    withdrawn = f"SELECT * REPLACE ('withdrawn' AS state) FROM {lake.table('withdrawn_alerts')}"
    return f"(FROM {lake.table('alerts')} UNION ALL {withdrawn})"


def explained_nights(lake: Lake, everything: bool) -> list[tuple[str, str, str | None, date, date, float | None]]:
    """The district, cause, what it names, first and last night, and m3/h of each run of nights with one cause."""
    if not (days := lake.days("leak_watch")):
        return []
    # A day less its row number is constant along a run.
    return lake.rows(f"""
        SELECT district, explanation, explained_by, min(day), max(day), median(explained_m3_per_h) FROM (
            SELECT *,
                day - (row_number() OVER (PARTITION BY district, explanation, explained_by ORDER BY day))::INT AS run
            FROM {lake.table("leak_watch", None if everything else shift(days[-1], 1 - RECENT_DAYS))}
            WHERE explanation NOT NULL
        ) GROUP BY district, explanation, explained_by, run ORDER BY min(day), district""")


def _print_explained(lake: Lake, everything: bool) -> None:
    if rows := explained_nights(lake, everything):
        print(f"\nNot leaks{'' if everything else f', in the last {RECENT_DAYS} nights'}")
        print_table(("district", "cause", "by", "first night", "last night", "m3/h"), rows, decimals=2)
