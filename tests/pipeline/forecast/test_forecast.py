import io
import json

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site
from pipeline.orchestration import stages
from pipeline.report.output.page_names import page_name
from pipeline.site.folder import open_site
from tests.sites import DAY_L, SCADA, samples, write_file, write_settings
from tests.support import dmatwin

FIRST = pd.Timestamp("2025-03-01", tz="Europe/Madrid")  # the clocks go forward on the 30th
DAY = pd.Timestamp("2025-03-26", tz="Europe/Madrid")
SETTINGS = f"""{SCADA}
[sensor.Q]
measures = "flow"
unit = "m3/h"
[sensor.R]
measures = "flow"
reading = "register"
unit = "m3"
[sensor.N]
measures = "flow"
unit = "m3/h"
[district.town]
inflows = ["Q"]
[district.counted]
inflows = ["R"]
[district.new]
inflows = ["N"]
"""


def readings():
    rows = samples("1h", FIRST, Q=np.zeros(34 * 24 - 1))
    usual, rng = 10 + DAY_L[rows["time"].dt.hour], np.random.default_rng(0)
    rows["Q"], rows["N"] = (usual * rng.normal(1, 0.03, (2, len(rows)))).round(2)
    rows["R"] = np.r_[0, np.cumsum(usual * rng.normal(1, 0.03, len(rows)))[:-1]].round(2)
    rows.loc[rows["time"] < "2025-03-20", "N"] = np.nan
    # A gap across midnight, which later data fill.
    rows.loc[rows["time"].between(DAY - pd.Timedelta("1h"), DAY), "Q"] = np.nan
    return rows


def site_with(folder, rows, more="", top=""):
    write_file(folder, "inbox/scada/a.csv", rows)
    return write_settings(folder, SETTINGS + more, "Europe/Madrid", top)


def forecast(site, day, *more):
    outcome = dmatwin("forecast", site, "--from", day, "--format", "csv", *more)
    assert outcome.status == 0, outcome.err
    return pd.read_csv(io.StringIO(outcome.out)), outcome.err


def kept(site):
    return query_site(site, "FROM forecasts ORDER BY ALL")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = site_with(tmp_path_factory.mktemp("forecast"), readings(), '[report]\nlanguage = "es"\nunits = "us"\n')
    assert not stages.run_site(folder).failures
    return folder


def test_a_row_for_each_hour_that_passes(site):
    rows, said = forecast(site, "2025-03-26")
    assert list(rows) == ["district", "time", "supplied_m3_per_h", "low95_m3_per_h", "high95_m3_per_h"]
    assert rows.groupby("district").size().to_dict() == {"town": 167, "counted": 167}
    assert "too few data for a forecast from 2025-03-26 of: new" in said
    usual = 10 + DAY_L[rows["time"].str[11:13].astype(int)]
    assert np.abs(rows["supplied_m3_per_h"] / usual - 1).mean() < 0.03
    assert ((rows["low95_m3_per_h"] < usual) & (usual < rows["high95_m3_per_h"])).all()


def test_later_data_change_nothing_and_any_order_gives_the_same_table(site, tmp_path):
    rows = readings()
    early = site_with(tmp_path, rows[(rows["time"] < DAY) & (rows["time"] >= "2025-03-03")])
    forecast(early, "2025-03-26")  # which is all that the site has been through
    write_file(early, "inbox/scada/b.csv", rows[rows["time"] < "2025-03-03"])
    pd.testing.assert_frame_equal(forecast(early, "2025-03-26")[0], forecast(site, "2025-03-26")[0])
    write_file(early, "inbox/scada/c.csv", rows[rows["time"] >= DAY])
    forecast(early, "2025-04-04")
    pd.testing.assert_frame_equal(kept(early), kept(site))


def test_a_day_after_the_data(site):
    outcome = dmatwin("forecast", site, "--from", "2025-04-10", "--days", 1, "--format", "json")
    assert [row["time"] for row in json.loads(outcome.out)][:1] == ["2025-04-10T00:00:00+02:00"]
    assert "The data end on 2025-04-03" in outcome.err


@pytest.mark.parametrize("day", ["2024-01-01", "2025-03-08", "2027-01-01"])
def test_too_few_data_are_an_error(site, day):
    outcome = dmatwin("forecast", site, "--from", day)
    assert outcome.status and not outcome.out
    assert "The data run from 2025-03-01 to 2025-04-03" in outcome.err


def test_the_published_error_is_that_of_the_kept_forecasts(site):
    rows = kept(site).query("district == 'town' and days_ahead == 2 and issued_on < '2025-04-01'")
    measured = readings().set_index("time")["Q"]
    measured = measured.fillna(measured.interpolate())
    error = rows["supplied_m3_per_h"].to_numpy() - measured.reindex(pd.DatetimeIndex(rows["time"])).to_numpy()
    sql = "FROM forecast_errors WHERE district = 'town' AND days_ahead = 2 AND month = '2025-03-01'"
    (published,) = query_site(site, sql).to_dict("records")
    assert published["hours"] == len(rows)
    assert published["mean_absolute_error_m3_per_h"] == pytest.approx(np.abs(error).mean(), rel=0.02)


def test_the_page_shows_it_in_the_sites_language_and_units(site):
    page = (site / "reports" / page_name("town")).read_text(encoding="utf-8")
    chart = page[page.index("Previsión del suministro desde el 4") :].split("</figure>")[0]
    assert "gpm de media" in chart


def test_planned_work_and_the_end_of_a_district(tmp_path):
    rows = readings()
    rows.loc[rows["time"].between("2025-04-03 09:00", "2025-04-03 23:00"), "Q"] += 30
    work = '[[planned_work]]\ndistrict = "town"\nkind = "flushing"\nfrom = 2025-04-03\nuntil = 2025-04-03\n'
    found, _ = forecast(site_with(tmp_path, rows, f"until = 2025-04-05\n{work}"), "2025-04-04")
    assert found.groupby("district").size().to_dict() == {"town": 168, "counted": 168, "new": 48}
    assert found.query("district == 'town'")["supplied_m3_per_h"].mean() == pytest.approx(25, abs=0.5)


def test_a_bad_weather_file_is_a_failure_that_keeps_the_last_good_one(tmp_path):
    folder = site_with(tmp_path, readings()[: 24 * 16], top='weather = "weather.csv"')
    write_file(folder, "weather.csv", "date,tmax,rain\n2025-03-15,18,0\n2025-03-18,21,4\n")
    good, _ = forecast(folder, "2025-03-17")
    write_file(folder, "weather.csv", "date,tmax,rain\n2025-03-15,-999,0\n")
    assert "line 2: -999 in 'tmax' is out of range" in stages.ingest(open_site(folder)).failures[0]
    assert len(list((folder / "lake/weather").glob("*.parquet"))) == 1
    pd.testing.assert_frame_equal(forecast(folder, "2025-03-17")[0], good)
