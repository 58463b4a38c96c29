"""A large day of node results lies in several files, and a restatement writes only those of its districts."""

import re
from datetime import date

import numpy as np
import pandas as pd
import pytest

from pipeline.daily import publish
from pipeline.days import day_range
from pipeline.lake import read_lake, write_lake, writer
from pipeline.orchestration import stages
from pipeline.orchestration.repair import repair_site
from pipeline.site.folder import open_site
from pipeline.synthetic.plan import Plan
from pipeline.synthetic.site import write_site
from schemas.tables import TABLES
from tests.sites import write_settings

TABLE = "node_results"
DAYS = day_range(date(2025, 3, 1), date(2025, 3, 3))
NAMES = ["A", "Zürich", "a b", "d1", "d10", "d2", "l'eau", "z", "Ávila", "北"]


def made_up(rng, day, districts):
    """Some districts get no rows."""
    names = np.repeat(districts, rng.integers(0, 8, len(districts)))
    time = pd.Timestamp(day, tz="UTC") + pd.to_timedelta(rng.integers(24, size=len(names)), "h")
    values = {column: rng.random(len(names)) for column in TABLES[TABLE].names[3:]}
    return pd.DataFrame({"district": pd.array(names, "str"), "node": "J1", "time": time, **values})


def files(lake):
    return {part["file"] for name, part in lake.parts() if name == TABLE}


@pytest.mark.parametrize("seed", range(2))
def test_any_mixture_of_replacements_gives_the_rows_and_digests_of_whole_days(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(writer, "DISTRICT_FILE_ROWS", 10)
    rng = np.random.default_rng(seed)
    split, whole = (open_site(write_settings(tmp_path / name, "", "UTC")) for name in ("split", "whole"))
    expected = {day: made_up(rng, day, NAMES) for day in DAYS}
    with write_lake(split) as lake:
        lake.replace_days(TABLE, DAYS, pd.concat(expected.values()))
        for _ in range(15):
            day, districts = DAYS[rng.integers(3)], rng.choice(NAMES, rng.integers(1, 5), replace=False).tolist()
            new, old = made_up(rng, day, districts), expected[day]
            expected[day] = pd.concat([old[~old["district"].isin(districts)], new])
            if rng.random() < 0.2:
                lake.replace_days(TABLE, [day], expected[day])
            else:
                with lake.attached("new", new):
                    lake.replace_districts(TABLE, day, districts, "FROM new")
    with write_lake(whole) as lake:
        lake.replace_days(TABLE, DAYS, pd.concat(expected.values()))
    with read_lake(split) as one, read_lake(whole) as other:
        assert len(files(one)) > len(DAYS)
        assert (one.digests(TABLE), one.row_counts(TABLE)) == (other.digests(TABLE), other.row_counts(TABLE))
        for day in DAYS:
            found, wanted = (lake.frame(f"FROM {lake.table(TABLE, day, day)} ORDER BY ALL") for lake in (one, other))
            pd.testing.assert_frame_equal(found, wanted)


def solved(folder, unauthorised_pct):
    """With that setting in the second district."""
    settings = folder / "dmatwin.toml"
    table = f"[district.d2]\nunauthorised_use_pct = {unauthorised_pct}"
    settings.write_text(re.sub(r"\[district.d2](\nunauthorised_use_pct = .)?", table, settings.read_text()))
    site = open_site(folder)
    stages.ingest(site)
    stages.sum_districts(site)
    stages.solve(site, stages.plan(site, None, None, 1))
    return site


def published(site):
    """Gives the files and the digests."""
    stages.publish(site)
    with read_lake(site) as lake:
        return files(lake), lake.digests(TABLE)


def test_a_site_rewrites_only_a_restated_district_and_repairs_a_lost_file(tmp_path, monkeypatch):
    write_site(tmp_path / "split", Plan(days=2, homes=20, separate_networks=3))
    folder = tmp_path / "split"
    with monkeypatch.context() as patch:
        for module in (writer, publish):
            patch.setattr(module, "DISTRICT_FILE_ROWS", 100)
        solved(folder, 1)  # stays staged: out of date for one district, and solved twice for the others
        before, _ = published(solved(folder, 2))
        after, digests = published(solved(folder, 3))
    assert (len(before), len(after), len(before & after)) == (6, 6, 4)
    for lost in sorted(after)[::3]:  # one of each day, so that both are solved again and stored whole
        (folder / "lake" / TABLE / lost).unlink()
    assert not repair_site(open_site(folder))
    with read_lake(open_site(folder)) as lake:
        assert (len(files(lake)), lake.digests(TABLE)) == (1, digests)
