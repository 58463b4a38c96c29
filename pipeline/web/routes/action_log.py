"""The record of who did each action: a file of the site that only grows.

It is kept outside the lake, as an action may come before there is one, or while a run is writing it.
"""

import csv
from collections import deque
from datetime import datetime
from pathlib import Path
from threading import Lock
from typing import NamedTuple

from pipeline.console import one_line
from pipeline.report.drawing.formats import inert
from pipeline.report.output.files import unwritable

ACTIONS_FILE = "actions.csv"

_lock = Lock()


class Action(NamedTuple):
    time: str  # by the server's clock, with its offset
    user: str
    action: str  # the address to which the form was sent
    subject: str


def require_writable(folder: Path) -> None:
    """Called before an action, as one that cannot be recorded is not done."""
    _append(folder, [])


def append_action(folder: Path, user: str, action: str, subject: str) -> None:
    now = datetime.now().astimezone().isoformat(timespec="seconds")
    _append(folder, [Action(now, user, action, subject)])


def latest_actions(folder: Path, count: int) -> list[Action]:
    """Newest first."""
    if not (path := folder / ACTIONS_FILE).is_file():
        return []
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        next(file, None)
        lines = deque(file, count)
    width = len(Action._fields)
    return [Action(*[*row, *[""] * width][:width]) for row in csv.reader(reversed(lines))]


def _append(folder: Path, actions: list[Action]) -> None:
    path = folder / ACTIONS_FILE
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # The mark at the start of the file tells a spreadsheet its encoding.
        with _lock, path.open("a", encoding="utf-8-sig", errors="replace", newline="") as file:
            header = [] if file.tell() else [Action._fields]
            csv.writer(file).writerows([*header, *([inert(one_line(cell)) for cell in row] for row in actions)])
    except OSError as error:
        raise unwritable(path, error) from None
