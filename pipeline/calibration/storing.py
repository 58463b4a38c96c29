"""Stores calibrations, and says which of them daily runs use."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from datetime import date

import pyarrow as pa

from pipeline.calibration.outcome import Outcome
from pipeline.daily.calibration_basis import basis, follow_loggers
from pipeline.daily.calibrations import calibrated_groups, term_on, timeline
from pipeline.lake import LakeWriter
from pipeline.lake.state import StoredCalibration
from pipeline.site.folder import Site
from schemas.tables.calibration import CALIBRATION_FINDINGS, CALIBRATION_LINKS, CALIBRATIONS
from twin.calibration.fit import Finding


def store_calibrations(site: Site, lake: LakeWriter, outcomes: Sequence[Outcome]) -> None:
    """Every calibration stays in the tables. Storing one again changes nothing."""
    if not outcomes:
        return
    for outcome in outcomes:
        _put_in_use(site, lake, outcome)
    rows = {row["calibration"]: row for row in lake.arrow(f"FROM {lake.table(CALIBRATIONS.name)}").to_pylist()}
    for outcome in outcomes:
        versions = [row["version"] for row in rows.values() if row["model"] == outcome.group]
        version = rows[outcome.name]["version"] if outcome.name in rows else max(versions, default=0) + 1
        rows[outcome.name] = _row(outcome, version)
    first_days = {
        stored["name"]: day
        for group in calibrated_groups(lake)
        for day, stored in timeline(lake, group).items()
        if stored
    }
    dates = {name: day for name, day in first_days.items() if day > date.min}
    listed = [row | {"in_use": name in first_days, "applies_from": dates.get(name)} for name, row in rows.items()]
    lake.replace(CALIBRATIONS.name, pa.Table.from_pylist(listed, CALIBRATIONS.arrow_schema()))
    others = lake.arrow(
        f"FROM {lake.table(CALIBRATION_FINDINGS.name)} WHERE calibration NOT IN (SELECT unnest(?))",
        [[outcome.name for outcome in outcomes]],
    )
    schema = CALIBRATION_FINDINGS.arrow_schema()
    findings = [_finding_row(outcome.name, finding) for outcome in outcomes for finding in outcome.findings]
    lake.replace(
        CALIBRATION_FINDINGS.name, pa.concat_tables([others.cast(schema), pa.Table.from_pylist(findings, schema)])
    )
    _store_links(lake, [outcome for outcome in outcomes if outcome.name in dates])
    follow_loggers(site, lake)


def _put_in_use(site: Site, lake: LakeWriter, outcome: Outcome) -> None:
    start, day = outcome.applies_from, outcome.latest_day
    if not outcome.changed:
        # An older one that is kept has just been judged on the present model.
        if term := term_on(lake, outcome.group, day):
            judged = basis(site, outcome.model_hash, term.stored, day)
            if judged != term.stored["basis"]:
                term.stored["judged_basis"] = judged
        return
    new = None
    if outcome.in_use:
        values = asdict(outcome.calibration) if start == date.min else {"offset_m": outcome.calibration.offset_m}
        new = StoredCalibration(name=outcome.name, values=values, basis="")
        new["basis"] = basis(site, outcome.model_hash, new, day)
    state = lake.state
    dated = state.dated_calibrations.pop(outcome.group, {})
    if start > date.min:
        # One that begins after these days was fitted on later data, and stays.
        kept = {first: stored for first, stored in dated.items() if not str(start) <= first <= str(day)}
        state.dated_calibrations[outcome.group] = kept | {str(start): new}
    elif new:
        state.calibrations[outcome.group] = new
    else:
        state.calibrations.pop(outcome.group, None)


def _store_links(lake: LakeWriter, outcomes: Sequence[Outcome]) -> None:
    if not outcomes:
        return
    rows = dict(lake.rows(f"SELECT calibration, by_link FROM {lake.table(CALIBRATION_LINKS.name)}"))
    for outcome in outcomes:
        values = asdict(outcome.calibration)
        del values["offset_m"]
        rows[outcome.name] = json.dumps(values)
    columns = {"calibration": list(rows), "by_link": list(rows.values())}
    lake.replace(CALIBRATION_LINKS.name, pa.table(columns, CALIBRATION_LINKS.arrow_schema()))


def _row(outcome: Outcome, version: int) -> dict[str, object]:
    held = outcome.held_out
    met = [criterion.use for criterion, grade in held.grades(held.after).items() if grade.met]
    return {
        "calibration": outcome.name,
        "model": outcome.group,
        "version": version,
        "first_day": outcome.first,
        "last_day": outcome.last,
        "rmse_before_m": round(held.rmse_m(held.before), 3),
        "rmse_after_m": round(held.rmse_m(held.after), 3),
        "awwa_met": ", ".join(met) or None,
    }


def _finding_row(calibration: str, finding: Finding) -> dict[str, object]:
    value, low, high = (float(f"{number:.4g}") for number in (finding.value, finding.low, finding.high))
    return {
        "calibration": calibration,
        "kind": finding.kind,
        "subject": finding.subject,
        "value": value,
        "low95": low,
        "high95": high,
        "applied": finding.applied,
        "note": finding.note or None,
    }
