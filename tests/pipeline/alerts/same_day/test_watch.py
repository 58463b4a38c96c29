"""One made-up town with 15-minute data, in which each district has its own event on the same day."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site
from pipeline.orchestration import stages
from pipeline.report.latest import write_latest
from pipeline.report.output.page_names import page_name
from pipeline.site.folder import open_site
from tests.sites import write_file, write_settings
from tests.support import dmatwin

START = datetime(2025, 2, 1, tzinfo=UTC)
DAYS, EVENT_DAY, BURST_M3_PER_H, TANK_M2 = 30, 25, 20.0, 200
NAMES = ("burst", "repaired", "gains", "loses", "tank", "valve", "irrigated", "flushed")
COLUMNS = "alert_id, district, raised_at, raised_on, started_on, state, excess_m3_per_h, lost_m3, evidence"


def at(hours):
    return START + timedelta(days=EVENT_DAY, hours=hours)


def readings():
    time = pd.date_range(START, periods=96 * DAYS, freq="15min")
    rng, clock = np.random.default_rng(4), (time.hour + time.minute / 60).to_numpy()

    def between(start_h, end_h=1000):
        return np.asarray((time >= at(start_h)) & (time < at(end_h)))

    def ordinary():
        shape = 1 - 0.45 * np.cos((clock - 3) * np.pi / 12) + 0.25 * np.exp(-((clock - 8) ** 2))
        return 40 * shape * np.repeat(rng.normal(1, 0.02, DAYS), 96) * rng.lognormal(0, 0.04, len(time))

    flows = {name: ordinary() for name in NAMES}
    for name, running in {
        "burst": between(8),
        "repaired": between(9, 17),
        "gains": between(8),
        "tank": between(8, 14),
        "valve": between(8),
        "irrigated": between(1, 5) | between(25, 29) | between(49, 53),
        "flushed": between(8, 14),
    }.items():
        flows[name] += BURST_M3_PER_H * running
    flows["loses"] += BURST_M3_PER_H * (1 - between(8))
    filled_m = np.r_[0, np.cumsum(between(8, 14))[:-1]] * BURST_M3_PER_H / 4 / TANK_M2
    others = {
        "level": 2 + filled_m + rng.normal(0, 0.002, len(time)),
        "p_burst": 40 - 0.6 * between(8) + rng.normal(0, 0.1, len(time)),
        "p_valve": 30 + 14 * between(8) + rng.normal(0, 0.1, len(time)),
    }
    return pd.DataFrame(flows | others, pd.Index(time, name="time")).round(3)


def lay_out(folder):
    body = '[[source]]\nkind = "scada"\nfiles = "inbox/*.csv"\n[alerts]\nneighbours = [["gains", "loses"]]\n'
    body += f'[sensor.level]\nmeasures = "level"\nunit = "m"\narea_m2 = {TANK_M2}\n'
    body += "".join(f'[sensor.p_{name}]\nmeasures = "pressure"\nunit = "m"\n' for name in ("burst", "valve"))
    more = {"tank": 'tanks = ["level"]', "burst": 'loggers = ["p_burst"]', "valve": 'loggers = ["p_valve"]'}
    for name in NAMES:
        body += f'[sensor.{name}]\nmeasures = "flow"\nunit = "m3/h"\n'
        body += f'[district.{name}]\ninflows = ["{name}"]\n{more.get(name, "")}\n'
    # Among ten districts or fewer, any two may touch, and `loses` would explain every step.
    body += "".join(f"[district.unmetered{n}]\n" for n in range(3))
    body += '[[planned_work]]\ndistrict = "flushed"\nkind = "flushing"\n'
    body += f"from = {at(8):%Y-%m-%dT%H:%M:%S}\nuntil = {at(14):%Y-%m-%dT%H:%M:%S}\n"
    return write_settings(folder, body)


def bursts_after(folder, rows):
    write_file(folder, f"inbox/{rows.index[-1]:%m%d%H%M}.csv", rows.to_csv())
    assert stages.run_alerts(open_site(folder)).failures == ()
    return query_site(folder, f"SELECT {COLUMNS} FROM alerts WHERE kind = 'burst' ORDER BY 2").set_index("district")


@pytest.fixture(scope="module")
def story(tmp_path_factory):
    """The bursts as they stood at some hours of the event's day and after, and from one backfill."""
    data, live = readings(), lay_out(tmp_path_factory.mktemp("live"))
    seen, since = {}, START
    for hours in (8.25, 9, 21, 24 * (DAYS - EVENT_DAY)):
        seen[hours] = bursts_after(live, data[(data.index >= since) & (data.index < at(hours))])
        since = at(hours)
    return seen, seen[hours], bursts_after(lay_out(tmp_path_factory.mktemp("whole")), data), live


