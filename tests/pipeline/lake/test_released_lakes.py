"""A lake of each released format, with what its release read from it. Add one for a new format; never change one."""

import json
import shutil

import pandas as pd
import pytest

from pipeline import query_site
from pipeline.lake.manifest import FORMAT_VERSION
from pipeline.lake.verify import check_lake
from pipeline.site.folder import open_site
from tests.support import ROOT, dmatwin


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_it_opens_whole_and_can_be_restated_with_no_inbox(tmp_path, version):
    shutil.unpack_archive(ROOT / f"tests/lakes/format-{version}.zip", tmp_path)
    rows, published = json.loads((tmp_path / "rows.json").read_text()), pd.read_csv(tmp_path / "published.csv")

    def check(tolerance):
        found = query_site(tmp_path, "FROM balance ORDER BY district, day")
        for column in ("supplied_m3", "real_losses_m3"):
            assert found[column].tolist() == pytest.approx(published[column].tolist(), rel=tolerance)

    assert {name: len(query_site(tmp_path, f"FROM {name}")) for name in rows} == rows
    check(1e-12)
    settings = tmp_path / "dmatwin.toml"
    settings.write_text(settings.read_text().replace("unauthorised_use_pct = 0.5", "unauthorised_use_pct = 0.6"))
    assert dmatwin("run", tmp_path).status == 0
    check(0.02)
    assert json.loads((tmp_path / "lake/manifest.json").read_text())["format"] == FORMAT_VERSION
    assert check_lake(open_site(tmp_path)) == []
    assert len(query_site(tmp_path, "FROM balance_history")) == rows["balance_history"] + rows["balance"]
