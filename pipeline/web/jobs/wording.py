"""The stages word their cures for the terminal. Here they name the page or the field that does the same."""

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
    "Run again with --workers 1": "Run again on one core",
    "Run `dmatwin run`": "Start a run on the page Runs",
    "run `dmatwin run`": "start a run on the page Runs",
    "Run `dmatwin calibrate --dated`": "Calibrate on the page Studies, leaving earlier days as they are,",
    "Run `dmatwin calibrate`": "Calibrate it on the page Studies",
}


def for_pages(message: str, folder: Path) -> str:
    for command in ("run", "calibrate"):
        message = message.replace(f"`dmatwin {command} {folder}", f"`dmatwin {command}")
    for in_terminal, on_page in _ON_PAGES.items():
        message = message.replace(in_terminal, on_page)
    return message
