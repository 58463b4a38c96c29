"""What a run has yet to take in. It compares fingerprints, and so reads no readings and writes nothing."""

from datetime import date

from pipeline.console import log
from pipeline.daily.facts import layout_key
from pipeline.daily.plan import day_states
from pipeline.ingest.inbox import InboxFile, content_hash, inbox_files, reading_key
from pipeline.ingest.known_volumes import known_volumes_key
from pipeline.ingest.register import register_key
from pipeline.ingest.site_span import result_days
from pipeline.lake import Lake, read_lake
from pipeline.lake.derivations import is_upgraded
from pipeline.lake.published import closed_months
from pipeline.site.folder import Site
from schemas.errors import abridged

_NAMES_SHOWN = 3


def warn_of_pending(site: Site, first: date, last: date) -> None:
    """A report lays today's settings over the last run's days, so a DMA that was renamed since would lack them all."""
    with read_lake(site) as lake:
        closed = set(closed_months(lake))
        is_open = any(day.replace(day=1) not in closed for day in lake.days("balance") if first <= day <= last)
        if is_open and (pending := pending_changes(site, lake, first, last)):
            log.warning(
                "These changes have not been run: %s. Run `dmatwin run %s`, and write the report again.",
                "; ".join(pending),
                site.folder,
            )


def pending_changes(site: Site, lake: Lake, first: date, last: date) -> list[str]:
    """Each kind that may move the days from `first` to `last`. Databases are not asked for new rows."""
    state = lake.state
    reading_keys = {source: reading_key(site, source) for source in site.settings.source}
    read_with = {(name, entry["reading"]) for entry in state.ingested.values() for name in entry["names"]}
    ingested = {name for name, _ in read_with}
    unread = [
        file.name
        for file in inbox_files(site)
        if _is_new(lake, file) or (file.name in ingested and (file.name, reading_keys[file.source]) not in read_with)
    ]
    found = {
        f"files to read ({abridged(unread, _NAMES_SHOWN)})": unread,
        "an edit of the settings or a model": layout_key(site, lake) != state.layout_key and not is_upgraded(lake),
        "an edit of the register": register_key(site) != state.register_key,
        "an edit of the known volumes": known_volumes_key(site) != state.known_volumes_key,
        "an upgrade of dmatwin": is_upgraded(lake),
        "days to solve again": _has_stale_days(lake, first, last),
    }
    return [kind for kind, is_pending in found.items() if is_pending]


def _is_new(lake: Lake, file: InboxFile) -> bool:
    stamp, content = lake.state.inbox.get(file.name, (None, None))
    return stamp != file.stamp and (content is None or content != content_hash(file.path))


def _has_stale_days(lake: Lake, first: date, last: date) -> bool:
    """As after a calibration, a file that was forgotten, or a run that was stopped or given other days."""
    state = lake.state
    lagging = [*state.stale_sample_days, *state.stale_read_days]
    lagging += [str(day) for day in result_days(lake) if str(day) not in state.series_keys]
    if any(str(first) <= day <= str(last) for day in lagging):
        return True
    return bool(lake.rows(f"SELECT 1 FROM {day_states(lake, first, last)} WHERE stale LIMIT 1"))
