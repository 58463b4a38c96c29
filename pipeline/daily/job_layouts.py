"""The part of a site's layout that each job needs. Only the models that bear on a job are read for it."""

from collections.abc import Iterator, Sequence

from pipeline.daily.facts import groups_on, layout_key
from pipeline.daily.plan import Job
from pipeline.lake import Lake, read_lake
from pipeline.site.folder import Site, Stretch
from pipeline.site.layout import Group, LaidStretch, Layouts
from schemas.errors import LakeError


def laid_out_jobs(site: Site, jobs: Sequence[Job], layouts: Layouts | None) -> Iterator[tuple[Job, list[LaidStretch]]]:
    """One at a time, so that a job can be solved while the next one's models are read.

    `layouts` are those that the jobs were planned on, if they are still in hand. Without them, this raises LakeError
    if the site's files have changed since.
    """
    with read_lake(site) as lake:
        if layouts is None and layout_key(site, lake) != lake.state.layout_key:
            raise LakeError(f"{site.folder}: the settings or a model changed during the run. Run again.")
        planned = [[(one, _groups(lake, job, one)) for one in site.stretches(job.first, job.last)] for job in jobs]
    layouts = layouts or Layouts(site, None)  # each job reads its own customers from the lake
    for job, own in zip(jobs, planned, strict=True):
        yield job, [LaidStretch(one.first, one.last, layouts.for_solving(one.site, groups)) for one, groups in own]


def _groups(lake: Lake, job: Job, stretch: Stretch) -> list[Group]:
    """The job's groups, as the whole layout had them."""
    spans = groups_on(lake, stretch.first)
    return [
        Group(name, None, tuple(spans[name]["districts"]), tuple(spans[name]["sensors"]))
        for name in job.groups
        if name in spans
    ]
