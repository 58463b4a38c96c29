"""The page on one block of the IWA table: its equation, its parts, its confidence limit and its settings."""

from collections.abc import Sequence
from datetime import date
from math import hypot, isnan

from markupsafe import Markup

from pipeline.daily.periods.balance import PeriodBalance, Term
from pipeline.daily.periods.nesting import Span, district_spans
from pipeline.lake.closing import closed_periods
from pipeline.report.drawing.page import Figure
from pipeline.report.figures.balances import Balances, read_balances, read_district_balances, with_details
from pipeline.report.origin.limits import error_sources
from pipeline.report.origin.parts import LEAST_M3, Part, Parts, read_parts
from pipeline.report.origin.scope import EQUATIONS, Scope, stored_terms
from pipeline.report.origin.settings import setting_runs
from pipeline.report.sections.balance import BLOCKS, missing_text
from pipeline.report.sections.closing import closed_remarks
from pipeline.web.pages.forms import Field, hidden
from pipeline.web.pages.listing import Listing, as_written, chosen_period, link, period_form, usual_period
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.views.origin.lists import add_bulk_meters, add_customer_meters, add_days, add_districts
from pipeline.web.views.origin.origin_page import OriginPage
from pipeline.web.visits.kept_reads import is_edited
from pipeline.web.visits.visit import Visit, address

_MOST_NAMES = 3  # of the DMAs that share a setting


def show_figure(visit: Visit) -> WebPage:
    site, lake, locale = visit.published, visit.lake, visit.locale
    name = visit.district() if visit.values.get("name") else None
    block = visit.choice("term", list(dict.fromkeys(["real_losses", *BLOCKS])))
    first, last = chosen_period(visit)
    spans = district_spans(site, first, last)
    balances = _balances(visit, name, first, last, spans)
    row = balances.whole if name is None else balances.districts.get(name)
    page = OriginPage(visit, Scope(site, lake, name, first, last, spans), block)
    blocks = {one: locale.text(f"term.{one}") for one in BLOCKS}
    choice = Field("term", locale.text("closing.figure"), value=block, options=blocks)
    page.add(period_form(visit, first, last, *hidden(name=name), choice))
    if row is None or not row.days:
        page.note(locale.text("balance.none"))
    else:
        _add_sections(page, balances, row)
    ways = [(page.say("to_district", name=name), address("/district", name=name, from_=first, to=last))] * bool(name)
    ways += [(locale.text("common.utility"), page.address(name=None))] * bool(name)
    page.add(part("frame.buttons", [*ways, (locale.text("common.data"), address("/data", from_=first, to=last))]))
    return page


def _balances(visit: Visit, name: str | None, first: date, last: date, spans: Sequence[Span]) -> Balances:
    """Those of the usual period are made for all DMAs at once, as they then serve every one."""
    site, lake = visit.published, visit.lake
    if name is None or (first, last) == usual_period(visit):
        return visit.kept(("origin", first, last), lambda: with_details(lake, read_balances(site, lake, first, last)))
    names = sorted({name, *(span.district for span in spans if name in span.zones)})
    own = lake.narrowed(district=names, subject=names)
    return visit.kept(
        ("origin", first, last, name), lambda: with_details(own, read_district_balances(site, own, first, last, names))
    )


def _add_sections(page: OriginPage, balances: Balances, row: PeriodBalance) -> None:
    scope, block = page.scope, page.block
    measured_m3 = sum(row.terms[term].measured_m3 for term in stored_terms(block))
    _add_headline(page, balances, row, measured_m3)
    is_closed = _add_closings(page)
    _add_equations(page, row)
    if parts := read_parts(scope, block):
        _add_parts(page, row, parts, measured_m3, is_closed=is_closed)
        add_bulk_meters(page, parts.bulk)
    _add_reconciliation(page, row, measured_m3)
    _add_limit(page, _term(row, block))
    _add_settings(page)
    if scope.district is None:
        add_districts(page)
    add_days(page)
    if parts and parts.customers is not None:
        add_customer_meters(page, parts.customers)


def _term(row: PeriodBalance, block: str) -> Term:
    return row.terms["billed" if block == "revenue" else block]


