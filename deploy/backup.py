"""Copies a site's lake as it stands at one moment, and verifies the copy. Runs may go on meanwhile."""

import argparse
import shutil
import sys
from pathlib import Path

try:
    from pipeline.console import safe_output
    from pipeline.lake import read_lake
    from pipeline.lake.files import MANIFEST, checksum, flush
    from pipeline.site.folder import open_site
    from schemas.errors import DmatwinError, LakeError, SettingsError
except ImportError as error:  # as before an upgrade, when the checkout is newer than what is installed
    sys.exit(
        f"error: This script needs the dmatwin of its own checkout to be installed ({error}). No backup was made. "
        "Use the installed version's script, or copy the site's folder while no run is active."
    )


def back_up(folder: Path, target: Path) -> None:
    site = open_site(folder)
    if target.exists() and any(target.iterdir()):
        raise SettingsError(f"{target} is not empty. Name a new folder for each backup.")
    if not (site.lake / MANIFEST).exists():
        raise SettingsError(f"{site.lake} holds no lake. Run the site first.")
    # While the lake is open for reading no file is removed, and none ever changes.
    with read_lake(site) as lake:
        if faults := [fault for name, part in lake.parts() if (fault := lake.fault(name, part))]:
            raise LakeError("\n".join([*faults, "No backup was made."]))
        target.mkdir(parents=True, exist_ok=True)
        for name, part in lake.parts():
            source, copy = (top / name / part["file"] for top in (site.lake, target))
            copy.parent.mkdir(exist_ok=True)
            shutil.copyfile(source, copy)
            flush(copy)
            if checksum(copy) != (part.get("checksum") or checksum(source)):
                raise LakeError(f"{copy} differs from {source}. Check that disk, and back up again to a new folder.")
    # Last, so that a copy cut short is refused as a lake.
    (target / MANIFEST).write_bytes(lake.manifest.stored)
    flush(target / MANIFEST)


@safe_output()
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
