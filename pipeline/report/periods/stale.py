"""Marks the reports of periods whose figures have changed since they were written.

A workbook may have been edited or sent on, so it is never touched. It gets a text file beside it, which sorts next to
it in the folder, and its print page gets a notice at the top.
"""

import html
import re
from contextlib import suppress
from datetime import date
from pathlib import Path

from pipeline.days import month_end
from pipeline.lake import Lake, digest
from pipeline.lake.closing import closed_periods
from pipeline.lake.published import closed_months
from pipeline.lake.sql import digest_sql
from pipeline.report.output.files import write_whole
from pipeline.report.output.page_names import STATE_FOLDER
from pipeline.report.periods.period_names import parse_period
from pipeline.site.folder import Site
from schemas.errors import SettingsError
from schemas.tables import TABLES

_MARK = ".OUT-OF-DATE.txt"
_NOTICE = re.compile(r'<p class="note" id="out-of-date">.*?</p>\n', re.DOTALL)
_DAILY_FIGURES = [
    name for name, table in TABLES.items() if table.frozen and table.derived_by and table.split_by == "day"
]


def record_written(site: Site, lake: Lake, name: str, first: date, last: date) -> None:
    """Remember which figures the report called `name` was just written from."""
    write_whole(_record(site, name), _Figures(site, lake).fingerprint(first, last))
    (site.reports / f"{name}{_MARK}").unlink(missing_ok=True)


def stale_reports(site: Site, lake: Lake) -> dict[str, tuple[str, str]]:
    """By the name of each report that is out of date: the key of its notice, and the command that writes it again."""
    stale, figures = {}, _Figures(site, lake)
    for name in sorted({path.stem for suffix in ("xlsx", "html") for path in site.reports.glob(f"balance-*.{suffix}")}):
        if not (period := _period(site, name.removeprefix("balance-"))):
            continue  # a user's copy
        first, last, options = period
        record = _record(site, name)
        if not record.exists() or record.read_bytes() != figures.fingerprint(first, last).encode():
            stale[name] = (
                "closing.stale" if record.exists() else "closing.unverified",
                f"dmatwin report SITE {options}",
            )
    return stale


def mark_stale(site: Site, stale: dict[str, tuple[str, str]]) -> list[str]:
    """Mark these reports and no others. Gives the notices."""
    from pipeline.report.locale import Locale

    locale = Locale(site.settings.report)
    notices = {name: locale.text(key, name=name, command=command) for name, (key, command) in stale.items()}
    marked = {path.name.removesuffix(_MARK) for path in site.reports.glob(f"balance-*{_MARK}")}
    for name in marked | notices.keys():
        page, mark = site.reports / f"{name}.html", site.reports / f"{name}{_MARK}"
        notice = f'<p class="note" id="out-of-date">{html.escape(notices[name])}</p>\n' if name in notices else ""
        with suppress(FileNotFoundError, UnicodeDecodeError):
            write_whole(page, _NOTICE.sub("", page.read_bytes().decode()).replace("<main>\n", f"<main>\n{notice}", 1))
        if notice:
            write_whole(mark, f"{notices[name]}\n")
        else:
            mark.unlink(missing_ok=True)
    return list(notices.values())


class _Figures:
    """Digests of all that the report of a period shows. They come from the manifest, so they cost almost nothing."""

    def __init__(self, site: Site, lake: Lake) -> None:
        self._site = site
        self._daily = [lake.digests(name) for name in _DAILY_FIGURES]
        self._monthly = lake.digests("balance_monthly")
        self._closings = closed_periods(lake)
        self._changes = []
        if closed_months(lake):
            hashed = digest_sql(TABLES["closed_changes"].names)
            self._changes = lake.rows(
                f"SELECT month, {hashed} FROM {lake.table('closed_changes')} GROUP BY 1 ORDER BY 1"
            )

    def fingerprint(self, first: date, last: date) -> str:
        for closing in self._closings:
            if (closing.first_day, closing.last_day) == (first, last):
                return digest(closing.done_at)
        days = [sorted(item for item in one.items() if str(first) <= item[0] <= str(last)) for one in self._daily]
        # The indicators are stored by month. A month that the period only begins gains days that are not the period's,
        # so there the settings stand for them.
        keys = last != month_end(last) and self._site.on(last).settings.model_dump(include={"district"})
        months = [
            (month, hashed)
            for month, hashed in sorted(self._monthly.items())
            if first <= month_end(date.fromisoformat(month)) <= last
        ]
        return digest(days, months, keys, [change for change in self._changes if change[0] <= last])


def _record(site: Site, name: str) -> Path:
    return site.reports / STATE_FOLDER / f"{name}.txt"


def _period(site: Site, name: str) -> tuple[date, date, str] | None:
    """The first and last day that `period_name` gave this name, and the options that ask for them."""
    with suppress(ValueError, SettingsError):
        if "_" not in name:
            return *parse_period(name, site.settings.report.fiscal_year_start_month), f"--period {name}"
        first, last = map(date.fromisoformat, name.split("_"))
        return first, last, f"--from {first} --to {last}"
    return None
