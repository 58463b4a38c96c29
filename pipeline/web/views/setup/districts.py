"""A new site's districts: which meter feeds or leaves which, and the few facts that a balance needs."""

from collections import defaultdict

from pipeline.readers.register import read_register
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.routes.routing import Done, action, view
from pipeline.web.views.setup import keys
from pipeline.web.views.setup.common import edit_form, editor, name_given, one_page, setup_page
from pipeline.web.views.setup.review import submit
from pipeline.web.views.setup.tags import proposal_for
from pipeline.web.visits.visit import Visit
from schemas.errors import SettingsError

_PAGE_SIZE = 100
_ROLES = {"flow": ("inflows", "outflows"), "level": ("tanks",), "pressure": ("loggers",)}


def _roles(visit: Visit) -> list[tuple[int, str, tuple[str, ...]]]:
    """Each sensor's number and tag, and the lists of a district that it may be in. A model places loggers itself."""
    sensors = enumerate(visit.site.settings.sensor.items())
    found = [(n, tag, _ROLES[one.measures]) for n, (tag, one) in sensors if one.measures != "pressure" or not one.node]
    return sorted(found, key=lambda item: "inflows" not in item[2])


def show_boundaries(visit: Visit) -> WebPage:
    site, text = visit.site, visit.locale.text
    page = setup_page(visit, text("setup_step.boundaries"), text("setup.boundaries_lead"))
    if site.settings.district or not site.settings.sensor:
        page.add(
            part(
                "frame.buttons",
                [(text("setup.districts"), "/setup/districts"), (text("setup_step.tags"), "/setup/tags")],
            )
        )
        return page
    proposal, names = proposal_for(visit), list[str]()
    proposed = {(key, tag): one.name for one in proposal.districts for key in one.keys for tag in one.keys[key]}
    if site.settings.meters:
        names = sorted(read_register(site.path(site.settings.meters), site.settings.crs)["district"].dropna().unique())
    if names:
        page.note(text("setup.register_names", names=", ".join(names[:20])))
    if proposed:
        page.paragraph(text("setup.boundaries_proposed"))
    page.bullets(proposal.advice[:8])
    rows = [
        (
            tag,
            [
                part(
                    "setup.suggested",
                    f"{n}.{role}",
                    text(f"setup_role.{role}"),
                    [proposed.get((role, tag), "")],
                    "districts",
                )
                for role in roles
            ],
        )
        for n, tag, roles in _roles(visit)
    ]
    suggestions = part("setup.suggestions", "districts", dict.fromkeys([*names, *proposed.values()]))
    page.add(edit_form(visit, "/setup/boundaries/add", "setup.add_districts", [part("setup.rows", rows), suggestions]))
    return page


def add_boundaries(visit: Visit) -> Done:
    edit, districts = editor(visit, "districts"), defaultdict[str, dict[str, list[str]]](dict)
    for number, tag, roles in _roles(visit):
        for role in roles:
            if name := name_given(visit, f"{number}.{role}"):
                districts[name].setdefault(role, []).append(tag)
    for name, lists in districts.items():
        if name in visit.site.settings.district:
            raise SettingsError(visit.locale.text("setup.name_taken", name=name))
        if "inflows" not in lists:  # most likely a slip in typing its name
            raise SettingsError(visit.locale.text("setup.no_inflow", name=name))
        edit.set_keys("district", name, {key: lists[key] for key in keys.DISTRICT if key in lists})
    if not districts:
        raise SettingsError(visit.locale.text("setup.boundaries_lead"))
    edit.about.subject = " ".join(["districts", *districts])
    return submit(visit, edit.draft(), "/setup/facts")


def show_facts(visit: Visit) -> WebPage:
    settings, text = visit.site.settings, visit.locale.text
    page = setup_page(visit, text("setup_step.facts"), text("setup.facts_lead"))
    page.bullets(
        [text("setup.facts_register")] * bool(settings.meters) + [text("setup.facts_model")] * bool(settings.network)
    )
    rows = []
    for number, (name, district) in one_page(page, list(enumerate(settings.district.items())), _PAGE_SIZE):
        given = district.model_dump(exclude_unset=True)
        rows.append((name, keys.fields(visit, keys.FACTS.values(), given, f"{number}.")))
    page.add(edit_form(visit, "/setup/facts/set", "setup.continue", [part("setup.rows", rows)]))
    return page


def set_facts(visit: Visit) -> Done:
    edit, names = editor(visit, "facts"), []
    for number, (name, district) in enumerate(visit.site.settings.district.items()):
        if given := keys.changed(visit, keys.FACTS.values(), district.model_dump(exclude_unset=True), f"{number}."):
            edit.set_keys("district", name, given)
            names.append(name)
    edit.about.subject = " ".join(["facts", *names])
    return submit(visit, edit.draft()) if names else Done("", "/setup")


ROUTES = [
    view("/setup/boundaries", show_boundaries),
    action("/setup/boundaries/add", add_boundaries),
    view("/setup/facts", show_facts),
    action("/setup/facts/set", set_facts),
]
