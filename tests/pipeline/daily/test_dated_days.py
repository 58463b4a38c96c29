"""The balance and the twin follow the site as it stood on each day, and a change leaves other days alone."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site, run_site
from pipeline.daily.loaded import open_day
from pipeline.lake import read_lake
from pipeline.site.folder import open_site
from pipeline.site.layout import Layouts
from schemas.errors import SettingsError
from tests.epanet_models import write_inp
from tests.sites import (
    AMR,
    DAY_L,
    PLAIN,
    SCADA,
    assert_same_tables,
    reads,
    register_l,
    samples,
    tables,
    write_file,
    write_settings,
)
from tests.support import copy_site
from tests.twin_sites import CASCADE, sensor

DAYS = [date(2025, 1, day) for day in range(6, 12)]
USE = np.tile(DAY_L, len(DAYS)) / 10  # m3/h; 36 m3 a day at each meter
TOP = 'network = "model.inp"\nmeters = "meters.csv"\n'
SENSORS = AMR + SCADA + sensor("Q1", link="IN") + sensor("Q2", link="MID") + PLAIN
WHOLE = '[district.town]\ninflows = ["Q1"]\n'
SPLIT = f"""{WHOLE}until = 2025-01-08
[district.high]
from = 2025-01-09
inflows = ["Q1"]
outflows = ["Q2"]
[district.low]
from = 2025-01-09
inflows = ["Q2"]
"""
LEFT_OUT = ("balance_history", "balance_monthly_history", "alert_log")


def write_site(folder, districts):
    """1 m3/h is lost above the meter Q2, and 2 below it. Each side has two customers."""
    write_settings(folder, SENSORS + districts, top=TOP)
    write_inp(folder, **CASCADE)
    write_file(folder, "meters.csv", "meter_id,node\na,C\nb,D\nc,E\nd,F\n")
    write_file(folder, "inbox/amr/a.csv", pd.concat(reads(m, register_l(len(DAYS), scale=100)) for m in "abcd"))
    write_file(folder, "inbox/scada/a.csv", samples("1h", Q1=4 * USE + 3, Q2=2 * USE + 2))
    return folder


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    folder = write_site(tmp_path_factory.mktemp("town"), WHOLE)
    assert not run_site(folder).failures
    return folder


@pytest.fixture
def site(published, tmp_path):
    return copy_site(published, tmp_path / "site")


def run_with(site, body, top=TOP):
    """The days that were solved again."""
    result = run_site(write_settings(site, SENSORS + body, top=top))
    assert not result.failures
    return list(result.days)


def by_district(site, column):
    rows = query_site(site, f"SELECT district, {column} AS value FROM balance ORDER BY day")
    return {name: own["value"].round(2).tolist() for name, own in rows.groupby("district")}


def district_days(site, columns):
    with read_lake(open_site(site)) as lake:
        return lake.rows(f"SELECT DISTINCT district, {columns} FROM {lake.table('district_days')} ORDER BY ALL")


def test_a_split_keeps_the_past_whenever_it_was_written_and_can_be_taken_back(site, published, tmp_path):
    assert run_with(site, SPLIT) == DAYS[3:]
    assert by_district(site, "real_losses_top_down_m3") == {"town": [72] * 3, "high": [24] * 3, "low": [48] * 3}
    assert district_days(site, "connections") == [("high", 2), ("low", 2), ("town", 4)]
    at_f = query_site(site, "SELECT district, count(*) FROM node_results WHERE node = 'F' GROUP BY 1 ORDER BY 1")
    assert at_f.to_numpy().tolist() == [["low", 72], ["town", 72]]
    fresh = write_site(tmp_path / "fresh", SPLIT)
    run_site(fresh)
    assert_same_tables(tables(site, LEFT_OUT), tables(fresh, LEFT_OUT))
    assert run_with(site, WHOLE) == DAYS[3:]
    assert_same_tables(tables(site, LEFT_OUT), tables(published, LEFT_OUT))


def test_a_new_inlet_meter_restates_only_its_own_days(site):
    write_file(site, "inbox/scada/b.csv", samples("1h", Q9=4 * USE + 4)[4 * 24 :])
    change = '[[district.town.change]]\nfrom = 2025-01-10\ninflows = ["Q9"]\n'
    assert run_with(site, sensor("Q9", link="IN") + WHOLE + change) == DAYS[4:]
    assert by_district(site, "real_losses_top_down_m3") == {"town": [72] * 4 + [96] * 2}


def test_a_key_that_is_set_back_holds_only_on_the_days_between(site):
    changes = """[[district.town.change]]
