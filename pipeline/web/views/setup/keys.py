"""The only keys that a request may set, and their fields. None names a file, a database or where notifications go."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from markupsafe import Markup

from pipeline.report.locale import Quantity
from pipeline.web.pages.forms import Field
from pipeline.web.pages.web_page import part
from pipeline.web.views.setup.common import name_given
from pipeline.web.visits.visit import Visit
from schemas.errors import SettingsError
from schemas.units import FACTORS

UNITS = tuple(unit for units in FACTORS.values() for unit in units)
CLOCKS = ("UTC", *(f"UTC{hours:+d}" for hours in range(-12, 15) if hours))


@dataclass(frozen=True)
class Key:
    name: str
    kind: Literal["text", "number", "count", "choice", "flag", "names", "day"] = "number"
    quantity: Quantity = "plain"
    options: tuple[str, ...] = ()  # of a choice
    suggestions: str = ""  # the id of a datalist


def _keys(*keys: Key) -> dict[str, Key]:
    return {key.name: key for key in keys}


SITE = _keys(Key("name", "text"), Key("timezone", "text", suggestions="zones"), Key("crs", "text"))
REPORT = _keys(
    Key("language", "choice", options=("en", "es")),
    Key("units", "choice", options=("metric", "us")),
    Key("currency", "text"),
)
SOURCE = _keys(
    Key("reading", "choice", options=("register", "volume", "flow")),
    Key("unit", "choice", options=(*FACTORS["volume"], *FACTORS["flow"])),
    Key("scale"),
    Key("timezone", "choice", options=CLOCKS),
    Key("date_order", "choice", options=("dmy", "mdy", "ymd")),
    Key("decimal", "choice", options=(".", ",")),
    Key("stamp", "choice", options=("start", "end")),
    Key("interval_minutes"),
    Key("sheet", "text", suggestions="sheets"),
    Key("time_column", "text", suggestions="columns"),
    Key("id_column", "text", suggestions="columns"),
    Key("value_column", "text", suggestions="columns"),
    Key("meter_id", "text"),
    Key("guessed", "flag"),
)
SENSOR = _keys(
    Key("measures", "choice", options=("flow", "pressure", "level")),
    Key("reading", "choice", options=("flow", "register", "volume")),
    Key("unit", "choice", options=UNITS),
    Key("link", "text"),
    Key("node", "text"),
    Key("drives", "text"),
    Key("scale"),
    Key("offset"),
    Key("exclude", "flag"),
    Key("accuracy_pct", quantity="percent"),
    Key("elevation_m", quantity="length"),
    Key("area_m2"),
    Key("minimum"),
    Key("maximum"),
    Key("hold_hours"),
    Key("guessed", "flag"),
)
FACTS = _keys(
    Key("connections", "count"),
    Key("households", "count"),
    Key("mains_km", quantity="mains"),
    Key("pressure_m", quantity="pressure"),
    Key("meter_under_registration_pct", quantity="percent"),
)
DISTRICT = _keys(
    Key("inflows", "names", suggestions="flow"),
    Key("outflows", "names", suggestions="flow"),
    Key("tanks", "names", suggestions="level"),
    Key("loggers", "names", suggestions="pressure"),
    Key("contains", "names", suggestions="districts"),
    *FACTS.values(),
    Key("population", "count"),
    Key("service_length_m", quantity="length"),
    Key("unauthorised_use_pct", quantity="percent"),
    Key("unbilled_unmetered_pct", quantity="percent"),
    Key("night_hour", "count"),
    Key("night_use_m3_per_h", quantity="flow"),
    Key("supply_hours"),
    Key("condition", "choice", options=("good", "average", "poor")),
    Key("production_cost_per_m3"),
    Key("tariff_per_m3"),
)
LIFETIME = _keys(Key("from", "day"), Key("until", "day"))


def label(visit: Visit, key: Key) -> str:
    return visit.locale.column(f"setup_key.{key.name}", key.quantity)


def shown(visit: Visit, key: Key, value: Any) -> str:
    """As its field has it."""
    if value is None:
        return ""
    if key.kind == "number":
        digits = 15 if visit.locale.convert(1.0, key.quantity) == 1 else 6
        return f"{visit.locale.convert(float(value), key.quantity):.{digits}g}"
    return ("yes" if value else "") if key.kind == "flag" else str(value)


def field(visit: Visit, key: Key, value: Any, *, prefix: str = "", hint: str = "", is_required: bool = False) -> Markup:
    locale, name, text = visit.locale, prefix + key.name, shown(visit, key, value)
    hint = hint or locale.code("setup_hint", key.name).removeprefix(key.name)
    if key.kind == "names" or key.suggestions:
        values = [*(value or ()), ""] if key.kind == "names" else [text]
        more = locale.text("setup.one_more") if key.kind == "names" else ""
        return part("setup.suggested", name, label(visit, key), values, key.suggestions, hint, is_required, more)
    choices = [*key.options, text] if key.options and text else key.options
    options = {"": "—"} | {one: locale.code("setup_value", one) for one in choices} if choices else {}
    kinds: dict[str, Any] = {"number": "number", "count": "number", "flag": "checkbox", "day": "date"}
    return part(
        "forms.input", Field(name, label(visit, key), kinds.get(key.kind, "text"), text, options, is_required, hint)
    )


def fields(visit: Visit, keys: Iterable[Key], values: Mapping[str, Any], prefix: str = "") -> list[Markup]:
    return [field(visit, key, values.get(key.name), prefix=prefix) for key in keys]


def changed(visit: Visit, keys: Iterable[Key], values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The keys whose fields differ from the `values` that they showed. An emptied field gives None."""
    found: dict[str, Any] = {}
    for key in keys:
        name, old = prefix + key.name, values.get(key.name)
        if key.kind == "names" and name in visit.values:
            names = list(dict.fromkeys(filter(None, map(str.strip, visit.values.getlist(name)))))
            found |= {key.name: names} if names != list(old or ()) else {}
        elif (name in visit.values or key.kind == "flag") and visit.text(name) != shown(visit, key, old):
            found[key.name] = _given(visit, key, name) if visit.text(name) else None
    return found


def _given(visit: Visit, key: Key, name: str) -> Any:
    if key.kind in ("number", "count"):
        number = float(f"{visit.number(name, key.quantity):.12g}")
        if key.kind == "count" and not number.is_integer():
            raise SettingsError(visit.locale.text("setup.not_whole", label=label(visit, key)))
        return int(number) if number.is_integer() and abs(number) < 2**53 else number
    if key.kind == "choice":
        return visit.choice(name, key.options)
    return True if key.kind == "flag" else visit.day(name) if key.kind == "day" else name_given(visit, name)
