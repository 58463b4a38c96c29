"""The user's SELECT, wrapped so that dmatwin can filter its rows and they keep their order.

    SELECT * FROM (the query) readings_query WHERE time >= ...

PostgreSQL, SQLite and Oracle take any query between the brackets, and keep its order. MariaDB and MySQL ignore an
ORDER BY there, and SQL Server refuses it, as it does WITH and OPTION. For those, such clauses move outside.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import sqlalchemy as sa
import sqlglot
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlglot import TokenType
from sqlglot.errors import TokenError

_SQLGLOT_DIALECTS = {"postgresql": "postgres", "mssql": "tsql", "mariadb": "mysql"}
_SQLGLOT_DIALECTS |= {name: name for name in ("mysql", "oracle", "sqlite")}
_LOSE_THE_ORDER = ("mssql", "mysql", "mariadb")
_AFTER_ORDER_BY = (TokenType.LIMIT, TokenType.OFFSET, TokenType.FETCH, TokenType.FOR, TokenType.LOCK)
_ROW_LIMITS = (TokenType.TOP, TokenType.LIMIT, TokenType.OFFSET, TokenType.FETCH)
_EVERY_ROW = "LIMIT 18446744073709551615"  # the largest that MariaDB takes


@dataclass(frozen=True)
class _Word:
    """A word, a quoted text or a sign of the query. A bracket and all that it holds are one word."""

    kind: TokenType
    text: str  # without its quotes
    start: int
    end: int


class _Wrapped(sa.Select[Any]):
    inherit_cache = False
    with_clause = ""  # SQLAlchemy has no place for a WITH clause that is given as text


@compiles(_Wrapped)
def _compile(select: _Wrapped, compiler: SQLCompiler, **options: Any) -> str:
    return compiler.process(_text(select.with_clause), **options) + str(compiler.visit_select(select, **options))  # type: ignore[no-untyped-call]


class UserQuery:
    def __init__(self, text: str, backend: str) -> None:
        self._text, self._backend = text, backend
        self._words = _words(text, backend)
        self._with_clause = self._option = ""
        if backend == "mssql":
            self._move_outside()
        kinds = [word.kind for word in self._words]
        is_moved = backend in _LOSE_THE_ORDER and TokenType.ORDER_BY in kinds
        self._order_start = kinds.index(TokenType.ORDER_BY) if is_moved else len(kinds)
        ends = (n for n in range(self._order_start + 2, len(kinds)) if _starts_clause(self._words, n, _AFTER_ORDER_BY))
        self._order_end = next(ends, len(kinds))
        self._limits_rows = any(_starts_clause(self._words, n, _ROW_LIMITS) for n in range(len(kinds)))

    def header(self) -> sa.Select[Any]:
        """Gives the query's columns and no row."""
        return self._wrap(self._body(), [sa.text("*")]).where(sa.text("1 = 0"))

    def rows(self, names: Sequence[str], columns: Sequence[Any] = ()) -> sa.Select[Any]:
        """`names` are those of the header, and `columns` replace them. Any further columns only serve the sorting."""
        selected = columns or [sa.text("*")]
        order = []
        added: list[str] = []
        for key, direction in self._sort_keys():
            output = self._output(key, names)
            if output is None and self._must_sort_inside(key):
                # MariaDB obeys an ORDER BY that has a LIMIT.
                limited = (
                    self._body() if self._limits_rows else f"{self._sql(self._words[: self._order_end])} {_EVERY_ROW}"
                )
                return self._wrap(limited, selected)
            if output is None:
                added.append(f", {self._sql(key)} AS dmatwin_order_{len(added)}")
                output = len(names) + len(added)
            order.append(sa.text(f"{output}{direction}"))
        return self._wrap(self._body("".join(added)), selected).order_by(*order)

    def _move_outside(self) -> None:
        words = self._words
        if words and words[0].kind == TokenType.WITH:
            for n, (word, following) in enumerate(pairwise(words), 1):
                if word.kind == TokenType.L_PAREN and following.kind not in (TokenType.COMMA, TokenType.ALIAS):
                    self._with_clause, words = self._sql(words[:n]) + "\n", words[n:]
                    break
        if [word.kind for word in words[-2:]] == [TokenType.OPTION, TokenType.L_PAREN]:
            self._option, words = self._sql(words[-2:]), words[:-2]
        self._words = words

    def _sort_keys(self) -> list[tuple[list[_Word], str]]:
        """Each key of an ORDER BY that moves outside, and its direction."""
        keys: list[list[_Word]] = [[]]
        for word in self._words[self._order_start + 1 : self._order_end]:
            if word.kind == TokenType.COMMA:
                keys.append([])
            else:
                keys[-1].append(word)
        directions = {TokenType.ASC: "", TokenType.DESC: " DESC"}
        return [
            (key[:-1], directions[key[-1].kind]) if key[1:] and key[-1].kind in directions else (key, "")
            for key in keys
            if key
        ]

    def _output(self, key: list[_Word], names: Sequence[str]) -> int | None:
        """The place, from 1, of the query's column that a key names."""
        if len(key) == 1 and key[0].kind == TokenType.NUMBER and key[0].text.isdigit():
            return int(key[0].text)
        # A union has no one list of columns to add to, and is sorted only by those that it gives.
        is_union = any(word.kind in (TokenType.UNION, TokenType.EXCEPT, TokenType.INTERSECT) for word in self._words)
        folded, name = [name.casefold() for name in names], key[-1].text.casefold()
        return folded.index(name) + 1 if name in folded and (len(key) == 1 or (is_union and _is_column(key))) else None

    def _must_sort_inside(self, key: list[_Word]) -> bool:
        """Sorting inside is slower, as the filter then uses no index. It serves where no column can be added.

        MariaDB lets a key be an expression of the query's own columns, or a column that DISTINCT leaves out.
        """
        kinds = {word.kind for word in self._words}
        can_add = _is_column(key) and TokenType.FROM in kinds and not kinds & {TokenType.DISTINCT, TokenType.UNION}
        return self._backend != "mssql" and not can_add

    def _body(self, added_columns: str = "") -> str:
        """The query without an ORDER BY that moves outside, unless that also chooses which rows it gives."""
        words = self._words if self._limits_rows else self._words[: self._order_start]
        if not added_columns:
            return self._sql(words)
        tables = next((n for n, word in enumerate(words) if word.kind == TokenType.FROM), len(words))
        return f"{self._sql(words[:tables])}{added_columns} {self._sql(words[tables:])}"

    def _sql(self, words: Sequence[_Word]) -> str:
        return self._text[words[0].start : words[-1].end] if words else ""

    def _wrap(self, body: str, columns: Sequence[Any]) -> sa.Select[Any]:
        select = _Wrapped(*columns)
        select.with_clause = self._with_clause
        select = select.select_from(_text(f"({body}\n) readings_query"))
        return select.suffix_with(_text(self._option)) if self._option else select