def _add_headline(page: OriginPage, balances: Balances, row: PeriodBalance, measured_m3: float) -> None:
    locale, term = page.locale, _term(row, page.block)
    spread = locale.spread(term.volume_m3, "volume", term.spread_m3)
    bounds = spread and locale.text("figure.bounds", spread=spread, unit=locale.unit("volume"))
    origin = locale.code("origin", balances.origins[row.district].get(page.block, "derived"))
    page.figures(
        [
            locale.figure("trace.published", term.volume_m3, "volume", bounds),
            locale.figure("trace.before", measured_m3, "volume", origin),
            Figure(locale.text("balance.days"), row.days, "", locale.code("status", row.status)),
        ]
    )
    if missing := missing_text(locale, balances, row):
        page.note(missing)
    if is_edited(page.visit):
        page.note(page.say("edited"))


def _add_closings(page: OriginPage) -> bool:
    """Gives whether any of the days is closed."""
    scope, lake, locale = page.scope, page.scope.lake, page.locale
    closings = [one for one in closed_periods(lake) if one.overlaps(scope.first, scope.last)]
    if not closings:
        return False
    page.paragraph(" ".join(closed_remarks(locale, closings, lake.timezone)))
    changed = lake.rows(
        f"""SELECT DISTINCT month FROM {lake.table("closed_changes", scope.first.replace(day=1), scope.last)}
        WHERE district = coalesce(?, district) AND list_contains(?, figure) ORDER BY month""",
        [scope.district, [f"{term}_m3" for term in stored_terms(page.block)]],
    )
    if changed:
        months = ", ".join(f"{month:%Y-%m}" for (month,) in changed)
        page.note(
            Markup("{} {}").format(
                page.say("closed_changed", months=months), link(locale.text("closing.changes"), "/months")
            )
        )
    return True


def _add_equations(page: OriginPage, row: PeriodBalance) -> None:
    """Its own, or else the first of which it is a part."""
    block = page.block
    total = block if block in EQUATIONS else next(name for name, terms in EQUATIONS.items() if block in terms)
    page.heading(page.say("equation" if total == block else "place"))
    page.paragraph(page.say(f"about_{block}"))
    signs = {name: "+" if sign > 0 else "−" for name, sign in EQUATIONS[total].items()}
    signs = {total: ""} | signs | {next(iter(signs)): "="}
    terms = [
        (sign, page.locale.text(f"term.{name}"), page.volume_text(_term(row, name).volume_m3), page.address(term=name))
        for name, sign in signs.items()
    ]
    page.add(part("origin.equation", terms, page.address()))


def _add_parts(page: OriginPage, row: PeriodBalance, parts: Parts, measured_m3: float, *, is_closed: bool) -> None:
    published_m3 = _term(row, page.block).volume_m3
    rows: list[tuple[str, float]] = [(_part_text(page, one), one.volume_m3) for one in parts.parts]
    if remainder_m3 := parts.remainder_m3(measured_m3):
        why = page.say("remainder_closed" if is_closed else "remainder_open")
        rows.append((part("origin.remarked", part("origin.strong", page.say("remainder")), why), remainder_m3))
    rows.append((link(page.say("adjustment"), "#reconciliation"), published_m3 - measured_m3))
    rows.append((page.say("published"), published_m3))
    page.heading(page.say("parts"))
    page.volume_table(
        [page.say("part"), page.column("volume")], [(text, page.volume(m3)) for text, m3 in rows], "summed"
    )


def _part_text(page: OriginPage, one: Part) -> str:
    label = page.say(f"part_{one.kind}")
    if one.base_m3 is None or one.share_pct is None:
        lists = {"inflows": "bulk", "outflows": "bulk", "tanks": "bulk", "meters": "districts"}
        anchor = "meters" if one.kind.startswith("meters_") else lists.get(one.kind)
        if one.kind == "known_volumes" and (file := page.scope.site.settings.known_volumes):
            return part("origin.remarked", label, file)
        return link(label, f"#{anchor}") if anchor and one.volume_m3 else label
    formula = {"meter_under_registration_pct": "of_registered", "unlisted": "of_mean_meter"}.get(one.kind, "of_billed")
    base = link(
        page.volume_text(one.base_m3), page.address(term="billed" if formula == "of_billed" else "billed_metered")
    )
    remark = Markup.escape(page.say(formula)).format(base=base, share=as_written(round(one.share_pct, 3), page.visit))
    return part("origin.remarked", label, remark)


