"""A town in two zones, whose flows and pressures are worked out by hand, and are not the model's."""

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site
from pipeline.daily.restatement.settings_edits import written_keys
from pipeline.site.folder import open_site
from tests.sites import SCADA, reads, register_l, samples, write_file, write_settings
from tests.support import dmatwin

# The main is drawn towards its reservoir, and 12 is both a node and a link. The model draws 54 m3/h, 18 of it below
# the valve. Its pressures are near 60 m above the valve and 30 m below it.
MODEL = """[JUNCTIONS]\nJ280 20 5\n12 20 5\nOut 0 0\nJ28 0 5\n[RESERVOIRS]\nR 80
[PIPES]\np227 J280 R 500 300 120\n12 J280 12 500 300 120\nP3 Out J28 500 200 120
[VALVES]\nPRV-1 12 Out 200 PRV 30\n[OPTIONS]\nUnits LPS\n"""
SHAPE = 1 + 0.4 * np.sin(np.arange(24) / 24 * 2 * np.pi - 2.4)  # its mean is 1
MAIN, VALVE, UPPER_M, LOWER_M = 66 * SHAPE, 24 * SHAPE, 59 - SHAPE, 31.5 - SHAPE


def init(tmp_path, *options, **series):
    site = tmp_path / "site"
    if series:
        write_file(site, f"inbox/scada/{len(list(site.glob('inbox/scada/*')))}.csv", samples("1h", **series))
    outcome = dmatwin("init", site, "--network", write_file(tmp_path, "m.inp", MODEL), "--timezone", "UTC", *options)
    assert outcome.status == 0, outcome.err
    return outcome.out, open_site(site).settings


def boundaries(settings):
    return sorted((one.inflows, one.outflows) for one in settings.district.values())


@pytest.mark.parametrize(
    ("header", "values", "expected"),
    [
        ("FT_PRV-1", VALVE / 3.6, {"link": "PRV-1", "unit": "L/s", "guessed": True}),
        ("prv_01.Q", VALVE, {"link": "PRV-1", "unit": "m3/h"}),
        ("P3 flow (m3/d)", VALVE * 24, {"link": "P3", "unit": "m3/d", "guessed": False}),
        ("F_R", -MAIN, {"link": "p227", "scale": -1}),
        ("P3 total", 9000 + np.cumsum(VALVE), {"link": "P3", "reading": "register", "unit": "m3"}),
        ("P_J280", UPPER_M / 10.2, {"node": "J280", "unit": "bar", "drives": None}),
        ("j28_pressure", LOWER_M * 9.81, {"node": "J28", "unit": "kPa"}),
        ("PRV-1 outlet pressure", LOWER_M, {"node": "Out", "drives": "PRV-1", "guessed": True}),
        ("PT PRV-1", UPPER_M, {"node": "12", "drives": None}),
        ("H_J280", UPPER_M + 20, {"node": "J280", "elevation_m": 0}),
        ("12 (bar)", UPPER_M / 10.2, {"node": "12", "link": None}),
        ("F12", VALVE + 21, {"link": "12", "node": None}),
        ("PT12", UPPER_M, None),
        ("J280 chlorine", SHAPE, None),
        ("PRV-1", np.arange(24) % 2, None),
        ("J280 (%)", UPPER_M, None),
    ],
)
def test_a_tag_is_placed_by_its_name_and_its_values(tmp_path, header, values, expected):
    out, settings = init(tmp_path, **{header: values})
    if expected is None:
        assert not settings.sensor and "Tags left out" in out
    else:
        (sensor,) = settings.sensor.values()
        assert {key: getattr(sensor, key) for key in expected} == expected


def test_the_settings_run_and_a_guessed_unit_holds_its_days_back(tmp_path):
    out, _ = init(tmp_path, **{"p227 flow (m3/h)": -MAIN, "FT_PRV-1": VALVE / 3.6})
    site, sql = tmp_path / "site", "FROM balance ORDER BY supplied_m3"
    assert "FT_PRV-1: unit = L/s" in out and "FT_PRV-1" in dmatwin("check", site).err
    outcome = dmatwin("run", site)
    assert outcome.status == 0 and "guesses" in outcome.err
    days = query_site(site, sql)
    assert days["supplied_m3"].tolist() == pytest.approx([24 * 24, 42 * 24]) and {*days["status"]} == {"provisional"}
    path = site / "dmatwin.toml"
    path.write_text(path.read_text().replace("guessed = true", ""))
    assert dmatwin("run", site).status == 0 and {*query_site(site, sql)["status"]} == {"final"}


def test_tags_with_no_id_go_on_the_inlets_that_their_sizes_fit(tmp_path):
    _, settings = init(tmp_path, **{"DMA1.inlet.flow": MAIN, "DMA3.inlet.flow": VALVE})
    assert settings.district["DMA1"].outflows == settings.district["DMA3"].inflows == ("DMA3.inlet.flow",)
    assert all(sensor.guessed for sensor in settings.sensor.values())


def test_an_unmetered_source_gives_no_district_and_the_meter_is_named(tmp_path):
    out, settings = init(tmp_path, F_12=VALVE + 21)
    assert boundaries(settings) == [(("F_12",), ())] and "Meter 'p227'" in out and "meter 'PRV-1'" in out


