import re
import subprocess
import sys
import time
from datetime import date

import numpy as np
import pandas as pd
import pytest

from pipeline import run_site
from pipeline.lake import write_lake
from pipeline.report.latest import write_latest
from pipeline.report.output.page_names import page_name
from pipeline.report.sections.flows import hourly_leakage
from pipeline.site.folder import open_site
from schemas.tables import TABLES
from tests.pipeline.report.pages import sheet_rows, text_of
from tests.sites import AMR, FLOW, SCADA, START, file_states, reads, register_l, samples, write_file, write_settings
from tests.support import ROOT, dmatwin

WRITE = "import sys; from pipeline.report.latest import write_latest; "
WRITE += "from pipeline.site.folder import open_site; "
WRITE += "write_latest(open_site(sys.argv[1])); print(*sys.modules)"


def start_writing(folder):
    return subprocess.Popen([sys.executable, "-c", WRITE, folder], cwd=ROOT, stdout=subprocess.PIPE, text=True)


def pages(folder):
    return {path.name: path.read_bytes() for path in folder.glob("reports/**/*.html")}


def test_districts_are_ranked_by_recoverable_loss_until_a_burst_is_open(cascade):
    index = cascade / "reports/index.html"
    # Background leakage is 40 L/h a km and 4 L/h a connection: 1.44 m3 a day.
    assert re.search(r"<b> 88% .* 10\.6 12\.0 ± .* =1\+1 40% .* 0\.960 2\.40 ± ", text_of(index))
    assert "Recoverable loss 11.5 m³/day worth 23.0 EUR a day" in text_of(index)
    site = open_site(cascade)
    burst = dict.fromkeys(TABLES["alerts"].names) | {
        "alert_id": "B-1",
        "district": "=1+1",
        "subject": "=1+1",
        "kind": "burst",
        "state": "open",
        "started_on": date(2025, 1, 14),
        "raised_on": date(2025, 1, 15),
        "excess_m3_per_h": 0.05,
        "notes": "<script>crew</script> sent",
    }
    with write_lake(site) as lake:
        lake.replace("alerts", pd.DataFrame([burst]))
    write_latest(site)
    assert re.search(r"=1\+1 Burst 0\.050 m³/h · since 14 Jan 2025 .* <b> 88%", text_of(index))
    assert "<script>crew</script> sent" in text_of(cascade / "reports" / page_name("=1+1"))


def test_cleared_alerts_are_folded_away_and_an_outage_is_said_at_the_top(cascade):
    fault = dict.fromkeys(TABLES["alerts"].names) | {"kind": "sensor_fault", "state": "open", "district": "=1+1"}
    fault |= dict.fromkeys(("started_on", "raised_on"), date(2025, 1, 12))
    cleared = [fault | {"alert_id": f"S-{n}", "state": "cleared", "cleared_on": date(2025, 1, 13)} for n in range(41)]
    running = [fault | {"alert_id": "S-OPEN"}, fault | {"alert_id": "S-ALL", "district": None, "subject": "radio/*"}]
    site = open_site(cascade)
    with write_lake(site) as lake:
        lake.replace("alerts", pd.DataFrame([*cleared, *running]))
    write_latest(site)
    page = (cascade / "reports" / page_name("=1+1")).read_text(encoding="utf-8")
    shown, folded = page.split("</details>")[0].split('<details class="folded"><summary>Cleared alerts: 41<')
    assert re.findall("<code>(S-.*?)<", shown) == ["S-OPEN"]
    assert "S-0" in folded
    assert "And 26 more" in folded
    assert "Sensors of the source radio/* stopped together on 12 Jan 2025" in text_of(cascade / "reports/index.html")


def test_a_district_page_shows_gaps_and_restatements(cascade):
    page = cascade / "reports" / page_name("<b>")
    assert "Days with no balance: 1 of 10" in text_of(page)
    assert "<i>Q2 90.0 " in text_of(page)
    flows = pd.read_csv(cascade / "inbox/scada/flows.csv")
    write_file(cascade, "inbox/scada/later.csv", flows[-96:].set_index("time").add(0.25).reset_index())
    run_site(cascade)
    assert re.search(r"as first published \(m³\) .* 15 Jan 2025 12\.0 18\.0", text_of(page))


