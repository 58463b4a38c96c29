"""The templates, which escape all text that is not marked as HTML."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

TEMPLATES = Path(__file__).parent / "templates"


@cache
def _macro(name: str) -> Callable[..., str]:
    file, _, macro_name = name.rpartition(".")
    template = environment(TEMPLATES).get_template(f"{file or 'parts'}.html")
    macro: Callable[..., str] = getattr(template.module, macro_name)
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
    """Render one macro of `parts.html`, or of another template if it is named as in "overview.ranking"."""
    return Markup(_macro(name)(*values, **named))