def _words(text: str, backend: str) -> list[_Word]:
    """Without the comments, and without the semicolons or SQL Server's GO at either end."""
    try:
        tokens = sqlglot.tokenize(text, _SQLGLOT_DIALECTS.get(backend))
    except TokenError:  # the server may know better, or will say what is wrong
        return [_Word(TokenType.VAR, text, 0, len(text.rstrip("; \t\n")))]
    words: list[_Word] = []
    depth = 0
    for token in tokens:
        if depth:
            words[-1] = _Word(TokenType.L_PAREN, "", words[-1].start, token.end + 1)
        elif words or token.token_type != TokenType.SEMICOLON:
            words.append(_Word(token.token_type, token.text, token.start, token.end + 1))
        depth += (token.token_type == TokenType.L_PAREN) - (token.token_type == TokenType.R_PAREN and depth > 0)
    if backend == "mssql" and text.rstrip().upper().splitlines()[-1:] == ["GO"]:
        words.pop()
    while words and words[-1].kind == TokenType.SEMICOLON:
        words.pop()
    return words


def _starts_clause(words: Sequence[_Word], n: int, kinds: Sequence[TokenType]) -> bool:
    """Whether a word is one of these keywords, and not a column of the same name, as `offset` may be."""
    following = words[n + 1].kind if n + 1 < len(words) else None
    starts = (TokenType.NUMBER, TokenType.L_PAREN, TokenType.FIRST, TokenType.NEXT, TokenType.UPDATE, TokenType.IN)
    return words[n].kind in kinds and following in starts


def _is_column(key: list[_Word]) -> bool:
    """Such as `id` or `h.id`."""
    return key[0].kind != TokenType.L_PAREN and all(word.kind == TokenType.DOT for word in key[1::2])


def _text(sql: str) -> sa.TextClause:
    return sa.text(sql.replace(":", r"\:"))  # a colon would start a parameter