def test_nothing_new_touches_no_file_and_imports_nothing_heavy(cascade):
    before = file_states(cascade)
    modules = start_writing(cascade).communicate()[0].split()
    assert "pipeline.lake" in modules and not {"pandas", "jinja2", "pyarrow"} & set(modules)
    assert file_states(cascade) == before


def test_deleted_pages_come_back_and_those_of_renamed_districts_go(cascade):
    before = pages(cascade)
    (cascade / "reports" / page_name("<b>")).unlink()
    write_latest(open_site(cascade))
    assert pages(cascade) == before
    settings = cascade / "dmatwin.toml"
    settings.write_text(settings.read_text().replace('"<b>"', '"../Añón"'), encoding="utf-8")
    write_latest(open_site(cascade))
    assert sorted(path.name[:-13] for path in cascade.glob("reports/districts/*")) == ["1-1-", "anon-"]
    assert "No balance on 15 Jan 2025: ../Añón" in text_of(cascade / "reports/index.html")


def test_a_kill_leaves_whole_pages_and_two_writers_agree(cascade):
    before = pages(cascade)
    for path in cascade.glob("reports/**/*.html"):
        path.unlink()
    writer = start_writing(cascade)
    while writer.poll() is None and not any(cascade.glob("reports/districts/*")):
        time.sleep(0.001)
    writer.kill()
    writer.communicate()
    assert pages(cascade).items() <= before.items()
    for writer in [start_writing(cascade), start_writing(cascade)]:
        writer.communicate()
        assert writer.returncode == 0
    assert pages(cascade) == before
    assert not list(cascade.glob("reports/**/*.tmp"))


def test_a_site_with_no_data(tmp_path):
    folder = write_settings(tmp_path, f'{SCADA}{FLOW}[district.a]\ninflows = ["Q"]')
    assert dmatwin("report", folder).status == 0
    assert "No readings yet" in text_of(folder / "reports/index.html")


def test_a_site_with_meters_alone_shows_consumption_and_its_faults(tmp_path):
    folder = write_settings(tmp_path, AMR)
    register = register_l(10)
    register[100] = 99_999_999
    write_file(folder, "inbox/amr/a.csv", pd.concat([reads("<b>", register), reads("2", register_l(10))]))
    write_file(folder, "inbox/amr/b.csv", "not a table")
    run_site(folder)
    index, data = (text_of(folder / "reports" / name) for name in ("index.html", "data.html"))
    assert "Meters 2 Mean consumption 0.720 m³/day" in index and "could not be read: 1" in index
    assert "Wild read <b> 10 Jan 2025" in data and "inbox/amr/b.csv" in data and "No blank in: the meter 1 0" in data


def test_a_site_with_inflow_alone_is_called_rough_and_files_no_metered_volume(tmp_path):
    folder = write_settings(tmp_path, f'{SCADA}{FLOW}[district.a]\ninflows = ["Q"]')
    flow = 10 + 5 * np.sin(np.arange(24 * 3 + 6) / 24 * 2 * np.pi - 2.4)
    write_file(folder, "inbox/scada/a.csv", samples("1h", START, Q=flow[:6]))
    run_site(folder)
    assert "No balance on 6 Jan 2025: a" in text_of(folder / "reports/index.html")
    write_file(folder, "inbox/scada/b.csv", samples("1h", START, Q=flow))
    run_site(folder)
    index = text_of(folder / "reports/index.html")
    assert "rough estimate" in index and "After 8 Jan 2025 there is too little" in index
    assert "no network model" in text_of(folder / "reports" / page_name("a"))
    dmatwin("report", folder, "--period", "2025")
    annex = {row["Field"]: row["Value"] for row in sheet_rows(folder / "reports/balance-2025.xlsx", "Annex X")[0]}
    assert annex["Water supplied"] == pytest.approx(720, rel=1e-3)
    assert annex["Metered water"] is None and annex["Efficiency"] is None


def test_hourly_leakage_follows_pressure_and_keeps_each_days_volume():
    pressure_m = np.array([10, 40, 30, np.nan, 30, 30])
    leakage = hourly_leakage(np.array([9, 8, np.nan]), np.array([0, 0, 1, 1, 2, 2]), pressure_m, 0.5)
    assert leakage == pytest.approx([3, 6, 4, 4, np.nan, np.nan], nan_ok=True)
