"""Copies a site's lake as it stands at one moment. Runs may go on meanwhile."""

import argparse
import json
import shutil
import sys
from pathlib import Path

from pipeline.lake import read_lake
from pipeline.lake.files import MANIFEST, flush
from pipeline.site.folder import open_site
from schemas.errors import DmatwinError, SettingsError


def back_up(folder: Path, target: Path) -> None:
    site = open_site(folder)
    if target.exists() and any(target.iterdir()):
        raise SettingsError(f"{target} is not empty. Name a new folder for each backup.")
    if not (site.lake / MANIFEST).exists():
        raise SettingsError(f"{site.lake} holds no lake. Run the site first.")
    # While the lake is open for reading no file is removed, and none ever changes.
    with read_lake(site):
        manifest = (site.lake / MANIFEST).read_bytes()
        target.mkdir(parents=True, exist_ok=True)
        for table, parts in json.loads(manifest)["tables"].items():
            (target / table).mkdir()
            for part in parts:
                flush(shutil.copyfile(site.lake / table / part["file"], target / table / part["file"]))
    # Last, so that a copy cut short is refused as a lake.
    (target / MANIFEST).write_bytes(manifest)
    flush(target / MANIFEST)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", type=Path)
    parser.add_argument("target", type=Path, help="a new folder")
    arguments = parser.parse_args()
    try:
        back_up(arguments.site, arguments.target)
    except (DmatwinError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(getattr(error, "exit_status", 1))
    print(f"Wrote {arguments.target}")


if __name__ == "__main__":
    main()
