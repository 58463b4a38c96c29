"""The lines that would give an edit a date, in the syntax of the site file."""

import json
import re
from collections.abc import Mapping
from typing import Any

# These stand for the first day of the change and its eve, which only the user knows. The message puts in likely ones.
DAY, DAY_BEFORE = "<day>", "<day before>"
FROM_DAY = f"from = {DAY}  # put the first day of the change here"


def toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)


def toml_value(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{toml_key(key)} = {toml_value(one)}" for key, one in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    return json.dumps(value, ensure_ascii=False)


def change_lines(table: str, keys: Mapping[str, Any]) -> list[str]:
    """`table` is empty for the top level."""
    header = f"[[{table}.change]]" if table else "[[change]]"
    return [header, FROM_DAY, *(f"{key} = {toml_value(value)}" for key, value in keys.items())]


def advice(sentence: str, lines: list[str]) -> str:
    return "\n".join([sentence, *(f"    {line}" for line in lines)])
