"""Brings a database's new and corrected rows into the raw readings."""

import math
from datetime import UTC, datetime

from pipeline.ingest.intake import Intake, file_id
from pipeline.lake import LakeWriter, digest
from schemas.errors import InputError
from schemas.settings.source import Source
from schemas.units import DAY_S


def poll_database(intake: Intake, source: Source) -> None:
    """Fetches the rows from `overlap_days` before the newest one stored. The database counts as one file."""
    from pipeline.readers.database import read_database  # SQLAlchemy is slow to import, and most sites do without

    lake, settings = intake.lake, intake.site.settings
    name, content = f"database:{source.url_env}", digest(source.url_env, source.query)
    key = file_id(content, intake.reading_keys[source])
    overlap_s = source.overlap_days * DAY_S
    newest_s, overlap_hash = lake.state.polled[key] if key in intake.ingested else (None, None)
    since = None if newest_s is None else datetime.fromtimestamp(max(newest_s - overlap_s, 0), UTC)
    try:
        readings = read_database(source, settings.timezone, settings.sensor, lake.workspace, since)
        if overlap_hash == _hash_of_rows(lake, -math.inf):  # most polls bring nothing new, and need no validation
            return
        checks = intake.validate(name, source, key, readings)
    except InputError as error:
        intake.result.failures.append(str(error))
        return
    for other, entry in list(intake.ingested.items()):
        has_old_settings = entry["reading"] not in intake.reading_keys.values()
        if entry["content"] == content and has_old_settings:
            intake.drop(other)
    intake.add(key, name, source, checks, [int(key)], content)
    newest_s = lake.rows("SELECT max(epoch(last_time)) FROM summary")[0][0] or newest_s
    next_since_s = -math.inf if newest_s is None else newest_s - overlap_s
    lake.state.polled[key] = [newest_s, _hash_of_rows(lake, next_since_s)]


def _hash_of_rows(lake: LakeWriter, since_s: float) -> str:
    """Of the fetched rows from a time on, whatever their order."""
    sql = "SELECT sum(hash(hash(id, time, value))) FROM readings WHERE epoch(time) >= ?"
    return str(lake.rows(sql, [since_s])[0][0])
