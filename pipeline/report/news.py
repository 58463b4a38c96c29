"""Rewrites only the pages on which an alert has come or gone, for the hourly run."""

from collections.abc import Collection

from filelock import FileLock

from pipeline.lake import read_lake
from pipeline.lake.published import PublishedLake, published_site
from pipeline.report.daily.site_pages import write_pages
from pipeline.report.latest import other_reports
from pipeline.report.output.page_names import STATE_FOLDER
from pipeline.report.periods.stale import mark_stale, stale_reports
from pipeline.site.folder import Site


def write_news(site: Site, districts: Collection[str | None]) -> None:
    """The pages of these districts, and the overview. A site with no pages yet gets them from its first full run."""
    state = site.reports / STATE_FOLDER
    if not state.exists():
        return
    with FileLock(state / "lock"), read_lake(site, PublishedLake) as lake:
        (state / "pages.json").unlink(missing_ok=True)  # so that the next full run writes them all
        notices = mark_stale(site, stale_reports(site, lake))
        write_pages(published_site(site, lake), lake, other_reports(site), state / "drawings", notices, only=districts)
