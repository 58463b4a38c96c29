"""The part of a district's page that tells a crew where to look, with its files for a phone."""

from collections.abc import Mapping

from markupsafe import Markup

from pipeline.report.drawing.maps import Drawing
from pipeline.report.drawing.markup import part
from pipeline.report.drawing.page import Numeric, Page
from pipeline.report.leak_search import wording
from pipeline.report.leak_search.drawing import search_maps
from pipeline.report.leak_search.next_step import step_test_text
from pipeline.report.leak_search.phone_files import file_name, phone_files
from pipeline.report.leak_search.search import LeakSearch
from pipeline.report.locale import Locale
from twin.location.step_test import StepTest

# Judgement: these keep a page short enough to read. `leak_locations` and `study isolate` have the rest.
_MOST_PIPES = 8
_MOST_METERS = 200


def add_search(page: Page, locale: Locale, search: LeakSearch, district: Drawing | None) -> None:
    """An offline page gets the files for a phone too, to write beside itself. A served alert's address gives them."""
    estimate, maps, files = search.estimate, search_maps(locale, search, district), phone_files(locale, search)
    page.files |= {file_name(search, suffix): text for suffix, text in files.items()}
    page.heading(locale.text("search.heading", alert=estimate.alert_id))
    if not estimate.located:
        page.note(locale.text("search.not_located" if search.loggers else "search.no_loggers"))
    if rival := wording.rival_text(locale, estimate):
        page.note(rival)
    area, context = maps or (Markup(), Markup())
    page.add(part("search", _facts(locale, search), _links(page, locale, search, files), area, context))
    if maps is None:
        page.paragraph(locale.text("twin.no_coordinates"))
    if estimate.located:
        _add_pipes(page, locale, search)
        _add_isolation(page, locale, search)
        page.paragraph(locale.text("search.caveat"))
    if search.step_test:
        _add_step_test(page, locale, search, search.step_test)


def _facts(locale: Locale, search: LeakSearch) -> list[tuple[str, str, str]]:
    """Each one's label, value and remark."""
    estimate = search.estimate
    remark = locale.text("search.area_remark" if estimate.located else "search.whole")
    facts = [(locale.text("search.area"), wording.area_text(locale, estimate), remark)]
    if estimate.located:
        best = (locale.text("search.best"), estimate.best_pipe, wording.pipe_text(locale, search, search.ranked[0]))
        facts.insert(0, best)
    if coordinates := wording.coordinates_text(search):
        facts.insert(1, (locale.text("search.coordinates"), coordinates, ""))
    is_older = estimate.located and estimate.revised_on < estimate.day
    revised = locale.text("search.revised", day=locale.day(estimate.revised_on)) if is_older else ""
    return [*facts, (locale.text("search.day"), locale.day(estimate.day), revised)]


def _links(page: Page, locale: Locale, search: LeakSearch, files: Mapping[str, str]) -> list[tuple[str, str]]:
    links = [(locale.text("search.open_map"), search.map_link)] if search.map_link else []
    served = page.alert_address(search.estimate.alert_id)
    return links + [
        (locale.text(f"search.{suffix}"), f"{served}&file={suffix}" if served else file_name(search, suffix))
        for suffix in files
    ]


def _key(page: Page, search: LeakSearch, offline: str, served: str) -> str:
    """Where an offline page names a command or a table, a served one does not."""
    return served if page.alert_address(search.estimate.alert_id) else offline


def _add_pipes(page: Page, locale: Locale, search: LeakSearch) -> None:
    network, best = search.network, search.ranked[0]
    links = [best, *search.area[search.area != best]]
    rows = [
        [
            network.link_ids[link],
            Numeric(wording.percent(locale, search.probability[link])).standing_for(
                100 * search.probability[link], "%"
            ),
            _diameter(locale, float(network.diameter_mm[link])),
            locale.amount(network.length_m[link], "length"),
            network.link_tags.get(network.link_ids[link], ""),
        ]
        for link in links[:_MOST_PIPES]
    ]
    keys = ["pipe", "probability", "diameter", "length", *["tag"] * any(row[-1] for row in rows)]
    page.add(Markup("<h3>{}</h3>").format(locale.text("search.pipes")))
    page.table([locale.text(f"search.{key}") for key in keys], [row[: len(keys)] for row in rows], style="narrow")
    if len(links) > _MOST_PIPES:
        key = _key(page, search, "common.more", "search.more_served")
        page.paragraph(locale.text(key, count=locale.count(len(links) - _MOST_PIPES), table="leak_locations"))


def _diameter(locale: Locale, diameter_mm: float) -> Numeric:
    text = Numeric(wording.diameter_text(locale, diameter_mm))
    return text.standing_for(locale.convert(diameter_mm, "diameter"), locale.unit("diameter"))


def _add_isolation(page: Page, locale: Locale, search: LeakSearch) -> None:
    page.add(Markup("<h3>{}</h3>").format(locale.text("search.isolation", pipe=search.estimate.best_pipe)))
    if (isolation := search.isolation) is None:
        page.paragraph(locale.text(_key(page, search, "search.no_valves", "search.no_valves_served")))
        return
    meters = list(isolation.shutoff.meters or ())
    listed = locale.abridged(meters, _MOST_METERS)
    lines = [*wording.valve_lines(locale, isolation), wording.customers_text(locale, isolation)]
    advice = locale.text(_key(page, search, "search.isolate_study", "search.isolate_served"))
    remarks = [*[locale.text("search.assumed")] * isolation.is_assumed, advice]
    page.add(part("isolation", lines, locale.text("search.meters"), listed, remarks))


def _add_step_test(page: Page, locale: Locale, search: LeakSearch, test: StepTest) -> None:
    page.add(Markup("<h3>{}</h3>").format(locale.text("search.next_step")))
    lines, remarks = step_test_text(locale, search.network, test)
    if test.why_none:
        page.paragraph(lines[0])
    else:
        page.add(part("isolation", lines, "", "", remarks))
    page.paragraph(locale.text(_key(page, search, "search.new_logger", "search.new_logger_served")))
