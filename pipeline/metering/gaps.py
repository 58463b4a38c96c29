"""The intervals that no run of ordinary reads covers: their volumes, or the level to estimate them at."""

from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pipeline.days import DAY_S, HOUR_S, day_of, day_start_s
from pipeline.lake import LakeWriter, literal
from pipeline.metering.history import REASONS, read_history
from pipeline.metering.peers import Peers, is_long
from pipeline.metering.points import ML_PER_M3, UNKNOWN, Points
from pipeline.subjects import by_subject, labels
from schemas.tables.base import ORIGINS

NEVER_S = 2**33  # stands for the end of a gap that is still open
_HISTORY_DAYS = 14  # of a meter's own use, to estimate it by
_HAND_READ_HISTORY_DAYS = 100
_EDGE_S = 3 * HOUR_S  # the stub before a meter's first read or after its last needs only a day of history
_GAP = "meter_id, category, start_s, end_s, volume_ml, origin, weight, level"


def update_gaps(lake: LakeWriter, peers: Peers, frontier_s: int, first_changed: date) -> set[date]:
    """Rebuild `meter_gaps` and `meter_faults` from all key reads. Gives the days of the gaps that changed.

    Use and peers before `first_changed` are as they were, so the history looked up for old gaps is kept.
    """
    _read_histories(lake, peers)
    _unknown_gaps(lake, peers, frontier_s, first_changed)
    old = lake.table("meter_gaps")
    lake.con.execute("""
        CREATE OR REPLACE TEMP VIEW all_gaps AS
        FROM known_gaps WHERE volume_ml IS NOT NULL UNION ALL BY NAME FROM unknown_gaps""")
    # Quarter hours, as these never straddle midnight.
    changed = lake.con.execute(f"""
        SELECT DISTINCT start_s // 900 * 900 AS start_s, (end_s - 1) // 900 * 900 AS end_s FROM (
            SELECT {_GAP} FROM all_gaps UNION ALL SELECT {_GAP} FROM {old}
        ) GROUP BY {_GAP} HAVING count(*) = 1""").fetchnumpy()
    lake.replace("meter_gaps", "FROM all_gaps")
    opened, closed = (
        np.clip(np.searchsorted(peers.day_edges_s, changed[name], "right") - 1 + past, 0, len(peers.days))
        for name, past in (("start_s", 0), ("end_s", 1))
    )
    depth = np.cumsum(
        np.bincount(opened, minlength=len(peers.days) + 1) - np.bincount(closed, minlength=len(peers.days) + 1)
    )
    return {day for day, touched in zip(peers.days, depth, strict=False) if touched > 0}


