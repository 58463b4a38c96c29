"""Arguments and options that several commands take."""

from datetime import date
from pathlib import Path
from typing import Annotated, Any

import typer

from schemas.units import YEARS

SiteFolder = Annotated[Path, typer.Argument(metavar="SITE", help="The folder that holds dmatwin.toml.")]


def day_option(flag: str, description: str) -> Any:
    """For a parameter of type `date`."""
    return typer.Option(flag, parser=_day, metavar="DAY", help=description)


def parse_days(flag: str, text: str) -> tuple[date, date]:
    """The first and the last day of DAY..DAY, or of one DAY."""
    first, dots, last = text.partition("..")
    try:
        return _day(first.strip()), _day((last if dots else first).strip())
    except typer.BadParameter:
        problem = f"'{text}' is not a period. Write it as 2025-03-24..2025-03-30, or give one day."
        raise typer.BadParameter(problem, param_hint=flag) from None


def _day(text: str) -> date:
    try:
        day = date.fromisoformat(text)
    except ValueError:
        day = None
    if day is None or day.year not in YEARS:
        raise typer.BadParameter(f"'{text}' is not a day. Write it as 2025-03-30.")
    return day
