"""Whole runs in which customers move, and districts change under them."""

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site
from tests.epanet_models import write_inp
from tests.sites import (
    AMR,
    DAY_L,
    FLOW,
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
from tests.support import dmatwin
from tests.twin_sites import CASCADE, sensor

DAYS, HOME_M3 = 4, 0.36
SCALES = {"1": 1, "2": 2, "3": 4, "4": 8}  # so that a sum shows which meters are in it
SENSORS = AMR + SCADA + PLAIN + sensor("Q1", link="IN") + sensor("Q2", link="MID")
WHOLE = '[district.high]\ninflows = ["Q1"]\n'
SPLIT = (
    f'{WHOLE}[[district.high.change]]\nfrom = 2025-01-08\noutflows = ["Q2"]\n'
    '[district.low]\nfrom = 2025-01-08\ninflows = ["Q2"]\n'
)
UNDATED = "meter_id,district,node,from,until\n1,high,C,,\n2,high,D,,\n3,high,F,,\n4,high,C,,\n"
MOVED = UNDATED.replace("4,high,C,,", "4,high,C,,2025-01-08\n4,low,E,2025-01-09,")


def write_data(folder, **flows):
    write_file(folder, "inbox/amr/a.csv", pd.concat(reads(m, register_l(DAYS, scale=n)) for m, n in SCALES.items()))
    wobble = np.random.default_rng(0).uniform(1, 1.01, DAYS * 24)
    series = {tag: wobble * (homes * np.tile(DAY_L, DAYS) / 1000 + 0.01 * homes) for tag, homes in flows.items()}
    write_file(folder, "inbox/scada/a.csv", samples("1h", **series))


def run(folder, districts, register):
    write_file(folder, "m.csv", register)
    write_inp(folder, **CASCADE)
    write_settings(folder, SENSORS + districts, top='meters = "m.csv"\nnetwork = "model.inp"')
    outcome = dmatwin("run", folder)
    assert outcome.status == 0, outcome.err


def homes_worth(folder, district):
    sql = f"SELECT billed_metered_m3 FROM balance WHERE district = '{district}' ORDER BY day"
    return (query_site(folder, sql)["billed_metered_m3"] / HOME_M3).tolist()


def test_a_split_and_a_move_leave_earlier_days_alone_whenever_they_are_entered(tmp_path):
    late, early = tmp_path / "late", tmp_path / "early"
    for folder in (late, early):
        write_data(folder, Q1=16, Q2=13)
    earlier_days = "FROM balance WHERE day < '2025-01-08' ORDER BY day"
    run(late, WHOLE, UNDATED)
    published = query_site(late, earlier_days)
    run(late, SPLIT, MOVED)
    pd.testing.assert_frame_equal(query_site(late, earlier_days), published)
    assert homes_worth(late, "high") == pytest.approx([15, 15, 11, 3])
    assert homes_worth(late, "low") == pytest.approx([4, 12])
    run(early, SPLIT, MOVED)
    assert_same_tables(tables(late), tables(early))


def test_with_no_register_the_only_district_keeps_its_meters_when_another_is_added(tmp_path):
    write_data(tmp_path, Q=16)
    districts = '[district.town]\ninflows = ["Q"]\n[district.next]\nfrom = 2025-02-01\n'
    assert dmatwin("run", write_settings(tmp_path, AMR + SCADA + PLAIN + FLOW + districts)).status == 0
    assert homes_worth(tmp_path, "town") == pytest.approx([15] * DAYS)
