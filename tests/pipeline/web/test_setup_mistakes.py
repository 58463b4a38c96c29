"""Mistakes that people make in the set-up, and the ways back from them."""

import pytest

from pipeline import query_site, run_site
from pipeline.orchestration.editing import taking_back
from pipeline.proposal.new_files import glance
from pipeline.site.folder import open_site
from schemas.errors import InputError
from tests.pipeline.web.test_setup import MODEL, SITE, flows
from tests.web import client_on, serving, tab_on


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "town/inbox").mkdir(parents=True)
    (tmp_path / "town/dmatwin.toml").write_text(SITE)
    (tmp_path / "town/inbox/a.csv").write_text(flows([1, 2]))
    return tmp_path / "town"


def test_a_file_that_is_taken_back_leaves_the_balance_until_it_is_used_again(folder):
    def supplied_m3():
        run_site(folder, workers=1)
        return query_site(folder, "SELECT supplied_m3 FROM balance WHERE day = '2025-03-01'")["supplied_m3"][0]

    (folder / "inbox/b.csv").write_text(flows([1, 2], size=2))  # the later name wins
    assert supplied_m3() == pytest.approx(2 * 204, rel=0.02)
    taking_back.take_back(open_site(folder), ["inbox/b.csv"])
    assert supplied_m3() == pytest.approx(204, rel=0.02)
    (folder / "uploads/b.csv").rename(folder / "inbox/b.csv")
    assert supplied_m3() == pytest.approx(2 * 204, rel=0.02)


def test_files_stay_if_one_cannot_be_taken_back(folder):
    with pytest.raises(InputError, match=r"gone\.csv"):
        taking_back.take_back(open_site(folder), ["inbox/a.csv", "inbox/gone.csv"])
    assert [path.name for path in folder.glob("*/*.csv")] == ["a.csv"]
    assert (folder / "inbox/a.csv").exists()


def test_only_the_sites_own_exports_can_be_taken_back(folder):
    (folder.parent / "theirs.csv").write_text(flows([3]))
    (folder / "dmatwin.toml").write_text(SITE + '[[source]]\nkind = "scada"\nfiles = "../*.csv"\n')
    with serving(folder) as address, client_on(address) as client:
        assert 'value="inbox/a.csv"' in client.get("/setup/source?number=0").text
        for name in ("../theirs.csv", "dmatwin.toml"):
            assert client.post("/setup/source/take-back", data={"file": name}).status_code == 404
        assert 'href="/setup/sensors"' in client.get("/setup").text  # before any run


@pytest.mark.parametrize(
    ("meter", "step_days", "use"), [("C7", 1, "amr"), ("B1", 9, "amr"), ("B1", 1, "scada"), ("FT1", 9, "scada")]
)
def test_a_lone_series_is_a_customers_if_it_is_in_the_register_or_seldom_read(folder, meter, step_days, use):
    (folder / "dmatwin.toml").write_text('meters = "meters.csv"\n' + SITE)
    (folder / "meters.csv").write_text("meter_id,district\nC7,north\n")
    rows = [f"{meter},2025-03-{1 + n * step_days:02} 00:00,{100 + n}" for n in range(4)]
    (folder / "one.csv").write_text("\n".join(["id,time,value", *rows]))
    assert glance(open_site(folder), folder / "one.csv").use == use


def test_what_was_typed_is_still_there_after_a_refusal(folder, browser):
    (folder / "dmatwin.toml").write_text('network = "model.inp"\n' + SITE.partition("[sensor")[0])
    (folder / "model.inp").write_text(MODEL.partition("[REPORT]")[0] + "[OPTIONS]\nUnits LPS\n")
    with serving(folder) as address, tab_on(browser, address) as tab:
        tab.goto("/setup/tags")
        tab.get_by_label("Its link or node").fill("P11")
        tab.goto("/setup")  # in place of the refusal, whose status the tab would report
        tab.go_back()
        assert tab.get_by_label("Its link or node").input_value() == "P11"


def test_an_address_outlives_the_renaming_of_its_district(folder):
    (folder / "dmatwin.toml").write_text(SITE.replace("[district.north]", '[district.hill]\nformerly = "north"'))
    with serving(folder) as address, client_on(address) as client:
        assert "<h1>hill</h1>" in client.get("/district?name=north").text
        assert client.get("/district?name=south").status_code == 404
