import numpy as np
import pandas as pd
import pytest

from pipeline import query_site
from tests.sites import AMR, DAY_L, START, reads, register_l, write_file, write_settings
from tests.support import dmatwin

DAYS = 20
TRUE = register_l(DAYS)
HOURS = np.arange(len(TRUE))


def changed(where, values):
    register = TRUE.copy()
    register[where] = values
    return register


# Each meter has one fault. All but the last few truly used 360 L a day.
METERS = {
    "clean": TRUE,
    "gap": changed(slice(26, 40), np.nan),
    "long_gap": changed(slice(30, 300), np.nan),
    "rollover": (TRUE + 949_000) % 1_000_000,
    "wild_high": changed(100, 99_999_999),
    "wild_twice": changed([100, 101, 103], 7_000_000),
    "wild_rising": changed([100, 101], [5_000_000, 9_000_000]),
    "wild_slightly": changed(100, TRUE[100] + 300),
    "zero_once": changed(100, 0),
    "zero_for_days": changed(slice(100, 200), 0),
    "offset_for_hours": TRUE - 20_000 * ((HOURS >= 100) & (HOURS < 130)),
    "stuck": changed(slice(100, 220), TRUE[100]),
    "reverse": TRUE - 30 * (HOURS >= 100),
    "swap": np.where(HOURS <= 200, TRUE, TRUE - TRUE[201]),
    "jump": TRUE + 500_000 * (HOURS > 200),
    "wild_last": changed(-1, 88_888_888),
    "vacated": changed(slice(120, None), TRUE[120]),
    "irrigation": TRUE + 3000 * np.clip(HOURS - 100, 0, 4),
    "factory": 1e6 + 20_000 * np.r_[0, np.cumsum(np.tile(DAY_L > 15, DAYS))],
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = write_settings(tmp_path_factory.mktemp("meters"), AMR)
    rows = [reads(name, values) for name, values in METERS.items()]
    rows += [reads(f"peer{n}", TRUE) for n in range(60)]
    rows.append(reads("off_the_hour", np.interp(HOURS[:-1] + 0.5, HOURS, TRUE), start=START + pd.Timedelta("30min")))
    rows.append(reads("by_hand", [1000, 3520, 6040], "7D"))
    write_file(folder, "inbox/amr/reads.csv", pd.concat(rows))
    assert dmatwin("ingest", folder).status == 0
    return folder


def use(site, meter):
    return query_site(
        site, f"SELECT 1000 * volume_m3 AS litres, origin FROM consumption WHERE meter_id = '{meter}' ORDER BY time"
    )


def reasons(site, meter):
    return set(query_site(site, f"SELECT reason FROM quarantine WHERE subject = '{meter}'")["reason"])


@pytest.mark.parametrize(
    ("meter", "reason"),
    [
        ("clean", None),
        ("gap", None),
        ("long_gap", None),
        ("rollover", "rollover"),
        ("wild_high", "wild_read"),
        ("wild_twice", "wild_read"),
        ("wild_slightly", "wild_read"),
        ("zero_once", "dropped_to_zero"),
        ("zero_for_days", "dropped_to_zero"),
        ("offset_for_hours", "wild_read"),
        ("stuck", "stuck"),
    ],
)
def test_true_use_is_recovered_exactly_in_total_and_closely_by_hour(site, meter, reason):
    hours = use(site, meter)
    assert hours["litres"].sum() == pytest.approx(360 * DAYS, abs=1e-6)
    assert np.median(np.abs(hours["litres"] - np.tile(DAY_L, DAYS))) < 1.5
    assert hours["litres"].between(0, 45).all()
    assert reasons(site, meter) == ({reason} - {None})


def test_a_gap_takes_the_peers_shape_and_is_marked(site):
    hours = use(site, "gap").iloc[25:40]
    assert hours["litres"].corr(pd.Series(np.tile(DAY_L, 2))) > 0.99
    assert set(hours["origin"]) == {"interpolated"}
    assert set(use(site, "clean")["origin"]) == {"measured"}


@pytest.mark.parametrize(("meter", "reason"), [("swap", "swap_or_reset"), ("jump", "jump"), ("wild_last", "jump")])
def test_an_unknown_interval_is_estimated_not_zero(site, meter, reason):
    hours = use(site, meter)
    (estimated,) = hours.index[hours["origin"] == "estimated"]
    assert hours["litres"][estimated] == pytest.approx(DAY_L[estimated % 24], rel=0.35)
    assert hours["litres"].sum() == pytest.approx(360 * DAYS, abs=10)
    assert reasons(site, meter) == {reason}


def test_reverse_flow_is_netted_off(site):
    hours = use(site, "reverse")
    assert hours["litres"].min() >= 0
    assert hours["litres"].sum() == pytest.approx(360 * DAYS - 30)


@pytest.mark.parametrize("meter", ["irrigation", "factory"])
def test_large_real_use_stays_in_its_hours(site, meter):
    assert use(site, meter)["litres"].tolist() == pytest.approx(np.diff(METERS[meter]))
    assert not reasons(site, meter)


def test_a_still_register_is_reported_but_not_invented(site):
    assert use(site, "vacated")["litres"].sum() == pytest.approx(360 * 5)
    assert reasons(site, "vacated") == {"not_advancing"}


def test_reads_off_the_hour_and_by_hand(site):
    assert use(site, "off_the_hour")["litres"].sum() == pytest.approx(360 * DAYS - DAY_L[0] / 2 - DAY_L[-1] / 2)
    by_hand = use(site, "by_hand")["litres"].to_numpy()
    assert (by_hand[:168].sum(), by_hand[168:].sum()) == pytest.approx((2520, 2520))
    assert by_hand[3] < by_hand[7] / 5


def test_reads_years_apart(tmp_path):
    write_file(
        write_settings(tmp_path, AMR),
        "inbox/amr/a.csv",
        reads("m", [1000, 401_000], "800D", START - pd.Timedelta("800D")),
    )
    dmatwin("ingest", tmp_path)
    hours = use(tmp_path, "m")
    assert (len(hours), hours["litres"].sum()) == (800 * 24, pytest.approx(400_000))


@pytest.mark.parametrize(
    ("keys", "step", "scale"),
    [('reading = "volume"\nunit = "L"', "1h", 1), ('reading = "flow"\nunit = "L/min"', "15min", 1 / 60)],
)
@pytest.mark.parametrize("stamp", ["start", "end"])
def test_interval_reads(tmp_path, keys, step, scale, stamp):
    write_settings(tmp_path, f'[[source]]\nkind = "amr"\nfiles = "inbox/*"\nstamp = "{stamp}"\n{keys}')
    per_hour = pd.Timedelta("1h") // pd.Timedelta(step)
    values = np.repeat(np.tile(DAY_L, 3), per_hour) * scale
    holed = np.where(np.arange(len(values)) // per_hour == 31, np.nan, values)
    start = START + pd.Timedelta(step) * int(stamp == "end")
    write_file(
        tmp_path, "inbox/a.csv", pd.concat([reads("whole", values, step, start), reads("holed", holed, step, start)])
    )
    assert dmatwin("ingest", tmp_path).status == 0
    assert use(tmp_path, "whole")["litres"].tolist() == pytest.approx(np.tile(DAY_L, 3))
    hours = use(tmp_path, "holed")
    assert hours.index[hours["origin"] != "measured"].tolist() == [31]
    assert hours["litres"].tolist() == pytest.approx(np.tile(DAY_L, 3), rel=0.06)


def test_daily_volumes_with_a_missing_day_and_a_file_that_shows_no_interval(tmp_path):
    write_settings(tmp_path, '[[source]]\nkind = "amr"\nfiles = "inbox/*"\nreading = "volume"\nunit = "L"')
    write_file(tmp_path, "inbox/a.csv", reads("m", [300, 300, 300, np.nan, 300, 300, 300], "1D"))
    write_file(tmp_path, "inbox/b.csv", reads("n", [300]))
    outcome = dmatwin("ingest", tmp_path)
    assert (outcome.status, "interval_minutes" in outcome.err) == (1, True)
    assert use(tmp_path, "m")["litres"].to_numpy().reshape(7, 24).sum(axis=1) == pytest.approx([300] * 7, rel=0.01)


def test_unread_new_and_removed_meters_in_the_register(tmp_path):
    write_settings(tmp_path, AMR + "[district.d]", top='meters = "meters.csv"')
    rows = "meter_id,district,removed\n007,d,\nsilent,d,\nnever,d,\nnew,d,\ngone,d,2025-01-07\n"
    write_file(tmp_path, "meters.csv", rows)
    week = register_l(7)
    meters = [reads("7", week), reads("silent", 2 * week[:73]), reads("gone", week[:49]), reads("stranger", week)]
    meters.append(reads("new", week[:49] - week[0], start=START + pd.Timedelta("5D")))
    write_file(tmp_path, "inbox/amr/a.csv", pd.concat(meters))
    assert "stranger" in dmatwin("ingest", tmp_path).err
    totals = {meter: use(tmp_path, meter)["litres"].sum() for meter in ("007", "silent", "new", "gone", "never")}
    assert [totals[meter] for meter in ("007", "new", "gone")] == pytest.approx([2520, 720, 720])
    assert totals["silent"] == pytest.approx(2 * 2520, rel=0.25)
    assert 2520 < totals["never"] < 2 * 2520
    assert set(use(tmp_path, "never")["origin"]) == {"estimated"}


def test_a_register_stuck_for_most_of_its_record_keeps_its_volume(tmp_path):
    register = register_l(45)
    register[73:1040] = register[72]
    write_file(write_settings(tmp_path, AMR), "inbox/amr/a.csv", reads("m", register))
    dmatwin("ingest", tmp_path)
    assert use(tmp_path, "m")["litres"].sum() == pytest.approx(45 * 360)
