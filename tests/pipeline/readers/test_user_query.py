"""The SQL that SQL Server and MariaDB are sent. The expected texts are written from their grammars."""

import pytest
import sqlalchemy as sa
from sqlalchemy.dialects import mssql, mysql

from pipeline.readers.user_query import UserQuery

NAMES = ["tag", "Read Time", "value"]


def compiled(select, dialect):
    return " ".join(str(select.compile(dialect=dialect, compile_kwargs={"literal_binds": True})).split())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "SELECT * FROM h ORDER BY [read time] DESC, TAG; -- it's all\nGO\n",
            "SELECT * FROM (SELECT * FROM h ) readings_query WHERE [Read Time] >= 7 ORDER BY 2 DESC, 1",
        ),
        (
            "SELECT h.* -- from\nFROM h WITH (NOLOCK) ORDER BY h.id, CAST(x AS int), offset",
            "SELECT * FROM (SELECT h.*, h.id AS dmatwin_order_0, CAST(x AS int) AS dmatwin_order_1, "
            "offset AS dmatwin_order_2 FROM h WITH (NOLOCK) ) readings_query WHERE [Read Time] >= 7 ORDER BY 4, 5, 6",
        ),
        (
            ";WITH a (x) AS (SELECT '00:15'), b AS (SELECT TOP 1 * FROM a ORDER BY x)\n"
            "SELECT * FROM b ORDER BY 2 OPTION (MAXRECURSION 0);",
            "WITH a (x) AS (SELECT '00:15'), b AS (SELECT TOP 1 * FROM a ORDER BY x) SELECT * FROM (SELECT * FROM b ) "
            "readings_query WHERE [Read Time] >= 7 ORDER BY 2 OPTION (MAXRECURSION 0)",
        ),
        (
            "SELECT TOP (9) * FROM h ORDER BY value",
            "SELECT * FROM (SELECT TOP (9) * FROM h ORDER BY value ) readings_query WHERE [Read Time] >= 7 ORDER BY 3",
        ),
        (
            "SELECT * FROM h ORDER BY value OFFSET 0 ROWS FETCH NEXT 9 ROWS ONLY",
            "SELECT * FROM (SELECT * FROM h ORDER BY value OFFSET 0 ROWS FETCH NEXT 9 ROWS ONLY ) readings_query "
            "WHERE [Read Time] >= 7 ORDER BY 3",
        ),
        (
            "SELECT * FROM a UNION SELECT * FROM b ORDER BY a.tag",
            "SELECT * FROM (SELECT * FROM a UNION SELECT * FROM b ) readings_query WHERE [Read Time] >= 7 ORDER BY 1",
        ),
        (
            "SELECT lag(v) OVER (ORDER BY t) AS [order by] FROM h",
            "SELECT * FROM (SELECT lag(v) OVER (ORDER BY t) AS [order by] FROM h ) readings_query "
            "WHERE [Read Time] >= 7",
        ),
    ],
)
def test_sql_server_gets_no_clause_where_it_refuses_one(text, expected):
    select = UserQuery(text, "mssql").rows(NAMES).where(sa.column("Read Time") >= 7)
    assert compiled(select, mssql.dialect()) == expected


def test_sql_server_probes():
    query = UserQuery("WITH a AS (SELECT 1 AS tag) SELECT tag FROM a ORDER BY tag", "mssql")
    start, wrapped = "WITH a AS (SELECT 1 AS tag) SELECT", "* FROM (SELECT tag FROM a ) readings_query"
    assert compiled(query.header(), mssql.dialect()) == f"{start} {wrapped} WHERE 1 = 0"
    assert compiled(query.rows(["tag"]).limit(200), mssql.dialect()) == f"{start} TOP 200 {wrapped} ORDER BY 1"


def test_mariadb_can_still_use_an_index():
    """A LIMIT in the brackets would keep the order too, but has the whole history sorted on each run."""
    select = UserQuery("SELECT tag FROM h ORDER BY `id`; # it's all", "mariadb").rows(["tag"])
    expected = "SELECT * FROM (SELECT tag, `id` AS dmatwin_order_0 FROM h ) readings_query ORDER BY 2"
    assert compiled(select, mysql.dialect()) == expected
