"""The workbook and the print page of a period."""

from datetime import date
from pathlib import Path

from pipeline.site import Site


def write_period(site: Site, first: date, last: date) -> list[Path]:
    """Write the reports for the days from `first` to `last` into `reports/`, and give their paths.

    A period with no balance at all gets a warning and no file.
    """
    raise NotImplementedError
