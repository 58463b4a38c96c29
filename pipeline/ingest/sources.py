"""Brings each new file, and each database's new rows, into the raw readings."""

from collections.abc import Sequence

from pipeline.console import log
from pipeline.ingest.databases import poll_database
from pipeline.ingest.files import FileIngestion
from pipeline.ingest.forgetting import Selection, forget_files
from pipeline.ingest.inbox import inbox_files
from pipeline.ingest.intake import Ingested, Intake
from pipeline.ingest.row_rules import RAW_TABLES
from pipeline.ingest.shifts import shift_stored_rows
from pipeline.ingest.site_span import stray_days, within_reach
from pipeline.lake import LakeWriter
from pipeline.site.folder import Site


def ingest_sources(site: Site, lake: LakeWriter, forget: Sequence[str] = ()) -> Ingested:
    """`forget` names files whose rows are to leave the raw readings."""
    intake = Intake(site, lake)
    inbox = list(inbox_files(site))
    for line in forget_files(intake, Selection(forget), inbox):
        log.info("%s", line)
    files = FileIngestion(intake, inbox)
    seen = files.read_all()
    for source in site.settings.source:
        if source.url_env is not None:
            poll_database(intake, source)
        elif not any(file.source == source for file in inbox):
            log.warning("No file matches '%s'.", source.files)
    files.warn_of_old_settings()
    intake.result.failures += [message for _, message in intake.refused.values()]
    lake.state.inbox = seen
    intake.commit()
    if shift_stored_rows(intake):
        intake.commit()
    _warn_of_strays(intake)
    return intake.result


def _warn_of_strays(intake: Intake) -> None:
    """Of those in this run's files. A stray read within reach is no news: some meters are read by hand."""
    lake, new_ids = intake.lake, ", ".join(map(str, intake.result.file_ids))
    for table in RAW_TABLES.values() if new_ids else ():
        strays = stray_days(lake, table.name)
        for day in sorted(strays.difference(within_reach(lake, strays)) if table.name == "reads" else strays):
            for file, count, subject, line in lake.rows(f"""
                SELECT file, count(*), arg_min({table.names[0]}, line), min(line)
                FROM {lake.table(table.name, day, day)} JOIN {lake.table("files")} USING (file_id)
                WHERE file_id IN ({new_ids}) GROUP BY file ORDER BY file"""):
                log.warning(
                    "%s: %s dated %s, apart from the site's other data (%s%s). That day gets no results unless more "
                    "data join it. Check the date.",
                    file,
                    "1 reading is" if count == 1 else f"{count:,} readings are",
                    day,
                    subject,
                    f", line {line}" if line else "",
                )
