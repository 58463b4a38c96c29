"""Lists the sensors and districts, and edits one of them or a source."""

from datetime import date
from functools import partial
from typing import Any

from markupsafe import Markup

from pipeline.lake import literal
from pipeline.orchestration.editing.editor import Kind
from pipeline.web.pages.forms import Field, view_form
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.routes.routing import Done, action, view
from pipeline.web.views.setup import keys
from pipeline.web.views.setup.common import edit_form, editor, name_given, one_page, setup_page
from pipeline.web.views.setup.review import submit
from pipeline.web.views.setup.taking_back import add_files_of
from pipeline.web.visits.visit import NotFoundError, Visit, address
from schemas.errors import SettingsError
from schemas.settings.dated import Dated
from schemas.settings.district import District
from schemas.settings.sensor import Sensor
from schemas.settings.source import Source

_PAGE_SIZE = 100
_KEYS = {"sensor": keys.SENSOR, "district": keys.DISTRICT}
_MODELS: dict[str, type[Dated]] = {"sensor": Sensor, "district": District}
_LISTED = {"sensor": ("measures", "unit", "link", "node"), "district": ("inflows", "outflows", "connections")}
_UNFOLDED = {"sensor": 9, "district": 10}  # of the keys, in their order


def show_list(kind: Kind, visit: Visit) -> WebPage:
    locale, wanted = visit.locale, visit.text("find").casefold()
    page = setup_page(visit, locale.text(f"setup.{kind}s"))
    page.add(
        view_form(
            f"/setup/{kind}s",
            locale.text("setup.find"),
            [Field("find", locale.text("setup_key.name"), value=visit.text("find"))],
        )
    )
    other = ("setup_step.tags_new", "/setup/tags") if kind == "sensor" else ("setup_step.facts", "/setup/facts")
    page.add(
        part("frame.buttons", [(locale.text(f"setup.new_{kind}"), f"/setup/{kind}"), (locale.text(other[0]), other[1])])
    )
    tables: dict[str, Dated] = getattr(visit.site.settings, kind)
    rows = []
    for name in one_page(page, [name for name in tables if wanted in name.casefold()], _PAGE_SIZE):
        table = tables[name]
        values = (getattr(table.on(date.max), key) for key in _LISTED[kind])
        cells = [
            ", ".join(one) if isinstance(one, tuple) else "" if one is None else locale.code("setup_value", str(one))
            for one in values
        ]
        remarks = [locale.text("setup.changes_on", day=locale.day(day)) for day in table.change_days[-2:]]
        remarks += (
            [locale.text("setup.ended", day=locale.day(until))] if (until := getattr(table, "until", None)) else []
        )
        remarks += [locale.text("setup_key.guessed")] if getattr(table, "guessed", False) else []
        rows.append([part("frame.link", name, address(f"/setup/{kind}", name=name)), *cells, "; ".join(remarks)])
    header = [locale.text(f"setup_key.{key}") for key in ("name", *_LISTED[kind])]
    page.add(part("setup.table", [*header, locale.text("setup.remarks")], rows))
    return page


def _table(visit: Visit, kind: Kind) -> tuple[str, Dated]:
    tables, name = getattr(visit.site.settings, kind), visit.values.get("name", "")
    if name not in tables:
        raise NotFoundError(visit.locale.text("setup.no_table", name=name))
    return name, tables[name]


def _stretch(visit: Visit, table: Dated) -> date | None:
    """The first day of the values that are shown, which are the latest by default. None is the start."""
    days = {"start": None} | {str(day): day for day in table.change_days}
    return days[visit.choice("since", list(days)[::-1])]


def show_table(kind: Kind, visit: Visit) -> WebPage:
    locale, text = visit.locale, visit.locale.text
    if "name" not in visit.values:
        page = setup_page(visit, text(f"setup.new_{kind}"))
        blocks = [keys.field(visit, keys.SITE["name"], None, is_required=True)]
        blocks += keys.fields(visit, [keys.LIFETIME["from"]] * (kind == "district"), {})
        page.add(edit_form(visit, f"/setup/{kind}/add", "setup.change", [*blocks, *_key_fields(visit, kind, {})]))
        return page
    name, table = _table(visit, kind)
    since = _stretch(visit, table)
    page = setup_page(visit, name, text(f"setup.{kind}"))
    if days := table.change_days:
        links = [(text("setup.from_start"), visit.here(since="start"))]
        links += [(text("setup.changes_on", day=locale.day(day)), visit.here(since=day)) for day in days]
        page.add(part("setup.pages", links, days.index(since) + 2 if since else 1))
    blocks = _key_fields(visit, kind, table.on(since or date.min).model_dump())
    blocks.append(part("setup.when", locale, text("setup.correct_stretch" if days else "setup.correct_all")))
    chosen = {"name": name, "since": since or "start"}
    page.add(edit_form(visit, f"/setup/{kind}/set", "setup.change", blocks, **chosen))
    if since:
        page.add(
            part("setup.choices", [edit_form(visit, f"/setup/{kind}/undate", "setup.remove_change", [], **chosen)])
        )
    if kind == "district":
        page.heading(text("setup.rename"))
        page.paragraph(text("setup.rename_lead"))
        new_name = Field("new_name", text("setup.new_name"), is_required=True)
        page.add(edit_form(visit, "/setup/district/rename", "setup.change", [new_name], name=name))
        page.heading(text("setup.lifetime"))
        page.paragraph(text("setup.lifetime_lead"))
        lifetime = keys.fields(visit, keys.LIFETIME.values(), table.model_dump(by_alias=True))
        page.add(edit_form(visit, "/setup/district/lifetime", "setup.change", lifetime, name=name))
    return page


