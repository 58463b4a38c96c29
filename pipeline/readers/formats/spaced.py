"""Text whose columns are separated by spaces, as loggers and database consoles write it."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from pipeline.readers import size_caps
from pipeline.readers.grid import BROKEN_QUOTES, Grid, columns_of
from schemas.errors import InputError

_LAST_LINES = 20  # of the sample, whose start may be all titles
_MOST_SHARE = 0.5  # of those lines; the rest may be notes
_LONGEST_LINE = 20_000  # characters that are looked at to judge a line
_COMMA_NUMBER = re.compile(r"(?<!\S)[-+]?\d[\d.]*(,\d+)+(\.\d+)?(?!\S)")
_DATE = r"\d{1,4}[-/.]\w{1,9}[-/.]\d{2,4}"
_NAMED_DATE = r"(?:\d\d? [^\W\d]{3,9}|[^\W\d]{3,9} \d\d?,?) (?:19|20)\d\d"
_CLOCK = r"\d\d?:\d\d\S*(?: [AaPp][Mm]\b)?(?: (?:UTC|GMT|[-+][01]\d:?[034][05])(?!\S))?"
_WORD = r"\S+(?: [(\[][^\s()\[\]]{1,12}[)\]])?"  # a name keeps its unit, as in Flow (L/s)
_Split = Callable[[str], list[str]]


def _cells(pattern: re.Pattern[str], line: str) -> list[str]:
    return [cell.strip('"') for cell in pattern.findall(line)]


# Ways to cut a line: at each space; the same, with a date and its clock as one cell; at two spaces or more.
_SPLITS: tuple[_Split, ...] = tuple(
    partial(_cells, re.compile(pattern))
    for pattern in (
        rf'"[^"]*"|{_NAMED_DATE}|{_CLOCK}|{_WORD}',
        rf'"[^"]*"|(?:{_DATE}|{_NAMED_DATE})(?: +{_CLOCK}|(?!\S))|{_WORD}',
        r"\S+(?: \S+)*",
    )
)


def is_spaced(sample: list[str]) -> bool:
    """Whether most lines have spaces between their cells, and no other separator. A decimal comma is none."""
    lines = [re.sub(r'"[^"]*"', "q", line[:_LONGEST_LINE]).strip() for line in sample if line.strip()]
    bare = [_COMMA_NUMBER.sub("0", line) for line in lines]
    if any(re.fullmatch(r"\S*,\S*", line) for line in bare):  # as the header date,value above 14 Mar 2025,5
        return False
    last = bare[-_LAST_LINES:]
    spaced = [line for line in last if " " in line and re.search(r"\d", line) and not re.search(r"[\t;|,]", line)]
    return bool(spaced) and len(spaced) >= _MOST_SHARE * len(last)


def read_spaced(path: Path, label: str, encoding: str, sample: list[str]) -> Grid:
    """An empty cell leaves no trace between spaces and shifts its neighbours, so a short row counts as malformed."""
    split, width = _fitting_split(sample, label)
    counts: list[int] = []

    def rows() -> Iterator[list[str]]:
        with path.open(encoding="utf-8-sig") as stream:
            for line in stream:
                cells = _row(line, split, width)
                counts.append(len(cells) if len(cells) in (0, width) else BROKEN_QUOTES)
                yield cells if len(cells) <= width else [line.strip()]

    size_caps.check_shape(label, 1, width)
    columns = columns_of(rows(), label, typed=False)
    lines = np.arange(1, len(counts) + 1, dtype=np.int32)
    form = f"{encoding} text separated by spaces"
    return Grid(label, form, columns, lines, separator=" ", field_counts=np.array(counts, np.int32))


def _row(line: str, split: _Split, width: int) -> list[str]:
    if not line.strip("-=+ \n"):  # a rule under the header
        return []
    if line.startswith("#"):  # a comment, or the header written as one
        names = split(line[1:])
        return names if len(names) == width and not _is_data(line[1:]) else [line.strip()]
    return split(line)


def _is_data(line: str) -> bool:
    starts_of_numbers = re.findall(r'(?<![^\s"])[-+]?\d', line[:_LONGEST_LINE])
    return not line.startswith("#") and len(starts_of_numbers) > 1


def _fitting_split(sample: list[str], label: str) -> tuple[_Split, int]:
    """The way to cut lines that gives the header as many cells as the rows have, and that count."""
    filled = [line for line in sample if line.strip("-=+ \n")]
    rows = [line for line in filled[-_LAST_LINES:] if _is_data(line)] or filled[-_LAST_LINES:]
    widths = [Counter(len(split(line)) for line in reversed(rows)).most_common(1)[0][0] for split in _SPLITS]
    # The header is the last line that opens with a name, above the first that opens like the rows.
    opening = _opening(rows[-1])
    first = next((at for at, line in enumerate(filled) if _is_data(line) and _opening(line) == opening), 1)
    above = [line.lstrip("#") for line in filled[:first]]
    for header in reversed(above):
        for split, width in zip(_SPLITS, widths, strict=True):
            if len(split(header)) == width > 1:
                return split, width
    if above and not filled[first - 1].startswith("#") and len(_SPLITS[0](above[-1])) > 1:
        raise InputError(
            f"{label} is separated by spaces, but '{above[-1].strip()[:80]}' does not give one name to each of its "
            f"{widths[0]} columns. Put quotes round names that hold a space, or export it with commas or tabs."
        )
    return _SPLITS[0], widths[0]


def _opening(line: str) -> bool:
    """Whether a line's first cell holds a digit, as a date or an id does and a column's name does not."""
    return bool(re.match(r"\s*\S*\d", line[:_LONGEST_LINE]))
