"""`dmatwin demo`."""

import shutil
import sys
from pathlib import Path
from typing import Annotated

import typer

from pipeline.cli.site import run
from pipeline.console import log


def register(app: typer.Typer) -> None:
    app.command()(demo)


def demo(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="A new or empty folder.")] = Path("demo"),
) -> None:
    """Write a synthetic site whose true losses are known, run it, and compare the results with them."""
    from pipeline.cli.summary import print_against_truth
    from pipeline.site.folder import SETTINGS_FILE
    from pipeline.synthetic.site import write_site

    if (folder / SETTINGS_FILE).is_file() and (folder / "truth" / "balance.csv").is_file():
        log.info("%s already holds a site with known truth. Running it.", folder)
    else:
        log.info("Writing a synthetic site to %s.", folder)
        write_site(folder)
    run(folder)
    print_against_truth(folder)
    command = "dmatwin" if shutil.which("dmatwin") else sys.argv[0]  # `make demo` does not put it on the path
    print(f"\nTo open it in a browser, run: {_quoted(command)} serve {_quoted(str(folder))}")


def _quoted(path: str) -> str:
    return f'"{path}"' if " " in path else path
