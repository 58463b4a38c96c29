"""A site folder and its settings."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from pipeline.site.toml_files import read_toml
from schemas.errors import SettingsError, suggestion
from schemas.settings.site import Settings

SETTINGS_FILE = "dmatwin.toml"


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
    site = Site(root, read_toml(path, Settings))
    for key, relative in site.named_files().items():
        named = site.path(relative)
        if not named.is_file():
            nearby = [file.name for file in named.parent.glob("*") if file.is_file()]
            raise SettingsError(
                f"{path}: {key}: the file '{relative}' does not exist. {suggestion(named.name, nearby)}"
            )
    return site
