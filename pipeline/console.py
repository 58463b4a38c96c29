"""Terminal output: results to standard output, warnings and progress to standard error."""

import io
import logging
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, TextIO

log = logging.getLogger("dmatwin")

# What a terminal obeys instead of showing: the control codes but for tab and line feed, Unicode's own line breaks, and
# the marks that reverse the direction of the text after them.
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


class Watcher(Protocol):
    """Follows the work of this process in place of a terminal."""

    def stage(self, name: str) -> None: ...

    def step(self, description: str, share: float | None) -> None:
        """`share` is how much of it is done, if that is known. A step ends with an empty description."""


_watchers: list[Watcher] = []


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


def begin_stage(name: str) -> None:
    """A terminal shows only the steps within a stage."""
    for watcher in _watchers:
        watcher.stage(name)


@contextmanager
def _watched_step(watcher: Watcher, description: str, total: int) -> Iterator[Callable[[int], None]]:
    done = 0

    def advance(steps: int) -> None:
        nonlocal done
        done += steps
        watcher.step(description, min(done / total, 1.0) if total > 1 else None)

    if total:
        advance(0)
    try:
        yield advance
    finally:
        watcher.step("", None)


class _SafeStream:
    """Writes a control character as a space, and a character that the encoding lacks as its code, such as \\u0141."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        encoding = getattr(self.stream, "encoding", None) or "utf-8"
        self.stream.write(_CONTROLS.sub(" ", text).encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(line)

    def __getattr__(self, name: str) -> Any:
        if name == "buffer":  # the parser of the command line would write its messages straight to it
            raise AttributeError(name)
        return getattr(self.stream, name)


@contextmanager
def safe_output() -> Iterator[None]:
    """Within it, no name from a user's file can steer the terminal, or stop a command by being unprintable."""
    guards = {name: _SafeStream(stream) for name in ("stdout", "stderr") if (stream := getattr(sys, name))}
    for name, guard in guards.items():
        setattr(sys, name, guard)
    try:
        yield
    finally:
        for name, guard in guards.items():
            if getattr(sys, name) is guard:  # after a broken pipe, the parser leaves a stream that keeps quiet about it
                setattr(sys, name, guard.stream)


def data_output() -> TextIO:
    """Standard output for CSV. A file or a program gets every character as it is, in UTF-8 on any system."""
    if sys.stdout.isatty():
        return sys.stdout
    stream = _unguarded(sys.stdout)
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(encoding="utf-8", newline="")
    return stream


def _unguarded(stream: TextIO | _SafeStream) -> TextIO:
    return _unguarded(stream.stream) if isinstance(stream, _SafeStream) else stream


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances a progress bar, which is drawn only on a terminal."""
    if _watchers:
        with _watched_step(_watchers[-1], description, total) as advance:
            yield advance
        return
    if not sys.stderr.isatty() or total < 2:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    # The bar is drawn with control codes. It puts streams of its own in place, which need guarding in their turn.
    with Progress(console=Console(file=_unguarded(sys.stderr)), transient=True) as bar, safe_output():
        task = bar.add_task(description, total=total)
        yield lambda steps: bar.advance(task, steps)


@contextmanager
def status_line() -> Iterator[Callable[[str, bool], None]]:
    """Yields a function that says what is being done, for work whose length is not known beforehand.

    A terminal shows each text in place of the last. Elsewhere, only those marked as news are logged.
    """
    if _watchers:
        yield lambda text, _: _watchers[-1].step(text, None)
        return
    if not sys.stderr.isatty():
        yield lambda text, is_news: log.info("%s", text) if is_news else None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn("line"), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(file=_unguarded(sys.stderr)), transient=True) as line, safe_output():
        task = line.add_task("", total=None)
        yield lambda text, _: line.update(task, description=one_line(text))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], decimals: int | None = 1) -> None:
    """Print aligned columns. Cells are never cut, wrapped or read as markup."""
    given = [list(row) for row in rows]
    cells = [list(header), *([_cell(value, decimals) for value in row] for row in given)]
    widths = [max(len(row[n]) for row in cells) for n in range(len(header))]
    numeric = [any(isinstance(row[n], int | float) for row in given) for n in range(len(header))]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        padded = (c.rjust(w) if right else c.ljust(w) for c, w, right in zip(row, widths, numeric, strict=True))
        print("  ".join(padded).rstrip())


def _cell(value: object, decimals: int | None) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, float):
        return f"{value:.10g}" if decimals is None else f"{value:,.{decimals}f}"
    return one_line(str(value))


def one_line(text: str) -> str:
    """For a table or a list, whose layout a tab or a line break in a name would spoil."""
    return re.sub(r"[\t\n]", " ", _CONTROLS.sub(" ", text))
