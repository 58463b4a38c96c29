"""Volumes and flows, whose files give only one end of each interval."""

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site
from tests.pipeline.readers.test_large_files import lower_limits
from tests.sites import AMR, START, reads, write_file, write_settings
from tests.support import dmatwin


def ingested(site, files, keys='reading = "volume"', by="day"):
    """Litres by day or month, in Madrid."""
    unit = "L/h" if "flow" in keys else "L"
    write_settings(site, f'[[source]]\nkind = "amr"\nfiles = "inbox/*"\nunit = "{unit}"\n{keys}', "Europe/Madrid")
    for name, rows in files.items():
        write_file(site, f"inbox/{name}", rows)
    assert dmatwin("ingest", site).status == 0
    sql = f"SELECT 1000 * sum(volume_m3) FROM consumption GROUP BY meter_id, date_trunc('{by}', time)"
    return query_site(site, f"{sql} ORDER BY meter_id, min(time)").iloc[:, 0].tolist()


MIDNIGHT = pd.Timestamp("2025-01-06", tz="Europe/Madrid")


@pytest.mark.parametrize("reading", ["volume", "flow"])
@pytest.mark.parametrize("stamp", ["start", "end"])
def test_a_few_corrections_take_the_rhythm_of_what_they_correct(tmp_path, reading, stamp):
    rows = reads("m", [10] * 96, start=MIDNIGHT + pd.Timedelta(hours=int(stamp == "end")))
    files = {"corrected.csv": rows.iloc[[10, 34, 58]].assign(reading=15), "export.csv": rows}
    assert ingested(tmp_path, files, f'reading = "{reading}"\nstamp = "{stamp}"') == pytest.approx([245] * 3 + [240])


def test_meters_with_other_rhythms_in_one_file_and_one_that_changes_its_own(tmp_path):
    later = MIDNIGHT + pd.Timedelta(days=4)
    upgraded = [reads("up", [240] * 4, "1D", MIDNIGHT), reads("up", [10] * 48, start=later)]
    rows = pd.concat([reads("daily", [240] * 3, "1D", MIDNIGHT), reads("hourly", [10] * 72, start=MIDNIGHT), *upgraded])
    assert ingested(tmp_path, {"a.csv": rows}) == pytest.approx([240] * 12)


def test_daily_totals_beside_hourly_volumes_count_once(tmp_path):
    files = {"a.csv": reads("m", [10] * 96, start=MIDNIGHT), "z.csv": reads("m", [240] * 7, "1D", MIDNIGHT)}
    assert ingested(tmp_path, files) == pytest.approx([240] * 7)


@pytest.mark.parametrize(("stamp", "first"), [("start", "2025-02-01"), ("end", "2025-03-01")])
def test_months_follow_the_calendar(tmp_path, stamp, first):
    rows = reads("m", [28, 31, 30, 31, 30], "MS", pd.Timestamp(first, tz="Europe/Madrid"))
    found = ingested(tmp_path, {"a.csv": rows}, f'reading = "volume"\nstamp = "{stamp}"', "month")
    assert found == pytest.approx([28, 31, 30, 31, 30])


def test_a_file_a_day_across_a_clock_change(tmp_path):
    rows = reads("m", [240] * 3, "1D", pd.Timestamp("2025-03-30", tz="Europe/Madrid"))
    files = {f"{n}.csv": rows[n : n + 1] for n in range(3)}
    keys = 'reading = "volume"\nstamp = "end"\ninterval_minutes = 1440'
    assert ingested(tmp_path, files, keys) == pytest.approx([240] * 3)


@pytest.mark.parametrize(("hours", "value"), [([30, 70, 100], 65535), ([30, 31, 32], 999_999), ([30, 90, 91], 7e6)])
def test_repeats_do_not_excuse_wild_volumes(tmp_path, hours, value):
    rows = reads("m", np.where(np.isin(np.arange(168), hours), value, 10), start=MIDNIGHT)
    assert ingested(tmp_path, {"a.csv": rows}) == pytest.approx([240] * 7, rel=0.1)


def test_a_meter_changed_at_noon_and_an_id_that_lost_its_zeros_count_once(tmp_path_factory):
    noon = START + pd.Timedelta(hours=36)
    for old, new, top in (("old", "new", 'meters = "meters.csv"'), ("0021", "21", "")):
        site = write_settings(tmp_path_factory.mktemp("site"), AMR + "[district.d]", top=top)
        write_file(site, "meters.csv", "meter_id,district,installed,removed\nold,d,,2025-01-07\nnew,d,2025-01-07,\n")
        write_file(site, "inbox/amr/a.csv", reads(old, 500 + 10 * np.arange(37)))
        write_file(site, "inbox/amr/b.csv", reads(new, 860 + 10 * np.arange(61), start=noon))
        assert dmatwin("ingest", site).status == 0
        days = query_site(site, "SELECT 1000 * sum(volume_m3) FROM consumption GROUP BY time::DATE")
        assert days.iloc[:, 0].tolist() == pytest.approx([240] * 4)


def test_a_file_that_is_read_in_pieces_and_blocks_gives_each_day_its_volume(tmp_path, monkeypatch):
    lower_limits(monkeypatch)
    rows = pd.concat([reads(f"m{litres}", [litres] * 144, start=MIDNIGHT) for litres in range(1, 9)])
    expected = [24 * litres for litres in range(1, 9) for _ in range(6)]
    assert ingested(tmp_path, {"a.csv": rows.sample(frac=1, random_state=0)}) == pytest.approx(expected)
