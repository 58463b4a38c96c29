"""The register and the known volumes, when districts begin, end and are renamed."""

import pytest

from pipeline.lake import read_lake
from pipeline.orchestration import stages
from pipeline.site.folder import open_site
from tests.sites import write_file, write_settings

SPLIT = "[district.all]\nuntil = 2025-05-31\n[district.east]\nfrom = 2025-06-01\n[district.west]\nfrom = 2025-06-01\n"
HEADER = "meter_id,district,node,from,until\n"


def failures(folder, districts, text, key="meters"):
    write_file(folder, "m.csv", text)
    return " ".join(stages.ingest(open_site(write_settings(folder, districts, top=f'{key} = "m.csv"'))).failures)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,all,,,2025-05-31\n1,eats,,2025-06-01,", "line 3, meter 1: from 2025-06-01 it is in 'eats', which is no"),
        ("1,all,,,2025-05-20\n1,east,,2025-05-21,", "from 2025-05-21 it is in 'east', which begins on 2025-06-01"),
        ("1,all,,,", "line 2, meter 1: it is still in 'all' after that district's last day, 2025-05-31"),
    ],
)
def test_a_dangling_row_is_an_error(tmp_path, rows, message):
    assert message in failures(tmp_path, SPLIT, HEADER + rows)


def test_so_is_a_split_that_leaves_an_unchanged_register_dangling(tmp_path):
    text = HEADER + "1,all,J1,,\n2,all,,,"
    assert not failures(tmp_path, "[district.all]\n", text)
    assert "line 3, meter 2: it is still in 'all'" in failures(tmp_path, SPLIT, text)


def test_a_split_is_no_shrinkage_but_losing_its_new_rows_is(tmp_path):
    assert not failures(tmp_path, "[district.all]\n", HEADER + "".join(f"{n},all,,,\n" for n in range(1, 21)))
    ended = HEADER + "".join(f"{n},all,,,2025-05-31\n" for n in range(1, 21))
    moved = "".join(f"{n},{'east' if n < 9 else 'west'},,2025-06-01,\n" for n in range(1, 21))
    assert not failures(tmp_path, SPLIT, ended + moved)
    assert "lacks the last row of 20 meters" in failures(tmp_path, SPLIT, ended)


def test_known_volumes_keep_working_under_a_former_name(tmp_path):
    text = "district,day,kind,m3\n" + "".join(f"old,2025-01-0{n},flushing,{n}\n" for n in range(1, 5))
    for districts in ("[district.old]\n", '[district.new]\nformerly = "old"\n'):
        assert not failures(tmp_path, districts, text, "known_volumes")
    with read_lake(open_site(tmp_path)) as lake:
        totals = lake.rows(f"SELECT district, sum(volume_m3) FROM {lake.table('known_volumes')} GROUP BY 1")
    assert totals == [("new", 10)]


def test_a_known_volume_may_not_outlast_its_district(tmp_path):
    text = "district,from,until,kind,m3\nall,2025-05-30,2025-06-02,flushing,8"
    assert "line 2: the volume has days outside the life of 'all', which ends on 2025-05-31" in failures(
        tmp_path, SPLIT, text, "known_volumes"
    )
