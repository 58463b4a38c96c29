"""The forms of the pressure study and of calibration, and a study's result."""

from dataclasses import dataclass
from datetime import date
from typing import cast, get_args

import numpy as np

from pipeline.days import shift
from pipeline.report.locale import Locale, Quantity
from pipeline.site.asking import check_district
from pipeline.studies.defaults import OTHER_BURSTS_PCT
from pipeline.studies.pressure_page import add_pressure_study, day_of, study_locale
from pipeline.studies.pressure_report import PressureRequest
from pipeline.web.jobs.starting import start
from pipeline.web.jobs.studies import Calibrate, StudyHead, StudyPressure, read_study, recent_studies
from pipeline.web.jobs.wording import for_pages
from pipeline.web.pages.forms import Field, action_form, hidden, view_form
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.routes.routing import Done, action, view
from pipeline.web.views.runs import moment
from pipeline.web.visits.visit import NotFoundError, Visit, address
from schemas.errors import SettingsError
from twin.hydraulics.network_reader import read_network
from twin.network.feeding_valves import feeding_prvs
from twin.studies.constraints import Tolerated
from twin.studies.controllers import FlowControl
from twin.studies.pressure import WIDE_OPEN_M, Aim, Options

_CALIBRATION_DAYS = 14  # Judgement: two of each weekday, and a fit that takes minutes
_RECENT_DAYS = 31  # among which a DMA's day for a study is looked for
_SHORTEST_DAY_H = 23  # when the clocks go forward
_MOST_PRESSURE_M, _MOST_PRICE = 1000, 1e6  # as the command's options


@dataclass(frozen=True)
class _Defaults:
    day: date  # the last that the twin solved
    valves: dict[str, bool]  # as `feeding_prvs` gives them


def show_studies(visit: Visit) -> WebPage:
    locale = visit.locale
    page = WebPage(visit, locale.text("nav.studies"), section="studies")
    page.uses("runs.css")
    settings = visit.site.settings.on(date.max)
    names = [name for name, one in settings.district.items() if (one.network or settings.network) and not one.contains]
    if not names:
        page.note(locale.text("studies.no_model"))
    elif not (days := visit.lake.days("node_results")):
        page.note(locale.text("studies.no_twin"))
    elif visit.user.may_act:
        _add_pressure_form(page, names, days[-1])
        _add_calibration_form(page, days)
    if heads := recent_studies(visit.site):
        _add_results(page, heads)
    page.add(part("frame.buttons", [(locale.text("reports.title"), "/report")]))
    return page


def _add_pressure_form(page: WebPage, names: list[str], last: date) -> None:
    visit, locale = page.visit, page.visit.locale
    name = visit.district("district") if visit.text("district") else names[0]
    page.heading(locale.text("job_kind.pressure"))
    page.paragraph(locale.text("studies.about_pressure"))
    if len(names) > 1:
        choice = Field("district", locale.text("common.district"), value=name, options={one: one for one in names})
        page.add(view_form("/studies", locale.text("studies.choose"), [choice]))
    if (defaults := visit.kept(("study", name), lambda: _defaults(visit, name, last))) is None:
        page.note(locale.text("studies.not_solved", name=name))
        return

    def field(key: str, quantity: Quantity = "plain", value: object = "", has_hint: bool = False) -> Field:
        hint = locale.text(f"study_hint.{key}") if has_hint else ""
        return Field(key, locale.column(f"study_field.{key}", quantity), "number", value, hint=hint)

    def choice_of(key: str, options: tuple[str, ...]) -> Field:
        return Field(key, locale.text(f"study_field.{key}"), options={o: _option(locale, o) for o in options})

    main = [
        *hidden(district=name),
        Field(
            "day", locale.text("common.day"), "date", defaults.day, is_required=True, hint=locale.text("study_hint.day")
        ),
        field("service", "pressure", has_hint=True),
        Field("pipe", locale.text("study_field.pipe"), hint=locale.text("study_hint.pipe")),
    ]
    ticks = [Field(f"valve:{valve}", valve, "checkbox", is_main) for valve, is_main in defaults.valves.items()]
    prices = [
        Field(
            key,
            f"{locale.text(f'study_field.{key}')} ({_price_unit(locale)})",
            "number",
            hint=locale.text("study_hint.price"),
        )
        for key in ("cost", "tariff")
    ]
    more = [
        choice_of("aim", get_args(Aim)),
        choice_of("flow_control", get_args(FlowControl)),
        field("periods", value=Options.periods),
        field("lowest", "pressure"),
        field("highest", "pressure"),
        choice_of("tolerate", ("nothing", *get_args(Tolerated))),
        field("share", "percent"),
        *prices,
    ]
    page.add(part("studies.pressure_form", locale, name, ticks, main, more))


