"""Helpers that tests share."""

import io
import os
import shutil
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

from pipeline.cli.main import main
from pipeline.console import log

ROOT = Path(__file__).parent.parent
REFERENCE_VARIABLE = "DMATWIN_REFERENCE_DATA"
REFERENCE_FOLDER = Path(os.environ.get(REFERENCE_VARIABLE) or ROOT.parent / "shared").absolute()
SHARED_DATA = REFERENCE_FOLDER / "data"


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def dmatwin(*arguments):
    """Run the command in this process."""
    out, err = io.StringIO(), io.StringIO()
    status = 0
    with redirect_stdout(out), redirect_stderr(err):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code or 0
        finally:
            log.handlers, log.propagate = [], True
    return Outcome(status, out.getvalue(), err.getvalue())


def copy_site(source, target):
    """A writable copy of a site, which may be read-only."""
    shutil.copytree(source, target, copy_function=shutil.copyfile)
    for folder in [target, *(path for path in target.rglob("*") if path.is_dir())]:
        folder.chmod(0o755)
    return target
