import pytest

from pipeline.lake import read_lake
from pipeline.site.folder import open_site
from tests.sites import write_file, write_settings
from tests.support import dmatwin

DISTRICTS = "[district.north]\n[district.south]\n"
METERS = (
    [f"s{n},south," for n in range(4)]
    + [f"n{n},north," for n in range(96)]
    + ["r1,north,2020-01-01", "r2,north,2020-01-01"]
)
VOLUMES = [f"north,2025-01-{day:02},flushing,{day}" for day in range(1, 9)]


def stored(site, table):
    with read_lake(open_site(site)) as lake:
        return lake.rows(f"SELECT count(*) FROM {lake.table(table)}")[0][0]


def ingest(site, name, header, rows, *flags):
    write_file(site, name, "\n".join([header, *rows]) + "\n")
    return dmatwin("ingest", site, *flags)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "lists no meter, where it had 102"),
        (METERS[:97], "seems cut off: it lacks the last 5"),
        (["a1,north,", *METERS[1:97]], "seems cut off: it lacks the last 5 of its 102 meters, from n93 on"),
        (METERS[::2], "has 51 meters, where it had 102"),
        (METERS[3:], "lacks 3 of the 4 meters of south"),
        (METERS[:10] + METERS[13:], None),  # a few accounts closed
        (METERS[:100], None),  # removed meters purged
        ([row.replace("south", "north") for row in METERS], None),  # a boundary moved
        ([f"new{row}" for row in METERS], None),  # every meter replaced
    ],
)
def test_a_register_that_lost_many_meters_waits_for_confirmation(tmp_path, rows, message):
    site, file = write_settings(tmp_path, DISTRICTS, top='meters = "m.csv"'), ("m.csv", "meter_id,district,removed")
    ingest(site, *file, METERS)
    outcome = ingest(site, *file, rows)
    assert outcome.status == (1 if message else 0)
    if message:
        assert message in outcome.err
        assert "--accept-shrinkage" in outcome.err
        assert (dmatwin("ingest", site).status, stored(site, "register")) == (1, 102)
        assert dmatwin("ingest", site, "--accept-shrinkage").status == 0
    assert stored(site, "register") == len(rows)


@pytest.mark.parametrize(("kept", "is_refused"), [(0, True), (4, True), (6, False)])
def test_so_do_known_volumes(tmp_path, kept, is_refused):
    site, file = write_settings(tmp_path, DISTRICTS, top='known_volumes = "v.csv"'), ("v.csv", "district,day,kind,m3")
    ingest(site, *file, VOLUMES)
    assert ("--accept-shrinkage" in ingest(site, *file, VOLUMES[:kept]).err) == is_refused
    assert stored(site, "known_volumes") == (8 if is_refused else kept)
    assert (dmatwin("ingest", site, "--accept-shrinkage").status, stored(site, "known_volumes")) == (0, kept)


def test_check_refuses_what_the_run_would(tmp_path):
    site = write_settings(tmp_path, DISTRICTS, top='meters = "m.csv"\nknown_volumes = "v.csv"')
    write_file(site, "v.csv", "\n".join(["district,day,kind,m3", *VOLUMES]))
    ingest(site, "m.csv", "meter_id,district,removed", METERS)
    assert dmatwin("check", site).status == 0
    write_file(site, "v.csv", "\n".join(["district,day,kind,m3", *VOLUMES[:4]]))
    refused = ingest(site, "m.csv", "meter_id,district,removed", METERS[:50])
    checked = dmatwin("check", site)
    assert checked.status == 1
    for text in ("m.csv seems cut off: it lacks the last 52", "v.csv lists 4 volumes, where it had 8"):
        assert text in refused.err and text in checked.err
