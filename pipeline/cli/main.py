"""The entry point: registers the commands and turns errors into messages and exit statuses.

Command modules import the heavy libraries inside their functions, so that `--help` is quick.
"""

import atexit
import gc
import logging
import sys
from importlib import import_module
from typing import Annotated

import typer

from pipeline.console import log, safe_output
from schemas.errors import DmatwinError

# Each module has `register(app)`.
_COMMAND_MODULES = (
    "demo",
    "site",
    "serve",
    "repair",
    "query",
    "report",
    "close",
    "calibrate",
    "build_model",
    "model",
    "audit",
    "alerts",
    "customer_leaks",
    "work",
    "savings",
    "locate",
    "forecast",
    "study",
)


class _Stderr(logging.Handler):
    """Looks up standard error on each record, as a progress bar swaps it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        print(prefix + record.getMessage(), file=sys.stderr)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print(f"dmatwin {version('dmatwin')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    """The options that come before any command."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Water balances, minimum night flow, leak alerts and a digital twin for district metered areas (DMAs).",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for name in _COMMAND_MODULES:
        import_module(f"pipeline.cli.{name}").register(app)
    return app


@safe_output()
def main(arguments: list[str] | None = None) -> None:
    log.handlers, log.propagate = [_Stderr()], False
    log.setLevel(logging.INFO)
    # The libraries' million objects would be searched for cycles again and again, and once more on exit.
    gc.set_threshold(100_000, 20, 100)
    atexit.register(gc.freeze)
    try:
        build_app()(arguments, prog_name="dmatwin")
    except DmatwinError as error:
        log.error("%s", error)
        sys.exit(error.exit_status)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        log.error("%s%s. Check the path, its permissions and the free space.", place, error.strerror or error)
        sys.exit(1)
