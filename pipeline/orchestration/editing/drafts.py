"""An edit that is not saved yet. It is a folder in the site, so that another process can try it."""

import glob
import json
import secrets
import shutil
import threading
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path

from pipeline.daily.restatement.dating import toml_value
from pipeline.ingest.inbox import reads_name
from pipeline.orchestration import corrections
from pipeline.orchestration.editing import versions
from pipeline.orchestration.editing.toml_text import changed_lines
from pipeline.orchestration.editing.uploads import UPLOADS, move_whole, waiting
from pipeline.orchestration.preview import try_edit
from pipeline.readers.register import read_register
from pipeline.report.output.files import unwritable, write_whole
from pipeline.site.folder import SETTINGS_FILE, Site, check_named_files, open_site
from pipeline.site.layout import Layouts
from pipeline.site.sheets import join_sheets
from pipeline.site.toml_files import checked, decoded, parsed
from schemas.errors import DmatwinError, SettingsError
from schemas.settings.site import Settings
from schemas.units import DAY_S

_DRAFTS = f"{versions.HISTORY}/.drafts"
_ABOUT, _VERDICT = ".about.json", ".verdict.json"
_KEPT_S = 7 * DAY_S  # Judgement: a draft that was left so long is forgotten
_saving = threading.Lock()


class ChangedMeanwhileError(SettingsError):
    def __init__(self) -> None:
        super().__init__(
            "The settings were changed meanwhile, so nothing was saved. Open the page again, and repeat your edit."
        )


@dataclass
class About:
    base: str  # the fingerprint of the settings that were edited
    subject: str = ""  # for the record of actions
    moves: dict[str, str] = field(default_factory=dict)  # where each upload goes, relative to the site
    is_earlier_version: bool = False
    accepts_shrinkage: bool = False


@dataclass
class Verdict:
    problems: list[str] = field(default_factory=list)  # any of which forbids saving
    warnings: list[str] = field(default_factory=list)
    restated: list[str] | None = None  # None until the edit has been tried on the published days
    first_day_tried: str = ""  # unless all were


