import os
import re
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dags.sites import listed_sites, reads_per_task
from schemas.errors import SettingsError
from tests.sites import write_settings


def listed(*entries):
    with patch.dict(os.environ, DMATWIN_SITES=os.pathsep.join(map(str, entries))):
        return listed_sites()


def test_names_are_the_folders_where_airflow_allows(tmp_path):
    folders = ["riverside", "l-town_2.0", "Río Alto", "Ri\u0301o Bajo", "a..b"]
    names = [site.name for site in listed(*(tmp_path / name for name in folders))]
    assert names == ["riverside", "l-town_2.0", "Rio_Alto", "Rio_Bajo", "a_b"]


def test_a_later_namesake_leaves_the_first_its_ids(tmp_path):
    first, second = listed(tmp_path / "north" / "town", tmp_path / "south" / "Town")
    assert first.name == "town"
    assert re.fullmatch("Town_[0-9a-f]{6}", second.name)


def test_a_folder_counts_once_however_it_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    site = write_settings(tmp_path / "town", "[district.a]\n[district.b]\nnight_hour = 4\n", "Asia/Tokyo")
    [found] = listed("town/", "", site, site / "dmatwin.toml", "other/../town")
    assert (found.folder, found.timezone, found.night_hour, found.fault) == (str(site), "Asia/Tokyo", 4, None)


@given(st.lists(st.text("aAé_ .-東京ж{", min_size=1, max_size=120).map(lambda text: f"{text}_"), unique=True))
def test_ids_are_valid_and_distinct(folders):
    names = [site.name for site in listed(*(f"no_such_folder/{name[-60:]}{n}" for n, name in enumerate(folders)))]
    assert len({name.lower() for name in names}) == len(folders)
    assert all(re.fullmatch(r"[A-Za-z0-9_.-]{1,200}", name) and ".." not in name for name in names)


@pytest.mark.parametrize("text", ["0", "5e6", "-1"])
def test_a_wrong_size_of_task_says_how_to_write_it(monkeypatch, text):
    monkeypatch.setenv("DMATWIN_READS_PER_TASK", text)
    with pytest.raises(SettingsError, match="Write it as 5000000"):
        reads_per_task()
