"""A process parses the list of files once, and still sees only what is on disk."""

import json
from datetime import date

import pytest

from pipeline.lake import read_lake, write_lake
from pipeline.lake.manifest import read_manifest
from pipeline.site.folder import open_site
from schemas.errors import LakeError
from tests.sites import write_settings

DAY = date(2025, 1, 6)


def write_states(lake, text):
    lake.replace_days("watch_states", [DAY], f"SELECT 'north' AS district, DATE '{DAY}' AS day, '{text}' AS changes")


@pytest.fixture
def site(tmp_path):
    with write_lake(site := open_site(write_settings(tmp_path, ""))) as lake:
        write_states(lake, "first")
        lake.state.series_keys = {"tables": "a"}
    return site


def test_what_a_writer_does_not_commit_reaches_no_later_reader(site):
    with pytest.raises(ZeroDivisionError), write_lake(site) as lake:
        lake.unlist(*next(lake.parts()))
        write_states(lake, "second")
        lake.state.series_keys["tables"] = "b"
        raise ZeroDivisionError
    with read_lake(site) as lake:
        assert lake.rows(f"SELECT changes FROM {lake.table('watch_states')}") == [("first",)]
        assert lake.state.series_keys == {"tables": "a"}


def test_a_known_list_of_files_is_not_parsed_again_and_hides_no_damage(site):
    path, known = site.lake / "manifest.json", read_manifest(site.lake).tables
    assert read_manifest(site.lake).tables is known
    assert json.loads(json.dumps(known)) == json.loads(path.read_bytes())["tables"]
    path.write_bytes(path.read_bytes().replace(b'"tables": "a"', b'"tables": "c"'))
    with pytest.raises(LakeError, match="damaged"):
        read_manifest(site.lake)


def test_a_change_deep_in_the_state_is_committed_and_one_of_form_alone_is_not(site):
    commits = []
    for value in ([1, 2], (1, 2), [1, 3]):
        with write_lake(site) as lake:
            lake.state.polled.setdefault("historian", [None])[0] = value
        commits.append(lake.manifest.commit)
    assert commits == [commits[0], commits[0], commits[0] + 1]
