"""What several views read, kept once for them all."""

from pipeline.report.leak_search.search import LeakSearch, read_searches
from pipeline.report.origin.settings import is_edited_since_run
from pipeline.web.visits.visit import Visit


def is_edited(visit: Visit) -> bool:
    """Whether the settings have changed since the run that gave the published figures."""
    return visit.kept("is edited", lambda: is_edited_since_run(visit.site, visit.lake))


def leak_search(visit: Visit, alert_id: str) -> LeakSearch | None:
    def read() -> LeakSearch | None:
        return read_searches(visit.site, visit.lake, [alert_id], with_step_tests=True).get(alert_id)

    return visit.kept(("leak search", alert_id), read)
