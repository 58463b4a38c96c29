"""A site folder and its settings."""

import re
import tomllib
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from schemas.errors import SettingsError, suggestion
from schemas.settings.site import Settings

SETTINGS_FILE = "dmatwin.toml"
MAX_SETTINGS_BYTES = 16 * 2**20


@dataclass(frozen=True)
class Site:
    folder: Path
    settings: Settings

    @property
    def lake(self) -> Path:
        return self.folder / "lake"

    @property
    def reports(self) -> Path:
        return self.folder / "reports"

    def path(self, relative: str) -> Path:
        """A path from the settings, which may have been written on Windows."""
        return self.folder / relative.replace("\\", "/")

    def named_files(self) -> dict[str, str]:
        """The models and tables that the settings name, by key."""
        settings = self.settings
        named = {"network": settings.network, "meters": settings.meters, "known_volumes": settings.known_volumes}
        named |= {f"district.{name}.network": district.network for name, district in settings.district.items()}
        return {key: relative for key, relative in named.items() if relative is not None}


def open_site(folder: str | PathLike[str]) -> Site:
    """Read and check a site's `dmatwin.toml`. Raises SettingsError."""
    root = Path(folder).absolute()
    if root.name == SETTINGS_FILE and root.is_file():
        root = root.parent
    path = root / SETTINGS_FILE
    if not path.is_file():
        raise SettingsError(f"{path} does not exist. Name a site folder, or start one with `dmatwin init {folder}`.")
    try:
        settings = Settings.model_validate(tomllib.loads(_text(path)))
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path}: {error}. Text needs quotes, and paths need / in place of \\.") from None
    except RecursionError:
        raise SettingsError(f"{path}: lists or tables are nested too deeply. No key takes a nested list.") from None
    except ValidationError as error:
        raise SettingsError("\n".join(f"{path}: {_explain(item)}" for item in error.errors()[:10])) from None
    site = Site(root, settings)
    for key, relative in site.named_files().items():
        named = site.path(relative)
        if not named.is_file():
            nearby = [file.name for file in named.parent.glob("*") if file.is_file()]
            raise SettingsError(
                f"{path}: {key}: the file '{relative}' does not exist. {suggestion(named.name, nearby)}"
            )
    return site


def _text(path: Path) -> str:
    if path.stat().st_size > MAX_SETTINGS_BYTES:
        raise SettingsError(f"{path} is over the limit of 16 MiB. Is it the right file?")
    raw = path.read_bytes()
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise SettingsError(f"{path}, line {line}: the text is not UTF-8. Save the file as UTF-8.") from None
    return re.sub("\r\n?", "\n", text)


def _explain(error: ErrorDetails) -> str:
    key = ".".join(str(part + 1) if isinstance(part, int) else part for part in error["loc"])
    message = error["msg"].removeprefix("Value error, ")
    if error["type"] == "missing":
        message = "this key is required. Add it."
    elif error["type"] == "literal_error":
        known = re.findall("'([^']*)'", error["ctx"]["expected"])
        message = f"'{error['input']}' is not allowed. {suggestion(str(error['input']), known)}"
    elif error["type"] == "tuple_type":
        message = "write each source as [[source]]." if key == "source" else 'this takes a list, such as ["A", "B"].'
    elif error["type"] != "value_error":
        message = f"{message}, not {error['input']!r}."
    return f"{key}: {message}" if key else message
