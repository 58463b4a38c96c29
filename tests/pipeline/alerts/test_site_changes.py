"""Alerts on a site that changes. Its street has a burst from 4 to 8 April."""

from datetime import date

import numpy as np
import pytest

from pipeline import query_site, run_site
from pipeline.lake import read_lake
from pipeline.site.folder import open_site
from tests.pipeline.alerts.street import BURST_DAY, DAY, DAYS, SUPPLY, TIMES, USE_M3, write_reads
from tests.sites import AMR, FLOW, PLAIN, SCADA, samples, write_file, write_settings
from tests.support import dmatwin

STREET = [("burst", date(2025, 4, 4), date(2025, 4, 9))]


def write(folder, districts, top="", **flows):
    sensors = "".join(FLOW.replace("Q", tag) for tag in flows)
    write_settings(folder, SCADA + sensors + PLAIN + districts, "Europe/Madrid", top)
    write_file(
        folder, "inbox/scada/a.csv", samples("1h", TIMES[0], **{tag: flow.round(3) for tag, flow in flows.items()})
    )
    return folder


def alerts(folder, district):
    with read_lake(open_site(folder)) as lake:
        return lake.rows(
            f"SELECT kind, started_on, cleared_on FROM {lake.table('alerts')} WHERE district = ?", [district]
        )


def outbox(folder):
    with read_lake(open_site(folder)) as lake:
        return lake.rows(f"SELECT alert_id, news FROM {lake.table('outbox')}")


def from_day(day, flow):
    return np.where(day <= DAY, flow, np.nan)


def until_day(day, flow):
    return np.where(day >= DAY, flow, np.nan)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """Flows differ in size from district to district, so that none passes for another's boundary valve."""
    districts = """
        [district.replaced]
        inflows = ["A1"]
        change = [{from = 2025-04-01, inflows = ["A2"]}]
        [district.corrected]
        inflows = ["B"]
        [[sensor.B.change]]
        from = 2025-04-06
        scale = 0.7
        [district.ended]
        inflows = ["C"]
        until = 2025-04-05
        [district.begun]
        inflows = ["D"]
        from = 2025-04-06
        [district.excluded]
        inflows = ["E"]
        [[sensor.E.change]]
        from = 2025-03-30
        exclude = true
        [district.zone]
        inflows = ["Z"]
        contains = ["inner"]
        [district.inner]
        inflows = ["I"]
        """
    trunk = np.random.default_rng(2).normal(5, 0.05, len(DAY)) + 4 * (DAY >= 14)
    flows = {
        "A1": until_day(14, SUPPLY),
        "A2": from_day(15, 1.2 * SUPPLY),
        "B": 10 * SUPPLY,
        "C": until_day(19, 100 * SUPPLY),
        "D": from_day(20, 50 * SUPPLY),
        "E": until_day(14, SUPPLY),
        "Z": 1.02 * (3 * SUPPLY + trunk),
        "I": 3 * SUPPLY,
    }
    folder = write(tmp_path_factory.mktemp("town"), districts, **flows)
    run_site(folder)
    return folder


@pytest.mark.parametrize("district", ["replaced", "corrected", "inner"])
def test_the_burst_alone_is_raised_and_lasts_until_its_repair(town, district):
    assert alerts(town, district) == STREET


@pytest.mark.parametrize("district", ["begun", "excluded"])
def test_a_meter_that_is_not_expected_raises_nothing(town, district):
    assert alerts(town, district) == []


def test_a_leak_of_a_district_that_ends_is_not_said_to_be_over(town):
    assert alerts(town, "ended") == [("burst", date(2025, 4, 4), date(2025, 4, 6))]
    assert "not seen to end" in query_site(town, "FROM alerts WHERE district = 'ended'")["evidence"][0]


def test_a_zone_has_the_burst_of_its_trunk_mains_and_not_its_districts(town):
    assert alerts(town, "zone") == [("burst", date(2025, 3, 31), None)]
    assert query_site(town, "FROM alerts WHERE district = 'zone'")["excess_m3_per_h"][0] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    "renamed",
    [
        '[district.harbour]\nformerly = "north"\ninflows = ["Q"]\n',
        '[district.north]\ninflows = ["Q"]\nuntil = 2025-04-05\n'
        '[district.harbour]\nformerly = "north"\nfrom = 2025-04-06\ninflows = ["Q"]\n',
    ],
)
def test_a_renamed_district_keeps_its_alert(burst_morning, tmp_path, renamed):
    (alert_id,), sent = query_site(burst_morning, "FROM alerts")["alert_id"], outbox(burst_morning)
    assert dmatwin("alerts", burst_morning, alert_id, "--ack", "--note", "Crew 2").status == 0
    for folder in (burst_morning, tmp_path / "fresh"):
        run_site(write(folder, renamed, Q=SUPPLY[: 24 * (BURST_DAY + 3)]))
        assert query_site(folder, "SELECT alert_id, district, subject FROM alerts").to_numpy().tolist() == [
            [alert_id, "harbour", "harbour"]
        ]
    (alert,) = query_site(burst_morning, "FROM alerts").itertuples()
    assert alert.state == "acknowledged" and "Crew 2" in alert.notes
    assert outbox(burst_morning) == sent


def test_a_customer_who_is_put_in_another_district_is_no_burst(tmp_path):
    works = np.random.default_rng(5).normal(6, 0.02, len(DAY))
    write(
        tmp_path,
        AMR + '[district.north]\ninflows = ["Q"]\n[district.south]\n',
        'meters = "meters.csv"',
        Q=SUPPLY + works,
    )
    register = "meter_id,district,from,until\nhomes,north,,\nworks,north,,2025-03-31\nworks,south,2025-04-01,\n"
    write_file(tmp_path, "meters.csv", register)
    write_reads(tmp_path, 0, 24 * DAYS, homes=USE_M3, works=works)
    run_site(tmp_path)
    assert [alert for alert in alerts(tmp_path, "north") if alert[0] != "customer_leak"] == STREET
    step = query_site(tmp_path, "FROM leak_watch WHERE explanation = 'site_change'")["explained_m3_per_h"]
    assert step[0] == pytest.approx(6, rel=0.1)
