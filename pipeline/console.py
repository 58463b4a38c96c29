"""Terminal output: results to standard output, warnings and progress to standard error."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

log = logging.getLogger("dmatwin")


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances a progress bar, which is drawn only on a terminal."""
    if not sys.stderr.isatty() or total < 2:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(description, total=total)
        yield lambda steps: bar.advance(task, steps)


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
    return "".join(char if char.isprintable() else " " for char in str(value))