from = 2025-01-08
unauthorised_use_pct = 10
[[district.town.change]]
from = 2025-01-09
unauthorised_use_pct = 0
mains_km = 7
"""
    assert run_with(site, WHOLE + changes) == DAYS[2:]  # the later ones have that day in their windows
    assert by_district(site, "real_losses_top_down_m3") == {"town": [72, 72, 57.6, 72, 72, 72]}
    assert [km for _, km in district_days(site, "mains_km")] == pytest.approx([1.8, 7], abs=0.1)


def test_a_new_model_serves_from_its_day_with_a_logger_that_only_it_has(site):
    grown = {"junctions": CASCADE["junctions"] + "|H 0", "pipes": CASCADE["pipes"] + "|FH F H 300 80 120"}
    write_inp(site, "new.inp", **CASCADE | grown | {"valves": "V A B 100 PRV 30"})
    top = TOP + '[[change]]\nfrom = 2025-01-10\nnetwork = "new.inp"\n'
    assert run_with(site, sensor("P", "pressure", node="H") + WHOLE, top) == DAYS[4:]
    outlet = query_site(
        site, "SELECT avg(pressure_m) FROM node_results WHERE node = 'B' GROUP BY time::DATE ORDER BY 1"
    )
    assert outlet.iloc[:, 0].tolist() == pytest.approx([30] * 2 + [40] * 4, abs=0.01)
    models = [next(open_day(open_site(site), day))[0].network.name for day in DAYS[3:5]]
    assert models == ["model.inp", "new.inp"]


@pytest.mark.parametrize("former", ["", WHOLE + "until = 2025-01-08\n"], ids=["gone", "stays"])
def test_a_rename_keeps_every_row_and_solves_nothing(site, published, former):
    begins = "from = 2025-01-09\n" if former else ""
    assert run_with(site, f'{former}[district.centre]\nformerly = "town"\n{begins}inflows = ["Q1"]\n') == []
    before = tables(published, ())
    for rows in before.values():
        for column in {"district", "subject"}.intersection(rows):
            rows[column] = rows[column].replace("town", "centre")
    assert_same_tables(tables(site, ()), before)
    assert run_with(site, WHOLE) == []
    assert_same_tables(tables(site, ()), tables(published, ()))


def test_a_zone_has_its_own_balance_and_leaves_the_twin_alone(site):
    run_with(site, SPLIT)
    nodes = query_site(site, "FROM node_results ORDER BY ALL")
    write_file(site, "known.csv", "district,first_day,kind,volume_m3\nlow,2025-01-10,flushing,12\n")
    zone = '[district.zone]\ninflows = ["Q1"]\ncontains = ["town", "high", "low"]\n'
    run_with(site, SPLIT + zone)
    pd.testing.assert_frame_equal(query_site(site, "FROM node_results ORDER BY ALL"), nodes)
    assert by_district(site, "real_losses_top_down_m3")["zone"] == [72] * 6
    assert ("zone", 4, 4) in district_days(site, "connections, households")
    assert run_with(site, SPLIT + zone, TOP + 'known_volumes = "known.csv"\n') == DAYS[4:]
    assert by_district(site, "real_losses_top_down_m3")["zone"] == [72] * 4 + [60, 72]


def test_a_customer_that_leaves_restates_only_the_days_after(site):
    write_file(site, "meters.csv", "meter_id,node,until\na,C,\nb,D,\nc,E,\nd,F,2025-01-09\n")
    assert run_with(site, WHOLE) == DAYS[4:]
    assert district_days(site, "meters") == [("town", 3), ("town", 4)]


def test_businesses_are_not_counted_as_homes_too(tmp_path):
    write_settings(tmp_path, SCADA + sensor("Q1") + PLAIN + WHOLE, top='meters = "meters.csv"')
    write_file(
        tmp_path, "meters.csv", "meter_id,district,category\n" + "".join(f"m{n},town,commercial\n" for n in range(10))
    )
    write_file(tmp_path, "inbox/scada/a.csv", samples("1h", Q1=USE[:24] + 3))
    assert not run_site(tmp_path).failures
    assert query_site(tmp_path, "FROM night_flow")["night_use_m3_per_h"].tolist() == pytest.approx(
        [10 * 0.008], rel=0.02
    )


def test_a_model_is_divided_again_only_for_a_change_on_it(tmp_path):
    change = "[[district.low.change]]\nfrom = 2025-02-01\nconnections = 9\n"
    whole, split, later = (
        one.layout for one in Layouts(open_site(write_site(tmp_path, SPLIT + change)), None).stretches()
    )
    assert whole.plans["model"] is not split.plans["model"] is later.plans["model"]
    assert whole.plans["model"].network is split.plans["model"].network


def test_a_replaced_logger_hands_over_what_it_drives(tmp_path):
    loggers = sensor("P1", "pressure", drives="V") + sensor("P2", "pressure", drives="V")
    change = 'loggers = ["P1"]\n[[district.town.change]]\nfrom = 2025-01-10\nloggers = ["P2"]\n'
    layouts = Layouts(open_site(write_site(tmp_path, loggers + WHOLE + change)), None)
    drivers = [[tag for tag, one in layouts.on(day).plans["model"].sensors.items() if one.drives] for day in DAYS[3:5]]
    assert drivers == [["P1"], ["P2"]]


def test_a_place_that_the_model_lacks_is_refused_with_its_date(tmp_path):
    moved = sensor("P", "pressure", node="F") + '[[sensor.P.change]]\nfrom = 2025-01-10\nnode = "X"\n'
    with pytest.raises(SettingsError, match=r"from 2025-01-10: sensor\.P\.node"):
        Layouts(open_site(write_site(tmp_path, moved + WHOLE)), None).stretches()
