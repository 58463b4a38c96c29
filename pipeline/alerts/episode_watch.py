"""Follows customer leaks, sensor faults, low pressure and model drift from day to day."""

from collections.abc import Sequence
from dataclasses import fields, replace
from datetime import date

import numpy as np
import pandas as pd

from pipeline.alerts.finding import Finding, figure
from pipeline.alerts.indicators import RULES, Scope
from pipeline.days import batches, day_number, numbered_day
from pipeline.lake import LakeWriter, literal
from twin.detection.episodes import NEVER, Spells, advance

_METER_DAYS_AT_ONCE = 4_000_000
_FIELDS = [field.name for field in fields(Spells)]
_FAULT_WORDS = {
    "gap": "no samples",
    "frozen": "a frozen value",
    "sentinel": "an error code",
    "out_of_range": "values out of range",
    "spike": "spikes",
}


def watch_spells(lake: LakeWriter, scope: Scope, days: Sequence[date]) -> list[Finding]:
    """Judge those of `days` from `scope.first` on. Gives every alert that was open on the eve of it, or comes later."""
    lake.replace_days("spell_days", set(lake.days("spell_days")).difference(days), None)
    eve = first_eve = max((day for day in days if day < scope.first), default=date(1900, 1, 1))
    for batch in batches(
        (day for day in days if day >= scope.first), _METER_DAYS_AT_ONCE, lake.row_counts("meter_days")
    ):
        part = replace(scope, first=batch[0], last=batch[-1])
        frames = [frame for kind in RULES for frame in _follow(kind, part, eve)]
        lake.replace_days("spell_days", batch, pd.concat(frames) if frames else None)
        eve = batch[-1]
    rows = lake.rows(f"""
        SELECT kind, subject, started, raised, if(cleared, day, NULL), bad_days, size, total, detail, district
        FROM (FROM {lake.table("spell_days", first_eve)} WHERE raised > {NEVER}
              QUALIFY day = max(day) OVER (PARTITION BY kind, subject, started))
        LEFT JOIN {lake.table("meter_places")} ON subject = meter_id
        WHERE NOT cleared OR day > DATE '{first_eve}'""")
    return [_finding(scope, *row) for row in rows]


def _follow(kind: str, scope: Scope, eve: date) -> list[pd.DataFrame]:
    """Each day's rows of `spell_days`."""
    lake, rule = scope.lake, RULES[kind]
    lasting = f"(FROM {lake.table('spell_days', eve, eve)} WHERE kind = {literal(kind)} AND NOT cleared)"
    before = lake.frame(f"FROM {lasting}")
    signs = lake.frame(f"""
        WITH signs AS ({rule.signs(scope)})
        SELECT subject, day - DATE '{scope.first}' AS n, size::DOUBLE AS size,
            if(size > 0, detail, NULL)::VARCHAR AS detail
        FROM signs SEMI JOIN (SELECT subject FROM signs WHERE size > 0 UNION SELECT subject FROM {lasting})
        USING (subject)""")
    subjects = pd.Index(pd.concat([before["subject"], signs["subject"]]).unique())
    if subjects.empty:
        return []
    days = (scope.last - scope.first).days + 1
    sizes, words = np.full((days, len(subjects)), np.nan), np.full((days, len(subjects)), None)
    at = signs["n"].to_numpy(int), subjects.get_indexer(signs["subject"])
    sizes[at], words[at] = signs["size"].to_numpy(float), signs["detail"].to_numpy(object, na_value=None)
    spells, detail = Spells.none(len(subjects)), np.full(len(subjects), None)
    for name in _FIELDS:
        getattr(spells, name)[: len(before)] = before[name]
    detail[: len(before)] = before["detail"].to_numpy(object, na_value=None)

    pieces = []
    for n in range(days):
        spells = advance(spells, day_number(scope.first) + n, sizes[n], rule.days_to_raise, rule.days_to_clear)
        detail = np.where(sizes[n] > 0, words[n], detail)
        on = np.flatnonzero(spells.started != NEVER)
        columns = vars(spells) | {"detail": detail, "day": np.full(len(subjects), np.datetime64(scope.first) + n)}
        pieces.append({"subject": on} | {name: values[on] for name, values in columns.items()})
    joined = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    texts = {"kind": kind, "subject": subjects[joined["subject"]], "detail": pd.array(joined["detail"], "str")}
    return [pd.DataFrame(joined | texts)]


def _finding(
    scope: Scope,
    kind: str,
    subject: str,
    started: int,
    raised: int,
    cleared_on: date | None,
    bad_days: int,
    size: float,
    total: float,
    detail: str,
    meter_district: str | None,
) -> Finding:
    found = Finding(subject, kind, subject, numbered_day(started), numbered_day(raised), cleared_on, "")
    days = f"{bad_days} day{'s' * (bad_days > 1)}"
    if kind == "customer_leak":
        evidence = f"Meter {subject} ran round the clock on {days}, lately at {figure(1000 * size)} L/h or more."
        return found._replace(district=meter_district, evidence=evidence, excess_m3_per_h=size, lost_m3=24 * total)
    if kind == "sensor_fault":
        evidence = (
            f"{subject} gave no usable value for {figure(total)} hours on {days}: {_FAULT_WORDS.get(detail, detail)}."
        )
        return found._replace(district=scope.places["district"].get(subject), evidence=evidence)
    if kind == "low_pressure":
        evidence = f"In the twin, low pressure left {figure(total)} m3 unserved on {days}; lately {detail}."
        return found._replace(evidence=evidence, lost_m3=total)
    return found._replace(
        evidence=f"The twin fitted poorly on {days}: {detail}. Look for a changed valve, or calibrate again."
    )
