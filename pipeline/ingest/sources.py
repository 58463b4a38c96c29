"""Brings each new file, and each database's new rows, into the raw readings."""

from collections.abc import Sequence

from pipeline.console import log
from pipeline.ingest.databases import poll_database
from pipeline.ingest.files import FileIngestion
from pipeline.ingest.forgetting import forget_files
from pipeline.ingest.inbox import inbox_files
from pipeline.ingest.intake import Ingested, Intake
from pipeline.lake import LakeWriter
from pipeline.site.folder import Site


def ingest_sources(site: Site, lake: LakeWriter, forget: Sequence[str] = ()) -> Ingested:
    """`forget` names files whose rows are to leave the raw readings."""
    intake = Intake(site, lake)
    inbox = list(inbox_files(site))
    files = FileIngestion(intake, inbox)
    forget_files(intake, forget, in_inbox={file.name for file in inbox})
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
    return intake.result