def _key_fields(visit: Visit, kind: Kind, values: dict[str, Any]) -> list[Markup]:
    settings, fields = visit.site.settings, keys.fields(visit, _KEYS[kind].values(), values)
    more = part(
        "setup.more", visit.locale.text("setup.more_keys"), fields[_UNFOLDED[kind] :], values.get("guessed", False)
    )
    blocks = [*fields[: _UNFOLDED[kind]], more]
    if kind == "district":
        blocks.append(part("setup.suggestions", "districts", settings.district))
        for measures in keys.SENSOR["measures"].options:
            tags = [tag for tag, sensor in settings.sensor.items() if sensor.measures == measures]
            blocks.append(part("setup.suggestions", measures, tags))
    return blocks


def _new_name(visit: Visit, kind: Kind, key: str) -> str:
    if not (name := name_given(visit, key)) or name in getattr(visit.site.settings, kind):
        raise SettingsError(visit.locale.text("setup.name_taken", name=name))
    return name


def add(kind: Kind, visit: Visit) -> Done:
    name = _new_name(visit, kind, "name")
    edit = editor(visit, f"{kind} {name}")
    edit.set_keys(
        kind, name, keys.changed(visit, [*[keys.LIFETIME["from"]] * (kind == "district"), *_KEYS[kind].values()], {})
    )
    return submit(visit, edit.draft())


def set_keys(kind: Kind, visit: Visit) -> Done:
    name, table = _table(visit, kind)
    day = _stretch(visit, table)
    given = keys.changed(visit, _KEYS[kind].values(), table.on(day or date.min).model_dump())
    is_dated = visit.choice("when", ["correct", "date"]) == "date"
    if is_dated != bool(visit.text("day")):
        raise SettingsError(visit.locale.text("setup.when_unclear"))
    day = visit.day("day") or day
    for key in (key for key, value in given.items() if value is None and day):
        given[key] = _MODELS[kind].model_fields[key].default  # a change can set a key, but not take it away
        if not isinstance(given[key], str | float | int):
            raise SettingsError(visit.locale.text("setup.cannot_empty", label=keys.label(visit, _KEYS[kind][key])))
    edit = editor(visit, f"{kind} {name} {given}" + f" from {day}" * bool(day))
    edit.set_keys(kind, name, given, day)
    return submit(visit, edit.draft())


def undate(kind: Kind, visit: Visit) -> Done:
    name, table = _table(visit, kind)
    day = _stretch(visit, table)
    edit = editor(visit, f"{kind} {name} {day}")
    if day:
        edit.remove_change(kind, name, day)
    return submit(visit, edit.draft())


def rename(visit: Visit) -> Done:
    (old, _), new, lake = _table(visit, "district"), _new_name(visit, "district", "new_name"), visit.lake
    # Until a run has followed an earlier rename, the history is still under the name before that one.
    has_history = lake.rows(f"SELECT 1 FROM {lake.table('district_days')} WHERE district = {literal(old)} LIMIT 1")
    formerly = old if has_history else visit.site.settings.district[old].formerly or old
    edit = editor(visit, f"district {old} {new}")
    edit.rename_district(old, new, None if formerly == new else formerly)
    return submit(visit, edit.draft())


def set_lifetime(visit: Visit) -> Done:
    name, table = _table(visit, "district")
    given = keys.changed(visit, keys.LIFETIME.values(), table.model_dump(by_alias=True))
    edit = editor(visit, " ".join(["district", name, *(f"{key} {day}" for key, day in given.items())]))
    edit.set_keys("district", name, given)
    return submit(visit, edit.draft())


def _source(visit: Visit) -> tuple[int, Source, list[keys.Key]]:
    """One that reads files. A database's keys are not for a browser."""
    sources = {str(number): one for number, one in enumerate(visit.site.settings.source) if one.files}
    if (source := sources.get(visit.text("number"))) is None:
        raise NotFoundError(visit.locale.text("setup.no_file"))
    own = [key for key in keys.SOURCE.values() if source.kind == "amr" or key.name not in ("reading", "unit")]
    return int(visit.text("number")), source, own


def show_source(visit: Visit) -> WebPage:
    number, source, own = _source(visit)
    page = setup_page(visit, source.name, visit.locale.text("setup.source_lead"))
    page.add(
        edit_form(
            visit, "/setup/source/set", "setup.change", keys.fields(visit, own, source.model_dump()), number=number
        )
    )
    add_files_of(page, source)
    return page


def set_source(visit: Visit) -> Done:
    number, source, own = _source(visit)
    given = keys.changed(visit, own, source.model_dump())
    edit = editor(visit, f"source {source.name} {given}")
    edit.text.set(("source", number), given)
    return submit(visit, edit.draft())


_KINDS: tuple[Kind, ...] = ("sensor", "district")
ROUTES = [
    *(view(f"/setup/{kind}s", partial(show_list, kind)) for kind in _KINDS),
    *(view(f"/setup/{kind}", partial(show_table, kind)) for kind in _KINDS),
    *(action(f"/setup/{kind}/add", partial(add, kind)) for kind in _KINDS),
    *(action(f"/setup/{kind}/set", partial(set_keys, kind)) for kind in _KINDS),
    *(action(f"/setup/{kind}/undate", partial(undate, kind)) for kind in _KINDS),
    action("/setup/district/rename", rename),
    action("/setup/district/lifetime", set_lifetime),
    view("/setup/source", show_source),
    action("/setup/source/set", set_source),
]
