"""Brings the tables of repairs up to date. A site that records nothing from the field pays nothing for them."""

from importlib.metadata import version

from pipeline.daily.facts import layout_key
from pipeline.lake import Lake, LakeWriter, digest
from pipeline.site.folder import Site
from pipeline.site.sensor_stretches import district_stretches
from schemas.tables.alerts import FIELD_STATES

_RECORDS = ("listed_repairs", "entered_repairs")
_READ = (
    *("alerts", "withdrawn_alerts", "alert_log", "leak_estimates", "watch_states", "leak_watch", "night_flow"),
    *("completeness", "district_hours", "sensor_hours", "zone_hours"),
)
_WRITTEN = ("placed_repairs", "repair_falls", "repairs", "repair_savings", "repair_summary", "rate_of_rise")


def update_repairs(site: Site, lake: LakeWriter) -> None:
    """Place, match and measure the repairs, and add them up. With no changed input it changes nothing."""
    state = lake.state
    if not _is_in_use(site, lake):
        for name in _WRITTEN:
            lake.clear(name)
        state.repair_keys = {}
        return
    code = version("dmatwin"), state.derivations.get("alerts")
    rules = digest(code, layout_key(site, lake), site.settings.alerts.model_dump())

    # What was written counts too, so that a table which was lost is made again.
    def places_key() -> str:
        return digest(rules, _digests(lake, (*_RECORDS, "placed_repairs")), _named_alerts(lake))

    def results_key() -> str:
        return digest(rules, _digests(lake, (*_RECORDS, *_READ, *_WRITTEN)))

    if state.repair_keys.get("results") == results_key():
        return
    from pipeline.alerts.repairs.results import store_results

    are_placed, places_hold = state.repair_keys.get("places") == places_key(), state.repair_keys.get("rules") == rules
    store_results(site, lake, rules, are_placed=are_placed, places_hold=places_hold)
    state.repair_keys = {"rules": rules, "places": places_key(), "results": results_key()}


def _is_in_use(site: Site, lake: Lake) -> bool:
    if site.settings.repair_log or lake.digests("entered_repairs"):
        return True
    if any(then.survey_cost for one in site.settings.district.values() for _, _, then in district_stretches(one)):
        return True
    has_log = bool(lake.digests("alert_log"))
    return has_log and bool(lake.rows(f"FROM {lake.table('alert_log')} WHERE action IN {FIELD_STATES} LIMIT 1"))


def _digests(lake: Lake, names: tuple[str, ...]) -> list[object]:
    return [sorted(lake.digests(name).items()) for name in names]


def _named_alerts(lake: Lake) -> list[tuple[str, str | None]]:
    """Those that the file names, with their districts, by which a line may be placed."""
    alerts = f"(FROM {lake.table('alerts')} UNION ALL FROM {lake.table('withdrawn_alerts')})"
    named = f"SELECT alert_id, district FROM {alerts} SEMI JOIN {lake.table('listed_repairs')} USING (alert_id)"
    return lake.rows(f"{named} ORDER BY ALL")
