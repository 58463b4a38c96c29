"""How a scheduler's workers share one site's ingest: by file, and then by block of meters.

    share_files ─ stage_files [a job each] ─ stages.store ─ share_meters ─ stage_meters [a job each] ─ stages.ingest

Only the two stages write. The last would do it all alone, so any step before it may fail, be repeated or be left out.
"""

from pipeline.ingest.metering.blocks import Meters, load_meters
from pipeline.ingest.metering.first_pass import FirstPass
from pipeline.ingest.metering.update import stale_batches
from pipeline.ingest.staged_files import waiting_files
from pipeline.lake import Lake, read_lake
from pipeline.lake.derivations import is_upgraded
from pipeline.site.folder import Site

_BYTES_PER_READ = 40  # of a CSV file with an id, a time and a value
# Judgement: smaller files are checked in batches, which is quicker than a worker could check them one by one.
_SMALLEST_STAGED_BYTES = 1_000_000


def share_files(site: Site, most_jobs: int, reads_per_job: int) -> list[list[str]] | None:
    """The names of each job's files. None if so little waits that neither files nor meters are worth sharing."""
    with read_lake(site) as lake:
        sizes, stored = waiting_files(site, lake), lake.row_counts("reads")
        stale = stored if is_upgraded(lake) else [day for batch in stale_batches(lake) for day in batch]
    if sum(sizes.values()) // _BYTES_PER_READ + sum(stored.get(day, 0) for day in stale) < reads_per_job:
        return None
    large = {name: size for name, size in sizes.items() if size >= _SMALLEST_STAGED_BYTES}
    count = _job_count(sum(large.values()) // _BYTES_PER_READ, reads_per_job, min(most_jobs, len(large)))
    if not count:
        return []
    jobs: list[list[str]] = [[] for _ in range(count)]
    job_bytes = [0] * count
    for name in sorted(large, key=large.__getitem__, reverse=True):
        lightest = job_bytes.index(min(job_bytes))
        jobs[lightest].append(name)
        job_bytes[lightest] += large[name]
    return jobs


def share_meters(site: Site, most_jobs: int, reads_per_job: int) -> int:
    """The number of jobs for the reads that are stored and not yet validated."""
    with read_lake(site) as lake:
        passes = _first_passes(lake)
    blocks = sum(len(one.blocks) for one in passes)
    return _job_count(sum(one.read_count for one in passes), reads_per_job, min(most_jobs, blocks))


def stage_meters(site: Site, number: int, count: int) -> int:
    """Stage the share of job `number`, from 0, of `count` jobs. Gives the number of blocks staged."""
    with read_lake(site) as lake:
        passes = _first_passes(lake)
        blocks: list[tuple[FirstPass, Meters]] = [(one, block) for one in passes for block in one.blocks]
        own = blocks[len(blocks) * number // count : len(blocks) * (number + 1) // count]
        return sum(one.stage([block for of, block in own if of is one]) for one in passes)


def _first_passes(lake: Lake) -> list[FirstPass]:
    if not (batches := stale_batches(lake)):
        return []
    meters = load_meters(lake)
    return [FirstPass(lake, days, meters) for days in batches]


def _job_count(reads: int, reads_per_job: int, most: int) -> int:
    """0 in place of one job, which the writer does sooner itself."""
    count = min(reads // reads_per_job, most)
    return count if count > 1 else 0
