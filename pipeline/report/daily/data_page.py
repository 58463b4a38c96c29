"""The page on data quality: completeness, Great Expectations' results and the quarantine."""

from collections.abc import Callable, Mapping, Sequence
from datetime import date
from typing import NamedTuple

from pipeline.days import shift
from pipeline.lake import Lake
from pipeline.report.drawing.page import Figure, Page
from pipeline.report.figures.recent import CHART_DAYS
from pipeline.report.locale import Locale
from pipeline.report.sections.traces import SENSOR_QUANTITIES
from pipeline.site.folder import Site

_MOST_ROWS = 50
_EXAMPLES = 3
_SHARES = ("measured", "interpolated", "estimated", "missing")
# SQL for a fault's start and end. A wrong clock can give a time that Python cannot hold.
FAULT_TIMES = ", ".join(f"if(year({c}) BETWEEN 1000 AND 9000, {c}::TIMESTAMP, NULL)" for c in ("time", "end_time"))


class SeriesQuality(NamedTuple):
    kind: str  # as in `completeness`
    name: str  # of the sensor or the DMA
    shares: list[float]  # of _SHARES
    role: str | None  # these three from `model_fit`
    bias: float | None
    rmse: float | None


def read_quality(lake: Lake, first: date, last: date) -> dict[tuple[str, str], SeriesQuality]:
    """By kind and name, the least complete first."""
    rows = lake.rows(f"""
        SELECT kind, subject, shares, role, bias, rmse FROM (
            SELECT kind, subject, [{", ".join(f"round(avg({share}_share), 6)" for share in _SHARES)}] AS shares
            FROM {lake.table("completeness", first, last)} GROUP BY kind, subject
        ) LEFT JOIN (
            SELECT 'sensor' AS kind, sensor AS subject, arg_max(role, day) AS role, round(avg(bias), 6) AS bias,
                round(sqrt(avg(rmse ** 2)), 6) AS rmse
            FROM {lake.table("model_fit", first, last)} GROUP BY sensor
        ) USING (kind, subject) ORDER BY shares[1], kind, subject""")
    return {row[:2]: SeriesQuality(*row) for row in rows}


def add_completeness(
    page: Page,
    site: Site,
    locale: Locale,
    series: Sequence[SeriesQuality],
    *,
    with_district: bool,
    sensor_text: Callable[[str], str] = str,
) -> None:
    has_fit = any(item.role for item in series)
    header = [locale.text("data.series"), *(locale.column(f"data.{share}", "percent") for share in _SHARES)]
    rows = []
    for item in series:
        name = (
            sensor_text(item.name)
            if item.kind == "sensor"
            else locale.text(f"data.{item.kind}") + f", {item.name}" * with_district
        )
        row = [name, *(locale.number(100 * share, "percent") for share in item.shares)]
        if has_fit:
            sensor = site.settings.sensor.get(item.name)
            quantity = SENSOR_QUANTITIES[sensor.measures] if sensor else "plain"
            row += [
                locale.amount(item.bias, quantity),
                locale.amount(item.rmse, quantity),
                locale.code("role", item.role),
            ]
        rows.append(row)
    page.table(header + [locale.text("twin.bias"), locale.text("twin.rmse"), locale.text("twin.role")] * has_fit, rows)


def refused_files(lake: Lake) -> int:
    return int(lake.rows(f"SELECT count(refusal) FROM {lake.table('files')}")[0][0])


def data_page(
    site: Site, lake: Lake, locale: Locale, span: tuple[date, date], quality: Mapping[tuple[str, str], SeriesQuality]
) -> Page:
    """`span` is that of `quality`."""
    page = Page(
        locale.text("common.data"),
        site.settings.name,
        locale.language,
        [(locale.text("common.overview"), "index.html")],
    )
    add_file_counts(page, lake, locale)
    refused = f"SELECT file, refusal FROM {lake.table('files')} WHERE refusal NOT NULL ORDER BY rank DESC, file"
    if rows := lake.rows(f"{refused} LIMIT {_MOST_ROWS}"):
        page.heading(locale.text("data.refused"))
        page.table([locale.text("common.file"), locale.text("data.reason")], rows)
    if quality:
        page.heading(locale.text("data.completeness"))
        page.paragraph(locale.text("data.worst_first", span=locale.span(*span)))
        add_completeness(page, site, locale, list(quality.values())[:_MOST_ROWS], with_district=True)
        if len(quality) > _MOST_ROWS:
            page.paragraph(
                locale.text("common.more", count=locale.count(len(quality) - _MOST_ROWS), table="completeness")
            )
    add_validation(page, lake, locale)
    if lake.rows(f"FROM {lake.table('files')} WHERE refusal IS NULL LIMIT 1"):
        first = shift(span[1], 1 - CHART_DAYS)
        add_quarantine(page, lake, locale, locale.text("data.quarantined", day=locale.day(first)), first)
    return page


