from datetime import date, datetime

import pytest

from dags.run_days import Run
from schemas.errors import SettingsError


def run(kind, logical, after, timezone="Europe/Madrid", **conf):
    return Run(kind, logical and datetime.fromisoformat(logical), datetime.fromisoformat(after), conf, timezone)


@pytest.mark.parametrize(
    ("given", "first", "last"),
    [
        (run("scheduled", "2025-03-30T05:00Z", "2025-03-31T05:00Z"), None, "2025-03-30"),
        (run("backfill", "2025-03-30T05:00Z", "2026-01-01T12:00Z"), "2025-03-30", "2025-03-30"),
        (run("backfill", "2025-03-29T20:00Z", "2026-01-01T12:00Z", "Australia/Sydney"), "2025-03-30", "2025-03-30"),
        # 07:00 in Bangkok is midnight UTC, and 19:00 in Bogotá too.
        (run("backfill", "2025-03-30T00:00Z", "2026-01-01T12:00Z", "Asia/Bangkok"), "2025-03-30", "2025-03-30"),
        (run("backfill", "2025-03-30T00:00Z", "2026-01-01T12:00Z", "America/Bogota"), "2025-03-29", "2025-03-29"),
        (run("manual", None, "2025-03-30T21:59Z"), None, "2025-03-29"),
        (run("manual", None, "2025-03-30T22:00Z"), None, "2025-03-30"),
        (run("manual", None, "2025-10-26T22:59Z"), None, "2025-10-25"),
        (run("manual", None, "2025-10-26T23:00Z"), None, "2025-10-26"),
        (run("manual", "2025-06-02T10:11Z", "2025-06-02T10:11Z"), None, "2025-06-01"),
        (run("manual", "2025-03-09T00:00Z", "2025-06-02T10:11Z", "America/Denver"), None, "2025-03-09"),
        (run("manual", None, "2025-06-02T10:11Z", day=None), None, "2025-06-01"),
        (run("manual", "2025-06-02T10:11Z", "2025-06-02T10:11Z", day="2025-03-30"), "2025-03-30", "2025-03-30"),
        (run("manual", None, "2025-06-02T10:11Z", day="2025-06-02"), "2025-06-02", "2025-06-02"),
    ],
)
def test_days_to_publish(given, first, last):
    assert given.days_to_publish() == (first and date.fromisoformat(first), date.fromisoformat(last))


@pytest.mark.parametrize(
    ("given", "day"),
    [
        (run("scheduled", "2025-03-30T04:15Z", "2025-03-30T04:15Z"), "2025-03-30"),
        (run("manual", None, "2025-03-30T01:59Z"), "2025-03-29"),  # 03:59
        (run("manual", None, "2025-03-30T02:00Z"), "2025-03-30"),
        (run("manual", None, "2025-10-26T02:59Z"), "2025-10-25"),
        (run("manual", None, "2025-10-26T02:59Z", day="2025-10-26"), "2025-10-25"),
        (run("manual", "2030-01-01T00:00Z", "2025-10-26T03:00Z"), "2025-10-26"),
    ],
)
def test_no_night_is_due_before_its_hour_is_over(given, day):
    assert str(given.day_of_night(3)) == day


@pytest.mark.parametrize(
    ("given", "month"),
    [
        (run("scheduled", "2024-12-05T11:00Z", "2025-01-05T11:00Z"), "2024-12"),
        (run("backfill", "2024-02-05T11:00Z", "2025-01-05T11:00Z"), "2024-02"),
        (run("manual", None, "2025-03-31T22:30Z"), "2025-03"),
        (run("manual", "2025-03-20T09:00Z", "2025-03-20T09:00Z"), "2025-02"),
        (run("manual", None, "2025-03-20T09:00Z", day="2025-03-01"), "2025-03"),
    ],
)
def test_month_to_report(given, month):
    assert f"{given.day_of_month():%Y-%m}" == month


@pytest.mark.parametrize(
    ("conf", "message"),
    [
        ({"days": "2025-03-30"}, "Did you mean 'day'"),
        ({"day": "30/03/2025"}, "not a date"),
        ({"day": 20250330}, "not a date"),
        ({"day": "2052-03-30"}, "has not begun"),
    ],
)
def test_a_wrong_configuration_is_refused(conf, message):
    with pytest.raises(SettingsError, match=message):
        run("manual", None, "2025-06-02T10:11Z", **conf).days_to_publish()
