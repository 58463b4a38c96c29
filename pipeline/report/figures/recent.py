"""The last weeks of every district, or any other period, read in a few queries that do not grow with the history."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pipeline.daily.facts import groups_on
from pipeline.daily.periods.nesting import Span, district_spans
from pipeline.daily.twin_tables import LEAST_MEASURED_SHARE
from pipeline.days import day_range, shift
from pipeline.lake import Lake
from pipeline.report.drawing.window import Window
from pipeline.report.figures.balances import Balances, read_balances, read_district_balances, with_details
from pipeline.site.folder import Site
from schemas.units import HOUR_S
from twin.arrays import Floats

# Judgement: a season shows a trend, a month steadies the balance, and a week holds each weekday once.
CHART_DAYS = 90
BALANCE_DAYS = 30
RANKING_DAYS = 7
_YEARS = 3  # of monthly balances
# A lake of the first release has only the confidence limit until its next run.
_BOUNDS = """
    coalesce(real_losses_low95_m3, greatest(real_losses_m3 - real_losses_limit95_m3, 0 * real_losses_m3))
        AS real_losses_low95_m3,
    coalesce(real_losses_high95_m3, greatest(real_losses_m3, 0) + real_losses_limit95_m3) AS real_losses_high95_m3"""

Row = dict[str, Any]  # a row of one of the lake's tables, with the columns that `schemas.tables` declares


class MonthRow(TypedDict):
    """Columns of `balance_monthly`."""

    month: date
    days: int
    missing_days: int
    supplied_m3: float | None
    real_losses_m3: float | None
    real_losses_low95_m3: float | None
    real_losses_high95_m3: float | None
    non_revenue_pct: float | None
    status: str


class ExplainedNights(TypedDict):
    """Consecutive nights on which a change in minimum night flow had the same cause, other than a leak."""

    explanation: str
    explained_by: str | None
    first: date
    last: date


class Restatement(TypedDict):
    """A day's real losses as first published, and as they stand."""

    day: date
    before_m3: float | None
    now_m3: float | None
    restated_on: date


class Timelines:
    """Series of numbers, looked up by DMA or sensor and by column, with NaN for missing data.

    Each query gives `owner`, the DMA or sensor; `step`, the day or hour counted from 0; and columns of numbers.
    """

    def __init__(self, lake: Lake, steps: int, *queries: str) -> None:
        self._unknown = np.full(steps, np.nan)
        self._columns: dict[str, dict[str, Floats]] = {}
        for sql in queries:
            frame = lake.frame(sql)
            places, owners = frame.pop("owner").factorize()
            step = frame.pop("step").to_numpy(int)
            for column in frame:
                values = np.full((len(owners), steps), np.nan)
                values[places, step] = frame[column].to_numpy(float, na_value=np.nan)
                self._columns[column] = dict(zip(owners, values, strict=True))

    def __call__(self, owner: str, column: str) -> Floats:
        return self._columns[column].get(owner, self._unknown)


@dataclass(frozen=True)
class Daily:
    """What the charts by day show, by DMA."""

    first: date
    last_published: date
    days: NDArray[np.datetime64]
    daily: Timelines
    explained: dict[str, list[ExplainedNights]]


@dataclass(frozen=True)
class Recent(Daily):
    """What the site's pages show. Timelines and lists are by DMA, except `sensors`."""

    last: date  # the last day on which any DMA has a balance, or of an earlier period
    is_latest: bool  # it is not an earlier period
    hours: pd.DatetimeIndex
    hour_days: NDArray[np.int64]  # each hour's place in `days`
    hourly: Timelines
    sensors: Timelines  # by hour
    week: Balances  # of the headline figures
    month: Balances  # with details. For a chosen period, both are that period's
    months: dict[str, list[MonthRow]]
    restated: dict[str, list[Restatement]]
    twin_notes: dict[str, list[Row]]
    diagnoses: dict[str, list[Row]]  # that hold on any day of the charts
    spans: dict[str, list[Span]]  # of every DMA that existed from `first` to `last`

    def last_day(self, district: str) -> date:
        """The day whose settings describe it on the pages."""
        return self.spans[district][-1].last


