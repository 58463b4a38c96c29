"""SQL over the public tables."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import TYPE_CHECKING

import duckdb

from pipeline.lake import read_lake
from pipeline.lake.published import PublishedLake
from pipeline.lake.reader import QueryResult
from pipeline.site.folder import Site, open_site
from schemas.errors import SettingsError, suggestion
from schemas.tables import TABLES

if TYPE_CHECKING:
    import pandas as pd

PUBLIC = [name for name, table in TABLES.items() if table.public]


def query_site(folder: str | PathLike[str], sql: str) -> pd.DataFrame:
    """Do what `dmatwin query` does, and give the rows as a data frame."""
    with executed(open_site(folder), sql) as result:
        return result.df()


@contextmanager
def executed(site: Site, sql: str) -> Iterator[QueryResult]:
    """The result of `sql`, to be fetched within the block."""
    if not sql.strip():
        raise SettingsError('The query is empty. Try "SELECT * FROM balance".')
    words = set(re.findall(r"\w+", sql.lower()))
    # Making a view reads a file's footer, so only the tables that the query names get one.
    lists_tables = any(word in ("information_schema", "show") or word.startswith("duckdb_") for word in words)
    with read_lake(site, PublishedLake) as lake:
        lake.name_tables(name for name in PUBLIC if name in words or lists_tables)
        try:
            yield lake.result(sql)
        except duckdb.Error as error:
            message = str(error)
            if missing := re.search(r'Table with name "?(\w+)"? does not exist', message):
                message = f"There is no table '{missing[1]}'. {suggestion(missing[1], PUBLIC)}"
            raise SettingsError(message) from None
