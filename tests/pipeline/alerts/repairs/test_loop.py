"""From alert to repair on two districts of a small model, whose leaks are known."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site, run_site
from pipeline.alerts.repairs.update import update_repairs
from pipeline.ingest.repair_log import read_repair_log, update_repair_log
from pipeline.lake import read_lake, write_lake
from pipeline.report.daily.repairs_page import repairs_page
from pipeline.report.latest import write_latest
from pipeline.report.locale import Locale
from pipeline.site.folder import open_site
from schemas.errors import InputError
from schemas.settings.report import Report
from schemas.tables import TABLES
from tests.epanet_models import write_inp
from tests.sites import DAY_L, PLAIN, SCADA, file_states, samples, write_file, write_settings
from tests.support import copy_site, dmatwin
from tests.twin_sites import CASCADE, cascade_settings

# Day 0 is 6 January. `low` has a burst of 2 m3/h from day 14 to day 20, whose job is closed two days late. `high` has
# old leaks: 0.8 m3/h is repaired on day 16, and 0.5 and 0.4 on days 24 and 25. A repair on day 29 is too new to tell.
LOG = """date,district,pipe,x,y,kind,cost,note
2025-01-22,,CG,,,service,300,<b>wet</b> verge
2025-01-28,,,1500,20,main,1200,
2025-01-30,High,,,,service,250,
2025-01-31,high,,,,hydrant,,
2025-02-04,low,,,,service,100,
"""


@pytest.fixture(scope="module")
def _town(tmp_path_factory):
    folder, rng, hour = tmp_path_factory.mktemp("town"), np.random.default_rng(3), np.arange(24 * 31)

    def until(day):
        return hour < 24 * day + 13

    def use():
        return DAY_L[hour % 24] * rng.normal(0.2, 0.01, len(hour)) + rng.normal(0, 0.02, len(hour))

    low = use() + 1 + 2 * (until(20) & ~until(14))
    high = use() + 1 + 0.8 * until(16) + 0.5 * until(24) + 0.4 * until(25)
    settings = SCADA + PLAIN + "production_cost_per_m3 = 0.5\n" + cascade_settings()
    write_settings(folder, settings, top='network = "model.inp"\nrepair_log = "repairs.csv"')
    write_inp(folder, **CASCADE)
    write_file(folder, "repairs.csv", LOG)
    write_file(folder, "inbox/scada/all.csv", samples("1h", Q1=(high + low).round(3), Q2=low.round(3)))
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("DMATWIN_NOTIFY", raising=False)
        patch.setattr("pipeline.orchestration.stages.report", lambda site: None)
        assert not run_site(folder).failures
    return folder


@pytest.fixture
def town(_town, tmp_path):
    return copy_site(_town, tmp_path / "town")


def rows(folder, sql):
    with read_lake(open_site(folder)) as lake:
        lake.name_tables(("alerts", "repairs", "repair_savings", "repair_summary", "rate_of_rise"))
        return lake.rows(sql)


def burst_id(folder):
    ((alert_id,),) = rows(folder, "SELECT alert_id FROM alerts WHERE kind = 'burst'")
    return alert_id


def edit(folder, old, new):
    path = folder / "dmatwin.toml"
    path.write_text(path.read_text().replace(old, new))


def test_repairs_are_placed_matched_and_measured(_town):
    assert rows(_town, "SELECT district, pipe, alert_id, matched_by, repair_days, unmeasured FROM repairs") == [
        ("high", "CG", None, "none", None, None),
        ("low", "EF", burst_id(_town), "dates", 7, None),
        ("high", None, None, "none", None, "together"),
        ("high", None, None, "none", None, "together"),
        ("low", None, None, "none", None, "too_few_nights"),
    ]
    found = rows(_town, "SELECT saving_m3_per_h, saving_limit95_m3_per_h, saved_days FROM repair_savings")
    assert [days for *_, days in found] == [14, 8, 5, None]
    for (saving, limit95, _), truth in zip(found, (0.8, 2, 0.9), strict=False):
        assert abs(saving - truth) < limit95 < 0.15
    (whole,) = query_site(_town, "FROM repair_summary WHERE district IS NULL").itertuples()
    assert (whole.repairs, whole.measured_repairs, whole.repair_cost, whole.confirmed_share) == (5, 4, 1850, 1)
    assert whole.awareness_days == 1
    assert abs(whole.saved_m3 - 24 * (0.8 * 14 + 2 * 8 + 0.9 * 5)) < whole.saved_limit95_m3 < 60
    assert rows(_town, "SELECT DISTINCT survey_interval_days, no_interval FROM rate_of_rise") == [
        (None, "short_history")
    ]
    assert "measured with others" in dmatwin("savings", _town).out


def test_with_nothing_new_nothing_is_measured_or_written(town, monkeypatch):
    monkeypatch.setattr("pipeline.alerts.repairs.savings.load_nights", None)
    before, site = file_states(town / "lake" / "repairs"), open_site(town)
    with write_lake(site) as lake:
        del lake.state.repair_keys["results"]
        update_repairs(site, lake)
    assert file_states(town / "lake" / "repairs") == before


def test_the_miss_is_from_the_estimate_before_the_repair(town):
    site, estimate = open_site(town), {"alert_id": burst_id(town), "located": True}
    days = {date(2025, 1, 25): "BC", date(2025, 1, 27): "CD", date(2025, 1, 28): "EF"}
    blank = dict.fromkeys(TABLES["leak_estimates"].names)
    estimates = pd.DataFrame([blank | estimate | {"day": day, "best_pipe": pipe} for day, pipe in days.items()])
    with write_lake(site) as lake:
        lake.replace_days("leak_estimates", days, estimates)
        update_repairs(site, lake)
    # Half of CD, all of MID and half of EF.
    assert rows(town, "SELECT estimated_pipe, miss_m FROM repairs WHERE miss_m NOT NULL") == [("CD", 300 + 100 + 250)]
    with read_lake(site) as lake:
        page = repairs_page("Test", lake, Locale(Report(language="es", units="us"))).html()
    assert "<b>2\u202f133</b> ft" in page and "Medida con otras" in page and "Ahorro (gpm)" in page


def test_the_page_is_linked_while_there_is_a_log(town):
    write_latest(site := open_site(town))
    assert 'href="repairs.html"' in (town / "reports/index.html").read_text(encoding="utf-8")
    assert "5\xa0Feb\xa02025" in (town / "reports/repairs.html").read_text(encoding="utf-8")
    edit(town, 'repair_log = "repairs.csv"', "")
    with write_lake(site := open_site(town)) as lake:
        update_repair_log(site, lake)
        update_repairs(site, lake)
    write_latest(site)
    assert not (town / "reports/repairs.html").exists()


def test_entries_count_once_outlast_damage_and_a_rename_and_can_be_undone(town):
    alert_id, states = burst_id(town), "SELECT state, field_state FROM alerts WHERE kind = 'burst'"
    assert "cleared, searching" in dmatwin("alerts", town, alert_id, "--field-state", "searching").out
    for more in (["--repair-kind", "Ana's clamp"], ["--cost", 900]):
        assert dmatwin("alerts", town, alert_id, "--repaired", "2025-01-26", "--xy", 1400, -5, *more).status == 0
    for path in (town / "lake" / "entered_repairs").glob("*.parquet"):
        path.write_bytes(b"damaged")
    assert dmatwin("repair", town).status == 0
    edit(town, "[district.low]", '[district.port]\nformerly = "low"')
    assert not run_site(town).failures
    ((repair_id, *repair),) = rows(town, "SELECT repair_id, district, day, cost, matched_by FROM repairs WHERE entered")
    assert repair == ["port", date(2025, 1, 26), 1200, "id"]
    assert (rows(town, "SELECT count(*) FROM repairs"), rows(town, states)) == ([(5,)], [("cleared", "found")])
    assert dmatwin("alerts", town, "--undo-repair", repair_id.lower()).status == 0
    assert rows(town, "SELECT count(*), bool_or(entered) FROM repairs") == [(5, False)]
    assert rows(town, states) == [("cleared", "searching")]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--repaired", "2025-01-26", "--pipe", "FE"], "No model has a pipe 'FE'"),
        (["--repaired", "2025-01-26", "--pipe", "BC"], "lies in high, not in low"),
        (["--repaired", "2025-01-26", "--lon-lat", -3, 40], "need the setting `crs`"),
        (["--repaired", "2025-01-02"], "began on 2025-01-20"),
        (["--repaired", "2025-01-26", "--cost", "nan"], "Give zero or more"),
        (["--pipe", "EF"], "go with --repaired"),
        (["--field-state", "fixed"], "not a field state"),
    ],
)
def test_a_wrong_entry_stores_nothing(_town, arguments, message):
    before = (_town / "lake/manifest.json").read_bytes()
    outcome = dmatwin("alerts", _town, burst_id(_town), *arguments)
    assert outcome.status == 2 and message in outcome.err
    assert (_town / "lake/manifest.json").read_bytes() == before


def test_a_broken_or_shrunken_log_leaves_the_last_good_one_and_odd_places_are_named(town, caplog):
    site = open_site(town)
    with write_lake(site) as lake:
        for text, message in (
            (LOG + ",low\n", "line 7: the repair has no date"),
            (LOG.partition("2025-01-28")[0], "lists 1 repairs"),
        ):
            write_file(town, "repairs.csv", text)
            assert message in update_repair_log(site, lake)[0]
        write_file(town, "repairs.csv", LOG + "2025-01-08,hihg\n2025-01-08,,MID\n2025-01-08,,,900,900\n")
        assert not update_repair_log(site, lake)
        update_repairs(site, lake)
    assert rows(town, "SELECT count(problem) FROM repairs WHERE unmeasured = 'no_district'") == [(3,)]
    assert all(words in caplog.text for words in ("line 7: 'hihg'", "may be in high or in low", "within 100 m"))


def test_an_edited_log_opens_no_model_for_its_old_lines_and_gives_what_a_fresh_one_does(town, monkeypatch):
    def repairs_after(log, *, is_fresh=False):
        write_file(town, "repairs.csv", log)
        with write_lake(site := open_site(town)) as lake:
            assert not update_repair_log(site, lake)
            if is_fresh:
                lake.state.repair_keys = {}
            update_repairs(site, lake)
        return rows(town, "FROM repairs")

    log = LOG + "2025-01-08,,GC\n2025-01-09,low,BC\n2025-01-10,hihg\n"
    assert repairs_after(log) == repairs_after(log, is_fresh=True)
    header, *lines = log.replace(",1200,", ",1300,").splitlines()
    log = "\n".join([header, "2025-01-11,low", *np.random.default_rng(1).permutation(lines), ""])
    with monkeypatch.context() as patch:
        patch.setattr("pipeline.daily.district_plans.one_model_layout", None)
        edited = repairs_after(log)
    assert edited == repairs_after(log, is_fresh=True)

    model = town / "model.inp"
    model.write_text(model.read_text().replace("CG", "GC"))
    repairs_after(log)
    assert rows(town, "SELECT pipe, problem IS NULL FROM repairs WHERE pipe IN ('CG', 'GC') ORDER BY 1") == [
        ("CG", False),
        ("GC", True),
    ]


def test_a_spanish_log_with_degrees(tmp_path):
    write_settings(tmp_path, "[district.Norte]", top='crs = "EPSG:25830"\nrepair_log = "r.csv"')
    header = "Fecha de reparación;Sector;Longitud;Latitud;Tipo de avería;Coste (€);Observaciones\n"
    write_file(tmp_path, "r.csv", header + "25/03/2025;NORTE;-3,0;40,0;acometida;1.250,50;n/a\n")
    (row,) = read_repair_log(open_site(tmp_path)).itertuples()
    assert (row.day.date(), row.district, row.kind, row.cost) == (date(2025, 3, 25), "Norte", "acometida", 1250.5)
    assert row.x == pytest.approx(500_000)  # the zone's central meridian
    write_file(tmp_path, "r.csv", header + "25/03/2025;;;;acometida;1;\n")
    with pytest.raises(InputError, match="line 2: the repair has no place"):
        read_repair_log(open_site(tmp_path))


def test_the_survey_interval_from_a_year_of_nights(tmp_path):
    districts = "".join(
        f'[sensor.{n}]\nmeasures = "flow"\nunit = "m3/h"\n[district.{n}]\ninflows = ["{n}"]\n' for n in "abc"
    )
    costs = districts.replace('["a"]', '["a"]\nsurvey_cost = 4000').replace('["b"]', '["b"]\nsurvey_cost = 4000')
    write_settings(tmp_path, "[defaults]\nproduction_cost_per_m3 = 0.12\n" + costs, top='repair_log = "r.csv"')
    write_file(tmp_path, "r.csv", "date,dma\n2024-07-19,a\n")
    day, rng = np.arange(420), np.random.default_rng(4)
    days = [date(2024, 1, 1) + timedelta(int(n)) for n in day]
    m3_per_day = {"a": 200 * day / 365 - 90 * (day > 200), "b": -10 * day / 365, "c": 50 * day / 365}
    blank = dict.fromkeys(TABLES["night_flow"].names) | {"day": days, "night_day_factor_h": 20.0}
    nights = [
        pd.DataFrame(blank | {"district": name, "night_leakage_m3_per_h": (rng.normal(300, 3, len(day)) + own) / 20})
        for name, own in m3_per_day.items()
    ]
    with write_lake(site := open_site(tmp_path)) as lake:
        lake.replace_days("night_flow", days, pd.concat(nights))
        update_repair_log(site, lake)
        update_repairs(site, lake)
    a, b, c = query_site(tmp_path, "FROM rate_of_rise ORDER BY district").itertuples()
    assert 330 < a.survey_interval_low95_days < 348.8 < a.survey_interval_high95_days < 370
    assert (b.no_interval, c.no_interval) == ("no_clear_rise", "no_survey_cost")
    assert abs(c.rise_m3_per_day_per_year - 50) < c.rise_limit95_m3_per_day_per_year < 10
