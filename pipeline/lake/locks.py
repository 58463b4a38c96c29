"""The lock that readers share, and that the clean-up takes only if it is free. The system frees a dead process's."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

READERS = ".readers"
_MOST_READERS = 1024  # on Windows; one more waits for its turn
_PAUSE_S = 0.05
_probing = threading.Lock()  # or one thread's try would look like a holder to another


@contextmanager
def readers_lock(folder: Path, *, exclusive: bool) -> Iterator[bool]:
    """Gives False if the lock was wanted `exclusive`ly and a reader has it. A reader needs no write access."""
    path = folder / READERS
    if not path.exists():
        yield True
        return
    with path.open("r+b" if exclusive else "rb", buffering=0) as file, _locked(file, exclusive) as taken:
        yield taken


def is_held(path: Path) -> bool:
    """Whether a living process has the `FileLock` on this file. It writes nothing, and never waits for the holder."""
    try:
        with _probing, path.open("rb", buffering=0) as file, _locked(file, exclusive=True) as taken:
            return not taken
    except FileNotFoundError:
        return False


@contextmanager
def _locked(file: IO[bytes], exclusive: bool) -> Iterator[bool]:
    if sys.platform == "win32":
        import msvcrt

        # These locks cannot be shared, so each reader locks one byte, and the clean-up all of them at once.
        # The bytes need not exist.
        def lock(mode: int, start: int) -> bool:
            file.seek(start)
            try:
                msvcrt.locking(file.fileno(), mode, _MOST_READERS if exclusive else 1)
            except PermissionError:
                return False
            return True

        starts = range(1 if exclusive else _MOST_READERS)
        while (own := next((start for start in starts if lock(msvcrt.LK_NBLCK, start)), None)) is None:
            if exclusive:
                yield False
                return
            time.sleep(_PAUSE_S)
        try:
            yield True
        finally:
            lock(msvcrt.LK_UNLCK, own)  # closing the file frees it too, but not at once
    else:
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if exclusive else fcntl.LOCK_SH)
        except BlockingIOError:
            yield False
        else:
            yield True
