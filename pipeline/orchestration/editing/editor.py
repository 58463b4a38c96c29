"""The edits that can be made of a site's settings. Each key is changed where it is written, in the file or a sheet."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from datetime import date
from fnmatch import fnmatch
from itertools import count
from pathlib import Path, PurePosixPath
from typing import Any, Literal

from pipeline.daily.restatement.dating import toml_value
from pipeline.ingest.inbox import reads_name
from pipeline.orchestration.editing import versions
from pipeline.orchestration.editing.drafts import About, ChangedMeanwhileError, Draft
from pipeline.orchestration.editing.sheet_text import SheetText
from pipeline.orchestration.editing.toml_text import Place, TomlText
from pipeline.orchestration.editing.uploads import UPLOADS, free_name
from pipeline.readers.columns.named_ids import FILE_NAME
from pipeline.site.folder import SETTINGS_FILE, Site
from pipeline.site.toml_files import decoded
from schemas.errors import SettingsError
from schemas.settings.source import Source

Kind = Literal["sensor", "district"]

_OPENING = "# A dmatwin site. Paths are relative to this folder. docs/settings.md lists every key.\n"
_INPUTS = "inputs"  # for models and tables, apart from all that dmatwin writes itself
_BOM = b"\xef\xbb\xbf"


def first_draft(folder: Path, keys: Mapping[str, str], report: Mapping[str, str]) -> Draft:
    text = TomlText(_OPENING + "".join(f"{key} = {toml_value(value)}\n" for key, value in keys.items()))
    if report:
        text.set(("report",), report)
    return Draft.write(folder, {SETTINGS_FILE: str(text).encode()}, About(versions.fingerprint({}), "new site"))


class Editor:
    def __init__(self, site: Site, base: str, subject: str) -> None:
        """`base` is the fingerprint of the settings that the user was shown."""
        self.site, self.about = site, About(base, subject)
        self._files = versions.present_files(site.folder)
        if versions.fingerprint(self._files) != base:
            raise ChangedMeanwhileError
        self._old_text = decoded(site.folder / SETTINGS_FILE, self._files[SETTINGS_FILE])
        self.text = TomlText(self._old_text)
        self._sheets: dict[str, SheetText] = {}
        self._asked: list[tuple[Kind, str, Mapping[str, Any], date | None]] = []

    def set_keys(self, kind: Kind, name: str, keys: Mapping[str, Any], day: date | None = None) -> None:
        """The table's own keys, or those of its change on `day`. None removes a key. A new name adds a table."""
        self._asked.append((kind, name, keys, day))
        place = self._change((kind, name), day) if day else (kind, name)
        written = self.text.keys_at(place) if place else {}
        rows = self.site.sheet_rows.rows.get(f"{kind}.{name}", [])
        row = next((one for one in rows if one.first_day == day), None) if day else next(iter(rows), None)
        in_sheet: dict[str, Any] = {}
        if row is not None:
            is_plain = self._sheet(kind) is not None
            in_sheet = {key: keys[key] for key in keys if key in row.keys or (is_plain and key not in written)}
            self._set_cells(kind, row.place, in_sheet)
        in_file = {
            key: value for key, value in keys.items() if key in written or (key not in in_sheet and value is not None)
        }
        if in_file and place:
            self.text.set(place, in_file)
            if day and self.text.keys_at(place).keys() == {"from"}:
                self.text.remove(place)
        elif in_file:
            self.text.append((kind, name, "change"), {"from": day, **in_file})

    def remove_change(self, kind: Kind, name: str, day: date) -> None:
        changes = getattr(self.site.settings, kind)[name].change
        self.set_keys(kind, name, {key: None for one in changes if one.first_day == day for key in one.keys}, day)

    def rename_district(self, old: str, new: str, formerly: str | None) -> None:
        districts = self.site.settings.district
        self.set_keys("district", old, {"formerly": formerly})
        for name, zone in districts.items():
            listings = [(None, zone.contains), *((one.first_day, one.keys.get("contains", ())) for one in zone.change)]
            for day, inner in listings:
                if old in inner:
                    self.set_keys("district", name, {"contains": [new if one == old else one for one in inner]}, day)
        self.text.rename(("district", old), new)
        for row in self.site.sheet_rows.rows.get(f"district.{old}", []):
            self._set_cells("district", row.place, {"district": new})
        self._asked = [(kind, new if name == old else name, keys, day) for kind, name, keys, day in self._asked]

    def use_file(self, key: str, upload: str, day: date | None = None, district: str = "") -> None:
        """Names an upload as the model, the register or the like. The file that it replaces stays where it is."""
        folder = self.site.folder
        target = self.about.moves[upload] = f"{_INPUTS}/{free_name(folder / _INPUTS, upload)}"
        if key in versions.SHEET_KEYS:
            self._files = {name: one for name, one in self._files.items() if Path(name).stem != key}
            self._files[key + Path(target).suffix] = (folder / UPLOADS / upload).read_bytes()
        if district:
            self.set_keys("district", district, {key: target}, day)
            self._asked.pop()  # the draft has it under the name that it has while it waits
        elif day and (place := self._change((), day)):
            self.text.set(place, {key: target})
        elif day:
            self.text.append(("change",), {"from": day, key: target})
        else:
            self.text.set((), {key: target})

    def add_exports(self, uploads: Sequence[str], keys: Mapping[str, Any]) -> None:
        """To a source that reads files in the same way, or else to a new one."""
        wanted = Source.model_validate({**keys, "files": ""})
        for source in self.site.settings.source:
            if source.model_copy(update={"files": ""}) == wanted and takes(self.site, source, uploads):
                self.join_source(uploads, source)
                return
        own = self._new_folder("scada" if wanted.kind == "scada" else "reads", uploads)
        pattern = "**/*" if wanted.id_column == FILE_NAME else "*"
        self.text.append(("source",), {"kind": wanted.kind, "files": f"{own}/{pattern}", **keys})
        self.about.moves |= {upload: f"{own}/{upload}" for upload in uploads}

    def join_source(self, uploads: Sequence[str], source: Source) -> None:
        """A file whose name is taken gets another, or where that name is its meter's id, another folder."""
        own = _folder_of(source)
        for name in uploads:
            target = own / free_name(self.site.folder / own, name)
            if target.name != name and source.id_column == FILE_NAME:
                folders = (own / f"later-{number}" for number in count(1))
                target = next(one for one in folders if not (self.site.folder / one / name).exists()) / name
                if not reads_name(source, str(target)):
                    raise SettingsError(f"{own} has a {name} already, and its name is its meter's id. It was kept.")
            self.about.moves[name] = str(target)

    def apply_cure(self, cure: str, subject: str) -> None:
        """A diagnosis's lines for the settings. `subject` names the source, where they concern one."""
        keys = cure_keys(cure)
        for kind in ("sensor", "district"):
            for name, table in keys.get(kind, {}).items():
                if name not in getattr(self.site.settings, kind):
                    raise ChangedMeanwhileError
                for change in table["change"]:
                    self.set_keys(kind, name, {key: change[key] for key in change if key != "from"}, change["from"])
        for number, source in enumerate(self.site.settings.source):
            if "shift_hours" in keys and source.name == subject:
                self.text.set(("source", number), {"shift_hours": keys["shift_hours"]})

    def draft(self) -> Draft:
        """Raises SettingsError if the settings would not be valid, or would not say what was asked."""
        files = self._files | {name: bytes(sheet) for name, sheet in self._sheets.items()}
        if (text := str(self.text)).rstrip("\n") != self._old_text.rstrip("\n"):
            old = files[SETTINGS_FILE]
            text = text.replace("\n", "\r\n") if b"\r\n" in old else text
            files[SETTINGS_FILE] = _BOM * old.startswith(_BOM) + text.encode()
        if versions.fingerprint(files) == self.about.base and not self.about.moves:
            raise SettingsError("The settings say that already, so there is nothing to save.")
        draft = Draft.write(self.site.folder, files, self.about)
        try:
            self._check_effect(draft.site())
        except SettingsError:
            draft.discard()
            raise
        return draft

    def _check_effect(self, after: Site) -> None:
        """A row of a sheet can mean something else once dmatwin.toml has keys of the same table."""
        for kind, name, keys, day in self._asked:
            before, table = getattr(self.site.settings, kind).get(name), getattr(after.settings, kind).get(name)
            has = (table.on(day) if day else table).model_dump(by_alias=True) if table else {}
            is_as_asked = all(
                value is None or has.get(key) == (tuple(value) if isinstance(value, list) else value)
                for key, value in keys.items()
            )
            is_shifted = (
                before
                and "from" not in keys
                and getattr(before, "first_day", None) != getattr(table, "first_day", None)
            )
            if is_shifted or not is_as_asked:
                raise _by_hand(kind)

    def _new_folder(self, name: str, uploads: Sequence[str]) -> str:
        """Outside the inbox if a source such as `inbox/**/*` would read its files a second time."""
        sources = self.site.settings.source
        is_covered = any(reads_name(one, f"inbox/{name}-0/{upload}") for one in sources for upload in uploads)
        around = "exports" if is_covered else "inbox"
        folders = (f"{around}/{name}" + f"-{number}" * (number > 1) for number in count(1))
        used = {str(_folder_of(source)) for source in sources}
        return next(one for one in folders if one not in used and not (self.site.folder / one).exists())

    def _change(self, owner: Place, day: date) -> Place | None:
        days = [str(change.get("from")) for change in self.text.entries((*owner, "change"))]
        return (*owner, "change", days.index(str(day))) if str(day) in days else None

    def _sheet(self, kind: Kind) -> SheetText | None:
        name = next(name for name in self._files if Path(name).stem == f"{kind}s")
        try:
            return self._sheets.get(name) or self._sheets.setdefault(name, SheetText(self._files[name], kind))
        except ValueError:
            return None

    def _set_cells(self, kind: Kind, place: str, keys: Mapping[str, Any]) -> None:
        sheet, line = self._sheet(kind), re.search(r"line (\d+)$", place)
        if sheet and line:
            sheet.set(int(line[1]), keys)
        elif keys:
            raise _by_hand(kind)


def cure_keys(cure: str) -> dict[str, Any]:
    """Empty for a cure that has no lines for the settings."""
    try:
        return tomllib.loads(cure.partition("\n\n")[2])
    except tomllib.TOMLDecodeError:
        return {}


def takes(site: Site, source: Source, uploads: Sequence[str]) -> bool:
    """Whether files of these names can be put, within the site, where the source reads them."""
    own = _folder_of(source)
    if source.files is None or own.is_absolute() or ".." in own.parts or re.search(r"[*?[:]", str(own)):
        return False
    pattern = PurePosixPath(source.files.replace("\\", "/")).name
    return all(fnmatch(free_name(site.folder / own, name), pattern) for name in uploads)


def _folder_of(source: Source) -> PurePosixPath:
    return PurePosixPath((source.files or "").replace("\\", "/").replace("**/", "")).parent


def _by_hand(kind: Kind) -> SettingsError:
    return SettingsError(
        f"This belongs in the sheet of {kind}s, which cannot be changed from here as it is saved. Download the sheet "
        "from the set-up page, change it in your spreadsheet, and drop it there again. Or give the change a date."
    )
