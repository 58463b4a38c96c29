"""A temporary folder whose path EPANET can open.

The binding hands EPANET a path in UTF-8, which Windows reads in its own code page. The two agree only on ASCII, and the
usual temporary folder lies under the user's name.
"""

import ctypes
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from twin.hydraulics.errors import ModelError

_LONGEST_PARENT = 220  # EPANET keeps 259 characters of a path, and the folder's and the file's names need the rest


def epanet_folder() -> tempfile.TemporaryDirectory[str]:
    folder_in = partial(tempfile.TemporaryDirectory, prefix="dmatwin-", ignore_cleanup_errors=True)
    for parent in _parents():
        if parent.isascii() and len(parent) <= _LONGEST_PARENT:
            with suppress(OSError):
                return folder_in(dir=parent)
    if sys.platform != "win32":  # other systems open UTF-8
        return folder_in()
    raise ModelError(
        f"EPANET cannot open files in {tempfile.gettempdir()}. Set the environment variable TMPDIR to a folder with a "
        r"short path and no accents, such as C:\Temp."
    )


def _parents() -> Iterator[str]:
    """The user's own temporary folder, then those that every user may write in."""
    yield tempfile.gettempdir()
    if sys.platform == "win32":
        yield _short_name(tempfile.gettempdir())
        yield from (os.environ[name] for name in ("PROGRAMDATA", "PUBLIC") if name in os.environ)
    else:
        yield from ("/tmp", "/var/tmp")


def _short_name(folder: str) -> str:
    r"""Windows' second name for a folder, such as C:\Users\JOS~1. The name itself on a disk that keeps none."""
    name = ctypes.create_unicode_buffer(_LONGEST_PARENT + 1)
    length = ctypes.windll.kernel32.GetShortPathNameW(folder, name, len(name))  # type: ignore[attr-defined,unused-ignore]
    return name.value if 0 < length < len(name) else folder
