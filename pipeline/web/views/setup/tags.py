"""Asks what each new tag of the exports measures, in which unit and where. The proposals are those of `init`."""

from typing import Any

from markupsafe import Markup

from pipeline.ingest.inbox import inbox_files
from pipeline.proposal.places import Place
from pipeline.proposal.propose import Proposal, propose
from pipeline.proposal.sensors import driven_by
from pipeline.proposal.tables import Proposed
from pipeline.web.pages.forms import Field
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.routes.routing import Done, action, view
from pipeline.web.views.setup.common import (
    edit_form,
    editor,
    name_given,
    one_page,
    present_version,
    series_chart,
    setup_page,
)
from pipeline.web.views.setup.keys import UNITS
from pipeline.web.views.setup.review import submit
from pipeline.web.visits.visit import Visit
from schemas.errors import SettingsError, suggestion
from schemas.units import FACTORS
from twin.hydraulics.network import Network
from twin.hydraulics.network_reader import read_network

_PAGE_SIZE = 40
_MOST_BYTES = 2**25  # of exports, the newest. Judgement: some seconds of reading, and new tags come in new files
_MOST_SUGGESTED = 5000  # ids of a model. Judgement: a browser's list is slow beyond that
_LEFT_OUT = "nothing"
# What a series may be, with the quantity of its unit.
_SERIES = {"flow": "flow", "register": "volume", "volume": "volume", "pressure": "head", "level": "head"}


def proposal_for(visit: Visit) -> Proposal:
    site = visit.site
    stamps = tuple((file.name, *file.stamp) for file in inbox_files(site))
    return visit.served.kept(
        "setup proposal", (present_version(visit), stamps), lambda: propose(site, _model(visit), _MOST_BYTES)
    )


def _model(visit: Visit) -> Network | None:
    settings = visit.site.settings
    name = (settings.on(settings.change_days[-1]) if settings.change_days else settings).network
    return read_network(visit.site.path(name)) if name else None


def _series_kind(sensor: Proposed) -> str:
    """Empty where nothing says, so that the user must."""
    kind = sensor.keys.get("measures", _LEFT_OUT)
    return str(sensor.keys.get("reading", "" if kind == "?" else kind))


def show(visit: Visit) -> WebPage:
    text, proposal = visit.locale.text, proposal_for(visit)
    page = setup_page(visit, text("setup_step.tags"), text("setup.tags_lead"))
    if not proposal.sensors:
        page.note(text("setup.no_tags"))
        page.add(
            part(
                "frame.buttons",
                [(text("setup.sensors"), "/setup/sensors"), (text("setup.new_sensor"), "/setup/sensor")],
            )
        )
        return page
    if visit.site.settings.network:
        page.paragraph(text("setup.places_lead"))
    sensors = one_page(page, proposal.sensors, _PAGE_SIZE)
    blocks = [_card(visit, f"{number}.", sensor, proposal) for number, sensor in enumerate(sensors)]
    blocks.append(visit.served.kept("setup places", present_version(visit), lambda: _places(visit)))
    page.add(edit_form(visit, "/setup/tags/add", "setup.add_sensors", blocks))
    return page


def _places(visit: Visit) -> Markup:
    """The links at sources, pumps and valves come first, as meters are mostly there."""
    if (network := _model(visit)) is None:
        return Markup()
    is_ordinary = network.is_pipe & network.is_junction[network.start_node] & network.is_junction[network.end_node]
    links = [network.link_ids[link] for link in is_ordinary.argsort(kind="stable")]
    return part("setup.suggestions", "places", [*links[:_MOST_SUGGESTED], *network.node_ids[:_MOST_SUGGESTED]])