def test_a_burst_is_raised_within_the_hour_and_not_on_one_sample(story):
    seen, *_ = story
    assert "burst" not in seen[8.25].index
    burst = seen[9].loc["burst"]
    assert at(8.5) <= burst.raised_at <= at(9)
    assert burst.excess_m3_per_h == pytest.approx(BURST_M3_PER_H, rel=0.2)
    assert "Pressure at p_burst dropped by" in burst.evidence
    assert "yet to confirm" in burst.evidence


def test_the_night_confirms_the_same_alert(story):
    seen, last, *_ = story
    first, now = seen[9].loc["burst"], last.loc["burst"]
    assert (now.alert_id, now.raised_at, now.state) == (first.alert_id, first.raised_at, "open")
    assert pd.Timestamp(now.raised_on).date() == at(9).date()
    assert "stepped up" in now.evidence
    assert now.excess_m3_per_h == pytest.approx(BURST_M3_PER_H, rel=0.1)


def test_a_burst_repaired_before_the_night_is_cleared_with_its_volume(story):
    seen, last, *_ = story
    for bursts in (seen[21], last):
        assert bursts.loc["repaired"].state == "cleared"
        assert bursts.loc["repaired"].lost_m3 == pytest.approx(8 * BURST_M3_PER_H, rel=0.15)


def test_a_tank_a_transfer_a_raised_pressure_and_planned_work_raise_nothing(story):
    seen, *_ = story
    assert set(seen[9].index) | set(seen[21].index) == {"burst", "repaired", "irrigated"}


def test_a_draw_that_returns_the_next_night_is_withdrawn(story):
    seen, last, _, live = story
    assert "irrigated" not in last.index
    withdrawn = query_site(live, "SELECT alert_id FROM alert_log WHERE action = 'withdrawn'")
    assert list(withdrawn.alert_id) == [seen[9].loc["irrigated"].alert_id]


def test_a_backfill_gives_the_alerts_of_live_runs(story):
    _, last, whole, _ = story
    pd.testing.assert_frame_equal(last, whole)


def test_the_light_run_publishes_no_day_and_takes_no_dates(story):
    *_, live = story
    assert dmatwin("run", live, "--alerts-only").status == 0
    assert query_site(live, "FROM balance").empty
    assert dmatwin("run", live, "--alerts-only", "--to", "2025-03-01").status != 0


def test_the_light_run_rewrites_only_the_pages_with_news(tmp_path):
    data, folder = readings(), lay_out(tmp_path)
    bursts_after(folder, data[data.index < at(8)])
    site = open_site(folder)
    stages.solve(site, stages.plan(site, at(-24).date(), at(-24).date(), 1))
    stages.publish(site)
    write_latest(site)
    before = {path: path.stat().st_mtime_ns for path in site.reports.rglob("*.html")}
    alert_id = bursts_after(folder, data[(data.index >= at(8)) & (data.index < at(9))]).alert_id["burst"]
    rewritten = {path for path, then in before.items() if path.stat().st_mtime_ns != then}
    assert rewritten == {site.reports / "index.html", site.reports / page_name("burst")}
    assert alert_id in (site.reports / page_name("burst")).read_text(encoding="utf-8")


def test_a_sensor_fault_is_raised_when_two_hours_are_missing(tmp_path):
    data, folder = readings()[:192].copy(), lay_out(tmp_path)
    data.loc["2025-02-02 10:00":"2025-02-02 14:45", "gains"] = np.nan
    bursts_after(folder, data)
    assert list(query_site(folder, "SELECT raised_at FROM alerts").raised_at) == [START + timedelta(hours=36)]
