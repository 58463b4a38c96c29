"""The page on repairs: what they saved, how well the alerts served, and how often to survey."""

from collections.abc import Callable, Sequence

from markupsafe import Markup, escape

from pipeline.lake import Lake
from pipeline.report.drawing.formats import UNKNOWN, number
from pipeline.report.drawing.page import Figure, Numeric, Page
from pipeline.report.figures.recent import Row
from pipeline.report.locale import Locale

PAGE_NAME = "repairs.html"
_MOST_REPAIRS = 200
_MOST_PROBLEMS = 10

MoreColumns = Sequence[tuple[str, Callable[[Row], object]]]  # of the table of repairs: a title, and a repair's cell


def has_repairs_page(lake: Lake) -> bool:
    return bool(lake.digests("repair_summary"))


def repairs_page(site_name: str, lake: Lake, locale: Locale) -> Page:
    links = [(locale.text("common.overview"), "index.html")]
    page = Page(locale.text("repairs.title"), site_name, locale.language, links)
    add_repairs_report(page, lake, locale)
    return page


def add_repairs_report(page: Page, lake: Lake, locale: Locale, more_columns: MoreColumns = ()) -> None:
    whole, *districts = lake.records(f"FROM {lake.table('repair_summary')} ORDER BY district NULLS FIRST")
    page.figures(_headline(locale, whole))
    for newest in lake.days("leak_watch")[-1:]:
        page.paragraph(locale.text("repairs.horizon", day=locale.day(newest)))
    if districts:
        _add_districts(page, locale, districts)
    if repairs := lake.records(f"FROM {lake.table('repairs')} ORDER BY day DESC, repair_id"):
        page.heading(locale.text("repairs.latest"))
        add_repairs(page, locale, repairs, more_columns)
    if together := lake.records(f"""FROM {lake.table("repair_savings")} WHERE repairs > 1 AND saving_m3_per_h NOT NULL
        ORDER BY last_day DESC, district LIMIT {_MOST_REPAIRS}"""):
        _add_together(page, locale, together)
    if rates := lake.records(f"FROM {lake.table('rate_of_rise')} ORDER BY survey_interval_days, district"):
        _add_surveys(page, locale, rates)


def _headline(locale: Locale, whole: Row) -> list[Figure]:
    def figure(key: str, value: str, unit: str, remark: str) -> Figure:
        return Figure(locale.text(f"repairs.{key}"), value, *(("", "") if value == UNKNOWN else (unit, remark)))

    saved_m3, share = whole["saved_m3"], whole["confirmed_share"]
    measured = locale.text("repairs.measured", count=locale.count(whole["measured_repairs"]))
    limit = "" if saved_m3 is None else locale.spread(saved_m3, "volume", whole["saved_limit95_m3"])
    days, median = locale.text("repairs.days"), locale.text("repairs.median")
    located = locale.text("repairs.median_of", count=locale.count(whole["located_repairs"]))
    return [
        figure("title", locale.count(whole["repairs"]), "", measured),
        figure("saved", locale.number(saved_m3, "volume"), locale.unit("volume"), limit),
        figure("confirmed", number(share and 100 * share, locale.language, 0), "%", _confirmed(locale, whole)),
        figure("awareness", _days(locale, whole["awareness_days"]), days, median),
        figure("to_repair", _days(locale, whole["repair_days"]), days, median),
        figure("miss", _distance(locale, whole["miss_m"]), locale.unit("length"), located),
    ]


def _add_districts(page: Page, locale: Locale, districts: Sequence[Row]) -> None:
    page.heading(locale.text("repairs.by_district"))
    header = [
        *(locale.text("common.district"), locale.text("repairs.title")),
        *(locale.column("repairs.cost", "cost"), locale.column("repairs.saved", "volume")),
        locale.text("repairs.confirmed"),
        *(f"{locale.text(f'repairs.{key}')} ({locale.text('repairs.days')})" for key in ("awareness", "to_repair")),
        locale.column("repairs.miss", "length"),
    ]
    rows = [
        (
            *(row["district"], row["repairs"], locale.number(row["repair_cost"], "cost")),
            *(locale.number(row["saved_m3"], "volume", row["saved_limit95_m3"]), _confirmed(locale, row)),
            *(_days(locale, row["awareness_days"]), _days(locale, row["repair_days"])),
            _distance(locale, row["miss_m"]),
        )
        for row in districts
    ]
    page.table(header, rows)
    page.paragraph(locale.text("repairs.method"))