def _card(visit: Visit, prefix: str, sensor: Proposed, proposal: Proposal) -> Markup:
    locale, known = visit.locale, {key: value for key, value in sensor.keys.items() if value != "?"}

    def hint(*names: str) -> str:
        why = "; ".join(sensor.guesses[name] for name in names if name in sensor.guesses)
        return locale.text("setup.proposed", why=why) if why else ""

    kinds = {"": "—"} | {kind: locale.text(f"setup_series.{kind}") for kind in (*_SERIES, _LEFT_OUT)}
    why_not = sensor.obstacle if not sensor.keys else ""
    inputs = [
        part("forms.input", Field(f"{prefix}tag", kind="hidden", value=sensor.name)),
        part(
            "forms.input",
            Field(
                f"{prefix}series",
                locale.text("setup.series"),
                "text",
                _series_kind(sensor),
                kinds,
                True,
                hint("reading") or why_not,
            ),
        ),
        part(
            "setup.unit",
            f"{prefix}unit",
            locale.text("setup_key.unit"),
            known.get("unit"),
            FACTORS,
            _SERIES,
            hint("unit"),
        ),
    ]
    if visit.site.settings.network:
        place = known.get("link") or known.get("node")
        why = hint("link", "node", "scale", "elevation_m")
        inputs.append(
            part("setup.suggested", f"{prefix}place", locale.text("setup.place"), [place or ""], "places", why)
        )
    return part("setup.tag", series_chart(visit, sensor.name, proposal.series[sensor.name]), inputs)


def add(visit: Visit) -> Done:
    proposed, network = {one.name: one for one in proposal_for(visit).sensors}, _model(visit)
    edit, added = editor(visit, "sensors"), {}
    for prefix in (key.removesuffix("tag") for key in visit.values if key.endswith(".tag")):
        tag, kind = visit.values[f"{prefix}tag"], visit.choice(f"{prefix}series", ["", *_SERIES, _LEFT_OUT])
        if kind != _LEFT_OUT:
            if tag not in proposed or not kind or not visit.text(f"{prefix}unit"):
                raise SettingsError(visit.locale.text("setup.tag_open", tag=tag))
            unit, place = visit.choice(f"{prefix}unit", UNITS), name_given(visit, f"{prefix}place")
            added[tag] = _sensor_keys(visit, proposed[tag], kind, unit, place, network)
    driven = {sensor.drives for sensor in visit.site.settings.sensor.values()}
    for tag, keys in added.items():
        is_taken = keys.get("drives") in driven
        edit.set_keys("sensor", tag, {key: keys[key] for key in keys if not (key == "drives" and is_taken)})
        driven.add(keys.get("drives"))
    edit.about.subject = " ".join(["sensors", *added])
    return submit(visit, edit.draft(), "/setup" if visit.site.settings.district else "/setup/boundaries")


def _sensor_keys(
    visit: Visit, sensor: Proposed, kind: str, unit: str, place: str, network: Network | None
) -> dict[str, Any]:
    """The user has now seen each guess. What followed from one, such as a scale, is kept only if the guess was."""
    measures = kind if kind in ("pressure", "level") else "flow"
    place_key, proposed = "link" if measures == "flow" else "node", sensor.keys
    keys: dict[str, Any] = {"measures": measures, "unit": unit} | ({"reading": kind} if kind != measures else {})
    if place and network:
        index = network.link_index if measures == "flow" else network.node_index
        if place not in index:
            problem = visit.locale.text(f"setup.no_{place_key}", tag=sensor.name, place=place)
            raise SettingsError(f"{problem} {suggestion(place, index)}")
        keys[place_key] = place
        if proposed.get(place_key) == place and proposed["measures"] == measures:
            keys |= {key: proposed[key] for key in ("elevation_m", "drives") if key in proposed}
        elif driven := driven_by(network, Place(measures, index[place])):
            keys["drives"] = driven
    size = abs(proposed.get("scale", 1)) if unit == proposed.get("unit") else 1
    scale = -size if proposed.get("scale", 1) < 0 and proposed.get(place_key) == place else size
    return keys | ({"scale": scale} if scale != 1 else {})


ROUTES = [view("/setup/tags", show), action("/setup/tags/add", add)]
