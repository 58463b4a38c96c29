"""The templates, which escape all text that is not marked as HTML."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

TEMPLATES = Path(__file__).parent / "templates"


@cache
def _macro(name: str) -> Callable[..., str]:
    macro: Callable[..., str] = getattr(environment(TEMPLATES).get_template("parts.html").module, name)
    return macro


@cache
def environment(*folders: Path) -> Environment:
    return Environment(
        loader=FileSystemLoader(folders),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )


def part(name: str, /, *values: object, **named: object) -> Markup:
    """Render one macro of `parts.html`."""
    return Markup(_macro(name)(*values, **named))
