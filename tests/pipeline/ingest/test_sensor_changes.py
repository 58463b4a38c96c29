"""Sensors whose keys change on a day. Each reports the same true flow, in its own way."""

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site
from tests.sites import DAY_L, FLOW, SCADA, START, assert_same_tables, samples, write_file, write_settings
from tests.support import dmatwin

DAYS, CHANGE = 12, 8  # the change is on 2025-01-14, a Tuesday
DAY = np.arange(96 * DAYS) // 96
TRUE = (np.repeat(np.tile(DAY_L, DAYS), 4) + 5 + np.random.default_rng(3).normal(0, 0.1, len(DAY))).round(3)
TOTAL = 5000 + np.r_[0, np.cumsum(TRUE / 4)][:-1]
AFTER, BRIEFLY = DAY >= CHANGE, (DAY >= CHANGE) & (DAY < CHANGE + 2)
OUTAGE = (DAY == CHANGE + 1) & (np.arange(len(DAY)) % 96 >= 24) & (np.arange(len(DAY)) % 96 < 56)
REGISTER = '[sensor.Q]\nmeasures = "flow"\nreading = "register"\nunit = "m3"\n'


def change(table, keys, day=CHANGE):
    return f"[[{table}.change]]\nfrom = {(START + pd.Timedelta(days=day)).date()}\n{keys}\n"


def briefly(keys, undone):
    return change("sensor.Q", keys) + change("sensor.Q", undone, CHANGE + 2)


SENSORS = {
    "unit": (FLOW + change("sensor.Q", 'unit = "L/s"'), np.where(AFTER, TRUE / 3.6, TRUE)),
    "scale": (FLOW + briefly("scale = 0.8", "scale = 1"), np.where(BRIEFLY, TRUE / 0.8, TRUE)),
    "offset": (FLOW + change("sensor.Q", 'unit = "L/s"\noffset = -2'), np.where(AFTER, TRUE / 3.6 + 2, TRUE)),
    "backwards": (FLOW + "minimum = 0\n" + change("sensor.Q", "scale = -1"), np.where(AFTER, -TRUE, TRUE)),
    "totaliser": (FLOW + change("sensor.Q", 'reading = "register"\nunit = "m3"'), np.where(AFTER, TOTAL, TRUE)),
    "litres": (REGISTER + change("sensor.Q", 'unit = "L"'), np.where(AFTER, 1000 * TOTAL, TOTAL)),
    "pulses": (
        REGISTER + change("sensor.Q", "scale = 10"),
        np.where(AFTER, TOTAL[96 * CHANGE] + (TOTAL - TOTAL[96 * CHANGE]) / 10, TOTAL),
    ),
    "outage": (
        FLOW + change("sensor.Q", 'unit = "L/s"'),
        np.select([OUTAGE, AFTER], [np.nan, TRUE / 3.6], TRUE),
    ),
    "excluded": (FLOW + briefly("exclude = true", "exclude = false"), np.where(BRIEFLY, 77, TRUE)),
    "moved": (
        '[sensor.Q]\nmeasures = "pressure"\nunit = "m"\nnode = "a"\n' + change("sensor.Q", 'node = "b"'),
        np.select([OUTAGE, AFTER], [np.nan, 90 - TRUE / 2], 40 - TRUE / 10),
    ),
    "old": (FLOW, np.where(AFTER, np.nan, TRUE)),
    "new": (FLOW, np.where(AFTER, TRUE, np.nan)),
}
BODY = SCADA + "".join(keys.replace("Q", tag) for tag, (keys, _) in SENSORS.items())
BODY += '[district.north]\ninflows = ["old"]\n' + change("district.north", 'inflows = ["new"]')
ROWS = samples(**{tag: values for tag, (_, values) in SENSORS.items()})


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = write_settings(tmp_path_factory.mktemp("changes"), BODY)
    write_file(folder, "inbox/scada/a.csv", ROWS)
    result = dmatwin("ingest", folder)
    assert result.status == 0
    assert "no usable value" not in result.err
    assert "totaliser and not a flow" not in result.err
    return folder


def series(site, tag):
    return query_site(site, f"FROM scada WHERE sensor = '{tag}' ORDER BY time")


def reasons(site, tag):
    return set(query_site(site, f"SELECT reason FROM quarantine WHERE subject = '{tag}'")["reason"])


