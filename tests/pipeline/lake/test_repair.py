"""Lakes with a file that was damaged, dropped or rolled back."""

import json
import random
import shutil
import zipfile

import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from pipeline import query_site
from pipeline.lake import housekeeping, read_lake
from pipeline.lake.verify import check_lake
from pipeline.site.folder import open_site
from pipeline.synthetic.plan import Plan
from pipeline.synthetic.site import write_site
from schemas.errors import LakeError
from schemas.tables import TABLES
from tests.sites import FLOW, SCADA, START, assert_same_tables, samples, tables, write_file, write_settings
from tests.support import ROOT, copy_site, dmatwin

HARMS = ("flip", "cut", "drop", "roll back")


def raw_readings(folder):
    with read_lake(open_site(folder)) as lake:
        return [lake.rows(f"FROM {lake.table(name)} ORDER BY ALL") for name in ("samples", "reads")]


def stored_files(folder):
    return {path: path.read_bytes() for path in folder.glob("lake/**/*.parquet")}


def flip(path, rng):
    content = bytearray(path.read_bytes())
    content[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
    path.write_bytes(content)


def harm(path, how, earlier, rng):
    if how == "flip":
        flip(path, rng)
    elif how == "drop":
        path.unlink()
    elif how == "roll back" and earlier is not None and earlier.read_bytes() != path.read_bytes():
        shutil.copyfile(earlier, path)
    else:
        path.write_bytes(path.read_bytes()[: rng.randrange(path.stat().st_size)])


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """A site that was run yesterday and today, and whose exports are gone. Gives it, yesterday's lake and its rows."""
    site = tmp_path_factory.mktemp("town") / "site"
    write_site(site, Plan(days=3, homes=12))
    today = [path for kind in ("scada", "amr") for path in sorted(site.glob(f"inbox/{kind}/*"))[-1:]]
    for path in today:
        path.rename(f"{path}.part")
    assert dmatwin("run", site, "--workers", 1).status == 0
    yesterday = shutil.copytree(site / "lake", site.with_name("yesterday"))
    for path in today:
        path.with_name(f"{path.name}.part").rename(path)
    assert dmatwin("run", site, "--workers", 1).status == 0
    shutil.rmtree(site / "inbox")
    return site, yesterday, raw_readings(site), tables(site)


def digests(folder):
    with read_lake(open_site(folder)) as lake:
        return {name: lake.digests(name) for name in TABLES}


def test_any_one_file_is_noticed_and_repaired_with_no_inbox(town, tmp_path):
    source, yesterday, raw, _ = town
    site, whole, rng = copy_site(source, tmp_path / "site"), digests(source), random.Random(0)
    patterns = ["manifest.json", *(f"{name}/*" for name in TABLES if whole[name])]
    assert len(patterns) > 30
    for pattern in patterns:
        path, how = max(site.glob(f"lake/{pattern}")), rng.choice(HARMS)
        harm(path, how, next(yesterday.glob(pattern), None), rng)
        (failure,) = check_lake(open_site(site))
        assert str(path) in failure and "dmatwin repair" in failure, (path, how)
        ran = dmatwin("run", site)  # which need not read that file
        assert ran.status == 0 or (ran.status == 1 and path.name in ran.err and "dmatwin repair" in ran.err), ran.err
        repaired = dmatwin("repair", site)
        assert (repaired.status, digests(site)) == (0, whole), (path, how, repaired.err)
    assert (check_lake(open_site(site)), raw_readings(site)) == ([], raw)
    assert_same_tables(tables(site), town[3])


def test_harm_to_a_copy_or_a_lock_costs_nothing(town, tmp_path):
    site, rng = copy_site(town[0], tmp_path / "site"), random.Random(1)
    for pattern in (".spare/samples/*", ".held/*/reads/*", ".manifests/*"):
        flip(max(site.glob(f"lake/{pattern}")), rng)
    (site / "lake/.readers").unlink()
    max(site.glob("lake/.spare/reads/*")).unlink()
    (failure,) = check_lake(open_site(site))
    assert "spare copy" in failure
    assert dmatwin("repair", site).status == 0
    for pattern in ("samples/*", "reads/*", "manifest.json"):  # their copies are whole again
        max(site.glob(f"lake/{pattern}")).unlink()
    assert dmatwin("repair", site).status == 0
    assert raw_readings(site) == town[2]


def test_no_flipped_bit_of_the_manifest_passes(town, tmp_path):
    site, rng = copy_site(town[0], tmp_path / "site"), random.Random(2)
    manifest, opened = site / "lake/manifest.json", open_site(site)
    whole = manifest.read_bytes()
    for place in (*range(60), *rng.sample(range(len(whole)), 60)):
        manifest.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << rng.randrange(8)]) + whole[place + 1 :])
        assert "dmatwin repair" in check_lake(opened)[0], place


def test_a_flipped_bit_reaches_no_query(town, tmp_path):
    site = copy_site(town[0], tmp_path / "site")
    flip(max(site.glob("lake/balance/*")), random.Random(3))
    with pytest.raises(LakeError, match="is damaged"):
        query_site(site, "SELECT sum(real_losses_m3) FROM balance")
    assert len(query_site(site, "FROM night_flow")) == 6


