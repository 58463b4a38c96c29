"""Which rows one version of a file repeated from another, so that a version can be forgotten without them.

An export that is overwritten repeats most of its rows. Each is stored once, under the latest version that has it. The
table `repeated_rows` notes where it came from, by runs of rows, which takes a row or two for each sensor or meter.
"""

from collections.abc import Collection
from datetime import date

from pipeline.lake import LakeWriter
from schemas.tables.base import Table


def note_repeats(lake: LakeWriter, table: Table, old: str, new: str, versions: str, day: date) -> None:
    """`old` and `new` are SQL for rows of `table`, and `versions` for pairs of `earlier` and `file_id`."""
    id_column, value = table.names[0], table.names[2]
    lake.temp_table(
        "new_repeats",
        f"""WITH numbered AS (
            SELECT file_id, {id_column}, time, {value},
                dense_rank() OVER (PARTITION BY file_id, {id_column} ORDER BY time) AS place
            FROM {new} WHERE file_id IN (SELECT file_id FROM {versions})
        ), repeated AS (
            SELECT new.file_id, old.file_id AS earlier, {id_column} AS subject, time,
                place - dense_rank() OVER (PARTITION BY new.file_id, old.file_id, {id_column} ORDER BY time) AS run
            FROM numbered AS new JOIN {old} AS old USING ({id_column}, time, {value})
            WHERE (old.file_id, new.file_id) IN (SELECT (earlier::BIGINT, file_id::BIGINT) FROM {versions})
        )
        SELECT file_id, earlier, subject, min(time) AS time, max(time) AS end_time, DATE '{day}' AS day
        FROM repeated GROUP BY file_id, earlier, subject, run""",
    )
    lake.replace_days("repeated_rows", [day], f"FROM {lake.table('repeated_rows', day, day)} UNION FROM new_repeats")


def hand_back(lake: LakeWriter, rows: str, table: Table, staying: Collection[str]) -> None:
    """Sets `heir`, in the temporary table `rows`, to the version among `staying` that had each row before, or null."""
    repeats = lake.table("repeated_rows")
    is_orphan = f"heir NOT IN ({', '.join(['-1', *staying])})"
    # Each round goes one version back, past those that are forgotten. No chain is longer than there are versions.
    for _ in range(lake.rows(f"SELECT count(DISTINCT file_id) FROM {repeats} WHERE earlier <> file_id")[0][0]):
        moved = lake.rows(f"""
            UPDATE {rows} SET heir = earlier FROM {repeats} AS repeats
            WHERE {is_orphan} AND repeats.file_id = heir AND subject = {table.names[0]}
                AND {rows}.time BETWEEN repeats.time AND end_time""")[0][0]
        if not moved:
            break
    lake.rows(f"UPDATE {rows} SET heir = NULL WHERE {is_orphan}")
