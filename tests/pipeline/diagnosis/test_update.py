"""Two simulated districts in cascade, from their files to a diagnosis, and from its cure back to final days."""

import io
import shutil

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site, run_site
from pipeline.alerts.outbox import pending_notifications
from pipeline.diagnosis import update
from pipeline.lake import read_lake, write_lake
from pipeline.orchestration import stages
from pipeline.site.folder import open_site
from tests.pipeline.alerts.conftest import alerts_alone, webhook  # noqa: F401
from tests.sites import AMR, SCADA, START, assert_same_tables, reads, samples, write_file, write_settings
from tests.support import dmatwin
from tests.twin.losses.districts import BUSINESSES, Town

DAYS = 13
DISTRICTS = """
[defaults]
meter_under_registration_pct = 2
[sensor.north]
measures = "flow"
unit = "m3/h"
[sensor.south]
measures = "flow"
unit = "m3/h"
[district.north]
inflows = ["north"]
outflows = ["south"]
[district.south]
inflows = ["south"]
"""


def write_towns(folder, days=(0, DAYS), bias=0.0, late_h=0, misplaced=False, passing_m3_per_h=0.0, more=""):
    south = Town(2, DAYS, homes=100, name="south", inlet_bias=bias, unmetered_m3_per_h=-passing_m3_per_h)
    north = Town(1, DAYS, homes=100, name="north", exports=[south], unmetered_m3_per_h=passing_m3_per_h)
    towns, start = (north, south), START + pd.Timedelta(days=days[0])
    hours = slice(24 * days[0], 24 * days[1])
    flows = {town.name: town.sensor("system_input").flow_m3_per_h[hours].repeat(4) for town in towns}
    write_file(folder, f"inbox/scada/{days[0]}.csv", samples(start=start, **flows))
    register, frames = [], []
    for town in towns:
        for n, use_m3 in enumerate(town.use_m3_per_h):
            litres = (50_000 + 1000 * (1 - town.missed_share) * np.r_[0, np.cumsum(use_m3)]).round()
            meter, own = f"{town.name}{n}", litres[hours.start : hours.stop + 1]
            frames.append(reads(meter, own, start=start + pd.Timedelta(hours=late_h)))
            district = "south" if misplaced and meter == "north1" else town.name
            register.append((meter, "commercial" if n < BUSINESSES else "residential", district))
    write_file(folder, f"inbox/amr/{days[0]}.csv", pd.concat(frames))
    write_file(folder, "meters.csv", pd.DataFrame(register, columns=["meter_id", "category", "district"]))
    write_settings(folder, SCADA + AMR + DISTRICTS + more, top='meters = "meters.csv"')
    return {town.name: town.losses_m3 for town in towns}


def diagnoses(folder):
    return query_site(folder, "FROM diagnoses ORDER BY NOT likeliest, district")


def lines_of(row):
    return row.cure.partition("\n\n")[2]


def assert_in_doubt_and_covered(folder, truth):
    days = query_site(folder, "FROM balance WHERE district IN ('north', 'south') ORDER BY district, day")
    assert set(days.status) == {"provisional"} and days.notes.str.contains("input_in_doubt").all()
    true_m3 = pd.Series(np.r_[truth["north"], truth["south"]])
    assert true_m3.between(days.real_losses_low95_m3, days.real_losses_high95_m3).mean() >= 0.9


def assert_cleared(folder):
    run_site(folder)
    assert diagnoses(folder).empty
    days = query_site(folder, "FROM balance")
    assert (days.status == "final").mean() > 0.8 and not days.notes.fillna("").str.contains("input_in_doubt").any()
    with read_lake(open_site(folder)) as lake:
        assert not [one for one in pending_notifications(lake) if one.kind == "diagnosis"]


def test_two_processes_give_the_verdicts_of_one(tmp_path, monkeypatch):
    write_towns(tmp_path, bias=0.2)
    stages.ingest(site := open_site(tmp_path))
    stages.sum_districts(site)
    pools, worker_pool = [], update.worker_pool
    monkeypatch.setattr(update, "_WORTH_A_PROCESS", 1)
    monkeypatch.setattr(update, "worker_pool", lambda size: pools.append(size) or worker_pool(size))
    with write_lake(site) as lake:
        alone = lake.digests("verdicts")
        assert lake.rows(f"FROM {lake.table('verdicts')} WHERE kind = 'bulk_meter_bias'")
        lake.clear("verdicts")
        lake.state.verdict_keys = {}
        update.update_diagnoses(site, lake, workers=2)
        assert pools == [1] and lake.digests("verdicts") == alone


