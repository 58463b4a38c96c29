"""The site as the server knows it between requests. It holds no lock and no file, only what is costly to read."""

import secrets
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar, cast

from pipeline.lake.shared_reading import SharedReading
from pipeline.site.folder import SETTINGS_FILE, Site, open_site

Value = TypeVar("Value")

_MOST_KEPT = 200  # Judgement: the site's own summaries, and a few views each of some dozens of districts
_MOST_MESSAGES = 100


@dataclass
class _Kept:
    lock: threading.Lock = field(default_factory=threading.Lock)
    version: Hashable = None
    value: Any = None


class ServedSite:
    def __init__(self, folder: Path) -> None:
        folder = folder.absolute()
        self.folder = folder.parent if folder.name == SETTINGS_FILE else folder
        self.shared_reading = SharedReading()
        self._lock = threading.Lock()
        self._opened: tuple[Site, list[Path], Hashable] | None = None
        self._kept: OrderedDict[Hashable, _Kept] = OrderedDict()
        self._messages: OrderedDict[str, str] = OrderedDict()

    def site(self) -> tuple[Site, Hashable]:
        """The site, which is read again when its settings or a file that they name changes, and a stamp of those."""
        with self._lock:
            if self._opened is None or _stamp(self._opened[1]) != self._opened[2]:
                before = _stamp([self.folder / SETTINGS_FILE])  # so that an edit during the reading is noticed
                site = open_site(self.folder)
                named = [site.path(relative) for relative in sorted(set(site.named_files().values()))]
                self._opened = site, [self.folder / SETTINGS_FILE, *named], before + _stamp(named)
            return self._opened[0], self._opened[2]

    def kept(self, key: Hashable, version: Hashable, make: Callable[[], Value]) -> Value:
        """What `make` gives, made once for each `version`. Others who ask meanwhile wait for it."""
        with self._lock:
            kept = self._kept.setdefault(key, _Kept())
            self._kept.move_to_end(key)
            while len(self._kept) > _MOST_KEPT:
                self._kept.popitem(last=False)
        with kept.lock:
            if kept.version != version:
                kept.value, kept.version = make(), version
            return cast("Value", kept.value)

    def leave_message(self, text: str) -> str:
        """For the page that follows an action. Its address carries only the key, so no link can put words on a page."""
        key = secrets.token_hex(4)
        with self._lock:
            self._messages[key] = text
            if len(self._messages) > _MOST_MESSAGES:
                self._messages.popitem(last=False)
        return key

    def take_message(self, key: str) -> str:
        with self._lock:
            return self._messages.pop(key, "")


def _stamp(paths: Iterable[Path]) -> tuple[tuple[int, int] | None, ...]:
    def one(path: Path) -> tuple[int, int] | None:
        try:
            status = path.stat()
        except OSError:
            return None
        return status.st_mtime_ns, status.st_size

    return tuple(map(one, paths))
