"""The errors a user can cause. Each message names the file, the place and the cure."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class DmatwinError(Exception):
    """Base of every error that is shown as a message instead of a traceback."""

    exit_status = 1


class SettingsError(DmatwinError):
    """A wrong call or wrong settings: nothing was attempted."""

    exit_status = 2


class InputError(DmatwinError):
    """A data file or database that cannot be read without guessing."""

    def __init__(self, *args: object, trial: dict[str, object] | None = None) -> None:
        """`trial` has a value for the source's key that is missing, with which `check` looks for the next one."""
        super().__init__(*args)
        self.trial = trial or {}


class LakeError(DmatwinError):
    """The lake cannot be opened or written."""


class BusyError(LakeError):
    """Another run is writing the lake, and the caller cannot wait for it."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists a few if none is near."""
    by_folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    names = sorted(by_folded.values())
    if not names:
        return "None is defined."
    return f"Use one of: {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}."


def listed(names: Iterable[str], most: int = 5) -> str:
    """For a message: 'a', 'b' and 3 more."""
    return abridged([f"'{name}'" for name in names], most)


def abridged(items: Sequence[object], most: int = 8) -> str:
    """The same for items that have their own wording."""
    return ", ".join(map(str, items[:most])) + (f" and {len(items) - most} more" if len(items) > most else "")
