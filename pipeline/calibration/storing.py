"""Stores calibrations, and says which of them daily runs use."""

from collections.abc import Sequence
from dataclasses import asdict

import pyarrow as pa

from pipeline.calibration.outcome import Outcome
from pipeline.daily.calibration_basis import basis
from pipeline.lake import LakeWriter
from pipeline.lake.state import StoredCalibration
from pipeline.site.folder import Site
from schemas.tables.calibration import CALIBRATION_FINDINGS, CALIBRATIONS
from twin.calibration.fit import Finding


def store_calibrations(site: Site, lake: LakeWriter, outcomes: Sequence[Outcome]) -> None:
    """Every calibration stays in the tables. Storing one again changes nothing."""
    if not outcomes:
        return
    current = dict(lake.state.calibrations)
    for outcome in outcomes:
        new = StoredCalibration(name=outcome.name, values=asdict(outcome.calibration), basis="")
        if outcome.in_use is None:
            current.pop(outcome.group, None)
        elif kept := new if outcome.in_use == outcome.name else current.get(outcome.group):
            # An older one that is kept has just been judged on the present model.
            current[outcome.group] = StoredCalibration(
                name=kept["name"], values=kept["values"], basis=basis(site, lake, outcome.group, kept)
            )
    lake.state.calibrations = current
    rows = {row["calibration"]: row for row in lake.arrow(f"FROM {lake.table(CALIBRATIONS.name)}").to_pylist()}
    for outcome in outcomes:
        versions = [row["version"] for row in rows.values() if row["model"] == outcome.group]
        version = rows[outcome.name]["version"] if outcome.name in rows else max(versions, default=0) + 1
        rows[outcome.name] = _row(outcome, version)
    in_use = {stored["name"] for stored in current.values()}
    listed = [row | {"in_use": name in in_use} for name, row in rows.items()]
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
