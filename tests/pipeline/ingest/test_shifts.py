import pandas as pd
import pytest

from pipeline.lake import read_lake
from pipeline.orchestration.stages import ingest
from pipeline.site.folder import open_site
from schemas.errors import SettingsError
from tests.sites import FLOW, SCADA, START, samples, write_file, write_settings


def test_a_shift_moves_the_rows_of_files_that_are_there_and_of_those_that_are_gone(tmp_path, caplog):
    def hours_with(line):
        site = open_site(write_settings(tmp_path, f"{SCADA}{line}\n{FLOW}"))
        ingest(site)
        with read_lake(site) as lake:
            rows = lake.rows(f"SELECT epoch(time) FROM {lake.table('samples')} ORDER BY value")
        return [(time_s - START.timestamp()) / 3600 for (time_s,) in rows]

    write_file(tmp_path, "inbox/scada/a.csv", samples("12h", Q=[1.0, 2.0, 3.0]))
    write_file(tmp_path, "inbox/scada/b.csv", samples("12h", START + pd.Timedelta(hours=36), Q=[4.0, 5.0]))
    assert hours_with("") == [0, 12, 24, 36, 48]
    (tmp_path / "inbox/scada/a.csv").unlink()
    assert hours_with("shift_hours = -2") == hours_with("shift_hours = -2") == [-2, 10, 22, 34, 46]
    assert "are gone" not in caplog.text
    assert hours_with("shift_hours = { 2025-01-07 = -1.5 }") == [0, 12, 22.5, 34.5, 46.5]
    assert hours_with("") == [0, 12, 24, 36, 48]


@pytest.mark.parametrize("value", ["25", "nan", '"late"', "{ spring = 1 }"])
def test_a_shift_that_is_no_number_of_hours_within_a_day_is_refused(tmp_path, value):
    with pytest.raises(SettingsError, match="shift_hours") as refusal:
        open_site(write_settings(tmp_path, f"{SCADA}shift_hours = {value}\n{FLOW}"))
    assert "constrained" not in str(refusal.value)
