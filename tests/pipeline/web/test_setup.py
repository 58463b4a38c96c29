"""The set-up's uploads, questions and edits, on small sites."""

import html
import re
import tomllib
from datetime import date
from types import SimpleNamespace

import pytest

from pipeline import run_site
from pipeline.orchestration.editing import uploads, versions
from pipeline.web.views.setup import review
from tests.web import client_on, serving
from twin import simulate
from twin.hydraulics.inp import read_model_text

SITE = """name = "Town"
timezone = "UTC"

[[source]]
kind = "scada"
files = "inbox/*.csv"

[sensor.FT1]  # at the gate
measures = "flow"
unit = "m3/h"

[district.north]
inflows = ["FT1"]
households = 100
"""
MODEL = """[JUNCTIONS]\nJ1 0 1\n[RESERVOIRS]\nR1 50\n[PIPES]\nP1 R1 J1 100 100 100\n[REPORT]\nFile {0}/report.txt
[OPTIONS]\nUnits LPS\nHydraulics SAVE {0}/saved.hyd\nMap {0}/map.txt\n[END]\n"""


def flows(days, header="time,FT1", size=1):
    rows = (f"2025-03-{day:02} {hour:02}:00,{size * (3 + hour % 12)}" for day in days for hour in range(24))
    return "\n".join([header, *rows]) + "\n"


@pytest.fixture
def town(tmp_path):
    folder = tmp_path / "town"
    (folder / "inbox").mkdir(parents=True)
    (folder / "dmatwin.toml").write_text(SITE)
    (folder / "inbox" / "flows_1.csv").write_text(flows(range(1, 5)))
    with serving(folder) as address, client_on(address) as client:

        def send(path, **values):
            return client.post(path, data={"version": versions.fingerprint(versions.present_files(folder))} | values)

        def drop(name, content):
            return client.post("/setup/upload", params={"name": name}, content=content)

        def settings():
            return tomllib.loads((folder / "dmatwin.toml").read_text())

        yield SimpleNamespace(folder=folder, get=client.get, send=send, drop=drop, settings=settings)


def test_uploads_are_whole_capped_and_never_overwrite(town, monkeypatch):
    assert [town.drop("../a.csv", text).json()["name"] for text in "112"] == ["a.csv", "a.csv", "a (2).csv"]
    monkeypatch.setattr(uploads, "MOST_BYTES", 1000)
    refused = town.drop("big.csv", (b"x" * 600 for _ in range(2)))  # with no stated length
    assert (refused.status_code, "size cap" in refused.json()["problem"]) == (400, True)
    assert {path.name: path.read_text() for path in (town.folder / "uploads").iterdir()} == {
        "a.csv": "1",
        "a (2).csv": "2",
    }
    assert "a (2).csv" in (town.folder / "actions.csv").read_text(encoding="utf-8-sig")
    assert town.get("/setup/file", params={"name": "../dmatwin.toml"}).status_code == 404


def test_a_later_export_joins_its_source_with_no_edit(town):
    town.drop("flows_1.csv", flows([5]))
    town.send("/setup/use", name="flows_1.csv")
    assert (town.folder / "dmatwin.toml").read_text() == SITE
    assert (town.folder / "inbox" / "flows_1 (2).csv").read_text() == flows([5])
    assert (town.folder / "inbox" / "flows_1.csv").read_text() == flows(range(1, 5))


def test_ambiguous_dates_are_asked_about(town):
    town.drop("logger.txt", "time,PT1\n01/02/2025 00:00,31\n01/02/2025 01:00,32\n")
    assert "may be 2025-02-01 or 2025-01-02" in town.send("/setup/use", name="logger.txt").text
    assert len(town.settings()["source"]) == 1
    town.send("/setup/use", name="logger.txt", date_order="mdy", files="/*", url_env="HOME", query="SELECT 1")
    assert town.settings()["source"][1] == {"kind": "scada", "files": "inbox/scada/*", "date_order": "mdy"}


def test_two_meters_with_one_header_are_not_taken_for_one(town):
    for number in (1, 2):
        town.drop(f"sector{number}.txt", flows([1], "time,Flow", number))
    assert "give different values" in town.send("/setup/use", name="sector1.txt", meter_id="A").text
    page = town.send("/setup/use", name="sector1.txt", id_column="file name")
    assert page.url.path == "/setup"
    assert re.findall(r'\.tag" value="(\w+)"', town.get("/setup/tags").text) == ["sector1", "sector2"]
    town.drop("sector1.txt", flows([2], "time,Flow"))
    town.send("/setup/use", name="sector1.txt")
    assert (town.folder / "inbox/scada/later-1/sector1.txt").is_file()


