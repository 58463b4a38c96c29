"""Forms, which work without a script and from the keyboard."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Literal

from markupsafe import Markup

from pipeline.web.pages.web_page import part
from pipeline.web.visits.visit import Visit

Kind = Literal["text", "textarea", "number", "date", "datetime-local", "month", "checkbox", "hidden", "search"]


@dataclass(frozen=True)
class Field:
    name: str
    label: str = ""
    kind: Kind = "text"
    value: object = ""
    options: Mapping[str, str] = field(default_factory=dict)  # labels by value, which make it a list to choose from
    is_required: bool = False
    hint: str = ""


def hidden(**values: object) -> list[Field]:
    return [Field(name.rstrip("_"), kind="hidden", value=value) for name, value in values.items()]


def period_fields(visit: Visit, first: date, last: date) -> list[Field]:
    text = visit.locale.text
    return [
        Field("from", text("data.start"), "date", first, is_required=True),
        Field("to", text("data.end"), "date", last, is_required=True),
    ]


def action_form(visit: Visit, path: str, button: str, fields: Sequence[Field] = ()) -> Markup:
    """Empty for a user who may only read."""
    return part("forms.form", "post", path, button, fields) if visit.user.may_act else Markup()


def view_form(path: str, button: str, fields: Sequence[Field]) -> Markup:
    """Leads to a view, whose address then holds the values."""
    return part("forms.form", "get", path, button, fields)
