"""Mistakes that people make in the set-up, and the ways back from them."""

import pytest

from pipeline.orchestration.editing import taking_back
from pipeline.proposal.new_files import glance
from pipeline.site.folder import open_site
from schemas.errors import InputError
from tests.pipeline.web.test_setup import SITE, flows
from tests.web import client_on, serving


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "town/inbox").mkdir(parents=True)
    (tmp_path / "town/dmatwin.toml").write_text(SITE)
    (tmp_path / "town/inbox/a.csv").write_text(flows([1, 2]))
    return tmp_path / "town"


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


def test_an_address_outlives_the_renaming_of_its_district(folder):
    (folder / "dmatwin.toml").write_text(SITE.replace("[district.north]", '[district.hill]\nformerly = "north"'))
    with serving(folder) as address, client_on(address) as client:
        assert "<h1>hill</h1>" in client.get("/district?name=north").text
        assert client.get("/district?name=south").status_code == 404
