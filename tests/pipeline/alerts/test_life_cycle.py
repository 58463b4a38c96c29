"""Alerts through real runs: mornings, backfills, restatements and the command."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site, run_site
from pipeline.alerts.update import missing_telemetry, update_alerts
from pipeline.lake import write_lake
from pipeline.site.folder import open_site
from tests.pipeline.alerts.street import (
    BURST,
    BURST_DAY,
    DAY,
    DAYS,
    HOUR,
    SUPPLY,
    TIMES,
    USE_M3,
    write_flow,
    write_reads,
    write_street,
)
from tests.sites import file_states
from tests.support import dmatwin

MORNING = 24 * (BURST_DAY + 1) + 6


def alerts(folder, where="true"):
    dates = ", ".join(f"{name}::VARCHAR AS {name}" for name in ("started_on", "raised_on", "cleared_on"))
    return list(
        query_site(folder, f"SELECT * REPLACE ({dates}) FROM alerts WHERE {where} ORDER BY alert_id").itertuples()
    )


def test_the_morning_run_raises_a_burst_with_its_cost_and_evidence(burst_morning):
    (burst,) = alerts(burst_morning)
    assert (burst.kind, burst.district, burst.state) == ("burst", "north", "open")
    assert (burst.started_on, burst.raised_on) == ("2025-04-04", "2025-04-05")
    assert abs(burst.excess_m3_per_h - 3) < burst.excess_limit95_m3_per_h < 0.3
    assert burst.cost_per_day == pytest.approx(3 * 24 * 0.5, rel=0.05)
    assert "14:00 on 2025-04-04" in burst.evidence
    watch = query_site(burst_morning, "FROM leak_watch WHERE expected_m3_per_h NOT NULL ORDER BY day")
    above = watch.night_level_m3_per_h - watch.expected_m3_per_h
    assert above.iloc[-1] == pytest.approx(3, abs=0.2)
    assert (above.abs() < 2 * watch.expected_limit95_m3_per_h)[:-1].all()


def test_daily_runs_equal_a_backfill(burst_morning, tmp_path):
    for start in range(MORNING, 24 * DAYS, 48):
        write_flow(burst_morning, start, start + 48)
        run_site(burst_morning)
    run_site(backfill := write_street(tmp_path / "backfill", 24 * DAYS))
    for table in ("alerts", "leak_watch"):
        pd.testing.assert_frame_equal(*(query_site(f, f"FROM {table} ORDER BY ALL") for f in (burst_morning, backfill)))
    (burst,) = alerts(backfill)
    assert (burst.cleared_on, burst.state) == ("2025-04-09", "cleared")
    assert burst.lost_m3 == pytest.approx(3 * 96, rel=0.04)


def test_a_run_up_to_a_day_sees_nothing_later(tmp_path):
    run_site(write_street(tmp_path, 24 * DAYS), last=date(2025, 4, 4))
    assert alerts(tmp_path) == []
    run_site(tmp_path, last=date(2025, 4, 6))
    assert [alert.state for alert in alerts(tmp_path)] == ["open"]


def test_unchanged_inputs_touch_no_file(burst_morning):
    site = open_site(burst_morning)
    with write_lake(site) as lake:
        before = file_states(site.lake)
        update_alerts(site, lake)
        lake.commit()
        assert file_states(site.lake) == before


def test_an_acknowledgement_survives_a_moved_start_a_withdrawal_and_a_return(burst_morning):
    (burst,) = alerts(burst_morning)
    shown = dmatwin("alerts", burst_morning, burst.alert_id.lower(), "--ack", "--note", "Ana's crew; 50% 'done'")
    assert shown.status == 0 and "acknowledged: Ana's crew; 50% 'done'" in shown.out

    def restate(start, supply):
        write_flow(burst_morning, start, MORNING, supply)
        run_site(burst_morning)
        return alerts(burst_morning)

    (moved,) = restate(1, SUPPLY - BURST + 3 * (24 * (BURST_DAY - 1) + 10 <= HOUR))
    assert (moved.alert_id, moved.started_on, moved.state) == (burst.alert_id, "2025-04-03", "acknowledged")
    assert restate(2, SUPPLY - BURST) == []
    assert "withdrawn" in dmatwin("alerts", burst_morning, "--all").out
    (back,) = restate(3, SUPPLY)
    assert (back.alert_id, back.acknowledged_at) == (burst.alert_id, moved.acknowledged_at)
    assert back.notes.endswith("Ana's crew; 50% 'done'")


def test_late_reads_withdraw_a_burst_that_was_a_customer(tmp_path, monkeypatch, webhook):
    monkeypatch.setenv("DMATWIN_NOTIFY", webhook.address)
    park = BURST + 0.02 * (TIMES.hour == 12)
    write_street(tmp_path, MORNING, metered=True)
    write_reads(tmp_path, 0, MORNING - 30, homes=USE_M3, park=park)
    run_site(tmp_path)
    (burst,) = alerts(tmp_path, "kind = 'burst'")
    assert "Meter reads are still due" in burst.evidence

    write_reads(tmp_path, MORNING - 29, MORNING, homes=USE_M3, park=park)
    run_site(tmp_path)
    assert alerts(tmp_path, "kind = 'burst'") == []
    assert [m["title"] for m in webhook.messages] == ["Test, north: burst", "Test, north: burst withdrawn"]
    assert ["north", "metered_use", "park"] in [
        line.split()[:3] for line in dmatwin("alerts", tmp_path).out.splitlines()
    ]


def test_customer_leaks_and_sensor_faults(tmp_path):
    park = 0.05 * ((DAY >= 3) & (DAY < 8)) + 0.02 * (TIMES.hour == 12)
    supply = np.where((DAY == 5) & (TIMES.hour >= 1) & (TIMES.hour < 7), np.nan, SUPPLY + park)
    write_street(tmp_path, 24 * 12, supply, metered=True)
    write_reads(tmp_path, 0, 24 * 12, homes=USE_M3, park=park)
    run_site(tmp_path)
    leak, fault = alerts(tmp_path)  # the homes' meter never stops either, and is no leak
    assert leak[2:8] == ("north", "customer_leak", "park", "2025-03-20", "2025-03-22", "2025-03-26")
    assert (leak.excess_m3_per_h, leak.lost_m3, leak.cost_per_day) == pytest.approx((0.05, 6, 2.4))
    assert fault[2:8] == ("north", "sensor_fault", "Q", "2025-03-22", "2025-03-22", "2025-03-23")
    causes = query_site(tmp_path, "SELECT explanation, explained_by FROM leak_watch WHERE explanation NOT NULL")
    assert causes.to_numpy().tolist() == [["sensor_fault", "Q"]]


def test_a_night_that_never_arrived_is_a_sensor_fault_until_it_does(burst_morning):
    site = open_site(burst_morning)

    def morning(day):
        with write_lake(site) as lake:
            missing_telemetry(site, lake, date(2025, 4, day))
        return alerts(burst_morning, "kind = 'sensor_fault'")

    assert morning(5) == []
    (fault,) = morning(6)
    assert (fault.subject, fault.started_on, fault.state) == ("Q", "2025-04-06", "open")
    assert [later.alert_id for later in morning(7)] == [fault.alert_id]
    write_flow(burst_morning, MORNING, MORNING + 48)
    run_site(burst_morning)
    assert morning(7) == []


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--ack"], "need an alert's id"),
        (["L-00000000", "--ack"], "No alert has the id 'L-00000000'"),
        (["L-00000000", "--note", " "], "--note is empty"),
        (["--send-test"], "DMATWIN_NOTIFY is empty"),
    ],
)
def test_wrong_calls_are_explained(burst_morning, arguments, words):
    outcome = dmatwin("alerts", burst_morning, *arguments)
    assert outcome.status == 2 and words in outcome.err


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ('holidays = "ES-VL"', "not a calendar of holidays"),
        ('neighbours = [["north"]]', "two different districts"),
        ('neighbours = [["north", "nort"]]', "Did you mean 'north'"),
    ],
)
def test_wrong_settings_are_explained(burst_morning, setting, words):
    write_street(burst_morning, MORNING, more=f"[alerts]\n{setting}\n")
    outcome = dmatwin("run", burst_morning)
    assert outcome.status == 2 and words in outcome.err


def test_listing_before_any_run_says_what_to_do(tmp_path):
    outcome = dmatwin("alerts", write_street(tmp_path, 24))
    assert (outcome.status, outcome.out) == (0, "") and "dmatwin run" in outcome.err
