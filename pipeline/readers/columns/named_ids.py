"""The meter or sensor that a table is named after, in a title, its sheet's name, or its file's or folder's."""

import re
from collections.abc import Callable
from functools import cached_property, lru_cache
from pathlib import PurePosixPath

from pipeline.readers import words
from pipeline.readers.grid import Grid

FILE_NAME = "file name"  # as `id_column`, it takes each file's name for its id
_LONGEST_ID_WORDS = 6
_SHORTEST_PART = 3  # characters. Judgement: a shorter id within a longer name may as well be a count, as in 'log (2)'
_DATE = re.compile(r"(?<![0-9A-Za-z])(20\d\d[-_./]?[01]\d([-_./]?[0-3]\d)?|\d\d?[-_./]\d\d?[-_./]20\d\d|20\d\d)(?!\d)")
_EXTENSIONS = re.compile(r"(?i)(\.(csv|tsv|txt|dat|log|jsonl?|ndjson|xlsx?|ods|parquet|xml|gz|bz2|xz|zip))+$")


def stem(name: str) -> str:
    return _EXTENSIONS.sub("", PurePosixPath(name).name)


class RegisteredIds:
    """The ids of the site's register, which is read only if a table leaves its ids in doubt."""

    def __init__(self, read: Callable[[], tuple[str, ...]] = tuple) -> None:
        self._read = read

    @cached_property
    def _known(self) -> dict[str, str | None]:
        return _by_words(self._read())

    def has(self, cell: str) -> bool:
        return _words(cell) in self._known

    def in_titles(self, grid: Grid) -> str | None:
        """The first title that is an id, else the first that holds just one. A date in a name is no id."""
        known = self._known
        titles = [_EXTENSIONS.sub("", title) for title in grid.titles]
        titles += [grid.folder] if len(grid.folder) >= _SHORTEST_PART else []
        for title in titles:
            if not _DATE.fullmatch(title) and (meter := known.get(_words(title))):
                return meter
        for title in titles:
            parts = _words(_DATE.sub(" ", title)).split()
            runs = {" ".join(parts[at : at + n + 1]) for at in range(len(parts)) for n in range(_LONGEST_ID_WORDS)}
            found = [run for run in runs if run in known and len(run) >= _SHORTEST_PART]
            longest = [run for run in found if not any(run != other and f" {run} " in f" {other} " for other in found)]
            if len(longest) == 1:
                return known[longest[0]]
        return None


def _words(text: str) -> str:
    return words.plain(text.lower())


@lru_cache(maxsize=1)
def _by_words(ids: tuple[str, ...]) -> dict[str, str | None]:
    """None for words that two ids share."""
    found: dict[str, str | None] = {}
    for meter in ids:
        found[_words(meter)] = None if _words(meter) in found else meter
    return found