def grouped(lake: Lake, sql: str) -> dict[Any, list[Any]]:
    """The query's rows by their `district`; any other key gives an empty list."""
    groups = defaultdict(list)
    for row in lake.records(sql):
        groups[row["district"]].append(row)
    return groups


def read_recent(site: Site, lake: Lake) -> Recent | None:
    """None before any day is published."""
    if not (published := lake.days("balance")):
        return None
    last = last_with_balance(lake) or published[-1]
    first = max(shift(last, 1 - CHART_DAYS), published[0])
    end = min(published[-1], shift(last, RANKING_DAYS))  # an unfinished day can already have its night
    week_first, month_first = (max(shift(last, 1 - n), first) for n in (RANKING_DAYS, BALANCE_DAYS))
    month = read_balances(site, lake, month_first, last)
    week = month if week_first == month_first else read_balances(site, lake, week_first, last)
    hours = Window.of_days(week.first, last, lake.timezone)
    recent = _without_hours(lake, first, end, week, month, district_spans(site, first, last), is_latest=True)
    return with_hours(recent, lake, hours)


def read_period(site: Site, lake: Lake, window: Window, latest: date, spans: Sequence[Span]) -> Recent:
    """For the districts of these `spans`. `latest` is the site's last day with a balance. See also `with_hours`.

    The balance is that of the window's days, less any before the site's first or after `latest`.
    """
    first, last = max(window.first, min(lake.days("balance"), default=window.first)), min(window.last, latest)
    if last < first:
        first, last = window.first, window.last
    balances = read_district_balances(site, lake, first, last, dict.fromkeys(span.district for span in spans))
    spans = [span._replace(last=min(span.last, last)) for span in spans if span.first <= last]
    return _without_hours(lake, window.first, window.last, balances, balances, spans, is_latest=window.last >= latest)


def with_hours(recent: Recent, lake: Lake, window: Window) -> Recent:
    """With the hourly series of the window's days."""
    hours = window.hours

    def by_hour(name: str, columns: str, owner: str = "district") -> str:
        step = f"(epoch_us(time) // 1000000 - {window.hour_starts_s[0]}) // {HOUR_S}"
        return f"SELECT {owner} AS owner, {step} AS step, {columns} FROM {lake.table(name, window.first, window.last)}"

    hourly = Timelines(
        lake,
        len(hours),
        by_hour("district_hours", "supplied_m3_per_h, measured_share, logger_pressure_m"),
        by_hour("zone_hours", "pressure_m"),
    )
    sensors = Timelines(
        lake,
        len(hours),
        by_hour(
            "sensor_hours",
            f"value AS used, if(measured_share >= {LEAST_MEASURED_SHARE}, value, NULL) AS measured",
            "sensor",
        ),
        by_hour("modelled_hours", "value AS modelled", "sensor"),
    )
    hour_days = (hours.tz_localize(None).to_numpy().astype("datetime64[D]") - recent.days[0]).astype(np.int64)
    return replace(recent, hours=hours, hour_days=hour_days, hourly=hourly, sensors=sensors)


def read_daily(lake: Lake, first: date, end: date) -> Daily:
    days = np.array(day_range(first, end), "datetime64[D]")

    def by_day(name: str, columns: str, owner: str = "district", where: str = "true") -> str:
        table = lake.table(name, first, end)
        return f"SELECT {owner} AS owner, day - DATE '{first}' AS step, {columns} FROM {table} WHERE {where}"

    daily = Timelines(
        lake,
        len(days),
        by_day(
            "balance",
            f"supplied_m3, real_losses_m3, {_BOUNDS}, status = 'provisional' AS provisional, "
            "contains(notes, 'input_in_doubt') AS in_doubt, contains(notes, 'no_meter_reads') AS unread",
        ),
        by_day("night_flow", "night_flow_m3_per_h, night_leakage_m3_per_h"),
        by_day(
            "leak_watch",
            "night_level_m3_per_h, expected_m3_per_h, expected_limit95_m3_per_h, detectable_m3_per_h, "
            "explanation NOT NULL AS explained",
        ),
        by_day("completeness", "measured_share AS supply_share", "subject", "kind = 'supply'"),
        by_day("completeness", "measured_share AS meters_share", "subject", "kind = 'meters'"),
    )
    return Daily(first, max(lake.days("balance"), default=end), days, daily, _explained(lake, first, end))


