"""Periods by name: a month, a year or a fiscal year."""

import re
from datetime import date

from pipeline.days import shift
from schemas.errors import SettingsError
from schemas.units import YEARS


def parse_period(text: str, fiscal_start_month: int) -> tuple[date, date]:
    """Its first and last day. A fiscal year is named after the year in which it ends."""
    match = re.fullmatch(
        r"(?:FY ?(?P<fiscal>[0-9]{4})|(?P<year>[0-9]{4})(?:[-/](?P<month>0?[1-9]|1[0-2]))?)", text.strip().upper()
    )
    if not match or (year := int(match["fiscal"] or match["year"])) not in YEARS:
        raise SettingsError(f"--period: '{text}' is not a period. Write it as 2025-03, 2025 or FY2025.")
    if match["month"]:
        return _months(date(year, int(match["month"]), 1), 1)
    month = fiscal_start_month if match["fiscal"] else 1
    return _months(date(year - (month > 1), month, 1), 12)


def period_name(first: date, last: date, fiscal_start_month: int) -> str:
    for name in (f"{first:%Y-%m}", str(first.year), f"FY{last.year}"):
        if first.year in YEARS and last.year in YEARS and parse_period(name, fiscal_start_month) == (first, last):
            return name
    return f"{first}_{last}"


def latest_period(first: date, last: date) -> tuple[date, date]:
    """The last whole month from `first` to `last`, or all those days if they hold none."""
    end = shift(shift(last, 1).replace(day=1), -1)
    return (end.replace(day=1), end) if end.replace(day=1) >= first else (first, last)


def _months(first: date, count: int) -> tuple[date, date]:
    years, month = divmod(first.month - 1 + count, 12)
    return first, shift(date(first.year + years, month + 1, 1), -1)
