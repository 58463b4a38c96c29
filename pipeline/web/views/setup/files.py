"""Shows how files that were dropped would be read, asks what they leave open, and gives them their use."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

from markupsafe import Markup

from pipeline.ingest.inbox import file_stamp
from pipeline.ingest.shrinkage import check_register_shrinkage
from pipeline.orchestration.editing.editor import takes
from pipeline.orchestration.editing.uploads import waiting
from pipeline.proposal.inbox import name_pattern
from pipeline.proposal.new_files import Glance, Reading, glance, try_reading
from pipeline.readers.columns.named_ids import FILE_NAME
from pipeline.readers.register import read_register
from pipeline.report.drawing.page import Figure
from pipeline.site.built_model import stated_crs
from pipeline.site.toml_files import checked
from pipeline.web.pages.forms import Field, action_form, hidden
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.routes.routing import Done, action, view
from pipeline.web.views.setup import keys
from pipeline.web.views.setup.common import edit_form, editor, present_version, series_chart, setup_page
from pipeline.web.views.setup.review import submit
from pipeline.web.visits.visit import NotFoundError, Visit, address
from schemas.errors import DmatwinError, InputError, abridged
from schemas.settings.source import Source
from twin.hydraulics.network_reader import read_network

Value = TypeVar("Value")

_KINDS = ("scada", "amr")
USES = (*_KINDS, "meters", "network", "sensors", "districts")
_OF_READS = ("reading", "unit", "scale")


def waiting_groups(visit: Visit) -> list[list[str]]:
    """Exports whose names differ only in their numbers go together. A model comes first, as the rest lies on it."""
    groups = defaultdict(list)
    for name in waiting(visit.served.folder):
        groups[name if name.endswith(".inp") else name_pattern(name)].append(name)
    return sorted(groups.values(), key=lambda names: not names[0].endswith(".inp"))


class _Chosen:
    """The files that a request names, with the use and the keys that it gives them, or else those that are proposed."""

    def __init__(self, visit: Visit) -> None:
        self.visit, name, paths = visit, visit.text("name"), waiting(visit.served.folder)
        if name not in paths:
            raise NotFoundError(visit.locale.text("setup.no_file"))
        self.group = next(names for names in waiting_groups(visit) if name in names)
        self.glance: Glance = self._kept("glance", [paths[name]], lambda: glance(visit.site, paths[name]))
        alike = self._source_of_alike(name)
        self.use = visit.choice("use", [alike.kind if alike else self.glance.use, *USES])
        self.names = self.group if self.use in _KINDS and not visit.text("alone") else [name]
        self.paths = [paths[one] for one in self.names]
        sources = enumerate(visit.site.settings.source)
        self.sources = {
            str(n): one for n, one in sources if one.kind == self.use and takes(visit.site, one, self.names)
        }
        proposed = next((number for number, one in self.sources.items() if one == alike), "new")
        self.like = visit.text("like") if visit.text("like") in ("new", *self.sources) else proposed
        self.asked = [key for key in keys.SOURCE.values() if key.name != "guessed"]
        self.asked = [key for key in self.asked if self.use == "amr" or key.name not in _OF_READS]

    @property
    def source_keys(self) -> dict[str, Any]:
        if source := self.sources.get(self.like):
            return {key: getattr(source, key) for key in source.model_fields_set - {"files"}}
        is_first_showing = self.use == "amr" and "reading" not in self.visit.values
        proposed = {key: self.glance.keys[key] for key in _OF_READS if is_first_showing and key in self.glance.keys}
        return {"kind": self.use} | proposed | keys.changed(self.visit, self.asked, {})

    def reading(self) -> Reading:
        given = self.source_keys
        given = given if "unit" in given else {key: given[key] for key in given if key != "reading"}
        return self._kept(repr(given), self.paths, lambda: try_reading(self.visit.site, self.paths, given))

    def _kept(self, key: Hashable, paths: Sequence[Path], make: Callable[[], Value]) -> Value:
        stamps = tuple(tuple(file_stamp(path)) for path in paths)
        return self.visit.served.kept(("setup", key, *paths), (stamps, present_version(self.visit)), make)

    def _source_of_alike(self, name: str) -> Source | None:
        """The source that has read files with names like this one. Each of those with a sensor of its own is not it."""
        site = self.visit.site
        for source in site.settings.source:
            if takes(site, source, [name]) and not source.meter_id:
                own = site.path(str(PurePosixPath(source.name.replace("\\", "/").replace("**/", "")).parent))
                if any(own.glob(name_pattern(name))):
                    return source
        return None


def show(visit: Visit) -> WebPage:
    chosen, text = _Chosen(visit), visit.locale.text
    names = chosen.names
    title = names[0] if len(names) == 1 else text("setup.and_alike", name=names[0], count=len(names) - 1)
    page = setup_page(visit, title, text("setup.how_read"))
    uses = {use: text(f"setup_use.{use}") for use in USES}
    blocks = [part("forms.input", Field("use", text("setup.holds"), value=chosen.use, options=uses))]
    try:
        if chosen.glance.problem and chosen.use != "network":
            raise InputError(chosen.glance.problem)
        blocks += _ABOUT.get(chosen.use, _about_sheet)(page, chosen)
    except DmatwinError as error:
        blocks.append(part("setup.question", _plain(visit, str(error)), []))
    blocks.append(part("setup.show_again", text("setup.show_again"), "/setup/file"))
    page.add(edit_form(visit, "/setup/use", "setup.use", blocks, name=visit.text("name"), alone=visit.text("alone")))
    if chosen.use in _KINDS and not chosen.glance.problem:
        _add_reading(page, chosen)
    if rows := chosen.glance.rows:
        page.heading(text("setup.first_rows"))
        page.add(part("setup.table", rows[0], rows[1:], "tight"))
    if len(names) > 1:
        alone = [(name, address("/setup/file", name=name, alone="yes")) for name in names]
        page.add(part("parts.folded", text("setup.one_at_a_time"), part("frame.buttons", alone)))
    remove = action_form(visit, "/setup/remove", text("setup.remove"), [one for n in names for one in hidden(name=n)])
    page.add(part("setup.choices", [remove]))
    return page


def _add_reading(page: WebPage, chosen: _Chosen) -> None:
    visit, locale = page.visit, page.visit.locale
    reading, zone = chosen.reading(), visit.site.settings.timezone
    if reading.span_us:
        first, last = (
            datetime.fromtimestamp(end(reading.span_us) / 1e6, UTC).astimezone(ZoneInfo(zone)) for end in (min, max)
        )
        page.heading(locale.text("setup.with_trial" if reading.needs else "setup.as_read"))
        owners = locale.text("setup.sensors" if chosen.use == "scada" else "setup.meters")
        page.figures(
            [
                Figure(owners, len(reading.ids), remark=abridged(sorted(reading.ids), 6)),
                Figure(
                    locale.text("setup.readings"), reading.count, remark=locale.text("setup.sample") * reading.is_sample
                ),
                Figure(locale.text("setup.first_time"), locale.day(first.date()), remark=f"{first:%H:%M} {zone}"),
                Figure(locale.text("setup.last_time"), locale.day(last.date()), remark=f"{last:%H:%M} {zone}"),
            ]
        )
        page.bullets(reading.description.splitlines())
    for warning in reading.warnings[:5]:
        page.note(warning)
    for tag, series in reading.series.items():
        page.add(series_chart(visit, tag, series, zone))
    if reading.is_unread:
        page.note(locale.text("setup.unread"))


def _about_exports(page: WebPage, chosen: _Chosen) -> list[Markup]:
    visit, locale, reading = page.visit, page.visit.locale, chosen.reading()
    blocks = []
    if chosen.sources:
        options = {number: source.name for number, source in chosen.sources.items()} | {
            "new": locale.text("setup.own_way")
        }
        blocks.append(part("forms.input", Field("like", locale.text("setup.like"), value=chosen.like, options=options)))
    if chosen.like == "new":
        return blocks + _questions(visit, chosen, reading)
    return blocks + [part("setup.question", problem, []) for problem in _obstacles(visit, chosen, reading)]


def _questions(visit: Visit, chosen: _Chosen, reading: Reading) -> list[Markup]:
    """Those that the files leave open come first, and the rest are folded away."""
    text, given = visit.locale.text, chosen.source_keys
    needs = {key: _plain(visit, why) for key, why in reading.needs.items()}
    if reading.is_unnamed:
        needs["meter_id"] = text("setup.unnamed", tag=min(reading.ids))
    if reading.rival_files:
        needs["id_column"] = text("setup.rival_files", one=reading.rival_files[0], other=reading.rival_files[1])
    usual = {"reading", "unit", *given} | (set() if reading.states_offsets else {"timezone"})
    usual |= {"stamp"} if given.get("reading") in ("volume", "flow") else set()
    shown, questions, folded = list[Markup](), list[Markup](), list[Markup]()
    for key in chosen.asked:
        guess = chosen.glance.guesses.get(key.name) if given.get(key.name) == chosen.glance.keys.get(key.name) else ""
        hint = text("setup.proposed", why=guess) if guess else ""
        hint = text("setup.clock_hint", zone=visit.site.settings.timezone) if key.name == "timezone" else hint
        is_required = key.name in ("reading", "unit") or (
            key.name in needs and key.name not in ("meter_id", "id_column")
        )
        field = keys.field(visit, key, given.get(key.name), hint=hint, is_required=is_required)
        if key.name in needs:
            questions.append(part("setup.question", needs[key.name], [field]))
        else:
            (shown if key.name in usual else folded).append(field)
    questions += [part("setup.question", _plain(visit, reading.problem), [])] if reading.problem else []
    return [
        *shown,
        *questions,
        part("setup.more", text("setup.more_keys"), folded, bool(reading.problem)),
        part("setup.suggestions", "columns", [*chosen.glance.columns, FILE_NAME]),
        part("setup.suggestions", "sheets", chosen.glance.sheets),
    ]


def _obstacles(visit: Visit, chosen: _Chosen, reading: Reading) -> list[str]:
    found = [_plain(visit, why) for why in (reading.problem, *reading.needs.values()) if why]
    if reading.is_unnamed and chosen.like == "new":
        found.append(visit.locale.text("setup.unnamed", tag=min(reading.ids)))
    if rivals := reading.rival_files:
        found.append(visit.locale.text("setup.rival_files", one=rivals[0], other=rivals[1]))
    return found or [visit.locale.text("setup.no_readings")] * (not reading.count and not reading.is_unread)


def _about_register(page: WebPage, chosen: _Chosen) -> list[Markup]:
    visit, text = page.visit, page.visit.locale.text
    register = read_register(chosen.paths[0], visit.site.settings.crs)
    districts = sorted(register["district"].dropna().unique())
    page.figures(
        [
            Figure(text("setup.meters"), register["meter_id"].nunique()),
            Figure(text("setup.with_place"), int((register["node"].notna() | register["x"].notna()).sum())),
            Figure(text("setup.districts"), len(districts), remark=abridged(districts, 6)),
        ]
    )
    try:
        check_register_shrinkage(visit.site, visit.lake, register)
    except InputError as error:
        tick = part("forms.input", Field("shrinks", text("setup.shrinks"), "checkbox", is_required=True))
        return [part("setup.question", str(error).partition(". ")[0] + ".", [tick])]
    return []


def _about_model(page: WebPage, chosen: _Chosen) -> list[Markup]:
    visit, locale = page.visit, page.visit.locale
    network, settings = read_network(chosen.paths[0]), visit.site.settings
    page.figures(
        [
            Figure(locale.text("setup.nodes"), len(network.node_ids)),
            Figure(locale.text("setup.links"), len(network.link_ids)),
            locale.figure("setup_key.mains_km", float(network.length_m[network.is_pipe].sum()) / 1000, "mains"),
        ]
    )
    page.network_map(chosen.names[0], network)
    blocks = []
    if own := [name for name, one in settings.district.items() if one.on(datetime.max.date()).network]:
        options = {"": locale.text("setup.whole_site")} | {name: name for name in own}
        blocks.append(Field("district", locale.text("setup.model_of"), value=visit.text("district"), options=options))
    if settings.network or own:
        blocks.append(
            Field(
                "day", locale.text("setup.model_from"), "date", visit.text("day"), hint=locale.text("setup.model_hint")
            )
        )
    return [part("forms.input", field) for field in blocks]


def _about_sheet(page: WebPage, chosen: _Chosen) -> list[Markup]:
    page.paragraph(page.visit.locale.text(f"setup.sheet_of_{chosen.use}"))
    return []


_ABOUT = {"scada": _about_exports, "amr": _about_exports, "meters": _about_register, "network": _about_model}


def _plain(visit: Visit, message: str) -> str:
    """A reader's message without the server's folders, or the sentence that says which line of TOML to write."""
    message = message.replace(f"{visit.served.folder}/uploads/", "").replace(f"{visit.served.folder}\\uploads\\", "")
    return message.partition(". Set ")[0].rstrip(".") + "."


def use(visit: Visit) -> Done:
    chosen, settings = _Chosen(visit), visit.site.settings
    edit = editor(visit, f"{chosen.use} {abridged(chosen.names)}")
    if chosen.use in _KINDS:
        if source := chosen.sources.get(chosen.like):
            edit.join_source(chosen.names, source)
        else:
            checked(Path(chosen.names[0]), {**chosen.source_keys, "files": ""}, Source)
            edit.add_exports(chosen.names, chosen.source_keys)
        if _obstacles(visit, chosen, chosen.reading()):  # the page then asks
            given = {key: visit.text(key) for key in visit.values if key != "version"}
            return Done(visit.locale.text("setup.not_yet"), address("/setup/file", **given), "refused")
    elif chosen.use == "network":
        district, crs = visit.choice("district", ["", *settings.district]), stated_crs(read_network(chosen.paths[0]))
        edit.use_file("network", chosen.names[0], visit.day("day"), district)
        if crs and not settings.crs:
            edit.text.set((), {"crs": crs})
    else:
        edit.use_file(chosen.use, chosen.names[0])
        if chosen.use == "meters":
            edit.about.accepts_shrinkage = bool(visit.text("shrinks"))
            if not edit.about.accepts_shrinkage:
                check_register_shrinkage(visit.site, visit.lake, read_register(chosen.paths[0], settings.crs))
    saved = visit.locale.text("setup.in_use_now", names=abridged(chosen.names, 3))
    return submit(visit, edit.draft(), _onward(visit, chosen), saved)


def _onward(visit: Visit, chosen: _Chosen) -> str:
    left = [name for names in waiting_groups(visit) for name in names if name not in chosen.names]
    settings = visit.site.settings
    has_samples = chosen.use == "scada" or any(source.kind == "scada" for source in settings.source)
    return (
        address("/setup/file", name=left[0])
        if left
        else "/setup/tags"
        if has_samples and not settings.sensor
        else "/setup"
    )


def remove(visit: Visit) -> Done:
    paths, names = waiting(visit.served.folder), visit.values.getlist("name")
    if not names or not paths.keys() >= set(names):
        raise NotFoundError(visit.locale.text("setup.no_file"))
    for name in set(names):
        paths[name].unlink()
    groups = waiting_groups(visit)
    onward = address("/setup/file", name=groups[0][0]) if groups else "/setup"
    return Done(visit.locale.text("setup.removed"), onward, abridged(names))


ROUTES = [view("/setup/file", show), action("/setup/use", use), action("/setup/remove", remove)]