def _defaults(visit: Visit, name: str, last: date) -> _Defaults | None:
    lake = visit.lake
    recent = lake.table("twin_days", shift(last, -_RECENT_DAYS), last)
    ((day,),) = lake.rows(
        f"""SELECT coalesce(max(day) FILTER (solved_hours >= {_SHORTEST_DAY_H}), max(day)) FROM {recent}
        WHERE district = ? AND solved_hours > 0""",
        [name],
    )
    if day is None:
        return None
    settings = visit.site.on(day).settings
    if name not in settings.district or not (model := settings.district[name].network or settings.network):
        return None
    network = read_network(visit.site.path(model))
    rows = lake.rows(f"SELECT DISTINCT node FROM {lake.table('node_results', day, day)} WHERE district = ?", [name])
    return _Defaults(day, feeding_prvs(network, np.isin(network.node_ids, [node for (node,) in rows])))


def _add_calibration_form(page: WebPage, days: list[date]) -> None:
    locale = page.visit.locale
    page.heading(locale.text("job_kind.calibrate"))
    page.paragraph(locale.text("studies.about_calibration"))
    fields = [
        Field("from", locale.text("study_field.from"), "date", days[-_CALIBRATION_DAYS:][0], is_required=True),
        Field("to", locale.text("study_field.to"), "date", days[-1], is_required=True),
        Field("dated", locale.text("study_field.dated"), "checkbox"),
    ]
    page.add(
        part("studies.card", action_form(page.visit, "/studies/calibrate", locale.text("studies.calibrate"), fields))
    )


def _add_results(page: WebPage, heads: list[StudyHead]) -> None:
    visit, locale = page.visit, page.visit.locale
    page.heading(locale.text("studies.results"))
    keys = ("common.district", "common.day", "studies.valves", "study_field.service", "studies.done", "job.by")
    rows = [
        (
            part("frame.link", head.district, address("/study", id=head.id)),
            head.day,
            ", ".join([*head.request.valves, *head.request.new_valves]),
            _service(locale, head.request),
            moment(visit, head.done_at),
            head.done_by,
        )
        for head in heads
    ]
    page.table([locale.text(key) for key in keys], rows)


def start_pressure(visit: Visit) -> Done:
    locale, name, day = visit.locale, visit.district("district"), _required_day(visit, "day")
    check_district(visit.site, name, day)
    valves = tuple(key.removeprefix("valve:") for key in visit.values if key.startswith("valve:"))
    pipes = (visit.text("pipe"),) if visit.text("pipe") else ()
    if not valves and not pipes:
        raise SettingsError(locale.text("studies.no_valve"))
    request = PressureRequest(
        valves,
        pipes,
        _within(visit, "service", 0, _MOST_PRESSURE_M, "pressure"),
        _tolerated(visit),
        _options(visit),
        OTHER_BURSTS_PCT / 100,
        _price_per_m3(visit, "cost"),
        _price_per_m3(visit, "tariff"),
    )
    return start(visit, StudyPressure(name, day, request, visit.user.name))


def _options(visit: Visit) -> Options:
    periods = _within(visit, "periods", 1, 24) or Options.periods
    if periods != int(periods):
        raise SettingsError(visit.locale.text("studies.not_whole"))
    lowest_m = _within(visit, "lowest", 0, _MOST_PRESSURE_M, "pressure") or 0.0
    highest_m = _within(visit, "highest", lowest_m, _MOST_PRESSURE_M, "pressure")
    return Options(
        cast(Aim, visit.choice("aim", get_args(Aim))),
        int(periods),
        cast(FlowControl, visit.choice("flow_control", get_args(FlowControl))),
        lowest_m,
        WIDE_OPEN_M if highest_m is None else highest_m,
    )


