import json
import zipfile

from pipeline.lake.state import LakeState
from tests.support import ROOT


def test_a_released_lake_keeps_all_its_state():
    with zipfile.ZipFile(ROOT / "tests/lakes/format-1.zip") as archive:
        stored = json.loads(archive.read("lake/manifest.json"))["state"]
    state = LakeState.from_json(stored)
    assert state.ingested and state.layout_key and state.alert_inputs
    del stored["districts"]  # derived from the settings, and now kept by day in the table `district_days`
    assert state.to_json() == {key: value for key, value in stored.items() if value}