def _read_histories(lake: LakeWriter, peers: Peers) -> None:
    """Make the tables `known_gaps` and `read_ends`, and store the faults."""
    lake.con.execute("""
        CREATE OR REPLACE TEMP TABLE known_gaps (meter_id VARCHAR, category VARCHAR, start_s BIGINT, end_s BIGINT,
            volume_ml BIGINT, origin VARCHAR, weight BIGINT);
        CREATE OR REPLACE TEMP TABLE read_ends (meter_id VARCHAR, first_s BIGINT, last_s BIGINT, first_ml BIGINT)""")
    categories = lake.frame(f"SELECT DISTINCT meter_id, category FROM {lake.table('meter_ids')}").set_index("meter_id")
    faults = []
    keys = f"""SELECT meter_id, epoch(time)::BIGINT AS time_s, value_ml, span_s, covered, unit_m3, file_id, line
        FROM {lake.table("key_reads")} ORDER BY meter_id, time"""
    for batch in by_subject(lake, keys):
        history = read_history(Points(batch.subject, **batch.columns), len(batch.ids))
        category = categories["category"].reindex(batch.ids.to_pandas())
        gaps = history.gaps
        start_s, end_s, meter = gaps["start_s"], gaps["end_s"], gaps["meter"]
        lake.con.register(
            "some",
            _table(batch.ids, gaps)
            .append_column("category", labels(pa.array(category), meter))
            .append_column(
                "weight", pa.array(peers.weight(peers.row_of(category)[meter], start_s, end_s, is_long(start_s, end_s)))
            ),
        )
        lake.con.execute(f"""INSERT INTO known_gaps BY NAME SELECT * REPLACE (
            nullif(volume_ml, {UNKNOWN}) AS volume_ml, {list(ORIGINS)}[origin + 1] AS origin) FROM "some" """)
        lake.con.register("some", _table(batch.ids, history.ends))
        lake.con.execute('INSERT INTO read_ends BY NAME FROM "some"')
        faults.append(_table(batch.ids, history.faults))
    if not faults:
        lake.replace("meter_faults", f"FROM {lake.table('meter_faults')} LIMIT 0")
        return
    lake.con.register("some", pa.concat_tables(faults))
    details = ", ".join(map(literal, REASONS.values()))
    lake.replace(
        "meter_faults",
        f"""SELECT file_id, {list(REASONS)}[reason + 1] AS reason, meter_id AS subject, line,
            to_timestamp(start_s) AS time, to_timestamp(end_s) AS end_time, nullif("rows", {UNKNOWN}) AS "rows",
            'read ' || (value_ml / {ML_PER_M3}) || ' m3: ' || [{details}][reason + 1] AS detail FROM "some" """,
    )


def _unknown_gaps(lake: LakeWriter, peers: Peers, frontier_s: int, first_changed: date) -> None:
    """Make `unknown_gaps`: swaps and jumps, and for meters in the register all time outside their reads."""
    con, origin_s = lake.con, int(peers.day_edges_s[0])
    con.execute(f"""
        CREATE OR REPLACE TEMP TABLE wanted AS
        WITH service AS (
            SELECT meter_id, category, first_s, last_s, first_ml,
                coalesce(epoch(installed::TIMESTAMPTZ)::BIGINT, 0) AS installed_s,
                coalesce(epoch((removed + 1)::TIMESTAMPTZ)::BIGINT, {NEVER_S}) AS removed_s
            FROM {lake.table("register")} LEFT JOIN read_ends USING (meter_id)
        ), gaps AS (
            SELECT meter_id, category, start_s, end_s, NULL AS first_ml, 'after' AS side
            FROM known_gaps WHERE volume_ml IS NULL
            UNION ALL SELECT meter_id, category, last_s, removed_s, NULL, 'after' FROM service
            UNION ALL SELECT meter_id, category, installed_s, first_s, first_ml, 'before' FROM service
            UNION ALL SELECT meter_id, category, installed_s, removed_s, NULL, NULL FROM service WHERE first_s IS NULL
        ), sized AS (
            SELECT *, {DAY_S} * if(least(end_s, {frontier_s}) - greatest(start_s, {origin_s}) <= {_EDGE_S}
                AND (end_s >= {frontier_s} OR start_s <= {origin_s}), 1, {_HISTORY_DAYS}) AS history_s
            FROM gaps WHERE start_s < end_s AND end_s > {origin_s}
        )
        SELECT row_number() OVER () AS gap, sized.* EXCLUDE (history_s), old.seen_ml, old.seen_weight,
            if(side = 'after', sized.start_s - history_s, sized.end_s) AS from_s,
            if(side = 'after', sized.start_s, sized.end_s + history_s) AS to_s,
            side IS NOT NULL AND (old.meter_id IS NULL OR to_s + {DAY_S} >= {day_start_s(first_changed, lake.timezone)})
                AS look_up
        FROM sized LEFT JOIN (FROM {lake.table("meter_gaps")} WHERE volume_ml IS NULL) AS old
            ON old.meter_id = sized.meter_id AND old.category = sized.category AND old.end_s = sized.end_s
            AND (old.start_s = sized.start_s OR side = 'before')""")
    _look_up_use(lake, peers)
    con.execute(f"""
        CREATE OR REPLACE TEMP TABLE unknown_gaps AS
        WITH looked AS (
            SELECT wanted.* REPLACE (if(look_up, seen.seen_ml, wanted.seen_ml) AS seen_ml,
                if(look_up, seen.seen_weight, wanted.seen_weight) AS seen_weight)
            FROM wanted LEFT JOIN seen USING (gap)
        ), shares AS (
            SELECT gap, volume_ml, weight, (least(k.end_s, to_s) - greatest(k.start_s,
                if(side = 'after' AND seen_ml IS NULL, to_s - {_HAND_READ_HISTORY_DAYS * DAY_S}, from_s)))
                / (k.end_s - k.start_s) AS share
            FROM looked JOIN known_gaps AS k USING (meter_id) WHERE volume_ml IS NOT NULL
        ), levels AS (
            SELECT looked.*, (coalesce(seen_ml, 0) + coalesce(read_ml, 0))
                / nullif(coalesce(seen_weight, 0) + coalesce(read_weight, 0), 0) AS exact
            FROM looked LEFT JOIN (
                SELECT gap, sum((volume_ml * share)::BIGINT) AS read_ml, sum((weight * share)::BIGINT) AS read_weight
                FROM shares WHERE share > 0 GROUP BY gap
            ) USING (gap)
        ), rounded AS (
            -- In steps of 1%, so that a slight change in the history does not restate the whole gap.
            SELECT *, CASE WHEN exact > 0 THEN pow(1.01, round(ln(exact) / ln(1.01))) ELSE exact END AS level
            FROM levels
        )
        -- A meter cannot have been in service for long if its register shows little.
        SELECT meter_id, category, end_s, seen_ml, seen_weight, level, 'estimated' AS origin, greatest(start_s,
            CASE WHEN first_ml = 0 THEN end_s WHEN first_ml > 0 AND level > 0 THEN
                end_s - least(2 * first_ml / (level * {peers.day_weights()[0, 0] / DAY_S}), end_s)::BIGINT
            END) AS start_s
        FROM rounded WHERE first_ml IS DISTINCT FROM 0""")


