"""Reads a TOML file that a user wrote, with errors that name the key and the cure."""

import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from schemas.errors import SettingsError
from schemas.settings.base import MOST_PROBLEMS, PASS_UNKNOWN_KEYS, Section, explain

_MAX_BYTES = 16 * 2**20
_TOO_DEEP = "lists or tables are nested too deeply. No key takes a nested list."
Model = TypeVar("Model", bound=Section)


def read_toml(path: Path, model: type[Model]) -> Model:
    return checked(path, toml_keys(path), model)


def toml_keys(path: Path) -> dict[str, Any]:
    return parsed(path, toml_text(path))


def parsed(path: Path, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path}: {error}. Text needs quotes, and paths need / in place of \\.") from None
    except RecursionError:
        raise SettingsError(f"{path}: {_TOO_DEEP}") from None


def checked(
    path: Path, given: dict[str, Any], model: type[Model], place_of: Callable[[str], str | None] = lambda _: None
) -> Model:
    """`place_of` tells where the key of a problem was written, if not in this file."""
    try:
        return model.model_validate(given)
    except RecursionError:
        raise SettingsError(f"{path}: {_TOO_DEEP}") from None
    except ValidationError as error:
        problems = _problems(error, model, given)
        more = [f"and {len(problems) - MOST_PROBLEMS} more."] if len(problems) > MOST_PROBLEMS else []
        lines = (f"{place_of(line) or path}: {line}" for line in problems[:MOST_PROBLEMS] + more)
        raise SettingsError("\n".join(lines)) from None


def toml_text(path: Path) -> str:
    if path.stat().st_size > _MAX_BYTES:
        raise SettingsError(f"{path} is over the size cap of 16 MiB. Is it the right file?")
    return decoded(path, path.read_bytes())


def decoded(path: Path, raw: bytes) -> str:
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise SettingsError(f"{path}, line {line}: the text is not UTF-8. Save the file as UTF-8.") from None
    return re.sub("\r\n?", "\n", text)


def _problems(error: ValidationError, model: type[Section], given: dict[str, Any]) -> list[str]:
    """A line for each fault. An unknown key stops the checks of its table, so they are made again without it."""
    errors = error.errors()
    try:
        model.model_validate(given, context=PASS_UNKNOWN_KEYS)
    except ValidationError as others:
        errors += others.errors()
    return list(dict.fromkeys(line for item in errors for line in explain(item)))