def add_file_counts(page: Page, lake: Lake, locale: Locale) -> None:
    files, readings = lake.rows(
        f"""SELECT count(*), coalesce(sum("rows"), 0) FROM {lake.table("files")} WHERE refusal IS NULL"""
    )[0]
    checks, passed = lake.rows(f"SELECT count(*), count(*) FILTER (success) FROM {lake.table('validation')}")[0]
    page.figures(
        [
            Figure(locale.text("data.files"), files, "", locale.text("data.rows", count=locale.count(readings))),
            Figure(locale.text("data.refused"), refused_files(lake)),
            Figure(locale.text("data.passed"), passed, locale.text("data.of", count=locale.count(checks))),
        ]
    )


def check_text(locale: Locale, expectation: str) -> str:
    kind, _, column = expectation.rstrip(")").partition("(")
    code = f"{kind}:{locale.code('checked', column)}"
    return expectation if (text := locale.code("expectation", code)) == code else text


def add_validation(page: Page, lake: Lake, locale: Locale) -> None:
    table = lake.table("validation")
    totals = lake.rows(f"""SELECT expectation, count(*) FILTER (success), count(*) FILTER (NOT success) AS failed
        FROM {table} GROUP BY expectation ORDER BY failed DESC, expectation""")
    if not totals:
        return
    page.heading(locale.text("data.validation"))
    header = [locale.text("data.check"), locale.text("data.files_passed"), locale.text("data.files_failed")]
    page.table(header, [(check_text(locale, expectation), *counts) for expectation, *counts in totals])
    failed = lake.rows(
        f"SELECT file, expectation, detail FROM {table} WHERE NOT success ORDER BY ALL DESC LIMIT {_MOST_ROWS}"
    )
    if failed:
        header = [locale.text("data.files_failed"), locale.text("data.check"), locale.text("common.detail")]
        page.table(header, [(file, check_text(locale, expectation), detail) for file, expectation, detail in failed])


def add_quarantine(page: Page, lake: Lake, locale: Locale, remark: str, first: date, last: date | None = None) -> None:
    """The faults that touch these days, and those with no usable time."""
    has_begun = f"time < DATE '{shift(last, 1)}'" if last else "true"
    lake.temp_table(
        "faults",
        f"""FROM {lake.table("quarantine", first, last)}
        WHERE time IS NULL OR (coalesce(end_time, time) >= DATE '{first}' AND {has_begun})
            OR reason = 'time_out_of_range'""",
    )
    page.heading(locale.text("data.quarantine"))
    page.paragraph(remark)
    totals = lake.rows("""SELECT reason, count(*) AS faults, sum("rows"), count(DISTINCT subject) FROM faults
        GROUP BY reason ORDER BY faults DESC, reason""")
    if not totals:
        page.paragraph(locale.text("data.clean"))
        return
    header = [locale.text(f"data.{key}") for key in ("reason", "faults", "fault_rows", "subjects")]
    page.table(header, [(locale.code("reason", reason), *counts) for reason, *counts in totals])
    page.paragraph(locale.text("data.latest"))
    examples = lake.rows(f"""
        SELECT reason, subject, {FAULT_TIMES}, detail, file, line FROM (
            FROM faults
            QUALIFY row_number() OVER (PARTITION BY reason ORDER BY time DESC, subject, file, line) <= {_EXAMPLES}
        ) ORDER BY reason, time DESC, subject, file, line""")
    header = [
        locale.text(key)
        for key in ("data.reason", "data.subject", "data.start", "data.end", "common.detail", "common.file")
    ]
    rows = [
        (
            locale.code("reason", reason),
            *cells,
            f"{file}, {locale.text('data.line', line=line)}" if file and line else file,
        )
        for reason, *cells, file, line in examples
    ]
    page.table(header, rows, style="wide")
