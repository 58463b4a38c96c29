"""The sites that DMATWIN_SITES lists, with what their schedules need to know."""

import hashlib
import os
import re
import unicodedata
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from pipeline.console import log
from pipeline.site.folder import SETTINGS_FILE, Site, open_site
from schemas.errors import SettingsError
from schemas.settings.district import District

SITES_VARIABLE = "DMATWIN_SITES"
_LONGEST_NAME = 100  # characters; Airflow's ids and tags have a size cap
_READS_VARIABLE = "DMATWIN_READS_PER_TASK"
_READS_PER_TASK = 5_000_000  # Judgement: this is some seconds of work, and so outweighs starting a task
_REGISTER_BYTES_PER_METER = 20  # an id and a node; a fuller register makes a site count as large sooner
_HOURS_IN_WEEK = 168


@dataclass(frozen=True)
class ListedSite:
    folder: str
    name: str  # in DAG ids
    timezone: str = "UTC"
    night_hour: int = District().night_hour  # the latest of its districts'
    fault: str | None = None  # why its settings cannot be read
    is_large: bool = False  # enough for workers to share its ingest


def listed_sites() -> list[ListedSite]:
    """A site with faulty settings keeps its DAGs and their history. Their tasks fail and say why."""
    entries = [entry.strip() for entry in os.environ.get(SITES_VARIABLE, "").split(os.pathsep) if entry.strip()]
    if not entries:
        log.warning("%s lists no site folder, so dmatwin has no DAGs.", SITES_VARIABLE)
    sites: dict[str, ListedSite] = {}
    taken: set[str] = set()
    for entry in entries:
        folder = Path(os.path.abspath(os.path.expanduser(entry)))  # noqa: PTH100, PTH111 - a link keeps its own name
        folder = folder.parent if folder.name == SETTINGS_FILE else folder
        if (real := os.path.realpath(folder)) in sites:
            continue
        name = _plain_name(folder.name)
        if name.lower() in taken:  # ids name log folders, and some disks ignore case
            name = f"{name}_{_short_hash(str(folder))}"
        taken.add(name.lower())
        sites[real] = _read(str(folder), name)
    return list(sites.values())


def _read(folder: str, name: str) -> ListedSite:
    try:
        site = open_site(folder)
    except Exception as error:  # whatever is wrong with one site must not hide the others
        log.warning("%s", error)
        return ListedSite(folder, name, fault=str(error))
    settings = site.settings
    districts = settings.district.values() or [settings.defaults]
    # Of all time, so that the schedule suits any day that a run is for.
    hours = (district.on(day).night_hour for district in districts for day in (date.min, *district.change_days))
    return ListedSite(folder, name, settings.timezone, max(hours), is_large=_is_large(site))


def _is_large(site: Site) -> bool:
    """Whether a week of hourly reads would fill two tasks. The register's size tells that without opening a file."""
    try:
        register_bytes = site.path(site.settings.meters).stat().st_size if site.settings.meters else 0
    except OSError:
        return False
    return register_bytes / _REGISTER_BYTES_PER_METER * _HOURS_IN_WEEK >= 2 * reads_per_task()


def reads_per_task() -> int:
    """The fewest readings that are worth a task of their own."""
    text = os.environ.get(_READS_VARIABLE, "").strip()
    if text and not re.fullmatch("[1-9][0-9]*", text):
        raise SettingsError(f"{_READS_VARIABLE}: '{text}' is not a whole number above 0. Write it as 5000000.")
    return int(text or _READS_PER_TASK)


def _plain_name(name: str) -> str:
    """`Río Alto` becomes `Rio_Alto`. A name that loses letters gains a hash of itself."""
    bare = "".join(char for char in unicodedata.normalize("NFKD", name) if not unicodedata.combining(char))
    if re.fullmatch(rf"[\w.-]{{1,{_LONGEST_NAME}}}", bare, re.ASCII) and ".." not in bare:
        return bare
    plain = re.sub(r"[^A-Za-z0-9-]+", "_", bare).strip("_")[:_LONGEST_NAME]
    if plain and sum(map(str.isalnum, plain)) == sum(map(str.isalnum, bare)):
        return plain
    return f"{plain}_{_short_hash(bare)}".lstrip("_")


def _short_hash(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:6]
