"""The tables that are computed on each query. Each function takes the SQL of stored tables by name."""

from collections.abc import Callable

from schemas.tables import TABLES

# Judgement: monthly figures are stored to six decimals, so a smaller change than this is the noise of arithmetic.
_LEAST_CHANGE = 1e-5
MEASURED_HOUR_SHARE = 0.9  # Judgement: an hour of which less was measured neither teaches nor tests a forecast

Tables = Callable[[str], str]


def _consumption(table: Tables) -> str:
    # Few runs lie on a day with regular reads, and only those can take an hour from them.
    beside_reads = f"(FROM {table('use_spread')} SEMI JOIN {table('meter_days')} USING (meter_id, day))"
    return f"""
        FROM {table("use_read")} ANTI JOIN (
            SELECT meter_id, time FROM {table("use_filled")}
            UNION ALL SELECT meter_id, time FROM ({_spread_hours(beside_reads, table("peer_weights"))})
        ) USING (meter_id, time)
        UNION ALL {filled_hours(table)}"""


def filled_hours(table: Tables) -> str:
    """The consumption that no run of regular reads gives."""
    return f"FROM {table('use_filled')} UNION ALL {_spread_hours(table('use_spread'), table('peer_weights'))}"


def _spread_hours(runs: str, weights: str) -> str:
    """The equation of twin/quality/meters/spreading.py. Unlike `round`, the cast takes a half to even, as there."""
    start_ml, end_ml = (
        f"(volume_ml * (({edge}_weight - weight_before) / weight))::BIGINT" for edge in ("start", "end")
    )
    return f"""
        SELECT meter_id, time, ({end_ml} - {start_ml}) / 1e6 AS volume_m3, origin
        FROM {runs} JOIN {weights} USING (day, peer_row) WHERE hour >= first_hour AND hour < past_hour"""


def _quarantine(table: Tables) -> str:
    # Sensor faults are stored by day, so pieces that touch are joined into one interval here.
    return f"""
        WITH pieces AS (
            SELECT *, time IS DISTINCT FROM lag(end_time) OVER (PARTITION BY subject, reason ORDER BY time) AS starts
            FROM {table("sensor_faults")}
        ), numbered AS (
            SELECT *, sum(starts::INT) OVER (PARTITION BY subject, reason ORDER BY time) AS run FROM pieces
        ), faults AS (
            SELECT arg_min(file_id, time) AS file_id, reason, subject, arg_min(line, time) AS line, min(time) AS time,
                max(end_time) AS end_time, sum("rows")::BIGINT AS "rows", arg_min(detail, time) AS detail
            FROM numbered GROUP BY subject, reason, run
            UNION ALL FROM {table("file_faults")}
            UNION ALL FROM {table("superseded_reads")}
            UNION ALL FROM {table("meter_faults")}
            UNION ALL BY NAME
            SELECT file_id, 'unreadable_file' AS reason, refusal AS detail FROM {table("files")} WHERE refusal NOT NULL
        )
        SELECT files.file, faults.* EXCLUDE (file_id) FROM faults LEFT JOIN {table("files")} AS files USING (file_id)"""


def _validation(table: Tables) -> str:
    return f"""
        SELECT file, suite, expectation, success, detail
        FROM {table("file_checks")} JOIN {table("files")} USING (file_id)"""


def _closed_changes(table: Tables) -> str:
    names = [column.name for column in TABLES["balance_monthly"].columns if column.type in ("DOUBLE", "BIGINT")]

    def figures(name: str, value: str) -> str:
        values = ", ".join(f"{figure}::DOUBLE" for figure in names)
        return f"(SELECT district, month, unnest({names}) AS figure, unnest([{values}]) AS {value} FROM {table(name)})"

    return f"""
        SELECT district, month, figure, closed_value, current_value, round(current_value - closed_value, 6) AS change
        FROM {figures("closed_balance_monthly", "closed_value")}
        FULL JOIN {figures("balance_monthly", "current_value")} USING (district, month, figure)
        WHERE month IN (SELECT month FROM {table("closed_settings")})
            AND coalesce(abs(change) > {_LEAST_CHANGE}, (closed_value IS NULL) <> (current_value IS NULL))"""


def forecast_errors(table: Tables, condition: str = "true") -> str:
    """`condition` chooses among the forecasts."""
    return f"""
        SELECT district, date_trunc('month', issued_on)::DATE AS month, days_ahead, count(*) AS hours,
            round(favg(measured), 6) AS supplied_m3_per_h,
            round(favg(abs(forecast - measured)), 6) AS mean_absolute_error_m3_per_h,
            round(favg(forecast - measured), 6) + 0.0 AS bias_m3_per_h,
            round(avg((round(measured, 3) BETWEEN low95_m3_per_h AND high95_m3_per_h)::INT), 6) AS inside_bounds_share
        FROM (SELECT * RENAME (supplied_m3_per_h AS forecast) FROM {table("forecasts")} WHERE {condition})
        JOIN (
            SELECT district, time, supplied_m3_per_h AS measured FROM {table("district_hours")}
            WHERE measured_share >= {MEASURED_HOUR_SHARE} AND measured NOT NULL
        ) USING (district, time) GROUP BY district, month, days_ahead"""


VIEWS: dict[str, Callable[[Tables], str]] = {
    "closed_changes": _closed_changes,
    "consumption": _consumption,
    "forecast_errors": forecast_errors,
    "quarantine": _quarantine,
    "validation": _validation,
}