@pytest.mark.parametrize("copies", ["kept", "gone"])
@pytest.mark.parametrize("manifest", ["yesterday's", "missing"])
def test_a_wrong_manifest_costs_no_file_and_no_newer_reading(town, tmp_path, copies, manifest):
    site = copy_site(town[0], tmp_path / "site")
    (site / "lake/manifest.json").unlink()
    if manifest == "yesterday's":
        shutil.copyfile(town[1] / "manifest.json", site / "lake/manifest.json")
    if copies == "gone":  # as in a lake of format 1
        for name in (".manifests", ".spare", ".held"):
            shutil.rmtree(site / "lake" / name)
    before = stored_files(site)
    ran = dmatwin("run", site)
    assert (ran.status, "dmatwin repair" in ran.err, stored_files(site)) == (1, True, before)
    repaired = dmatwin("repair", site)
    assert repaired.status == 0, repaired.err
    assert raw_readings(site) == town[2]
    assert_same_tables(tables(site), town[3])


@pytest.fixture
def unspared(tmp_path, monkeypatch):
    """Two days of 10 and 20 m3/h, each from its own export, in a file that is too large for a spare copy."""
    monkeypatch.setattr(housekeeping, "MOST_SPARE_BYTES", 0)
    site = write_settings(tmp_path / "site", f'{SCADA}{FLOW}[district.a]\ninflows = ["Q"]\n')
    for day, mean in ((6, 10), (7, 20)):
        flows = [mean + n % 3 - 1 for n in range(96)]
        write_file(site, f"inbox/scada/{day}.csv", samples(start=START.replace(day=day), Q=flows))
        assert dmatwin("run", site).status == 0
    (path,) = site.glob("lake/samples/*")
    path.write_bytes(path.read_bytes()[:100])
    return site, path


def supplied_m3(site):
    return query_site(site, "SELECT supplied_m3 FROM balance ORDER BY day")["supplied_m3"].tolist()


def test_raw_readings_come_back_from_a_held_file_and_the_inbox(unspared):
    site, _ = unspared
    (site / "inbox/scada/6.csv").unlink()
    repaired = dmatwin("repair", site)
    assert repaired.status == 0, repaired.err
    assert "samples for 2025-01-06 in other files" in repaired.out and "Reading 1 file again" in repaired.out
    assert (len(raw_readings(site)[0]), supplied_m3(site)) == (192, pytest.approx([240, 480], rel=0.01))


def test_what_cannot_be_rebuilt_is_named_and_given_up_only_on_request(unspared):
    site, path = unspared
    (site / "inbox/scada/7.csv").unlink()
    manifest = (site / "lake/manifest.json").read_bytes()
    refused = dmatwin("repair", site)
    assert (refused.status, (site / "lake/manifest.json").read_bytes(), path.exists()) == (1, manifest, True)
    for words in (path.name, "96 rows for 2025-01-07", "inbox/scada/7.csv", "--accept-loss"):
        assert words in refused.err
    assert dmatwin("repair", site, "--accept-loss").status == 0
    assert (supplied_m3(site), check_lake(open_site(site))) == (pytest.approx([240], rel=0.01), [])
    assert (site / "lake/.damaged/samples" / path.name).exists()


def test_a_sound_lake_and_no_lake_need_no_repair(town, tmp_path):
    site = copy_site(town[0], tmp_path / "site")
    before = stored_files(site)
    assert ("nothing to repair" in dmatwin("repair", site).out, stored_files(site)) == (True, before)
    shutil.rmtree(site / "lake")
    assert (dmatwin("repair", site).status, (site / "lake").exists()) == (0, False)


def test_a_lake_of_format_1_is_verified_by_its_rows(tmp_path):
    with zipfile.ZipFile(ROOT / "tests/lakes/format-1.zip") as archive:
        archive.extractall(tmp_path)
    assert check_lake(open_site(tmp_path)) == []
    (path,) = tmp_path.glob("lake/balance/*")
    rows = pq.read_table(path)
    changed = rows.set_column(rows.column_names.index("supplied_m3"), "supplied_m3", pc.add(rows["supplied_m3"], 1))
    pq.write_table(changed, path)
    assert [path.name in failure for failure in check_lake(open_site(tmp_path))] == [True]
    assert dmatwin("run", tmp_path).status == 1  # so the damage never gets a checksum
    assert json.loads((tmp_path / "lake/manifest.json").read_bytes())["format"] == 1
    assert dmatwin("repair", tmp_path).status == 0
    found = query_site(tmp_path, "SELECT sum(supplied_m3) FROM balance").iloc[0, 0]
    assert found == pytest.approx(pc.sum(rows["supplied_m3"]).as_py(), rel=0.01)


@pytest.mark.parametrize("has_other_hash", [False, True])
def test_a_sound_lake_of_format_1_is_never_taken_for_damaged(tmp_path, has_other_hash):
    """Neither for its history, whose rows have no true digest, nor when another DuckDB made the digests."""
    shutil.unpack_archive(ROOT / "tests/lakes/format-2.zip", tmp_path)
    for name in (".manifests", ".spare"):
        shutil.rmtree(tmp_path / "lake" / name)
    manifest = tmp_path / "lake/manifest.json"
    stored = json.loads(manifest.read_bytes())
    listed = {
        name: [
            {"file": part["file"], "days": {d: [n, h + "1" * has_other_hash] for d, (n, h) in part["days"].items()}}
            for part in parts
        ]
        for name, parts in stored["tables"].items()
    }
    manifest.write_text(json.dumps({"format": 1, "state": stored["state"], "tables": listed}))
    assert ("balance_history" in listed, check_lake(open_site(tmp_path))) == (True, [])