def _tolerated(visit: Visit) -> str | None:
    kind, share_pct = visit.choice("tolerate", ("nothing", *get_args(Tolerated))), visit.number("share")
    if kind == "nothing" and not share_pct:
        return None
    if kind == "nothing" or not 0 < (share_pct or 0) < 100:
        raise SettingsError(visit.locale.text("studies.no_share"))
    return f"{kind}={share_pct:g}"


def _within(visit: Visit, key: str, low: float, high: float, quantity: Quantity = "plain") -> float | None:
    locale = visit.locale
    if (value := visit.number(key, quantity)) is not None and not low <= value <= high:
        ends = {"low": locale.number(low, quantity), "high": locale.amount(high, quantity)}
        raise SettingsError(locale.text("studies.out_of_range", field=locale.text(f"study_field.{key}"), **ends))
    return value


def _price_per_m3(visit: Visit, key: str) -> float | None:
    """A price is per unit of volume, so it converts the other way."""
    price = _within(visit, key, 0, _MOST_PRICE)
    return None if price is None else price * visit.locale.convert(1.0, "volume")


def _required_day(visit: Visit, key: str) -> date:
    if (day := visit.day(key)) is None:
        raise SettingsError(visit.locale.text("web.not_a_day", given=""))
    return day


def start_calibration(visit: Visit) -> Done:
    first, last = _required_day(visit, "from"), _required_day(visit, "to")
    if first >= last:
        raise SettingsError(visit.locale.text("studies.two_days"))
    return start(visit, Calibrate(first, last, bool(visit.text("dated"))))


def show_study(visit: Visit) -> WebPage:
    locale = visit.locale
    if (study := read_study(visit.site, visit.text("id"))) is None:
        raise NotFoundError(locale.text("studies.unknown"))
    head, result = study
    own_words = study_locale(locale.settings)
    subtitle = locale.text(
        "studies.made", day=day_of(result, own_words), when=moment(visit, head.done_at), name=head.done_by
    )
    page = WebPage(visit, f"{locale.text('job_kind.pressure')}: {head.district}", subtitle, section="studies")
    page.add(
        part("parts.facts", [(locale.text(key), value, "") for key, value in _asked(locale, head.request).items()])
    )
    result.warnings = [for_pages(warning, visit.served.folder) for warning in result.warnings]
    add_pressure_study(page, own_words, result)
    if head.district in visit.site.settings.district:
        page.add(part("frame.buttons", [(locale.text("studies.another"), address("/studies", district=head.district))]))
    return page


def _asked(locale: Locale, request: PressureRequest) -> dict[str, str]:
    """The settings that a study was given, by the keys of their labels."""
    options, (kind, _, share_pct) = request.options, (request.tolerate or "nothing").partition("=")
    prices = {"cost": request.production_cost_per_m3, "tariff": request.tariff_per_m3}
    asked = {
        "studies.valves": ", ".join(request.valves),
        "study_field.pipe": ", ".join(request.new_valves),
        "study_field.service": _service(locale, request),
        "study_field.aim": _option(locale, options.aim),
        "study_field.flow_control": _option(locale, options.flow_control),
        "study_field.periods": str(options.periods),
        "study_field.tolerate": _option(locale, kind)
        + (f", {locale.amount(float(share_pct), 'percent')}" if share_pct else ""),
        "study_field.lowest": locale.amount(options.min_setting_m, "pressure") if options.min_setting_m else "",
        "study_field.highest": locale.amount(options.max_setting_m, "pressure") * (options.max_setting_m < WIDE_OPEN_M),
        **{
            f"study_field.{key}": f"{locale.number(price / locale.convert(1.0, 'volume'))} {_price_unit(locale)}"
            for key, price in prices.items()
            if price is not None
        },
    }
    return {key: value for key, value in asked.items() if value}


def _service(locale: Locale, request: PressureRequest) -> str:
    if request.service_m is not None:
        return locale.amount(request.service_m, "pressure")
    return locale.text("studies.no_service" if (request.tolerate or "").startswith("volume") else "studies.reference")


def _option(locale: Locale, option: str) -> str:
    return locale.text(f"study_option.{option}")


def _price_unit(locale: Locale) -> str:
    return f"{locale.unit('cost')}/{locale.unit('volume')}"


ROUTES = [
    view("/studies", show_studies),
    view("/study", show_study),
    action("/studies/pressure", start_pressure),
    action("/studies/calibrate", start_calibration),
]