def add_repairs(page: Page, locale: Locale, repairs: Sequence[Row], more_columns: MoreColumns = ()) -> None:
    if doubtful := [row for row in repairs if row["problem"] is not None]:
        page.note(locale.text("repairs.doubtful", count=locale.count(len(doubtful))))
        page.bullets(
            [f"{row['repair_id']}, {locale.day(row['day'])}: {row['problem']}" for row in doubtful[:_MOST_PROBLEMS]]
        )
    header = [
        *map(locale.text, ("common.day", "common.district", "repairs.pipe", "repairs.kind")),
        *(locale.column("repairs.cost", "cost"), locale.text("repairs.alert")),
        *(locale.column("repairs.miss", "length"), locale.column("repairs.saving", "flow")),
        *(title for title, _ in more_columns),
    ]
    rows = [
        (
            *(row["day"], row["district"], row["pipe"], row["kind"], locale.number(row["cost"], "cost")),
            _alert_cell(page, locale, row),
            *(_distance(locale, row["miss_m"]), saving_text(locale, row)),
            *(cell(row) for _, cell in more_columns),
        )
        for row in repairs[:_MOST_REPAIRS]
    ]
    page.table(header, rows, style="wide")
    if len(repairs) > _MOST_REPAIRS:
        page.paragraph(locale.text("common.more", count=locale.count(len(repairs) - _MOST_REPAIRS), table="repairs"))


def _alert_cell(page: Page, locale: Locale, repair: Row) -> str | None:
    ids = (repair["candidates"] or repair["alert_id"] or "").split()
    links = Markup(" ").join(page.linked(one, page.alert_address(one)) for one in ids)
    return escape(locale.text("repairs.ambiguous")).format(ids=links) if repair["candidates"] else links or None


def _add_together(page: Page, locale: Locale, runs: Sequence[Row]) -> None:
    page.heading(locale.text("repairs.together"))
    header = [*map(locale.text, ("repairs.dates", "common.district", "repairs.title"))]
    rows = [
        (locale.span(row["first_day"], row["last_day"]), row["district"], row["repairs"], saving_text(locale, row))
        for row in runs
    ]
    page.table([*header, locale.column("repairs.saving", "flow")], rows)


def _add_surveys(page: Page, locale: Locale, rates: Sequence[Row]) -> None:
    page.heading(locale.text("repairs.surveys"))
    page.paragraph(locale.text("repairs.survey_method"))
    header = [
        *(locale.text("common.district"), locale.text("repairs.weeks")),
        *(locale.text("repairs.rise", unit=locale.unit("daily")), locale.text("repairs.interval")),
    ]
    rows = [
        (
            *(row["district"], row["weeks"]),
            locale.number(row["rise_m3_per_day_per_year"], "daily", row["rise_limit95_m3_per_day_per_year"]),
            _interval(locale, row),
        )
        for row in rates
    ]
    page.table(header, rows)


def _interval(locale: Locale, row: Row) -> str:
    days, low, high = (row[f"survey_interval{bound}_days"] for bound in ("", "_low95", "_high95"))
    if days is not None:
        bounds = locale.text("common.range", low=locale.count(low), high=locale.count(high))
        return Numeric(f"{locale.count(days)} ({bounds})").standing_for(days, spread=(low, high))
    reason = locale.code("no_interval", row["no_interval"])
    return reason if low is None else locale.text("repairs.at_least", reason=reason, days=locale.count(low))


def saving_text(locale: Locale, row: Row) -> str:
    limit95 = row["saving_limit95_m3_per_h"]
    if row["unmeasured"] is None:
        return locale.number(row["saving_m3_per_h"], "flow", limit95)
    reason = locale.code("unmeasured", row["unmeasured"])
    return reason if limit95 is None else f"{reason} (±\xa0{locale.number(limit95, 'flow')})"


def _confirmed(locale: Locale, row: Row) -> Numeric:
    count, total = locale.count(row["confirmed_alerts"]), locale.count(row["settled_alerts"])
    if not row["settled_alerts"]:
        return Numeric(UNKNOWN)
    text = Numeric(locale.text("repairs.share", count=count, total=total))
    return text.standing_for(100 * row["confirmed_alerts"] / row["settled_alerts"], "%")


def _days(locale: Locale, days: float | None) -> Numeric:
    """A median of whole days is whole, or a half."""
    text = Numeric(number(days, locale.language, 1 if days and days % 1 else 0))
    return text if days is None else text.standing_for(days)


def _distance(locale: Locale, distance_m: float | None) -> Numeric:
    return Numeric(UNKNOWN) if distance_m is None else locale.count(locale.convert(distance_m, "length"))