class Draft:
    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.name, self._path = folder, name, folder / _DRAFTS / name
        self.about = About(**json.loads((self._path / _ABOUT).read_bytes()))
        self.files = versions.files_in(self._path)

    @classmethod
    def write(cls, folder: Path, files: versions.Files, about: About) -> "Draft":
        for old in (folder / _DRAFTS).glob("*"):
            if time.time() - old.stat().st_mtime > _KEPT_S:
                shutil.rmtree(old, ignore_errors=True)
        name = secrets.token_hex(8)
        versions.write_files(folder / _DRAFTS / name, files)
        write_whole(folder / _DRAFTS / name / _ABOUT, json.dumps(asdict(about)))
        return cls(folder, name)

    @staticmethod
    def names(folder: Path) -> list[str]:
        return [path.parent.name for path in (folder / _DRAFTS).glob(f"*/{_ABOUT}")]

    @property
    def is_outdated(self) -> bool:
        return versions.fingerprint(versions.present_files(self.folder)) != self.about.base

    @property
    def verdict(self) -> Verdict | None:
        """None until it has been checked."""
        path = self._path / _VERDICT
        return Verdict(**json.loads(path.read_bytes())) if path.is_file() else None

    def difference(self) -> dict[str, list[tuple[str, str]]]:
        """The lines that would change in each file. A workbook has none to show."""
        present, found = versions.present_files(self.folder), {}
        for name, content in self.files.items():
            old, new = (_readable(one) for one in (present.get(name, b""), content))
            if content != present.get(name):
                heading = [] if name == SETTINGS_FILE else [(" ", line) for line in new.splitlines()[:1]]
                found[name] = heading + changed_lines(old, new)
        return found

    def site(self) -> Site:
        """As it would be, but with its new files where they still wait. Raises SettingsError."""
        path = self.folder / SETTINGS_FILE
        text = decoded(path, self.files[SETTINGS_FILE])
        for name, target in self.about.moves.items():
            text = text.replace(f"= {toml_value(target)}", f"= {toml_value(f'{UPLOADS}/{name}')}")
        given = parsed(path, text)
        named = {key: given[key] for key in versions.SHEET_KEYS if key in given}
        given |= {Path(name).stem: f"{_DRAFTS}/{self.name}/{name}" for name in self.files if name != SETTINGS_FILE}
        rows = join_sheets(self.folder, given)
        settings = checked(path, given | named, Settings, rows.place_of)
        # A new export is read where it waits, as by the source that it will join.
        arriving = [
            source.model_copy(update={"files": f"{UPLOADS}/{glob.escape(name)}"})
            for name, target in self.about.moves.items()
            for source in settings.source
            if reads_name(source, target)
        ]
        site = Site(self.folder, settings.model_copy(update={"source": (*settings.source, *arriving)}), sheet_rows=rows)
        self._refuse_new_paths(site)
        check_named_files(site)
        return site

    def check(self) -> Verdict:
        """Lays the settings on the models and the register, which takes a while in a city."""
        verdict = Verdict()
        if not self.difference():  # it only brings exports to a source
            return self._noted(verdict)
        try:
            site = self.site()
            meters = site.settings.meters
            layouts = Layouts(site, read_register(site.path(meters), site.settings.crs) if meters else None)
            failures = (failure for one in layouts.stretches() for failure in one.layout.failures.values())
            verdict.warnings = list(dict.fromkeys([*failures, *layouts.warnings]))
        except DmatwinError as error:
            verdict.problems = str(error).splitlines()
        return self._noted(verdict)

    def try_out(self) -> None:
        """Checks it, then finds what it would restate. The verdict can be read between the two."""
        if (verdict := self.check()).problems:
            return
        trial = try_edit(self.site(), accepts_shrinkage=self.about.accepts_shrinkage)
        verdict.warnings += trial.failures
        verdict.restated = [*trial.message.warnings, *trial.message.notes]
        verdict.first_day_tried = str(trial.first_day or "")
        self._noted(verdict)

    def save(self) -> None:
        """Raises SettingsError unless it has passed its check, and the settings are still those that were edited."""
        with _saving:
            if self.is_outdated or self.about.moves.keys() - waiting(self.folder).keys():
                raise ChangedMeanwhileError
            if (verdict := self.verdict) is None or verdict.problems:
                raise SettingsError("\n".join(verdict.problems) if verdict else "The edit has not been checked yet.")
            try:
                self._write()
            except OSError as error:
                raise unwritable(self.folder / SETTINGS_FILE, error) from None
        self.discard()
        if self.about.accepts_shrinkage:
            corrections.accept_shrinkage(open_site(self.folder))

    def discard(self) -> None:
        shutil.rmtree(self._path, ignore_errors=True)

    def _write(self) -> None:
        versions.keep_version(self.folder)
        for name, target in self.about.moves.items():
            move_whole(self.folder / UPLOADS / name, self.folder / target)
        paths = versions.sheet_paths(self.folder, self._path / SETTINGS_FILE) | {
            SETTINGS_FILE: self.folder / SETTINGS_FILE
        }
        for name, path in paths.items():
            if name in self.files:
                mode = path.stat().st_mode if path.exists() else None
                write_whole(path.resolve(), self.files[name])
                if mode is not None and mode != path.stat().st_mode:
                    path.chmod(mode)
        versions.keep_version(self.folder)  # so that there is a way back from a later edit by hand, too

    def _refuse_new_paths(self, site: Site) -> None:
        """A sheet of districts has a column `network`, through which an upload could name any file of the server."""
        if self.about.is_earlier_version or not site.settings.districts:
            return
        known = {f"{UPLOADS}/{name}" for name in self.about.moves} | set(open_site(self.folder).named_files().values())
        for key, relative in site.named_files().items():
            if relative not in known:
                raise SettingsError(f"{key} names a file that the site does not use yet. Add that model as an upload.")

    def _noted(self, verdict: Verdict) -> Verdict:
        if self._path.is_dir():  # else it was saved or discarded meanwhile
            write_whole(self._path / _VERDICT, json.dumps(asdict(verdict)))
        return verdict


def draft_of_version(folder: Path, version: str, base: str) -> Draft:
    """To go back to one of `versions.kept_versions`."""
    about = About(base, f"version {version}", is_earlier_version=True)
    return Draft.write(folder, versions.files_in(folder / versions.HISTORY / version), about)


def _readable(content: bytes) -> str:
    is_utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    return "" if "\0" in text else text