@pytest.mark.parametrize("tag", ["unit", "scale", "offset", "backwards", "totaliser", "litres", "pulses"])
def test_each_sample_is_read_with_the_keys_of_its_day(site, tag):
    rows = series(site, tag)
    is_measured = rows["origin"] == "measured"
    assert is_measured.sum() >= len(TRUE) - 2  # a totaliser's last read in each unit gives no flow
    np.testing.assert_allclose(rows["value"][is_measured], TRUE[: len(rows)][is_measured], atol=1e-6)
    assert reasons(site, tag) == set()


def test_the_reported_value_stays_beside_the_corrected_one(site):
    np.testing.assert_allclose(series(site, "scale")["reported_value"], SENSORS["scale"][1])
    np.testing.assert_allclose(series(site, "pulses")["reported_value"][:-1], np.where(AFTER, TRUE / 10, TRUE)[:-1])


def test_excluded_values_are_missing_data_with_their_reason(site):
    rows = series(site, "excluded")
    np.testing.assert_allclose(rows["value"], np.where(BRIEFLY, np.nan, TRUE))
    np.testing.assert_allclose(rows["reported_value"], SENSORS["excluded"][1])
    assert reasons(site, "excluded") == {"excluded"}


def test_estimates_cross_a_change_of_unit_but_not_a_move(site):
    np.testing.assert_allclose(series(site, "outage")["value"], TRUE, atol=0.5)
    moved = series(site, "moved")
    # Only the one day at the new place is a guide. The old place's curve is five times flatter.
    np.testing.assert_allclose(moved["value"], np.where(AFTER, 90 - TRUE / 2, 40 - TRUE / 10), atol=0.3)
    assert reasons(site, "moved") == {"gap"}


def test_a_meter_misses_nothing_outside_its_service(site):
    assert reasons(site, "old") == reasons(site, "new") == set()
    assert len(series(site, "old")) + len(series(site, "new")) == len(TRUE)


def test_changes_that_are_dated_after_the_data_came_give_the_same_tables(site, tmp_path):
    undated = SCADA + "".join(keys.split("[[")[0].replace("Q", tag) for tag, (keys, _) in SENSORS.items())
    write_settings(tmp_path, undated + '[district.north]\ninflows = ["old"]\n')
    write_file(tmp_path, "inbox/scada/a.csv", ROWS[DAY < CHANGE + 1])
    assert dmatwin("ingest", tmp_path).status == 0
    write_settings(tmp_path, BODY)
    write_file(tmp_path, "inbox/scada/b.csv", ROWS[DAY >= CHANGE + 1])
    assert dmatwin("ingest", tmp_path).status == 0
    queries = ["FROM scada ORDER BY ALL", "SELECT reason, subject, time, end_time FROM quarantine ORDER BY ALL"]
    assert_same_tables(*({sql: query_site(folder, sql) for sql in queries} for folder in (site, tmp_path)))


def test_check_adds_up_each_day_in_its_own_unit(site):
    result = dmatwin("check", site)
    assert result.status == 0
    for tag in ("unit", "scale", "offset", "backwards"):
        assert f"  {tag}: {TRUE.sum() / 4:,.0f} m3" in result.out
    assert "only ever rises" not in result.err
    assert "out of range" not in result.err


@pytest.mark.parametrize(
    ("days", "header", "is_refused"),
    [
        (~AFTER, "m3/h", False),
        (AFTER, "L/s", False),
        (AFTER, "m3/h", True),
        (~AFTER, "L/s", True),
        (DAY >= 0, "L/s", False),
    ],
)
def test_a_stated_unit_is_compared_with_that_of_the_rows_dates(tmp_path, days, header, is_refused):
    keys, values = SENSORS["unit"]
    write_settings(tmp_path, SCADA + keys + '[district.north]\ninflows = ["Q"]\n')
    write_file(tmp_path, "inbox/scada/a.csv", samples(**{f"Q ({header})": values})[days])
    result = dmatwin("check", tmp_path)
    assert result.status == is_refused
    assert ("is read in" in result.out + result.err) == (is_refused or days.all())


def test_a_column_of_units_may_change_with_the_sensor(tmp_path):
    keys, values = SENSORS["unit"]
    write_settings(tmp_path, SCADA + keys + '[district.north]\ninflows = ["Q"]\n')
    for units, status in ((np.where(AFTER, "L/s", "m3/h"), 0), (np.where(DAY >= CHANGE - 3, "L/s", "m3/h"), 1)):
        write_file(tmp_path, "inbox/scada/a.csv", samples(tag=["Q"] * len(DAY), value=values, unit=units))
        assert dmatwin("check", tmp_path).status == status