def test_running_again_adds_to_the_users_lines_and_changes_none(tmp_path):
    out, settings = init(tmp_path)
    assert "2 pressure zones" in out and not settings.district
    path = tmp_path / "site" / "dmatwin.toml"
    edited = path.read_text() + '[sensor.Works]  # mine\nmeasures = "flow"\nunit = "m3/h"\nlink = "p227"\n'
    path.write_text(edited)
    out, settings = init(tmp_path, Works=MAIN, Other=SHAPE)
    assert path.read_text().startswith(edited) and boundaries(settings) == [(("Works",), ())]
    assert "To part them, meter 'PRV-1'" in out
    out, settings = init(tmp_path, **{"F_PRV-1": VALVE})
    assert boundaries(settings) == [(("Works",), ())] and "a district that the settings lack" in out
    before = path.read_text()
    assert "nothing to add" in init(tmp_path)[0] and path.read_text() == before


def test_sheets_hold_what_the_file_would(tmp_path):
    series = {"F_p227": MAIN, "F_PRV-1": VALVE, "=P_J28": LOWER_M}
    in_file, in_sheets = (written_keys(init(tmp_path / str(len(o)), *o, **series)[1]) for o in ([], ["--sheets"]))
    assert in_sheets == in_file | {"sensors": "sensors.csv", "districts": "districts.csv"}
    assert "=P_J28" not in (tmp_path / "1" / "site" / "sensors.csv").read_text()


def test_reads_and_a_register_are_told_from_samples_in_one_folder(tmp_path):
    site = tmp_path / "site"
    write_file(site, "inbox/list.csv", "meter_id,node\n1,J28\n2,J280\n")
    write_file(site, "inbox/a_01.csv", pd.concat([reads(meter, register_l(2)) for meter in "12"]))
    write_file(site, "inbox/b_01.csv", samples("1h", F_p227=-MAIN).melt("time", var_name="tag").assign(unit="m3/h"))
    _, settings = init(tmp_path)
    found = {(one.files, one.kind, one.unit, one.guessed) for one in settings.source}
    assert found == {("inbox/a_[0-9]*.csv", "amr", "L", True), ("inbox/b_[0-9]*.csv", "scada", None, False)}
    assert settings.meters == "inbox/list.csv" and not settings.sensor["F_p227"].guessed


def test_an_inlet_that_two_tags_fit_by_size_is_given_to_neither(tmp_path):
    out, settings = init(tmp_path, **{"FM_EAST (m3/h)": 72 * SHAPE, "FM_WEST (m3/h)": 42 * SHAPE})
    assert not settings.sensor and "Tags left out" in out


def test_a_totaliser_named_as_a_meter_and_a_billing_sheet_need_no_column_set(tmp_path):
    write_file(tmp_path, "inbox/scada/bulk.csv", samples("1h", **{"Bulk meter (m3)": 9000 + np.cumsum(VALVE)}))
    bills = "Meter No,Previous reading,Date read,Current reading,Usage\nM1,1054,30/03/2026,1109,55\nM2,7,30/03/2026,9,2"
    write_file(tmp_path, "inbox/amr/q1.csv", bills)
    outcome = dmatwin("init", tmp_path, "--timezone", "UTC")
    assert "value_column" not in outcome.out
    assert open_site(tmp_path).settings.sensor["Bulk meter"].reading == "register"


@pytest.mark.parametrize(
    ("tags", "inflows"),
    [(["Bulk meter"], ("Bulk meter",)), (["Inlet flow", "Dairy"], ("Inlet flow",)), (["Well", "Dairy"], None)],
)
def test_a_site_with_no_model_is_one_district_where_its_inflow_is_plain(tmp_path, tags, inflows):
    write_file(tmp_path, "inbox/scada/flows.csv", samples("1h", **{f"{tag} (m3/h)": VALVE for tag in tags}))
    out, settings = dmatwin("init", tmp_path, "--timezone", "UTC").out, open_site(tmp_path).settings
    assert boundaries(settings) == ([(inflows, ())] if inflows else [])
    assert settings.sensor[tags[0]].guessed if inflows else "No tag says which district" in out


def test_a_sensor_that_the_user_completed_closes_its_district(tmp_path):
    write_settings(tmp_path, SCADA + '[sensor.FT1]\nmeasures = "flow"\nunit = "m3/h"\n')
    write_file(tmp_path, "inbox/scada/flows.csv", samples("1h", FT1=VALVE))
    assert "taken to be one" in dmatwin("init", tmp_path).out
    assert boundaries(open_site(tmp_path).settings) == [(("FT1",), ())]
    assert "nothing to add" in (again := dmatwin("init", tmp_path).out) and "to settle" not in again
    assert "Next, run" in again


def test_a_time_zone_replaces_a_guessed_one_and_no_other(tmp_path):
    assert dmatwin("init", tmp_path).status == 0
    assert "not a time zone" in dmatwin("init", tmp_path, "--timezone", "Madrid").err
    assert dmatwin("init", tmp_path, "--timezone", "Europe/Madrid").status == 0
    assert '\ntimezone = "Europe/Madrid"\n' in (tmp_path / "dmatwin.toml").read_text()
    assert dmatwin("init", tmp_path, "--timezone", "Europe/Rome").status == 2
    assert open_site(tmp_path).settings.timezone == "Europe/Madrid"