def _look_up_use(lake: LakeWriter, peers: Peers) -> None:
    """Make `seen`: each wanted gap's ordinary use on its days of history, with the peers' use in as many hours."""
    from_s, to_s = lake.rows("SELECT min(from_s), max(to_s) FROM wanted WHERE look_up")[0]
    first, last = (peers.days[0] if s is None else day_of(max(s, 0), lake.timezone) for s in (from_s, to_s))
    weights, names = peers.day_weights(), ["", *peers.rows]
    row, day = np.indices(weights.shape).reshape(2, -1)
    lake.con.register(
        "peer_days",
        pa.table(
            {
                "peer": labels(names, row),
                "day": pa.array(peers.days).take(day),
                "day_start_s": peers.day_edges_s[day],
                "day_end_s": peers.day_edges_s[day + 1],
                "weight": weights.ravel(),
            }
        ),
    )
    lake.con.execute(f"""
        CREATE OR REPLACE TEMP TABLE seen AS
        SELECT gap, sum((volume_m3 * {ML_PER_M3})::BIGINT)::BIGINT AS seen_ml,
            sum(weight * hours * {HOUR_S} // (day_end_s - day_start_s))::BIGINT AS seen_weight
        FROM {lake.table("meter_days", first, last)}
        JOIN (SELECT gap, meter_id, from_s, to_s,
                  if(category IN ({", ".join(map(literal, names))}), category, '') AS peer
              FROM wanted WHERE look_up) USING (meter_id)
        JOIN peer_days USING (peer, day)
        WHERE day_end_s > from_s AND day_start_s < to_s GROUP BY gap""")


def _table(ids: pa.Array, columns: dict[str, NDArray[Any]]) -> pa.Table:
    return pa.table({"meter_id": labels(ids, columns["meter"])} | {k: v for k, v in columns.items() if k != "meter"})
