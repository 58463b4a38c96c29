"""The version of each step that derives tables, and how to have it done again, after an upgrade or for a repair."""

import shutil
from collections.abc import Collection
from datetime import date
from importlib.metadata import version

from pipeline.lake.files import STAGED
from pipeline.lake.reader import Lake
from pipeline.lake.writer import LakeWriter
from schemas.tables import TABLES
from schemas.tables.base import Derivation

# Raise a number when a change to its code gives other rows from the same inputs. Later steps follow by themselves.
VERSIONS: dict[Derivation, int] = {"scada": 2, "consumption": 2, "series": 2, "results": 2, "alerts": 3}
_OUTDATED = "outdated"  # stands for a fingerprint, and equals none


def follow_upgrade(lake: LakeWriter) -> None:
    """Put out of date whatever another version derived. A new release counts as one, in case no number was raised."""
    release = version("dmatwin")
    for step, number in VERSIONS.items():
        if lake.state.derivations.get(step) != (current := f"{release}/{number}"):
            derive_again(lake, step)
            lake.state.derivations[step] = current


def is_upgraded(lake: Lake) -> bool:
    """Whether the next run will find that another version derived something."""
    release = version("dmatwin")
    return any(lake.state.derivations.get(step) != f"{release}/{number}" for step, number in VERSIONS.items())


def derive_again(lake: LakeWriter, step: Derivation, days: Collection[date] | None = None) -> None:
    """Have the next run do a step again, at least for `days`, or with None for all.

    Only fingerprints are spoilt. The rows stay in use until then, and those that come out the same are not rewritten.
    """
    state = lake.state
    if days is None:
        names = [name for name, table in TABLES.items() if table.derived_by == step and table.split_by]
        days = {day for name in names + ["reads"] * (step == "consumption") for day in lake.days(name)}
    chosen = {str(day) for day in days}
    match step:
        case "inputs":  # the list of files is written by every ingest
            state.matched_ids_key = None
            _list_meter_ids(lake)
        case "scada":
            state.scada_rules_key = None
        case "consumption":
            state.stale_read_days = sorted(chosen.union(state.stale_read_days))
            if state.filled_meters:
                state.filled_meters = {
                    "inputs": _OUTDATED,
                    "days": dict.fromkeys(state.filled_meters["days"], _OUTDATED),
                }
        case "series":
            state.layout_key = state.layout_key and _OUTDATED
            state.district_days_key = None
            state.series_keys = {day: key for day, key in state.series_keys.items() if day not in chosen}
            state.verdict_keys = state.verdict_keys | dict.fromkeys(chosen.intersection(state.verdict_keys), _OUTDATED)
            state.diagnoses_key = None
            lake.replace_days("screenings", days, None)
            state.forecast_keys = {day: key for day, key in state.forecast_keys.items() if day not in chosen}
        case "results":
            state.indicators_key = None
            shutil.rmtree(lake.folder / STAGED, ignore_errors=True)
            spoilt = f"SELECT * REPLACE ('{_OUTDATED}' AS inputs) FROM {lake.table('published')}"
            lake.replace_days("published", days, spoilt)
        case "alerts":
            state.alert_places = None
            if state.alert_inputs:
                state.alert_inputs["rules"] = _OUTDATED


def _list_meter_ids(lake: LakeWriter) -> None:
    """As the files spell them. The next ingest matches them against the register."""
    if not lake.digests("meter_ids"):
        lake.replace(
            "meter_ids",
            f"""SELECT meter_id AS reported_id, meter_id, '' AS category, min(time)::DATE AS first_day,
                max(time)::DATE AS last_day FROM {lake.table("reads")} GROUP BY meter_id""",
        )
