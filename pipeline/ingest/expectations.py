"""Great Expectations suites, made from the table declarations, that gate each file.

DuckDB has applied the row rules to every row by now. The suites check a sample of what passed, and the whole
file through its summary by sensor or meter, as Great Expectations is too slow for millions of rows.

A suite takes as long on a few rows as on thousands, so small files go through it together. What holds for all their
rows holds for each file. Only an expectation that fails is tried again, on fewer and fewer of the files.
"""

import logging
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import pandas as pd
from duckdb import DuckDBPyConnection

from pipeline.ingest.row_rules import EARLIEST, latest
from schemas.tables.base import Table

SAMPLE_ROWS = 20_000  # Judgement: bounds the time that a file's checks take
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
    """Make the table `summary`, a row per file and sensor or meter, from `good_rows` and `bad_rows`."""
    id_column, value = table.names[0], table.names[2]
    con.execute(f"""
        CREATE OR REPLACE TEMP TABLE summary AS
        SELECT file_id, subject, coalesce(good, 0) AS good, lowest, highest, first_time, last_time,
            coalesce(bad, 0) / (coalesce(bad, 0) + coalesce(good, 0)) AS rejected_share
        FROM (SELECT file_id, {id_column} AS subject, count(*) AS good, min({value}) AS lowest, max({value}) AS highest,
                  min(time) AS first_time, max(time) AS last_time FROM good_rows GROUP BY 1, 2)
        FULL JOIN (SELECT file_id, subject, sum("rows")::BIGINT AS bad FROM bad_rows
                   WHERE subject IS NOT NULL GROUP BY 1, 2)
        USING (file_id, subject)""")


def validate(con: DuckDBPyConnection, table: Table, file_ids: Sequence[int]) -> dict[int, list[Check]]:
    """Run both suites of `table` on `good_rows` and `summary`. Of several files, none may exceed the sample."""
    rows = con.execute(f"FROM good_rows LIMIT {SAMPLE_ROWS * len(file_ids)}").df()
    summary = """
        SELECT subject, lowest, highest, rejected_share, epoch(first_time) AS first_time, epoch(last_time) AS last_time,
            file_id
        FROM summary"""
    # A bound that holds for a file's extremes holds for each of its sensors or meters, of which there may be millions.
    extremes = con.execute(f"""
        SELECT min(lowest) AS lowest, max(highest) AS highest, max(rejected_share) AS rejected_share,
            min(first_time) AS first_time, max(last_time) AS last_time, file_id
        FROM ({summary}) GROUP BY file_id""").df()
    whole_summary = cache(lambda: con.sql(summary).to_arrow_table().to_pandas())  # `df` takes far more memory
    # A count of rows is the one thing that others could pass for a file, so those that have none are judged apart.
    has_rows = set(extremes["file_id"])
    groups = [one for one in file_ids if one in has_rows], [one for one in file_ids if one not in has_rows]
    checks: dict[int, list[Check]] = {one: [] for one in file_ids}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expect = _library().expectations
        for group in filter(None, groups):
            for file_id, check in (
                *_run("rows", rows, lambda: rows, _row_expectations(expect, table), group),
                *_run("summary", extremes, whole_summary, _summary_expectations(expect, table), group),
            ):
                checks[file_id].append(check)
    return checks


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


def _run(
    name: str, frame: pd.DataFrame, whole: Callable[[], pd.DataFrame], expectations: list[Any], file_ids: list[int]
) -> Iterator[tuple[int, Check]]:
    """Each file's result of each expectation. One that `frame` fails is tried again on the `whole` frame."""
    frame = _rows_of(frame, file_ids)
    suite = _library().ExpectationSuite(name=name, expectations=expectations)
    # Listing the rows that fail takes as long again, even if none does.
    for result in _batch(frame).validate(suite, result_format="BOOLEAN_ONLY").results:
        config = result.expectation_config
        column = config.kwargs.get("column", "ids" if "row_count" in config.type else "columns")
        details = {} if result.success else dict(_failures(config.to_domain_obj(), whole(), file_ids))
        wording, blocks = f"{config.type}({column})", column not in _ADVISORY
        for file_id in file_ids:
            yield file_id, Check(name, wording, file_id not in details, details.get(file_id), blocks)


def _failures(expectation: Any, frame: pd.DataFrame, file_ids: list[int]) -> Iterator[tuple[int, str]]:
    """The files that fail, each with its detail."""
    frame = _rows_of(frame, file_ids)
    column = getattr(expectation, "column", None)  # the library hashes all that it is given, and text slowly
    outcome = _batch(frame[[column]] if column else frame).validate(expectation, result_format="SUMMARY")
    if outcome.success:
        return
    places = outcome.result.get("partial_unexpected_index_list") or []
    if len(file_ids) > 1 and len(frame):
        half = len(file_ids) // 2
        yield from _failures(expectation, frame, file_ids[:half])
        yield from _failures(expectation, frame, file_ids[half:])
        return
    examples = ", ".join(sorted(set(map(str, frame.iloc[places, 0])))[:5])
    detail = f"{outcome.result['unexpected_count']} failed, such as {examples}" if places else "none found"
    yield from ((file_id, detail) for file_id in file_ids)


def _rows_of(frame: pd.DataFrame, file_ids: list[int]) -> pd.DataFrame:
    is_theirs = frame["file_id"].isin(file_ids)
    return frame if is_theirs.all() else frame[is_theirs].reset_index(drop=True)


def _batch(frame: pd.DataFrame) -> Any:
    return _batches().get_batch(batch_parameters={"dataframe": frame})


def load_in_background() -> None:
    """Great Expectations takes seconds to import, which another core can do while a large file is read."""
    threading.Thread(target=_library).start()


@cache
def _library() -> Any:
    os.environ["GX_ANALYTICS_ENABLED"] = "false"  # nothing about a utility's data leaves the machine
    logging.getLogger("great_expectations").setLevel(logging.ERROR)
    with _without_importing_statistics():
        import great_expectations

    return great_expectations


@contextmanager
def _without_importing_statistics() -> Iterator[None]:
    """`scipy.stats` takes a third of the library's start, for tests of distributions that no suite here makes.

    Within the block, `from scipy import stats` gives a stand-in, which imports the real one when it is first used.
    """
    import scipy

    stand_in = ModuleType("scipy.stats")
    vars(stand_in)["__getattr__"] = lambda name: getattr(import_module("scipy.stats"), name)
    vars(scipy).setdefault("stats", stand_in)
    try:
        yield
    finally:
        if vars(scipy).get("stats") is stand_in:
            del vars(scipy)["stats"]


@cache
def _batches() -> Any:
    from great_expectations.data_context.types.base import ProgressBarsConfig

    context = _library().get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    return (
        context.data_sources.add_pandas("lake").add_dataframe_asset("file").add_batch_definition_whole_dataframe("all")
    )