def _add_reconciliation(page: OriginPage, row: PeriodBalance, measured_m3: float) -> None:
    locale, days = page.locale, page.scope.days
    published_m3 = _term(row, page.block).volume_m3
    page.heading(part("origin.anchored", "reconciliation", page.say("reconciliation")))
    if abs(published_m3 - measured_m3) < LEAST_M3:
        sentences = [page.say("not_moved")]
    else:
        moved = page.say("moved", before=page.volume_text(measured_m3), after=page.volume_text(published_m3))
        methods = sorted({span.settings.reconciliation for span in page.scope.own_spans})
        sentences = [moved, page.say("why_moved"), *(page.say(f"by_{method}") for method in methods)]
    if not isnan(row.gap_m3):
        estimates_m3 = {"top_down": row.real_losses_top_down_m3, "night": row.real_losses_night_flow_m3}
        estimates = {key: page.volume_text(m3) for key, m3 in (estimates_m3 | {"residual": row.gap_m3}).items()}
        sentences.append(locale.text("balance.estimates", **estimates))
    page.paragraph(" ".join(sentences))
    noted = days.assign(note=days["notes"].str.split()).explode("note").groupby("note")["day"].nunique()
    if len(noted):
        rows = [(locale.code("note", str(note)), count) for note, count in noted.sort_values(ascending=False).items()]
        page.table([locale.text("data.note"), locale.text("data.days")], rows)


def _add_limit(page: OriginPage, term: Term) -> None:
    locale, sources = page.locale, error_sources(page.scope, page.block)
    listing = Listing(page, "errors", locale.text("balance.limit"))
    if not sources:
        page.paragraph(page.say("no_errors"))
        return
    limit95_m3 = hypot(*(one_m3 for *_, one_m3 in sources))
    sentences = [page.say("errors", limit=page.volume_text(limit95_m3))]
    if term.bounds_m3 and any(abs(abs(end - term.volume_m3) - limit95_m3) > LEAST_M3 for end in term.bounds_m3):
        low, high = map(page.volume_text, term.bounds_m3)
        sentences.append(page.say("bounds", low=low, high=high))
    page.paragraph(" ".join(sentences))
    rows = [
        (
            part("origin.remarked", _source_text(page, source), page.say("systematic" if is_systematic else "random")),
            page.volume(one_m3),
            locale.number(100 * (one_m3 / limit95_m3) ** 2, "percent"),
        )
        for source, is_systematic, one_m3 in sources[listing.shown(len(sources))]
    ]
    header = [page.say("source"), page.column("limit"), page.column("variance", "percent")]
    page.volume_table(header, rows)


def _source_text(page: OriginPage, source: str) -> str:
    text = page.locale.code("source", source)
    return text[0].upper() + text[1:]


def _add_settings(page: OriginPage) -> None:
    locale, is_whole = page.locale, page.scope.district is None
    runs = list(setting_runs(page.scope, page.block).items())
    listing = Listing(page, "settings", page.say("settings"))
    rows = []
    for run, names in runs[listing.shown(len(runs))]:
        if run.key == "contains" and isinstance(run.value, tuple):
            value: str = Markup(", ").join(link(name, page.address(name=name)) for name in run.value)
        elif isinstance(run.value, tuple):
            value = ", ".join(run.value)
        elif isinstance(run.value, int | float):
            value = as_written(run.value, page.visit)
        else:
            value = page.say("not_given") if run.value is None else locale.code("choice", str(run.value))
        named = locale.abridged(names, _MOST_NAMES)
        label = part("origin.remarked", locale.code("setting", run.key), run.key)
        value = part("origin.remarked", value, page.say("default" if run.is_default else "set"))
        rows.append([label, value, locale.span(run.first, run.last), *[named] * is_whole])
    header = [page.say("setting"), locale.text("common.value"), locale.text("data.days")]
    page.table(header + [locale.text("common.district")] * is_whole, rows, style="settings")
