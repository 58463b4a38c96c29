"""Great Expectations suites, made from the table declarations, that gate each file.

DuckDB has applied the row rules to every row by now. The suites check a sample of what passed, and the whole
file through its summary by sensor or meter, as Great Expectations is too slow for millions of rows.
"""

import logging
import os
import threading
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import pandas as pd
from duckdb import DuckDBPyConnection

from pipeline.ingest.row_rules import EARLIEST, latest
from schemas.tables.base import Table

_SAMPLE_ROWS = 20_000  # Judgement: bounds the time that a file's checks take
_MOST_REJECTED = 0.5  # Judgement: a sensor or meter that loses a greater share of its rows gets a warning
_ADVISORY = ("rejected_share", "ids")  # these warn; any other failure keeps the file out


@dataclass(frozen=True)
class Check:
    suite: str
    expectation: str
    success: bool
    detail: str | None
    blocks: bool


def summarise(con: DuckDBPyConnection, table: Table) -> None:
    """Make the table `summary`, a row per sensor or meter, from `good_rows` and `bad_rows`."""
    id_column, value = table.names[0], table.names[2]
    con.execute(f"""
        CREATE OR REPLACE TEMP TABLE summary AS
        SELECT subject, coalesce(good, 0) AS good, lowest, highest, first_time, last_time,
            coalesce(bad, 0) / (coalesce(bad, 0) + coalesce(good, 0)) AS rejected_share
        FROM (SELECT {id_column} AS subject, count(*) AS good, min({value}) AS lowest, max({value}) AS highest,
                  min(time) AS first_time, max(time) AS last_time FROM good_rows GROUP BY 1)
        FULL JOIN (SELECT subject, sum("rows")::BIGINT AS bad FROM bad_rows WHERE subject IS NOT NULL GROUP BY 1)
        USING (subject)""")


def validate(con: DuckDBPyConnection, table: Table) -> list[Check]:
    """Run both suites of `table` on `good_rows` and `summary`."""
    rows = con.execute(f"FROM good_rows LIMIT {_SAMPLE_ROWS}").df()
    summary = con.execute("""
        SELECT subject, lowest, highest, rejected_share, epoch(first_time) AS first_time, epoch(last_time) AS last_time
        FROM summary""").df()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expect = _library().expectations
        return _run("rows", rows, _row_expectations(expect, table)) + _run(
            "summary", summary, _summary_expectations(expect, table)
        )


def _row_expectations(expect: Any, table: Table) -> list[Any]:
    suite = [expect.ExpectTableColumnsToMatchOrderedList(column_list=table.names)]
    for column in table.columns:
        if column.required:
            suite.append(expect.ExpectColumnValuesToNotBeNull(column=column.name))
        if column.minimum is not None or column.maximum is not None:
            bounds = {"min_value": column.minimum, "max_value": column.maximum}
            suite.append(expect.ExpectColumnValuesToBeBetween(column=column.name, **bounds))
    return suite


def _summary_expectations(expect: Any, table: Table) -> list[Any]:
    value = table.columns[2]
    between = expect.ExpectColumnValuesToBeBetween
    suite = [
        expect.ExpectTableRowCountToBeBetween(min_value=1),  # checks on columns would pass an empty table
        between(column="rejected_share", max_value=_MOST_REJECTED),
        between(column="first_time", min_value=EARLIEST.timestamp()),
        between(column="last_time", max_value=latest().timestamp()),
    ]
    if value.minimum is not None:
        suite.append(between(column="lowest", min_value=value.minimum))
    if value.maximum is not None:
        suite.append(between(column="highest", max_value=value.maximum))
    return suite


def _run(name: str, frame: pd.DataFrame, expectations: list[Any]) -> list[Check]:
    suite = _library().ExpectationSuite(name=name, expectations=expectations)
    checks = []
    for result in _batches().get_batch(batch_parameters={"dataframe": frame}).validate(suite).results:
        config = result.expectation_config
        column = config.kwargs.get("column", "ids" if "row_count" in config.type else "columns")
        detail = None
        if not result.success:
            places = result.result.get("partial_unexpected_index_list") or []
            examples = ", ".join(sorted(set(map(str, frame.iloc[places, 0])))[:5])
            detail = f"{result.result['unexpected_count']} failed, such as {examples}" if places else "none found"
        checks.append(Check(name, f"{config.type}({column})", bool(result.success), detail, column not in _ADVISORY))
    return checks


def load_in_background() -> None:
    """Great Expectations takes seconds to import, which another core can do while a large file is read."""
    threading.Thread(target=_library).start()


@cache
def _library() -> Any:
    os.environ["GX_ANALYTICS_ENABLED"] = "false"  # nothing about a utility's data leaves the machine
    logging.getLogger("great_expectations").setLevel(logging.ERROR)
    import great_expectations

    return great_expectations


@cache
def _batches() -> Any:
    from great_expectations.data_context.types.base import ProgressBarsConfig

    context = _library().get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    return (
        context.data_sources.add_pandas("lake").add_dataframe_asset("file").add_batch_definition_whole_dataframe("all")
    )
