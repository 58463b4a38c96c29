"""The stages word their cures for the terminal. Here they name the page or the field that does the same."""

import re
from pathlib import Path

_ON_PAGES = {
    "reopen it with --reopen": "reopen it",
    "See `dmatwin calibrate`": "Calibrate it on the page Studies",
    "`dmatwin report` writes one again": "The page Months gives the current ones",
    "`dmatwin check` says more": "The page Set-up says more",
    "add that with --valve": "tick that valve too",
    "Put a new PRV on it with --new-valve": "Give it as the pipe for a new PRV",
    "or use --tolerate": "or tolerate a shortfall",
    "--service-pressure": "service pressure",
    "--min-setting": "the lowest setting",
    "--max-setting": "the highest setting",
}
_RUN_COMMAND = re.compile(r"\b([Rr])un `dmatwin run(?: SITE)?`")


def for_pages(message: str, folder: Path) -> str:
    for in_terminal, on_page in _ON_PAGES.items():
        message = message.replace(in_terminal, on_page)
    message = message.replace(f"`dmatwin run {folder}`", "`dmatwin run`")
    return _RUN_COMMAND.sub(lambda found: f"{'S' if found[1] == 'R' else 's'}tart a run on the page Runs", message)
