"""A site folder and its settings."""

from dataclasses import dataclass, field, replace
from datetime import date
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from pipeline.days import shift
from pipeline.site.sheets import SheetRows, join_sheets
from pipeline.site.toml_files import checked, toml_keys
from schemas.errors import SettingsError, suggestion
from schemas.settings.site import Settings

SETTINGS_FILE = "dmatwin.toml"


class Stretch(NamedTuple):
    """Consecutive days on which the settings stayed the same."""

    first: date
    last: date
    site: "Site"  # as it stood on them


@dataclass(frozen=True)
class Site:
    """As `open_site` gives it, it spans all time. A stage asks `on` or `stretches` for the days that it works on."""

    folder: Path
    settings: Settings
    trial_lake: Path | None = None  # where `check` tries a run, in place of the site's own lake
    sheet_rows: SheetRows = field(default_factory=SheetRows, compare=False, repr=False)

    def on(self, day: date) -> "Site":
        """The site as it stood on a day."""
        return replace(self, settings=self.settings.on(day))

    def stretches(self, first: date = date.min, last: date = date.max) -> list[Stretch]:
        """The days from `first` to `last`, cut wherever the settings change."""
        starts = [first, *(day for day in self.settings.change_days if first < day <= last)]
        ends = [*(shift(day, -1) for day in starts[1:]), last]
        return [Stretch(start, end, self.on(start)) for start, end in zip(starts, ends, strict=True)]

    @property
    def lake(self) -> Path:
        return self.trial_lake or self.folder / "lake"

    @property
    def reports(self) -> Path:
        return self.folder / "reports"

    def path(self, relative: str) -> Path:
        """A path from the settings, which may have been written on Windows."""
        return self.folder / relative.replace("\\", "/")

    def place_of(self, problem: str) -> str:
        """Where the key that a message names was written."""
        return self.sheet_rows.place_of(problem) or str(self.folder / SETTINGS_FILE)

    def named_files(self) -> dict[str, str]:
        """The models and tables that the settings name, by key."""
        settings = self.settings
        named = {"network": settings.network, "meters": settings.meters, "known_volumes": settings.known_volumes}
        named |= {"valves": settings.valves, "repair_log": settings.repair_log, "weather": settings.weather}
        named |= {"sensors": settings.sensors, "districts": settings.districts}
        named |= {f"district.{name}.network": district.network for name, district in settings.district.items()}
        changes = {"change": settings.change}
        changes |= {f"district.{name}.change": district.change for name, district in settings.district.items()}
        for table, own in changes.items():
            named |= {
                f"{table} from {one.first_day}: network": one.keys["network"] for one in own if "network" in one.keys
            }
        return {key: relative for key, relative in named.items() if relative is not None}


def open_site(folder: str | PathLike[str]) -> Site:
    """Read and check a site's `dmatwin.toml`, with the sheets that it names. Raises SettingsError."""
    root = Path(folder).absolute()
    if root.name == SETTINGS_FILE and root.is_file():
        root = root.parent
    path = root / SETTINGS_FILE
    if not path.is_file():
        raise SettingsError(f"{path} does not exist. Name a site folder, or start one with `dmatwin init {folder}`.")
    given = toml_keys(path)
    rows = join_sheets(root, given)
    site = Site(root, checked(path, given, Settings, rows.place_of), sheet_rows=rows)
    check_named_files(site)
    return site


def check_named_files(site: Site) -> None:
    for key, relative in site.named_files().items():
        named = site.path(relative)
        if not named.is_file():
            nearby = [file.name for file in named.parent.glob("*") if file.is_file()]
            problem = f"{key}: the file '{relative}' does not exist. {suggestion(named.name, nearby)}"
            raise SettingsError(f"{site.place_of(problem)}: {problem}")
