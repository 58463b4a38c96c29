import tomllib
from datetime import date

import pytest

from pipeline.orchestration.editing import uploads, versions
from pipeline.orchestration.editing.drafts import ChangedMeanwhileError, draft_of_version
from pipeline.orchestration.editing.editor import Editor
from pipeline.orchestration.editing.toml_text import TomlText, changed_lines
from pipeline.site.folder import open_site
from schemas.errors import InputError, SettingsError

MARCH = date(2025, 3, 1)
SETTINGS = """# Ours.
name   = "Town"
timezone = "UTC"

[[source]]   # the historian
kind = "scada"
files = "inbox/a/*"

[sensor.FT1]
measures = "flow"  # at the gate
unit = "L/s"       # since the refit

# The second feed.
[[source]]
kind = "scada"
files = "inbox/b/*"

[sensor]
"FT 2" = { measures = "flow", unit = "L/s" }

[district."old.town"]  # by the river
inflows = [
  "FT1",
]

[district.all]
inflows = ["FT1"]
contains = ["old.town"]
"""


def editor(folder):
    return Editor(open_site(folder), versions.fingerprint(versions.present_files(folder)), "")


def save(draft):
    assert draft.check().problems == []
    draft.save()


@pytest.fixture
def site(tmp_path):
    (tmp_path / "dmatwin.toml").write_bytes(SETTINGS.replace("\n", "\r\n").encode())
    return tmp_path


def test_edits_touch_only_their_own_lines(site):
    edit = editor(site)
    edit.set_keys("sensor", "FT1", {"unit": "m3/h", "accuracy_pct": 1})
    edit.set_keys("sensor", "FT1", {"scale": 0.95}, MARCH)
    edit.rename_district("old.town", "quay", "old.town")
    save(edit.draft())
    expected = (
        SETTINGS.replace('"L/s"       # since the refit\n', '"m3/h"       # since the refit\naccuracy_pct = 1\n')
        .replace("# The second", "[[sensor.FT1.change]]\nfrom = 2025-03-01\nscale = 0.95\n\n# The second")
        .replace('"FT1",\n]\n', '"FT1",\n]\nformerly = "old.town"\n')
        .replace('district."old.town"', "district.quay")
        .replace('["old.town"]', '["quay"]')
    )
    assert (site / "dmatwin.toml").read_bytes() == expected.replace("\n", "\r\n").encode()


@pytest.mark.parametrize("tag", ["FT1", "FT 2"])
def test_a_change_is_added_corrected_and_removed(site, tag):
    for scale in (0.9, 0.8):
        edit = editor(site)
        edit.set_keys("sensor", tag, {"scale": scale}, MARCH)
        save(edit.draft())
        sensor = open_site(site).settings.sensor[tag]
        assert (sensor.scale, sensor.on(MARCH).scale, len(sensor.change)) == (1, scale, 1)
    edit = editor(site)
    edit.remove_change("sensor", tag, MARCH)
    save(edit.draft())
    assert tomllib.loads((site / "dmatwin.toml").read_text()) == tomllib.loads(SETTINGS)


def test_a_bracket_within_a_query_is_no_table():
    text = '[[source]]\nquery = """\nSELECT\n[time]\n# no remark\n"""\n[sensor.A]\nunit = "m"\n'
    edited = TomlText(text)
    assert str(edited) == text
    edited.set(("source", 0), {"shift_hours": {"2025-03-30": -1}})
    assert str(edited) == text.replace("[sensor", "shift_hours = {2025-03-30 = -1}\n[sensor")


def test_a_difference_shows_no_query_or_address():
    new = '[[source]]\nurl_env = "DB"\nquery = "SELECT secret"\n[sensor.A]\n# was postgres://me:secret@host\nunit = "m"'
    lines = changed_lines("", new)
    assert ("+", 'unit = "m"') in lines
    assert "secret" not in str(lines)


def test_an_edit_is_refused_if_the_file_changed_meanwhile(site):
    edit = editor(site)
    edit.set_keys("sensor", "FT1", {"scale": 2})
    draft = edit.draft()
    draft.check()
    (site / "dmatwin.toml").write_text(SETTINGS + "# a colleague's\n")
    with pytest.raises(ChangedMeanwhileError):
        draft.save()
    assert (site / "dmatwin.toml").read_text().endswith("colleague's\n")


def test_the_cures_of_diagnoses_are_applied(site):
    edit = editor(site)
    edit.apply_cure("Test it.\n\n[[sensor.FT1.change]]\nfrom = 2025-03-01\nscale = 0.95", "FT1")
    edit.apply_cure("Check the clock.\n\nshift_hours = { 2025-03-01 = -1 }", "inbox/b/*")
    save(edit.draft())
    settings = open_site(site).settings
    assert settings.sensor["FT1"].on(MARCH).scale == 0.95
    assert [source.shifts_h for source in settings.source] == [{}, {MARCH: -1}]


def test_a_sheet_is_edited_in_its_cells_and_restored_with_the_settings(tmp_path):
    sheet = 'DMA;inflows;mains_km;from;notes\r\nañejo;FT1;1,5;2024-01-01;"a; b"\r\nsur;;2,5;;\r\n'.encode("cp1252")
    (tmp_path / "d.csv").write_bytes(sheet)
    top = 'name = "T"\ntimezone = "UTC"\ndistricts = "d.csv"\n[sensor.FT1]\nmeasures = "flow"\nunit = "L/s"\n'
    (tmp_path / "dmatwin.toml").write_text(top)
    edit = editor(tmp_path)
    edit.set_keys("district", "añejo", {"mains_km": 1.75})
    edit.rename_district("añejo", "norte", "añejo")
    save(edit.draft())
    assert (tmp_path / "dmatwin.toml").read_text() == top
    assert (tmp_path / "d.csv").read_bytes().decode("cp1252").splitlines() == [
        "DMA;inflows;mains_km;from;notes;formerly",
        'norte;FT1;1,75;2024-01-01;"a; b";añejo',
        "sur;;2,5;;;",
    ]
    with pytest.raises(SettingsError, match="formula"):
        editor(tmp_path).rename_district("sur", "=1+1", "sur")
    first = list(versions.kept_versions(tmp_path))[-1]
    save(draft_of_version(tmp_path, first, versions.fingerprint(versions.present_files(tmp_path))))
    assert (tmp_path / "d.csv").read_bytes() == sheet


def test_an_uploaded_sheet_cannot_name_a_file(site):
    (site / "uploads").mkdir()
    (site / "uploads" / "d.csv").write_text("district,inflows,network\nnew,FT 2,../other.inp\n")
    edit = editor(site)
    edit.use_file("districts", "d.csv")
    with pytest.raises(SettingsError, match="names a file that the site does not use"):
        edit.draft()


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ("../../dmatwin.toml", "dmatwin.toml"),
        ("C:\\Users\\me\\año 1.CSV.gz", "año 1.csv.gz"),
        ("NUL.csv", "_NUL.csv"),
        (".hidden. ", "hidden"),
        ("a:b*[1]\n.csv", "a_b__1__.csv"),
        ("..", "file"),
        ("x" * 500 + ".csv", "x" * 56 + ".csv"),
    ],
)
def test_names_are_made_safe(given, name):
    assert uploads.safe_name(given) == name


def test_an_upload_leaves_room_on_the_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(uploads, "_SPARE_BYTES", 2**62)
    with pytest.raises(InputError, match="Make room"):
        uploads.Upload(tmp_path, "a.csv")
    assert list((tmp_path / "uploads").iterdir()) == []
