"""Undoes the use of exports: they wait among the uploads again, and their readings are forgotten."""

from collections.abc import Sequence
from pathlib import Path

from pipeline.ingest.forgetting import Selection, forget_files
from pipeline.ingest.inbox import inbox_files
from pipeline.ingest.intake import Intake
from pipeline.ingest.timezone_change import follow_timezone
from pipeline.lake import write_lake
from pipeline.orchestration.editing.uploads import UPLOADS, free_name, move_whole, safe_name
from pipeline.site.folder import Site
from schemas.errors import InputError
from schemas.settings.source import Source


def own_exports(site: Site, source: Source | None = None) -> dict[str, Path]:
    """By name. A file that lies outside the site's folder is somebody else's, and is never moved."""
    folder = site.folder.resolve()
    files = (file for file in inbox_files(site) if source in (None, file.source))
    return {
        file.name: file.path
        for file in files
        if not file.path.is_symlink() and file.path.resolve().is_relative_to(folder)
    }


def take_back(site: Site, names: Sequence[str]) -> None:
    """If the readings cannot be forgotten, the files stay where they were."""
    moved: dict[Path, Path] = {}
    try:
        with write_lake(site) as lake:
            follow_timezone(lake)
            paths, uploads = own_exports(site), site.folder / UPLOADS
            for name in names:
                if name not in paths:
                    raise InputError(f"{name} is no longer among the site's exports. Open the list again.")
                target = uploads / free_name(uploads, safe_name(name))
                move_whole(paths[name], target)
                moved[target] = paths[name]
            _forget(Intake(site, lake), names)
    except BaseException:
        for target, path in moved.items():
            move_whole(target, path)
        raise


def _forget(intake: Intake, names: Sequence[str]) -> None:
    known = {name for entry in intake.ingested.values() for name in entry["names"]}
    forget_files(intake, Selection([name for name in names if name in known]), inbox=())
    intake.commit()
