"""Gives findings their ids, and keeps ids, acknowledgements, notes and field states through restatements."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date

import pyarrow as pa

from pipeline.alerts.evidence import evidence_by_id
from pipeline.alerts.finding import Finding
from pipeline.alerts.instants import with_instants
from pipeline.alerts.prices import Price, prices
from pipeline.lake import Lake, LakeWriter, digest, literal
from schemas.settings.site import Settings
from schemas.tables.alerts import ALERTS, FIELD_STATES, LEAK_KINDS, NO_FIELD_STATE

_MAX_SHIFT_DAYS = 3  # Judgement: a leak whose start is restated by no more than this is still the same leak.
_NOT_OF_DISTRICTS = ("customer_leak", "sensor_fault")  # the kinds whose subject is a meter or a sensor
_FOUND = ", ".join(("alert_id", *Finding._fields))


@dataclass(frozen=True)
class StoredAlert:
    kind: str
    alert_id: str
    started_on: date
    raised_on: date
    cleared_on: date | None
    withdrawn: bool


def publish_findings(
    settings: Settings,
    lake: LakeWriter,
    findings: Sequence[Finding],
    judged_from: Mapping[str, date],
    first_starts: Mapping[Finding, date] | None = None,
) -> dict[str, Finding]:
    """Replace the alerts of each kind that were not cleared before its day in `judged_from`.

    Gives the findings by id. `first_starts` has the start as it was first thought to be, from which a new id is made.
    """
    judged_again = " OR ".join(
        [
            "false",
            *(f"(kind = '{kind}' AND coalesce(cleared_on >= DATE '{day}', true))" for kind, day in judged_from.items()),
        ]
    )
    alerts, withdrawn = (_renamed(settings, lake.table(name)) for name in ("alerts", "withdrawn_alerts"))
    known: dict[tuple[str, str], list[StoredAlert]] = defaultdict(list)
    for kind, subject, *rest in lake.rows(f"""
        SELECT kind, subject, alert_id, started_on, raised_on, cleared_on, false FROM {alerts} WHERE {judged_again}
        UNION ALL SELECT kind, subject, alert_id, started_on, raised_on, coalesce(cleared_on, raised_on), true
        FROM {withdrawn} ORDER BY ALL"""):
        known[_family(kind), subject].append(StoredAlert(kind, *rest))
    taken = {one for (one,) in lake.rows(f"SELECT alert_id FROM {alerts} UNION ALL SELECT alert_id FROM {withdrawn}")}
    by_id = _identify(findings, known, taken, settings.first_names, first_starts or {})

    timed = zip(by_id, with_instants(lake, list(by_id.values())), strict=True)
    rows = [{"alert_id": alert_id} | finding._asdict() for alert_id, finding in timed]
    schema = pa.schema(ALERTS.arrow_schema().field(name) for name in ("alert_id", *Finding._fields))
    with lake.attached("found", pa.Table.from_pylist(rows, schema)):
        gone = f"(FROM {alerts} ANTI JOIN found USING (alert_id) WHERE {judged_again})"
        lake.replace(
            "alert_log",
            f"""FROM {lake.table("alert_log")} UNION ALL
            SELECT alert_id, now(), 'withdrawn',
                'Later data or other settings no longer raise it. It read: ' || evidence, NULL
            FROM {gone}""",
        )
        lake.replace(
            "alert_facts",
            f"""FROM {lake.table("alert_facts")} ANTI JOIN found USING (alert_id)
            UNION ALL SELECT alert_id, evidence FROM found""",
        )
        all_gone = f"(FROM {withdrawn} ANTI JOIN found USING (alert_id) UNION ALL FROM {gone})"
        with _in_words(settings, lake, all_gone) as worded:
            lake.replace("withdrawn_alerts", worded)
        current = f"(SELECT {_FOUND} FROM {alerts} WHERE NOT ({judged_again}) UNION ALL SELECT {_FOUND} FROM found)"
        with _in_words(settings, lake, current) as worded:
            _store(settings, lake, worded)
    return by_id


def annotate(
    settings: Settings, lake: LakeWriter, ids: Sequence[str], acknowledge: bool, note: str | None, by: str | None = None
) -> None:
    """Acknowledge these alerts, or add a note to them, or both."""
    log_action(settings, lake, ids, "acknowledged" if acknowledge else "noted", note, by)


def log_action(
    settings: Settings,
    lake: LakeWriter,
    ids: Sequence[str],
    action: str,
    note: str | None = None,
    by: str | None = None,
) -> None:
    log, entry = lake.table("alert_log"), f"now(), {literal(action)}, {text_sql(note)}, {text_sql(by)}"
    lake.replace("alert_log", f"FROM {log} UNION ALL SELECT unnest([{', '.join(map(literal, ids))}]), {entry}")
    follow_log(settings, lake)


def follow_log(settings: Settings, lake: LakeWriter) -> None:
    """Bring `alerts` up to date with what users have entered."""
    _store(settings, lake, f"SELECT {_FOUND} FROM {lake.table('alerts')}")


def stored_text(typed: str | None) -> str | None:
    """A user's words as one line of valid UTF-8, or None if there are none."""
    return " ".join((typed or "").encode(errors="replace").decode().replace("\0", " ").split()) or None


def text_sql(typed: str | None) -> str:
    """SQL for a user's words as they are stored."""
    return literal(text) if (text := stored_text(typed)) else "NULL"


