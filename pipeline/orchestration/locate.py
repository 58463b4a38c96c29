"""`dmatwin locate`: solves the days of two periods if no run has, and compares them. It raises no alert."""

from dataclasses import replace

from pipeline.console import log
from pipeline.daily.facts import load_layouts
from pipeline.lake import Lake, read_lake
from pipeline.location.between import Compared, Days, check_periods, compare_periods, group_of
from pipeline.location.ranking import Ranking, ranking
from pipeline.location.shutoff import open_segments
from pipeline.location.step_test import district_step_test, night_m3_per_h
from pipeline.orchestration import stages
from pipeline.orchestration.pending import pending_changes
from pipeline.report.leak_search.next_step import logger_line, step_test_lines
from pipeline.site.folder import Site
from schemas.errors import InputError, SettingsError
from twin.location.from_pressures import SEEN_ON_REQUEST_LN_ODDS
from twin.location.placing import logger_to_add
from twin.location.step_test import is_large


def locate_between(site: Site, district: str, before: Days, during: Days) -> Ranking:
    check_periods(before, during)
    with read_lake(site) as lake:
        layouts = load_layouts(site, lake)
        group_of(layouts, district, during.last)  # so that a wrong name costs no run
        first, last = min(before.first, during.first), max(before.last, during.last)
        is_current = last in lake.days("group_inputs") and not pending_changes(site, lake, first, last)
    failures = []
    if not is_current:
        failures += stages.ingest(site).failures
        stages.sum_districts(site)
        with read_lake(site) as lake:
            layouts = load_layouts(site, lake)  # with the register as it now is
    for days in sorted((before, during)):
        if jobs := stages.plan(site, *days, 1):
            failures += stages.solve(site, jobs).failures
            stages.publish(site)
    for failure in dict.fromkeys(failures):
        log.warning("%s", failure)
    with read_lake(site) as lake:
        compared = compare_periods(lake, layouts, district, before, during)
        found = ranking(compared, site.settings.crs)
        return replace(found, summary=[*found.summary, *_next_steps(site, lake, district, before, during, compared)])


def _next_steps(site: Site, lake: Lake, district: str, before: Days, during: Days, compared: Compared) -> list[str]:
    """For a large search area. A leak that the loggers do not see is taken to be the rise in the night flow."""
    network, found, day = compared.network, compared.location, during.last
    probability, m3_per_h = found.probability, found.m3_per_h
    if found.ln_odds < SEEN_ON_REQUEST_LN_ODDS:
        m3_per_h = night_m3_per_h(lake, district, *during) - night_m3_per_h(lake, district, *before)
    if not (m3_per_h > 0 and is_large(network, probability)):
        return []
    try:
        settings = site.on(day).settings
        segments = open_segments(network, site.path(settings.valves) if settings.valves else None, settings.crs)[0]
        test = district_step_test(site, lake, segments, district, day, probability, m3_per_h)
        lines = step_test_lines(network, test) if test else []
    except (InputError, SettingsError) as error:
        lines = [f"No step test is proposed. {error}"]
    logger = logger_to_add(compared.response, probability, m3_per_h)  # for a leak that doubles
    return [*lines, logger_line(network, logger, m3_per_h)] if logger else lines
