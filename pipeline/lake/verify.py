"""Verifies every file of the lake. A run or a query verifies only those that it reads."""

from collections.abc import Iterator
from pathlib import Path

from pipeline.lake.files import SPARE, has_checksum
from pipeline.lake.manifest import repair_advice
from pipeline.lake.reader import Lake, read_lake
from pipeline.site.folder import Site
from schemas.errors import LakeError


def check_lake(site: Site) -> list[str]:
    """Gives a failure for each file that is damaged or missing. Says so if there is a lake and it is sound."""
    try:
        with read_lake(site) as lake:
            parts = list(lake.parts())
            failures = [fault for name, part in parts if (fault := lake.fault(name, part))]
            failures += [
                f"The spare copy {path} is damaged. {repair_advice(lake.folder)}" for path in damaged_spares(lake)
            ]
    except LakeError as error:
        return [str(error)]
    if parts and not failures:
        print(f"The lake's {len(parts):,} files are sound.")
    return failures


def damaged_spares(lake: Lake) -> Iterator[Path]:
    """One that is only missing is no fault: the next run makes it."""
    for name, part in lake.parts():
        spare = lake.folder / SPARE / name / part["file"]
        if spare.exists() and not has_checksum(spare, part.get("checksum", "")):
            yield spare