def _without_hours(
    lake: Lake, first: date, end: date, week: Balances, month: Balances, spans: Sequence[Span], *, is_latest: bool
) -> Recent:
    last = month.last
    by_district = defaultdict(list)
    for span in spans:
        by_district[span.district].append(span)
    return Recent(
        **vars(read_daily(lake, first, end)),
        spans=dict(by_district),
        is_latest=is_latest,
        last=last,
        hours=pd.DatetimeIndex([]),
        hour_days=np.empty(0, np.int64),
        hourly=Timelines(lake, 0),
        sensors=Timelines(lake, 0),
        week=week,
        month=with_details(lake, month),
        months=_months(lake, first, end),
        restated=_restated(lake, month.first, end),
        diagnoses=grouped(lake, f"FROM {lake.table('diagnoses')} WHERE last_day >= '{first}' AND first_day <= '{end}'"),
        twin_notes=grouped(lake, f"SELECT district, notes FROM {lake.table('twin_days', last, last)}"),
    )


def district_sensors(
    site: Site, lake: Lake, recent: Recent, nodes: Mapping[str, Iterable[str]]
) -> dict[str, list[str]]:
    """Each district's own sensors, then the others that lie in it. `nodes` are by district."""
    settings = site.on(recent.last).settings
    found = {}
    for name, spans in recent.spans.items():
        every = (span.settings for span in reversed(spans) if span is spans[-1] or span.last >= recent.month.first)
        tags = (tag for dma in every for tag in (*dma.inflows, *dma.outflows, *dma.tanks, *dma.loggers))
        found[name] = list(dict.fromkeys(tags))
    # A lake of the first release has no dated groups until its next run.
    for group in (groups_on(lake, recent.last) or lake.state.groups).values():
        names = group["districts"]
        homes = {node: name for name in names for node in nodes.get(name, ())}
        for tag in group["sensors"]:
            if tag in settings.sensor:
                home = names[0] if len(names) == 1 else homes.get(settings.sensor[tag].node or "")
                if home in found and tag not in found[home]:
                    found[home].append(tag)
    return found


def _explained(lake: Lake, first: date, last: date) -> dict[str, list[ExplainedNights]]:
    # Over consecutive days, the day less its row number is constant, and so it identifies the run.
    return grouped(
        lake,
        f"""SELECT district, explanation, explained_by, min(day) AS first, max(day) AS last FROM (
                SELECT *, day - (row_number() OVER alike)::INT AS run
                FROM {lake.table("leak_watch", first, last)} WHERE explanation NOT NULL
                WINDOW alike AS (PARTITION BY district, explanation, explained_by ORDER BY day)
            ) GROUP BY district, explanation, explained_by, run ORDER BY last DESC""",
    )


def last_with_balance(lake: Lake) -> date | None:
    month = lake.rows(f"SELECT max(month) FROM {lake.table('balance_monthly')} WHERE days > 0")[0][0]
    rows = lake.rows(f"SELECT max(day) FROM {lake.table('balance', month)} WHERE supplied_m3 NOT NULL")
    last: date | None = rows[0][0]
    return last


def _months(lake: Lake, first: date, end: date) -> dict[str, list[MonthRow]]:
    first = min(first.replace(day=1), date(end.year - _YEARS, end.month, 2))
    return grouped(
        lake,
        f"""SELECT district, month, days, missing_days, supplied_m3, real_losses_m3, {_BOUNDS},
            non_revenue_pct, status FROM {lake.table("balance_monthly", first, end)} ORDER BY month""",
    )


def _restated(lake: Lake, first: date, last: date) -> dict[str, list[Restatement]]:
    return grouped(
        lake,
        f"""SELECT district, day, arg_min_null(old.real_losses_m3, restated_at) AS before_m3,
                any_value(new.real_losses_m3) AS now_m3, max(restated_at)::DATE AS restated_on
            FROM {lake.table("balance_history", first, last)} AS old
            JOIN {lake.table("balance", first, last)} AS new USING (district, day)
            GROUP BY district, day ORDER BY day DESC""",
    )
