"""What a run and `check` say when final days move, and that the lines which they offer put those days back."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site
from pipeline.daily.restatement.dating import change_lines
from pipeline.daily.restatement.settings_edits import model_edits, settings_edits, written_keys
from pipeline.lake import derivations
from pipeline.orchestration import preview, scheduled
from schemas.settings.site import Settings
from tests.sites import (
    AMR,
    DAY_L,
    FLOW,
    PLAIN,
    SCADA,
    file_states,
    reads,
    register_l,
    samples,
    write_file,
    write_settings,
)
from tests.support import copy_site, dmatwin

DAYS = 6  # from 2025-01-06
DISTRICT = '[district.north]\ninflows = ["Q"]\npressure_m = 50\nmains_km = 2\n'
REGISTER = "meter_id,district\nA,north\nB,north\nC,north\n"


def supply(leak_m3_per_h):
    """Three homes of 360 L a day, and a leak."""
    return samples("1h", Q=3 * np.tile(DAY_L, DAYS) / 1000 + leak_m3_per_h)


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    folder = write_settings(
        tmp_path_factory.mktemp("site"), AMR + SCADA + FLOW + PLAIN + DISTRICT, top='meters = "meters.csv"'
    )
    write_file(folder, "meters.csv", REGISTER)
    write_file(folder, "inbox/scada/flow.csv", supply(0.25))
    write_file(folder, "inbox/amr/reads.csv", pd.concat(reads(meter, register_l(DAYS)) for meter in "ABC"))
    assert "restate" not in run(folder)
    assert query_site(folder, "FROM balance").status.tolist() == ["final"] * DAYS
    return folder


@pytest.fixture
def site(published, tmp_path):
    return copy_site(published, tmp_path / "site")


def run(folder, *flags):
    outcome = dmatwin("run", folder, "--workers", 1, *flags)
    assert outcome.status == 0, outcome.err
    return outcome.err


def edit(folder, old, new):
    path = folder / "dmatwin.toml"
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def offered(said):
    return "".join(f"{line}\n" for line in re.findall(r"(?m)^ {6}(.*)", said))


def causes(folder):
    return query_site(folder, "SELECT DISTINCT cause FROM balance_history ORDER BY 1").cause.tolist()


def test_check_foretells_a_restatement_and_the_offered_lines_undo_it(site):
    before = query_site(site, "FROM balance ORDER BY day")
    edit(site, 'unit = "m3/h"', 'unit = "L/s"')
    files = file_states(site)
    checked = dmatwin("check", site)
    assert checked.status == 0 and file_states(site) == files
    said = run(site)
    cause = 'sensor.Q.unit changed from "m3/h" to "L/s"'
    assert f"This run restated 6 final days (2025-01-06 to 2025-01-11) of north, because {cause}." in said
    old_m3, new_m3 = map(float, re.findall(r"water supplied ([\d.]+) -> ([\d.]+) m3", said)[0])
    assert old_m3 == 42.5  # 6 days of 1.08 + 6 m3
    assert new_m3 == round(query_site(site, "FROM balance").supplied_m3.sum(), 1) > 3.5 * old_m3
    assert said[said.index(" 6 final days") :] in checked.err and "The next run would restate" in checked.err
    assert causes(site) == [cause]
    assert "restate" not in run(site) and "scratch" not in dmatwin("check", site).out

    assert 'put `unit = "m3/h"` back' in said
    edit(site, 'unit = "L/s"', 'unit = "m3/h"')
    edit(site, DISTRICT, DISTRICT + offered(said))
    assert "date the change" not in run(site)
    pd.testing.assert_frame_equal(query_site(site, "FROM balance ORDER BY day"), before)


def test_a_moved_indicator_is_told_and_kept_although_no_day_moves(site):
    edit(site, "mains_km = 2", "mains_km = 4")
    said = run(site)
    # 6 m3 a day, over a UARL of (18 L per km + 0.8 L per connection) x 50 m.
    old, new = (6000 / ((18 * km + 0.8 * 3) * 50) for km in (2, 4))
    assert "the indicators of north for 2025-01, because district.north.mains_km changed from 2.0 to 4.0" in said
    assert re.search(r"ILI 3\.1[23] -> 1\.61, band B -> A", said) and new == pytest.approx(1.61, abs=0.005)
    (kept,) = query_site(site, "FROM balance_monthly_history").itertuples()
    assert kept.ili == pytest.approx(old, rel=1e-3) and "mains_km" in kept.cause
    assert causes(site) == []


def test_an_edit_of_the_register_names_its_meters_and_offers_dated_rows(site):
    before = query_site(site, "FROM balance ORDER BY day")
    write_file(site, "meters.csv", "meter_id,district,billed\nA,north,\nB,north,no\nC,north,\n")
    said = run(site)
    assert "because meters.csv changed the meter B." in said and "billed metered consumption 6.5 -> 4.3 m3" in said
    write_file(site, "meters.csv", offered(said) + "A,north,,,,\nC,north,,,,\n")
    assert "date the change" not in run(site)
    pd.testing.assert_frame_equal(query_site(site, "FROM balance ORDER BY day"), before)


def test_a_district_that_is_renamed_without_its_former_name_is_told_as_lost(site):
    edit(site, "north", "nord")
    said = run(site)
    assert "of north, because district.north was removed" in said and "6 become withdrawn" in said
    assert 'formerly = "north"' in said


def test_a_dated_edit_is_told_for_its_own_days_only(site):
    edit(site, DISTRICT, DISTRICT + "[[sensor.Q.change]]\nfrom = 2025-01-10\nscale = 0.9\n")
    said = run(site)
    assert "2 final days (2025-01-10 to 2025-01-11) of north, because sensor.Q.scale was set to 0.9" in said
    assert "date the change" not in said


def test_an_edit_is_remembered_for_the_days_that_a_run_left_out_and_no_longer(site):
    edit(site, "unauthorised_use_pct = 0", "unauthorised_use_pct = 10")
    assert "2 final days" in run(site, "--from", "2025-01-08", "--to", "2025-01-09")
    said = run(site)
    assert "4 final days" in said and "[[defaults.change]]" in said
    assert causes(site) == ["defaults.unauthorised_use_pct changed from 0.0 to 10.0"]
    write_file(site, "inbox/scada/flow corrected.csv", supply(0.3)[24:48])
    said = run(site)
    # The days after it are estimated over a window that holds it.
    assert (
        "final days (2025-01-07 to 2025-01-11) of north, because new data came in inbox/scada/flow corrected.csv: "
        in said
    )
    assert "warning" not in said.lower() and "defaults" not in said


def test_an_upgrade_is_a_cause(site, monkeypatch):
    monkeypatch.setitem(derivations.VERSIONS, "results", 0)
    monkeypatch.setattr("pipeline.daily.inputs.day_balance", _with_pressure(30))
    assert "because dmatwin was upgraded" in run(site)
    assert causes(site) == ["dmatwin was upgraded"]


def _with_pressure(pressure_m):
    from twin.losses.daily import day_balance

    return lambda evidence, _, *weeks: day_balance(evidence, np.full(24, float(pressure_m)), *weeks)


def test_a_scheduled_run_tells_it_too(site, caplog):
    edit(site, "pressure_m = 50", "pressure_m = 40")
    scheduled.ingest(str(site))
    scheduled.catch_up(str(site), None, "2025-01-11")
    scheduled.alert(str(site))
    assert "average zone pressure 50.0 -> 40.0 m" in caplog.text and "[[district.north.change]]" in caplog.text


def test_a_closed_month_is_only_named(site):
    write_file(
        site, "inbox/scada/month.csv", samples("1h", pd.Timestamp("2025-01-31", tz="UTC"), Q=0.3 + np.arange(48) / 999)
    )
    run(site)
    assert dmatwin("close", site, "--period", "2025-01").status == 0
    edit(site, "pressure_m = 50", "pressure_m = 40")
    said = run(site)
    assert "Closed months keep their figures, which would have moved too: 2025-01." in said
    assert "2025-01-06" not in said


def test_check_of_a_large_site_tries_the_latest_days_and_says_so(site, monkeypatch):
    monkeypatch.setattr(preview, "_MOST_NODE_DAYS", 30)
    edit(site, "pressure_m = 50", "pressure_m = 40")
    checked = dmatwin("check", site)
    assert "Only the days from 2025-01-10 on were tried" in checked.out and "2 final days" in checked.err


def keys(body):
    return written_keys(Settings.model_validate(tomllib.loads(f'name = "T"\ntimezone = "UTC"\n{body}')))


@pytest.mark.parametrize(
    ("body", "text", "days", "advice"),
    [
        (FLOW + DISTRICT + "night_hour = 3\n", None, None, None),
        (FLOW + DISTRICT.replace("north", "n") + 'formerly = "north"\n', None, None, None),
        (FLOW, "district.north was removed", ("0001", "9999"), "until = "),
        (FLOW + DISTRICT.replace("north", "n"), "district.north was removed", ("0001", "9999"), 'formerly = "north"'),
        (FLOW + DISTRICT + "until = 2025-03-01\n", "district.north.until", ("2025-03-01", "9999"), ""),
        (
            FLOW + DISTRICT + "[[sensor.Q.change]]\nfrom = 2025-03-01\nscale = 2\n"
            "[[sensor.Q.change]]\nfrom = 2025-03-11\nscale = 1\n",
            "sensor.Q.scale was set to 2",
            ("2025-03-01", "2025-03-10"),
            "",
        ),
        (f'network = "b.inp"\n{FLOW}{DISTRICT}', 'network was set to "b.inp"', ("0001", "9999"), "[[change]]"),
    ],
)
def test_edits_of_the_settings_are_found_with_their_days(body, text, days, advice):
    edits = settings_edits(keys(FLOW + DISTRICT), keys(body))
    if text is None:
        assert edits == []
        return
    (found,) = (one for one in edits if one["text"].startswith(text))
    assert found["first"].startswith(days[0]) and found["last"].startswith(days[1])
    assert advice in found["dated"] and bool(advice) == bool(found["dated"])


def test_a_change_that_is_overwritten_is_offered_a_date_of_its_own():
    old, new = (keys(f"{FLOW}[[sensor.Q.change]]\nfrom = 2025-03-01\nscale = {scale}\n") for scale in (2, 3))
    (found,) = settings_edits(old, new)
    assert found["first"] == "2025-03-01" and "from 2025-03-01, put `scale = 2` back" in found["dated"]


def test_an_overwritten_model_is_dated_where_it_is_named():
    settings = keys(f'{FLOW}{DISTRICT}network = "models/n.inp"\n')
    (found,) = model_edits({"models/n.inp": "a"}, {"models/n.inp": "b"}, settings)
    assert found["districts"] == ["north"] and "[[district.north.change]]" in found["dated"]
    (undone,) = model_edits({"models/n.inp": "b"}, {"models/n.inp": "a", "models/new.inp": "b"}, settings)
    assert undone["dated"] == ""


def test_offered_lines_are_toml_whatever_the_values():
    given = {"inflows": ['F "1"', "Zähler\\2"], "demand_law": {"ddp3": 0.7, "fixed": 0.3}, "exclude": True}
    text = "\n".join(change_lines("district.x", given)).replace("<day>", '"2025-03-01"')
    assert tomllib.loads(text)["district"]["x"]["change"] == [{"from": "2025-03-01", **given}]


def test_an_edit_of_earlier_days_in_the_window_is_named_beside_one_of_the_day_itself(site):
    changes = [("sensor.Q", 7, "scale = 0.8"), ("sensor.Q", 9, "scale = 1"), ("district.north", 10, "pressure_m = 40")]
    edit(site, DISTRICT, DISTRICT + "".join(f"[[{t}.change]]\nfrom = 2025-01-{d:02}\n{k}\n" for t, d, k in changes))
    run(site)
    (cause,) = query_site(site, "FROM balance_history WHERE day = '2025-01-10'").cause
    assert "scale" in cause and "pressure_m" in cause


def test_a_report_says_that_an_edit_has_not_been_run(site):
    assert "not been run" not in dmatwin("report", site, "--period", "2025-01").err
    edit(site, "[district.north]", '[district.hill]\nformerly = "north"')
    assert "not been run" in dmatwin("report", site, "--period", "2025-01").err
