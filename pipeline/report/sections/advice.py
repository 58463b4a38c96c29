"""What to measure next, on a district's page and in the workbook."""

from collections.abc import Mapping
from math import isnan, nan

from pipeline.daily.advice import Advice
from pipeline.report.drawing.page import Numeric, Page
from pipeline.report.locale import Locale
from twin.losses.advice import Measurement

_SETTINGS = {
    "bulk_meter_test": "[sensor] accuracy_pct, scale",
    "customer_meter_test": "[district] meter_under_registration_pct",
    "night_survey": "[district] night_use_m3_per_h",
    "hourly_sample": '[[source]] kind = "amr"',
    "pressure_logger": "[district] loggers",
}


def add_advice(page: Page, locale: Locale, advice: Advice | None) -> None:
    if advice is None:
        return
    page.heading(locale.text("advice.title"))
    if not advice.options:
        page.paragraph(_why_none(locale, advice))
        return

    def bounds(low95_m3: float, high95_m3: float) -> Numeric:
        low, high = locale.number(low95_m3, "daily"), locale.number(high95_m3, "daily")
        return Numeric(f"{low}\xa0–\xa0{high}").standing_for(nan, low.unit, (low.value, high.value))

    has_cost = not isnan(advice.options[0].worth_a_year)
    now = f"{bounds(advice.low95_m3, advice.high95_m3)}\xa0{locale.unit('daily')}"
    sentences = [locale.text("advice.now", span=locale.span(advice.first, advice.last), bounds=now)]
    page.paragraph(" ".join([*sentences, locale.text("advice.remark"), *[locale.text("advice.money")] * has_cost]))
    header = [
        locale.text("advice.measurement"),
        locale.column("advice.after", "daily"),
        locale.column("advice.narrowed", "daily"),
        *[locale.column("advice.worth", "cost")] * has_cost,
        locale.text("advice.setting"),
    ]
    rows = [
        [
            _name(locale, one.measurement),
            bounds(one.low95_m3, one.high95_m3),
            locale.number(round(one.narrowed_m3, 2), "daily"),
            *([locale.count(one.worth_a_year)] if has_cost else []),
            _SETTINGS[one.measurement.kind],
        ]
        for one in advice.options
    ]
    page.table(header, rows)


def advice_table(locale: Locale, advice: Mapping[str, Advice]) -> tuple[list[str], list[list[object]]]:
    """A row for each district and measurement. A district with none has one row that says why."""
    volumes = ("low_now", "high_now", "low_after", "high_after", "narrowed")
    header = [
        *map(locale.text, ("common.district", "advice.span", "advice.measurement")),
        *(locale.column(f"advice.{key}", "daily") for key in volumes),
        locale.column("advice.worth", "cost"),
        locale.text("advice.setting"),
    ]
    rows: list[list[object]] = []
    for name, own in advice.items():
        leading = [name, locale.span(own.first, own.last)]
        now = [locale.convert(m3, "daily") for m3 in (own.low95_m3, own.high95_m3)]
        for one in own.options:
            after = [locale.convert(m3, "daily") for m3 in (one.low95_m3, one.high95_m3, one.narrowed_m3)]
            what = one.measurement
            rows.append([*leading, _name(locale, what), *now, *after, one.worth_a_year, _SETTINGS[what.kind]])
        if not own.options:
            rows.append([*leading, _why_none(locale, own), *now, *[None] * 5])
    return header, rows


def _name(locale: Locale, measurement: Measurement) -> str:
    is_whole = measurement.size % 1 == 0
    size = locale.count(measurement.size) if is_whole else locale.number(measurement.size, "percent")
    return locale.text(f"advice.{measurement.kind}", tag=measurement.subject, size=size)


def _why_none(locale: Locale, advice: Advice) -> str:
    if advice.obstacle is None:
        return locale.text("advice.nothing")
    return f"{locale.text('advice.obstacle')} {locale.code('note', advice.obstacle)}"
