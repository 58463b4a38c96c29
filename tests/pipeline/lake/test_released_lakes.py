"""A lake of each released format, with what its release read from it. Add one for a new format; never change one."""

import json
import shutil

import duckdb
import pandas as pd
import pytest

from pipeline import query_site
from pipeline.lake import write_lake
from pipeline.lake.manifest import FORMAT_VERSION
from pipeline.lake.query import PUBLIC
from pipeline.lake.sql import quoted
from pipeline.lake.verify import check_lake
from pipeline.site.folder import open_site
from schemas.tables import TABLES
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


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_queries_give_every_stored_value_before_and_after_the_migration(tmp_path, version):
    shutil.unpack_archive(ROOT / f"tests/lakes/format-{version}.zip", tmp_path)
    site, manifest, stored = open_site(tmp_path), tmp_path / "lake/manifest.json", {}
    with duckdb.connect() as plain:
        plain.execute(f"SET TimeZone = '{site.settings.timezone}'")
        for name, parts in json.loads(manifest.read_text())["tables"].items():
            if parts and TABLES[name].public:
                files = [str(tmp_path / "lake" / name / part["file"]) for part in parts]
                stored[name] = plain.read_parquet(files).order("ALL").df()
    assert {"scada", "balance", "node_results"} <= stored.keys()

    def check():
        for name, rows in stored.items():
            shown = [column.name for column in TABLES[name].shown_columns if column.name in rows]
            found = query_site(tmp_path, f"SELECT {', '.join(map(quoted, shown))} FROM {name} ORDER BY ALL")
            pd.testing.assert_frame_equal(found, rows[shown], check_exact=True, obj=name)

    check()
    with write_lake(site):
        pass
    assert json.loads(manifest.read_text())["format"] == FORMAT_VERSION
    check()


def test_queries_have_the_declared_columns(tmp_path):
    """The released lists are made from the declarations, so they hold only if the views follow those."""
    shutil.unpack_archive(ROOT / "tests/lakes/format-1.zip", tmp_path)
    sql = "SELECT table_name, column_name FROM information_schema.columns ORDER BY table_name, ordinal_position"
    found = query_site(tmp_path, sql).groupby("table_name")["column_name"].agg(list).to_dict()
    assert found == {name: [column.name for column in TABLES[name].shown_columns] for name in PUBLIC}


def test_check_after_an_upgrade_blames_the_version_not_the_inputs(tmp_path):
    shutil.unpack_archive(ROOT / "tests/lakes/format-1.zip", tmp_path)
    said = dmatwin("check", tmp_path).out
    assert "An earlier version of dmatwin made the last run" in said
    assert "inputs have changed" not in said
