"""The site as the server knows it between requests. It holds no lock and no file, only what is costly to read."""

import secrets
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic
from typing import NamedTuple, TypeVar

from pipeline.lake import digest
from pipeline.lake.manifest import Manifest
from pipeline.lake.shared_reading import SharedReading
from pipeline.site.folder import SETTINGS_FILE, Site, open_site
from pipeline.web.visits.keeping import Keeper, Stamps
from schemas.tables import TABLES

Value = TypeVar("Value")

_MOST_MESSAGES = 100
# Judgement: to look at hundreds of files would cost a request more than all else, as it gives up the interpreter's lock
# for each. So a site with many models has them looked at only so often.
_FEW_MODELS = 20
_MODELS_CHECK_S = 2.0
# Judgement: all views share the interpreter's lock, so more at once only slow each other, and hold more memory.
_VIEWS_AT_ONCE = 2
_MOST_TURN_WAIT_S = 1.0  # then a view starts anyway, so that long downloads cannot shut others out


class LakeStamps(NamedTuple):
    state: Hashable
    tables: dict[str, Hashable]

    def of(self, tables: Iterable[str]) -> Stamps:
        """With that of the state, which anything may have read."""
        return frozenset([self.state, *(self.tables[name] for name in tables)])


class _Files:
    """Files as they were when this was made."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self.paths = sorted(set(paths))
        self.stamp = _stamp(self.paths)

    def have_changed(self) -> bool:
        return _stamp(self.paths) != self.stamp


class _Opened:
    def __init__(self, folder: Path) -> None:
        self._settings = _Files([folder / SETTINGS_FILE])  # first, so that an edit during the reading is noticed
        self.site = site = open_site(folder)
        named = site.named_files().items()
        self._models = _Files(site.path(name) for key, name in named if key.endswith("network"))
        self._tables = _Files(site.path(name) for key, name in named if not key.endswith("network"))
        self._models_checked_s = monotonic()
        self.stamp = digest([files.stamp for files in (self._settings, self._models, self._tables)])

    def is_outdated(self) -> bool:
        if len(self._models.paths) <= _FEW_MODELS or monotonic() - self._models_checked_s > _MODELS_CHECK_S:
            self._models_checked_s = monotonic()
            if self._models.have_changed():
                return True
        return self._settings.have_changed() or self._tables.have_changed()


class ServedSite:
    def __init__(self, folder: Path) -> None:
        folder = folder.absolute()
        self.folder = folder.parent if folder.name == SETTINGS_FILE else folder
        self.shared_reading = SharedReading()
        self.keeper = Keeper()
        self._lock = threading.Lock()
        self._turns = threading.Semaphore(_VIEWS_AT_ONCE)
        self._opened: _Opened | None = None
        self._stamped: tuple[Manifest, LakeStamps] | None = None
        self._messages: OrderedDict[str, str] = OrderedDict()

    def site(self) -> tuple[Site, Hashable]:
        """The site, which is read again when its settings or a file that they name changes, and a stamp of those."""
        if (seen := self._opened) and not seen.is_outdated():
            return seen.site, seen.stamp
        with self._lock:
            if seen and self._opened is seen:
                self._opened = None
                self.keeper.drop(frozenset([seen.stamp]))
            self._opened = opened = self._opened or _Opened(self.folder)
            return opened.site, opened.stamp

    def lake_stamps(self, manifest: Manifest) -> LakeStamps:
        """What was kept of an earlier commit goes, if it read anything that differs in this one."""
        with self._lock:
            if self._stamped is None or self._stamped[0].stored != manifest.stored:
                tables: dict[str, Hashable] = {name: (name, digest(manifest.tables.get(name, []))) for name in TABLES}
                stamps = LakeStamps(digest(manifest.state), tables)
                if self._stamped:
                    self.keeper.drop(self._stamped[1].of(TABLES) - stamps.of(TABLES))
                self._stamped = manifest, stamps
            return self._stamped[1]

    def kept(self, key: Hashable, version: Hashable, make: Callable[[], Value]) -> Value:
        """What `make` gives, made once for each `version`."""
        stamps = frozenset([version])
        return self.keeper.get(key, stamps, lambda: (make(), stamps))[0]

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Views are made a few at a time, in the order in which they were asked for."""
        has_turn = self._turns.acquire(timeout=_MOST_TURN_WAIT_S)
        try:
            yield
        finally:
            if has_turn:
                self._turns.release()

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
