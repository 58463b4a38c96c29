"""Consumption and counts by day, against a day-by-day reading of the register."""

from collections import Counter
from datetime import date

import numpy as np
import pandas as pd
import pytest

from pipeline.daily.customers import daily_counts, places_keys, store_meter_places, stored_register
from pipeline.daily.district_use import UseUpdate
from pipeline.daily.placed_meters import UNBILLED, PlacedMeters
from pipeline.days import day_range
from pipeline.lake import read_lake, write_lake
from pipeline.orchestration import stages
from pipeline.site.folder import open_site
from pipeline.site.meter_places import MeterPlacer
from tests.sites import AMR, reads, register_l, write_file, write_settings

DAYS = day_range(date(2025, 1, 6), date(2025, 1, 11))
NAMES = ["north", "south", "zone"]
DISTRICTS = '[district.north]\n[district.south]\n[district.zone]\ncontains = ["south"]\n'
AROUND = {"south": ["zone"]}
HOME_M3 = 0.36


def ingested(folder, rows, reads_l):
    write_file(folder, "m.csv", pd.DataFrame(rows))
    write_file(folder, "inbox/amr/a.csv", pd.concat(reads(meter, values) for meter, values in reads_l.items()))
    site = open_site(write_settings(folder, AMR + DISTRICTS, top='meters = "m.csv"'))
    assert not stages.ingest(site).failures
    with write_lake(site) as lake:
        placer = MeterPlacer(stored_register(lake), site.settings)
        placer.place(date.min, [], True)
        store_meter_places(lake, placer)
        use = UseUpdate(lake, PlacedMeters(lake, DAYS[0], DAYS[-1]))
        summed = use.add(NAMES, AROUND, DAYS[0], DAYS[-1])
        use.store(DAYS)
        return summed, daily_counts(lake, site.settings, DAYS), places_keys(lake, DAYS)


def daily(hourly):
    return hourly.reshape(*hourly.shape[:-1], len(DAYS), 24).sum(axis=-1)


def test_a_random_register_is_followed_day_by_day(tmp_path):
    rng, rows = np.random.default_rng(1), []
    for meter in range(1, 31):
        cuts = sorted(rng.choice(range(1, len(DAYS)), rng.integers(4), replace=False))
        for first, past in zip([0, *cuts], [*cuts, None], strict=True):
            if first == 0 or rng.random() > 0.2:
                row = {"meter_id": f"M{meter}", "district": rng.choice(NAMES), "billed": rng.random() > 0.3}
                row |= {"category": rng.choice(["residential", "shop"]), "from": DAYS[first] if first else None}
                rows.append(row | {"until": past and DAYS[past - 1]})
    summed, counts, _ = ingested(tmp_path, rows, {f"M{n}": register_l(len(DAYS), scale=n) for n in range(1, 31)})
    for n, day in enumerate(DAYS):
        held = [row for row in rows if (row["from"] or date.min) <= day <= (row["until"] or date.max)]
        for district, name in enumerate(NAMES):
            own = [row for row in held if name in (row["district"], *AROUND.get(row["district"], ()))]
            volumes_m3 = [(HOME_M3 * int(row["meter_id"][1:]), row["billed"]) for row in own]
            by_billing_m3 = daily(summed.volume_m3[district].sum(axis=1))[:, n]
            assert by_billing_m3.sum() == pytest.approx(sum(m3 for m3, _ in volumes_m3))
            assert by_billing_m3[UNBILLED] == pytest.approx(sum(m3 for m3, billed in volumes_m3 if not billed))
            kinds = Counter(row["category"] for row in own)
            assert counts[day][name][:3] == (len(own), kinds["residential"], kinds["shop"])
    everything_m3 = daily(summed.placed_m3 + summed.volume_m3[-1].sum(axis=(0, 1)))
    assert everything_m3 == pytest.approx([HOME_M3 * sum(range(31))] * len(DAYS))
    assert summed.volume_m3[-1].sum() > 0, "some meter was read between its rows"
    with read_lake(open_site(tmp_path)) as lake:
        nodes = lake.frame(f"FROM {lake.table('node_use')}")
    assert np.concatenate(nodes.groupby("day")["use_m3_per_h"].sum().tolist()) == pytest.approx(summed.placed_m3)


def test_a_removal_or_an_installation_leaves_earlier_days_alone(tmp_path):
    rows = [{"meter_id": name, "district": "north"} for name in ("A", "B")]
    reads_l = {"A": register_l(6), "B": register_l(3)}
    _, counts_before, keys_before = ingested(tmp_path, rows, reads_l)
    rows[1]["removed"] = DAYS[2]
    rows.append({"meter_id": "C", "district": "north", "from": DAYS[4], "installed": DAYS[5]})
    _, counts, keys = ingested(tmp_path, rows, reads_l)
    assert [counts[day]["north"].meters for day in DAYS] == [2, 2, 2, 1, 1, 2]
    assert [counts[day] == counts_before[day] for day in DAYS[:5]] == [True] * 3 + [False] * 2
    assert [keys[day] == keys_before[day] for day in DAYS] == [True] * 3 + [False] * 3


def test_nothing_is_estimated_into_a_hole_between_rows(tmp_path):
    rows = [
        {"meter_id": "A", "district": "north"},
        {"meter_id": "B", "district": "north", "until": DAYS[1]},
        {"meter_id": "B", "district": "north", "from": DAYS[4]},
    ]
    summed, *_ = ingested(tmp_path, rows, {"A": register_l(6), "B": register_l(1)})
    assert daily(summed.placed_m3) / HOME_M3 == pytest.approx([2, 2, 1, 1, 2, 2], rel=0.02)
    assert summed.volume_m3[-1].sum() == 0
