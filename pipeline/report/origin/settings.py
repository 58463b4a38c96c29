"""The settings on which a term rests, and the days on which each value held."""

from collections import defaultdict
from datetime import date
from typing import NamedTuple

from pipeline.lake import Lake
from pipeline.report.origin.scope import Scope
from pipeline.site.folder import Site
from schemas.settings.site import Settings

_KEYS = {
    "system_input": ("inflows",),
    "exported": ("outflows",),
    "storage_change": ("tanks",),
    "billed_metered": ("contains",),
    "unbilled_metered": ("contains",),
    "billed_unmetered": ("connections",),
    "unbilled_unmetered": ("unbilled_unmetered_pct",),
    "apparent_losses": ("meter_under_registration_pct", "unauthorised_use_pct", "data_handling_error_pct"),
    "real_losses": ("night_hour", "night_use_m3_per_h", "households", "population", "leak_exponent", "supply_hours"),
}


class SettingRun(NamedTuple):
    key: str
    value: object
    is_default: bool  # nobody set it, neither for the DMA nor in `[defaults]`
    first: date
    last: date


def setting_runs(scope: Scope, term: str) -> dict[SettingRun, list[str]]:
    """The DMAs that have each. Every term is reconciled, so each rests on how that is done."""
    found: dict[SettingRun, list[str]] = defaultdict(list)
    counted = [scope.own_spans[n] for n in sorted(set(scope.span_of_day) - {-1})]
    for key in (*_KEYS.get(term, ()), "reconciliation"):
        runs: dict[str, list[SettingRun]] = defaultdict(list)
        for span in counted:
            value, own = getattr(span.settings, key), runs[span.district]
            run = SettingRun(key, value, key not in span.settings.model_fields_set, span.first, span.last)
            if own and (own[-1].value, own[-1].is_default) == (run.value, run.is_default):
                own[-1] = own[-1]._replace(last=span.last)
            else:
                own.append(run)
        for district, own in runs.items():
            for run in own:
                # The utility's meters have a list of their own, and an empty list says nothing.
                if not isinstance(run.value, tuple) or (run.value and scope.district is not None):
                    found[run].append(district)
    return found


def is_edited_since_run(site: Site, lake: Lake) -> bool:
    """Whether the file now gives the DMAs or sensors other keys than the published figures came from."""
    if lake.state.seen_inputs is None:
        return False
    then = Settings.model_validate(lake.state.seen_inputs["settings"] | {"name": site.settings.name, "source": ()})
    tables = {"district", "sensor"}
    return then.model_dump(include=tables) != site.settings.model_dump(include=tables)