def test_a_model_cannot_have_files_written(town, tmp_path):
    town.drop("model.inp", MODEL.format(tmp_path))
    town.send("/setup/sensor/set", name="FT1", link="P1", when="correct")
    town.send("/setup/use", name="model.inp")
    assert town.settings()["network"] == "inputs/model.inp"
    assert town.get("/setup/tags").status_code == 200
    model = town.folder / "inputs" / "model.inp"
    assert not re.search(r"report\.txt|saved\.hyd|map\.txt", read_model_text(model).ascii)  # what EPANET is given
    simulate(model)
    assert [path.name for path in tmp_path.iterdir()] == ["town"]


def test_an_edit_shows_what_it_would_restate_before_it_is_saved(town, monkeypatch):
    monkeypatch.setattr(review, "start_job", lambda _, task: (task.do(town.folder), SimpleNamespace(id=""))[::-1])
    (town.folder / "inbox" / "reads.txt").write_text(flows(range(1, 5), "time,M1", 0.5))
    (town.folder / "meters.csv").write_text("meter_id,district\nM1,north\n")
    reads = '[[source]]\nkind = "amr"\nfiles = "inbox/*.txt"\nreading = "volume"\nunit = "m3"\n'
    (town.folder / "dmatwin.toml").write_text(before := f'meters = "meters.csv"\n{SITE}{reads}')
    run_site(town.folder)
    page = town.send("/setup/sensor/set", name="FT1", scale="1.1", when="correct")
    assert "+ scale = 1.1" in page.text
    assert "[[sensor" not in page.text
    assert re.search(r"water supplied [\d,.]+ -> [\d,.]+ m3 \(\+10\.0%\)", html.unescape(page.text))
    assert (town.folder / "dmatwin.toml").read_text() == before
    town.send("/setup/save", draft=page.url.params["draft"])
    assert (town.folder / "dmatwin.toml").read_text() == before.replace('"m3/h"\n', '"m3/h"\nscale = 1.1\n')

    (town.folder / "dmatwin.toml").write_text("name = Town")
    broken = town.get("/setup").text
    assert "Text needs quotes" in broken
    page = town.send("/setup/restore", earlier=re.findall(r'<option value="(20[^"]+)"', broken)[-1])
    town.send("/setup/save", draft=page.url.params["draft"])
    assert (town.folder / "dmatwin.toml").read_text() == before


@pytest.mark.parametrize(
    ("path", "values", "message"),
    [
        ("/setup/district/add", {"name": "south", "inflows": "FT1"}, "would count twice"),
        ("/setup/district/set", {"name": "north", "network": "x.inp", "when": "correct"}, "nothing to save"),
        ("/setup/district/set", {"name": "north", "households": "5", "when": "date"}, "give its day"),
        ("/setup/district/set", {"name": "north", "households": "5", "version": "old"}, "changed meanwhile"),
        ("/setup/site", {"crs": "+init=/some/file:1"}, "by its code"),
    ],
)
def test_a_wrong_edit_is_refused(town, path, values, message):
    refused = town.send(path, **values)
    assert (refused.status_code, message in refused.text) == (400, True)
    assert (town.folder / "dmatwin.toml").read_text() == SITE


def test_a_district_is_ended_and_a_model_dated(town):
    town.send("/setup/district/lifetime", name="north", until="2025-03-03")
    town.send("/setup/sensor/set", name="FT1", link="P1", when="correct")
    for day in ("", "2025-03-02"):
        town.drop("model.inp", MODEL.format(town.folder) + day)
        town.send("/setup/use", name="model.inp", day=day)
    settings = town.settings()
    assert (settings["district"]["north"]["until"], settings["network"]) == (date(2025, 3, 3), "inputs/model.inp")
    assert settings["change"] == [{"from": date(2025, 3, 2), "network": "inputs/model (2).inp"}]


def test_a_form_sent_as_it_was_shown_in_us_units_changes_only_what_was_typed(town):
    town.send("/setup/district/set", name="north", mains_km="1.23456789", when="correct")
    town.send("/preferences", units="us")
    shown = dict(re.findall(r'type="number" name="(\w+)" value="([^"]*)"', town.get("/setup/district?name=north").text))
    town.send("/setup/district/set", **shown | {"pressure_m": "50"}, name="north", when="date", day="2025-03-02")
    north = town.settings()["district"]["north"]
    assert north["mains_km"] == 1.23456789
    assert north["change"] == [{"from": date(2025, 3, 2), "pressure_m": pytest.approx(35.153, abs=0.001)}]
