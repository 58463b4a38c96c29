"""A large file is neither copied nor sorted again on its way into the lake, and must fare as a small one does."""

import numpy as np
import pandas as pd

from pipeline.ingest import files
from pipeline.lake import read_lake
from pipeline.orchestration import stages
from pipeline.readers.rows import temp_tables
from pipeline.site.folder import open_site
from tests.sites import AMR, assert_same_tables, reads, register_l, tables, write_file, write_settings


def test_large_files_give_the_tables_of_small_ones(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    true = pd.concat(reads(f"m{n}", register_l(3, scale=n + 1)) for n in range(12)).sample(frac=1, random_state=0)
    hour = true.index.to_numpy()
    corrected = true[(hour >= 20) & (hour < 60)]
    corrected = corrected.assign(reading=corrected["reading"] + (rng.random(len(corrected)) < 0.05))
    mornings = [
        {"a": true[hour < 30]},
        {"b": true[(hour >= 30) & (hour < 50)], "a0": true[hour == 72], "c": true[hour < 20].assign(reading=-1)},
        {"b": corrected, "d": true[hour >= 60]},  # a second version, which repeats rows
    ]

    def ingested(name):
        site, failures = open_site(write_settings(tmp_path / name, AMR)), []
        for exports in mornings:
            for file, rows in exports.items():
                write_file(site.folder, f"inbox/amr/{file}.csv", rows)
            failures.append(stages.ingest(site).failures)
        with read_lake(site) as lake:
            # Their `day` only says where they are filed: under the last day of their commit.
            repeats = lake.rows(f"SELECT hash(*COLUMNS(* EXCLUDE (day))) FROM {lake.table('repeated_rows')}")
            return tables(site.folder), failures, lake.digests("reads"), sorted(repeats)

    small_tables, *small = ingested("small")
    monkeypatch.setattr(files, "SAMPLE_ROWS", 100)
    monkeypatch.setattr(files, "_ROWS_PER_COMMIT", 200)
    monkeypatch.setattr(temp_tables, "_MOST_UNSORTED_ROWS", 100)
    large_tables, *large = ingested("large")
    assert [len(failures) for failures in large[0]] == [0, 1, 1]
    assert large == small
    assert_same_tables(large_tables, small_tables)
