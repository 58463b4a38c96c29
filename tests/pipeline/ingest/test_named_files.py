"""What only a whole site shows of files named after their meter, of `where`, and of district names."""

import sqlite3
from contextlib import closing

from pipeline import query_site
from pipeline.readers.register import read_register
from pipeline.site.folder import open_site
from pipeline.site.layout import site_layout
from tests.sites import write_file, write_settings
from tests.support import dmatwin

VOLUMES = 'kind = "amr"\nreading = "volume"\nunit = "m3"\n'
SERIES = "time,volume\n2025-03-14 10:00,1\n2025-03-14 11:00,2\n"


def totals(site):
    return (
        query_site(
            site, "SELECT meter_id, sum(volume_m3) FROM consumption WHERE origin <> 'estimated' GROUP BY 1 ORDER BY 1"
        )
        .to_numpy()
        .tolist()
    )


def test_two_meters_whose_files_have_the_same_bytes(tmp_path):
    write_settings(tmp_path, f'meters = "meters.csv"\n[[source]]\nfiles = "inbox/*"\n{VOLUMES}[district.north]\n')
    write_file(tmp_path, "meters.csv", "meter_id,district\nK1,NORTH\nK2, North\n")
    for name in ("K1", "K2"):
        write_file(tmp_path, f"inbox/{name}.csv", SERIES)
    outcome = dmatwin("run", tmp_path)
    assert outcome.status == 0 and "settings lack" not in outcome.err and "no district" not in outcome.err
    assert totals(tmp_path) == [["K1", 3], ["K2", 3]]
    two_districts = write_settings(tmp_path / "other", "[district.north]\n[district.south]\n")
    layout = site_layout(open_site(two_districts), read_register(tmp_path / "meters.csv"))
    assert (layout.meters["district"].tolist(), layout.warnings) == (["north", "north"], [])
    write_file(tmp_path, "inbox/K1.csv", SERIES + "2025-03-14 12:00,4\n")
    assert dmatwin("ingest", tmp_path).status == 0
    assert totals(tmp_path) == [["K1", 7], ["K2", 3]]


def test_where_filters_a_database_and_a_change_of_it_is_read_again(tmp_path, monkeypatch):
    with closing(sqlite3.connect(tmp_path / "amr.db")) as con, con:
        con.execute("CREATE TABLE r (meter, time, service, volume)")
        rows = [("7", f"2025-03-14 1{hour}:00", *row) for hour in (0, 1) for row in (("water", 1), ("gas", 50))]
        con.executemany("INSERT INTO r VALUES (?, ?, ?, ?)", rows)
    monkeypatch.setenv("AMR_URL", f"sqlite:///{tmp_path / 'amr.db'}")
    for service, total in (("Water", 2), ("gas", 100)):
        keys = f'url_env = "AMR_URL"\nquery = "SELECT * FROM r"\nwhere = {{ service = "{service}" }}\n'
        write_settings(tmp_path, f"[[source]]\n{keys}{VOLUMES}")
        assert dmatwin("ingest", tmp_path).status == 0
        assert totals(tmp_path) == [["7", total]]
