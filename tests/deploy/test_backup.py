import runpy
import shutil

import pytest

from deploy import backup
from schemas.errors import LakeError, SettingsError
from tests.sites import FLOW, SCADA, START, assert_same_tables, samples, tables, write_file, write_settings
from tests.support import dmatwin


def test_a_backup_taken_during_a_run_restores_the_lake_as_it_stood(tmp_path, monkeypatch):
    site = write_settings(tmp_path / "site", f'{SCADA}{FLOW}[district.a]\ninflows = ["Q"]\n')
    write_file(site, "inbox/scada/1.csv", samples(Q=[10 + n % 7 for n in range(96)]))
    assert dmatwin("run", site).status == 0
    before, copy = tables(site), shutil.copyfile

    def copy_after_a_run(source, target):
        monkeypatch.undo()
        write_file(site, "inbox/scada/2.csv", samples(start=START.replace(day=7), Q=[9 + n % 5 for n in range(96)]))
        assert dmatwin("run", site).status == 0
        return copy(source, target)

    monkeypatch.setattr(shutil, "copyfile", copy_after_a_run)
    backup.back_up(site, tmp_path / "copy")
    after = tables(site)
    assert (len(before["balance"]), len(after["balance"])) == (1, 2)
    with pytest.raises(SettingsError, match="not empty"):
        backup.back_up(site, tmp_path / "copy")

    shutil.rmtree(site / "lake")
    shutil.copytree(tmp_path / "copy", site / "lake")
    assert_same_tables(tables(site), before)
    assert dmatwin("run", site).status == 0
    assert_same_tables(tables(site), after)


@pytest.mark.parametrize("fault", ["lake", "copy"])
def test_damage_is_never_backed_up(tmp_path, monkeypatch, fault):
    site = write_settings(tmp_path / "site", f'{SCADA}{FLOW}[district.a]\ninflows = ["Q"]\n')
    write_file(site, "inbox/scada/1.csv", samples(Q=[10 + n % 7 for n in range(96)]))
    assert dmatwin("run", site).status == 0
    if fault == "lake":
        next(site.glob("lake/night_flow/*")).unlink()
    else:
        monkeypatch.setattr(shutil, "copyfile", lambda source, target: target.write_bytes(source.read_bytes()[::-1]))
    with pytest.raises(LakeError, match="is missing" if fault == "lake" else "differs"):
        backup.back_up(site, tmp_path / "copy")
    assert not (tmp_path / "copy/manifest.json").exists()


def test_the_script_says_what_to_do_under_another_version_of_dmatwin(monkeypatch):
    monkeypatch.delattr("pipeline.console.safe_output")
    with pytest.raises(SystemExit, match=r"No backup was made\. Use the installed version's script"):
        runpy.run_path(backup.__file__)
