"""For a repair: which ingested files can still be read, and having the next ingest read them again."""

from collections.abc import Collection
from datetime import date

from pipeline.days import batches, day_range
from pipeline.ingest.inbox import content_hash, inbox_files, reading_key
from pipeline.ingest.intake import file_id
from pipeline.ingest.raw_readings import mark_stale
from pipeline.ingest.row_rules import RAW_TABLES
from pipeline.lake import LakeWriter
from pipeline.lake.state import IngestedFile
from pipeline.site.folder import Site

_ROWS_AT_ONCE = 20_000_000  # bounds memory


def readable_ids(site: Site, lake: LakeWriter) -> set[str]:
    """The ids of the inbox's files as they are now, and of the databases that are still polled."""
    databases = {f"database:{source.url_env}" for source in site.settings.source if source.url_env}
    polled = {key for key, entry in lake.state.ingested.items() if entry["names"][0] in databases}
    return polled | {file_id(content_hash(file.path), reading_key(site, file.source)) for file in inbox_files(site)}


def read_again(lake: LakeWriter, keys: Collection[str]) -> None:
    """A file's remaining rows are taken out, so that none comes twice. A database's are replaced as they come."""
    for key in keys:
        if key in lake.state.polled:
            lake.state.polled[key] = [None, None]
    files = {key: lake.state.ingested.pop(key) for key in keys if key not in lake.state.polled}
    for kind, table in RAW_TABLES.items():
        spans = [entry["days"] for entry in files.values() if entry["kind"] == kind and entry["days"]]
        days = {day for span in spans for day in day_range(*map(date.fromisoformat, span))}
        for batch in batches(days, _ROWS_AT_ONCE, lake.row_counts(table.name)):
            others = f"FROM {lake.table(table.name, batch[0], batch[-1])} WHERE file_id NOT IN ({', '.join(files)})"
            mark_stale(lake, kind, lake.replace_days(table.name, batch, others))


def list_unknown_files(lake: LakeWriter, names: dict[int, tuple[str, int]]) -> list[str]:
    """Enter the files that have raw readings and that the state does not know. `names` has their names and ranks."""
    entered = []
    for kind, table in RAW_TABLES.items():
        for number, rows, first, last in lake.rows(
            f"SELECT file_id, count(*), min(time)::DATE, max(time)::DATE FROM {lake.table(table.name)} GROUP BY 1"
        ):
            key, days = str(number), [str(first), str(last)]
            if key in lake.state.ingested:
                lake.state.ingested[key]["days"] = days  # a database's have grown
                continue
            name, rank = names.get(number, (f"recovered/{key}", 0))
            lake.state.ingested[key] = IngestedFile(
                names=[name], content="", reading="", kind=kind, size=0, rows=rows, days=days, version=rank
            )
            if name.startswith("database:"):
                lake.state.polled[key] = [None, None]
            entered.append(key)
    return entered
