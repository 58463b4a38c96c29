import numpy as np
import pandas as pd
import pytest

from pipeline import query_site
from tests.sites import DAY_L, FLOW, SCADA, START, samples, write_file, write_settings
from tests.support import dmatwin

DAYS = 12
RANDOM = np.random.default_rng(3)
SLOT = np.arange(96 * DAYS)
TRUE = (np.repeat(np.tile(DAY_L, DAYS), 4) + 5 + RANDOM.normal(0, 0.1, len(SLOT))).round(3)


def slot(day, hour):
    return int(96 * day + 4 * hour)


def changed(first, past, values, base=TRUE):
    series = base.copy()
    series[first:past] = values
    return series


FLOWS = {
    "sentinel": changed(slot(5, 3), slot(5, 3.5), -9999),
    "out_of_range": changed(slot(5, 3), slot(5, 3.25), 5e7),
    "spike": changed(slot(5, 3), slot(5, 3.25), 400),
    "frozen": changed(slot(5, 21), slot(6, 5), TRUE[slot(5, 21)]),
    "gap": changed(slot(5, 20), slot(8, 2), np.nan),
    "short": changed(slot(5, 9.25), slot(5, 10), np.nan),
    "burst": TRUE + 150 * (slot(5, 3) <= SLOT),
    "flushing": TRUE + 150 * ((slot(5, 3) <= SLOT) & (slot(5, 4) > SLOT)),
    "pump": np.where((SLOT % 96 < 30) & (SLOT // 96 != 6), TRUE + 40, 0),
    "steady": np.full(len(SLOT), 12.0),
    "coarse": (TRUE / 2).round() * 2,
    "dead": changed(slot(5, 6), slot(5, 11), 0),
}
PRESSURES = {"prv": np.where(SLOT % 96 < 24, 30.0, 40.0)}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    body = SCADA + "".join(FLOW.replace("Q", tag) + f'[district.{tag}]\ninflows = ["{tag}"]\n' for tag in FLOWS)
    folder = write_settings(
        tmp_path_factory.mktemp("sensors"), body + '[sensor.prv]\nmeasures = "pressure"\nunit = "m"'
    )
    write_file(folder, "inbox/scada/a.csv", samples(**FLOWS, **PRESSURES))
    assert dmatwin("run", folder).status == 0
    return folder


def faults(site, tag):
    rows = query_site(site, f"SELECT reason, time, end_time, file FROM quarantine WHERE subject = '{tag}'")
    assert set(rows["file"]) <= {"inbox/scada/a.csv"}
    return [
        (reason, (a - START) / pd.Timedelta("1h"), (b - START) / pd.Timedelta("1h"))
        for reason, a, b, _ in rows.to_numpy()
    ]


def series(site, tag):
    return query_site(site, f"FROM scada WHERE sensor = '{tag}' ORDER BY time")


@pytest.mark.parametrize(
    ("tag", "from_h", "to_h"),
    [
        ("sentinel", 123, 123.5),
        ("out_of_range", 123, 123.25),
        ("spike", 123, 123.25),
        ("frozen", 141.25, 149),
        ("gap", 140, 194),
    ],
)
def test_each_fault_is_one_interval(site, tag, from_h, to_h):
    assert faults(site, tag) == [(tag, from_h, to_h)]


@pytest.mark.parametrize("tag", ["burst", "flushing", "pump", "steady", "coarse", "prv"])
def test_real_behaviour_is_kept(site, tag):
    assert faults(site, tag) == []
    assert series(site, tag)["value"].tolist() == (FLOWS | PRESSURES)[tag].tolist()


def test_a_districts_only_inflow_dropping_to_zero_is_a_fault(site):
    assert [reason for reason, _, _ in faults(site, "dead")] == ["frozen"]


@pytest.mark.parametrize(
    ("tag", "origin"), [("spike", "interpolated"), ("short", "interpolated"), ("frozen", "estimated")]
)
def test_replacements_are_marked_and_near_the_truth(site, tag, origin):
    rows = series(site, tag)
    assert set(rows["origin"]) == {"measured", origin}
    assert np.abs(rows["value"] - TRUE).max() < 2
    assert rows["reported_value"].tolist() == pytest.approx(FLOWS[tag].tolist(), nan_ok=True)


def test_status_and_completeness_through_a_long_gap(site):
    days = query_site(site, "SELECT status, supplied_m3 FROM balance WHERE district = 'gap' ORDER BY day")
    assert days["status"][4:10].tolist() == ["final", "provisional", "incomplete", "incomplete", "provisional", "final"]
    assert days["supplied_m3"][5:8].tolist() == pytest.approx([480, np.nan, np.nan], rel=0.01, nan_ok=True)
    shares = query_site(site, "FROM completeness WHERE kind = 'sensor' AND subject = 'gap' ORDER BY day")
    assert shares["measured_share"][4:7].tolist() == pytest.approx([1, 20 / 24, 0], abs=1e-6)
    assert shares["missing_share"][4:7].tolist() == [0, 0, 1]


def test_irregular_samples_are_weighted_by_time(tmp_path):
    write_settings(tmp_path, SCADA + FLOW + '[district.d]\ninflows = ["Q"]')
    # 100 m3/h, sampled every minute, for one hour of a day at 10 m3/h sampled hourly.
    minutes = np.r_[0:600:60, 600:660, 660:1440:60]
    rows = pd.DataFrame({"time": START + pd.to_timedelta(minutes, "min"), "Q": np.where(minutes // 60 == 10, 100, 10)})
    write_file(tmp_path, "inbox/scada/a.csv", rows)
    dmatwin("run", tmp_path)
    assert query_site(tmp_path, "SELECT supplied_m3 FROM balance")["supplied_m3"].tolist() == pytest.approx([330])


@pytest.mark.parametrize(("day", "hours"), [("2025-03-30", 23), ("2025-10-26", 25)])
def test_clock_change_days_with_end_stamps(tmp_path, day, hours):
    body = SCADA + 'stamp = "end"\n' + FLOW.replace("m3/h", "L/s") + '[district.d]\ninflows = ["Q"]'
    write_settings(tmp_path, body, "Europe/Madrid")
    start = pd.Timestamp(day, tz="Europe/Madrid") + pd.Timedelta("1h")
    write_file(tmp_path, "inbox/scada/a.csv", samples("1h", start, Q=np.arange(1.0, hours + 1)))
    dmatwin("run", tmp_path)
    assert query_site(tmp_path, "SELECT supplied_m3 FROM balance")["supplied_m3"].tolist() == pytest.approx(
        [1.8 * hours * (hours + 1)]
    )


def test_a_zone_half_an_hour_off_and_a_logger_clock_reset(tmp_path):
    write_settings(tmp_path, SCADA + FLOW + '[district.d]\ninflows = ["Q"]', "Asia/Kolkata")
    rows = [
        samples("15min", pd.Timestamp(day, tz="Asia/Kolkata"), Q=[4.0] * size)
        for day, size in (("2000-01-01", 2), ("2025-02-01", 96))
    ]
    write_file(tmp_path, "inbox/scada/a.csv", pd.concat(rows))
    dmatwin("run", tmp_path)
    # The two samples of the reset clock are strays, which get no day of their own.
    balance = query_site(tmp_path, "SELECT day::VARCHAR AS day, supplied_m3 FROM balance")
    assert dict(balance.to_numpy()) == pytest.approx({"2025-02-01": 96})