def test_a_biased_meter_is_told_once_and_its_cure_clears_it(tmp_path, monkeypatch, webhook):  # noqa: F811
    monkeypatch.setenv("DMATWIN_NOTIFY", webhook.address)
    truth = write_towns(tmp_path, (0, DAYS - 1), bias=0.2)
    assert "Bulk meter south seems to read" in dmatwin("run", tmp_path).out
    write_towns(tmp_path, (DAYS - 1, DAYS), bias=0.2)
    assert min(run_site(tmp_path).days) >= (START + pd.Timedelta(days=DAYS - 2)).date()
    (message,) = [one["message"] for one in webhook.messages if "inputs in doubt" in one["title"]]
    assert message.count("[[sensor.south.change]]") == 1
    found = diagnoses(tmp_path)
    rivals = found[~found.likeliest]
    assert rivals.evidence.str.contains("cannot tell this from .*bulk_meter_bias south").all()
    assert found[found.likeliest][["district", "kind", "subject"]].to_numpy().tolist() == [
        [name, "bulk_meter_bias", "south"] for name in ("north", "south")
    ]
    assert (
        found["size"][0] == pytest.approx(20, abs=found.size_limit95[0]) and found.first_day[0].date() == START.date()
    )
    assert_in_doubt_and_covered(tmp_path, truth)
    with (tmp_path / "dmatwin.toml").open("a") as file:
        file.write(lines_of(found.iloc[0]))
    assert_cleared(tmp_path)


def test_a_misplaced_meter_is_named_in_any_order_of_arrival_and_spares_the_zone_around_both(tmp_path):
    zone = '[district.zone]\ninflows = ["north"]\ncontains = ["north", "south"]\n'
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    for days in ((7, DAYS), (0, 7)):
        truth = write_towns(parts, days, misplaced=True, more=zone)
        run_site(parts)
    shutil.copytree(parts, whole, ignore=shutil.ignore_patterns("lake"))
    run_site(whole)
    assert_same_tables(
        *(
            {name: query_site(one, f"FROM {name} ORDER BY ALL") for name in ("diagnoses", "balance")}
            for one in (whole, parts)
        )
    )
    found = diagnoses(whole)
    assert found.district.tolist() == ["north", "south"] and set(found.subject) == {"north1"}
    assert_in_doubt_and_covered(whole, truth)
    assert query_site(whole, "FROM balance WHERE district = 'zone' AND contains(notes, 'input_in_doubt')").empty
    register, row = pd.read_csv(whole / "meters.csv"), pd.read_csv(io.StringIO(lines_of(found.iloc[0])))
    write_file(whole, "meters.csv", pd.concat([register[register.meter_id != "north1"], row]))
    assert_cleared(whole)


def test_a_valve_that_is_opened_puts_both_districts_in_doubt_from_that_day(tmp_path):
    truth = write_towns(tmp_path, passing_m3_per_h=0.4 * (np.arange(24 * DAYS) >= 24 * 8))
    run_site(tmp_path)
    found = diagnoses(tmp_path)
    assert found.kind.tolist() == ["open_boundary"] * 2 and found.subject.tolist() == ["south", "north"]
    assert found["size"].tolist() == pytest.approx([0.4, -0.4], abs=0.1)
    days = query_site(tmp_path, "FROM balance WHERE contains(notes, 'input_in_doubt') ORDER BY district, day")
    true_m3 = pd.Series(np.r_[truth["north"][8:], truth["south"][8:]])
    assert len(days) == 10 and true_m3.between(days.real_losses_low95_m3, days.real_losses_high95_m3).all()


def test_a_late_clock_is_cured_although_its_files_are_gone(tmp_path):
    write_towns(tmp_path, late_h=3)
    run_site(tmp_path)
    found = diagnoses(tmp_path).iloc[0]
    assert (found.kind, found.subject, found["size"]) == ("clock_offset", "inbox/amr/*", 3)
    (tmp_path / "inbox/amr/0.csv").unlink()
    settings = tmp_path / "dmatwin.toml"
    settings.write_text(settings.read_text().replace(AMR, f"{AMR}{lines_of(found)}\n"))
    assert_cleared(tmp_path)