def field_states_sql(lake: Lake) -> str:
    """SQL for each alert's latest `field_state`. Entering a repair says `found`, unless it is undone."""
    return f"""(SELECT alert_id, nullif(arg_max(action, time), '{NO_FIELD_STATE}') AS field_state FROM (
        SELECT alert_id, time, action FROM {lake.table("alert_log")} WHERE action IN {(*FIELD_STATES, NO_FIELD_STATE)}
        UNION ALL SELECT alert_id, entered_at, 'found' FROM {lake.table("entered_repairs")} WHERE undone_at IS NULL
    ) GROUP BY alert_id)"""


def _identify(
    findings: Sequence[Finding],
    known: Mapping[tuple[str, str], Sequence[StoredAlert]],
    taken: set[str],
    first_names: Mapping[str, str],
    first_starts: Mapping[Finding, date],
) -> dict[str, Finding]:
    """A finding takes the id of the matching alert that was raised with it, or else starts nearest to it.

    A new id is a hash of its start, and of its district's first name, so that a rename does not change it.
    """
    ordered = sorted(findings, key=lambda f: (f.kind, f.subject, f.started_on, f.raised_on))
    matches = sorted(
        (old.raised_on != new.raised_on, abs((old.started_on - new.started_on).days), old.withdrawn, n, old.alert_id)
        for n, new in enumerate(ordered)
        for old in known.get((_family(new.kind), new.subject), ())
        if same_event(old, new)
    )
    index_by_id: dict[str, int] = {}
    unmatched = set(range(len(ordered)))
    for *_, n, alert_id in matches:
        if n in unmatched and alert_id not in index_by_id:
            index_by_id[alert_id] = n
            unmatched.remove(n)
    for n in sorted(unmatched):
        new, hashed = ordered[n], ""
        subject = new.subject if new.kind in _NOT_OF_DISTRICTS else first_names.get(new.subject, new.subject)
        while True:  # hash again until the id is free
            hashed = digest(_family(new.kind), subject, str(first_starts.get(new, new.started_on)), hashed)
            alert_id = f"{_family(new.kind)[0]}-{hashed[:8]}".upper()
            if alert_id not in taken and alert_id not in index_by_id:
                break
        index_by_id[alert_id] = n
    return {alert_id: ordered[n] for alert_id, n in index_by_id.items()}


@contextmanager
def _in_words(settings: Settings, lake: Lake, alerts: str) -> Iterator[str]:
    """SQL for these alerts, with their evidence in the site's present language and units."""
    by_id = evidence_by_id(lake, settings.report, alerts)
    columns = {"alert_id": pa.array(by_id.keys(), pa.string()), "words": pa.array(by_id.values(), pa.string())}
    with lake.attached("worded", pa.table(columns)):
        yield f"SELECT * EXCLUDE (words) REPLACE (words AS evidence) FROM {alerts} JOIN worded USING (alert_id)"


def _renamed(settings: Settings, alerts: str) -> str:
    """SQL for these alerts, with their districts under their present names."""
    if not settings.present_names:
        return alerts
    cases = " ".join(f"WHEN {literal(former)} THEN {literal(name)}" for former, name in settings.present_names.items())
    district = f"CASE district {cases} ELSE district END"
    subject = f"if(kind IN {_NOT_OF_DISTRICTS}, subject, {district})"
    return f"(SELECT * REPLACE ({district} AS district, {subject} AS subject) FROM {alerts})"


def _family(kind: str) -> str:
    """A burst may turn out to be the start of rising leakage, and keeps its id."""
    return "leak" if kind in LEAK_KINDS else kind


def same_event(old: StoredAlert, new: Finding | StoredAlert) -> bool:
    is_leak = new.kind in LEAK_KINDS
    if is_leak and old.raised_on == new.raised_on:  # the loggers may move a leak's start by weeks as it grows
        return True
    if abs((old.started_on - new.started_on).days) <= (_MAX_SHIFT_DAYS if is_leak else 0):
        return True
    # Bursts can overlap, so only their starts tell them apart. Other kinds come one at a time.
    overlap = old.started_on < (new.cleared_on or date.max) and new.started_on < (old.cleared_on or date.max)
    return overlap and (not is_leak or new.kind == old.kind == "rising_leakage")


def _store(settings: Settings, lake: LakeWriter, found: str) -> None:
    """Write `alerts` from what the detectors found, with the prices of its last day and what users added."""
    types = (pa.string(), pa.date32(), pa.float64(), pa.float64())
    priced = pa.Table.from_pylist(
        [one._asdict() for one in prices(settings)], pa.schema(zip(Price._fields, types, strict=True))
    )
    newest = max(lake.days("district_hours")[-1:] + lake.days("meter_days")[-1:], default=date.max)
    with lake.attached("prices", priced):
        lake.replace(
            "alerts",
            f"""SELECT *, 24 * excess_m3_per_h * if(kind = 'customer_leak', tariff, production) AS cost_per_day,
                CASE WHEN cleared_on NOT NULL THEN 'cleared' WHEN acknowledged_at NOT NULL THEN 'acknowledged'
                    ELSE 'open' END AS state
            FROM (SELECT *, coalesce(cleared_on, DATE '{newest}') AS since FROM ({found}))
            ASOF LEFT JOIN prices USING (district, since) LEFT JOIN (
                SELECT alert_id, min(time) FILTER (action = 'acknowledged') AS acknowledged_at,
                    string_agg(strftime(time, '%Y-%m-%d: ') || note, chr(10) ORDER BY time) AS notes
                FROM {lake.table("alert_log")} WHERE action <> 'withdrawn' GROUP BY alert_id) USING (alert_id)
            LEFT JOIN {field_states_sql(lake)} USING (alert_id)
            ORDER BY raised_on, alert_id""",
        )
