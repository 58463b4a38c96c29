"""A totaliser's volume between two reads is known, however many days lie between them."""

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site
from tests.sites import (
    AMR,
    DAY_L,
    PLAIN,
    SCADA,
    assert_same_tables,
    publish_days,
    reads,
    samples,
    tables,
    write_file,
    write_settings,
)

DAYS, HOMES, LEAK_M3_PER_H = 17, 100, 0.5
HOUR = np.arange(24 * DAYS + 9)  # from a Monday's midnight to 08:00
IS_SUNDAY = HOUR // 24 % 7 == 6
USE_M3_PER_H = HOMES * DAY_L[HOUR % 24] / 1000 * np.where(IS_SUNDAY, 0.8, 1)
TOTAL_M3 = 431_000 + np.r_[0, np.cumsum(USE_M3_PER_H + LEAK_M3_PER_H)[:-1]]
IS_READ = {
    "daily": (HOUR % 24 == 8) & ~IS_SUNDAY & (HOUR // 24 != 7),  # the second Monday is a holiday
    "hourly": (HOUR < 24 * 8 + 22) | (HOUR > 24 * 11 + 14),
}


def write_days(folder, first, past):
    """Both districts are the same, but for their totalisers' reads."""
    body = "".join(
        f'[sensor.{name}]\nmeasures = "flow"\nreading = "register"\nunit = "m3"\n'
        f'[district.{name}]\ninflows = ["{name}"]\n'
        for name in IS_READ
    )
    write_settings(folder, AMR + SCADA + PLAIN + body, top='meters = "meters.csv"')
    write_file(folder, "meters.csv", "meter_id,district\ndaily,daily\nhourly,hourly\n")
    register_l = 1000 * np.r_[0, np.cumsum(USE_M3_PER_H)][::24]
    write_file(folder, "inbox/amr/reads.csv", pd.concat(reads(name, register_l, "1D") for name in IS_READ))
    wide = samples("1h", **{name: np.where(is_read, TOTAL_M3, np.nan) for name, is_read in IS_READ.items()})
    write_file(
        folder, f"inbox/scada/{first:02}.csv", wide[24 * first : 24 * past].melt("time", var_name="tag").dropna()
    )
    return folder


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = write_days(tmp_path_factory.mktemp("totalisers"), 0, DAYS + 1)
    publish_days(folder)
    return folder


@pytest.mark.parametrize(("name", "interpolated"), [("daily", [5, 6, 7, 8, 12, 13, 14]), ("hourly", [8, 9, 10, 11])])
def test_the_days_between_reads_add_up_and_say_that_they_are_interpolated(site, name, interpolated):
    rows = query_site(
        site,
        f"""SELECT day - DATE '2025-01-06' AS n, balance.*, measured_m3 FROM balance
        LEFT JOIN (FROM balance_terms WHERE term = 'supplied') USING (district, day)
        WHERE district = '{name}' AND n BETWEEN 1 AND {DAYS - 1} ORDER BY n""",
    )
    assert rows.measured_m3.sum() == pytest.approx(TOTAL_M3[24 * DAYS] - TOTAL_M3[24], abs=1e-3)
    spread = rows[rows.notes.str.contains("supply_interpolated")]
    assert spread.n.tolist() == interpolated
    assert set(spread.status) == {"provisional"}
    assert (spread.real_losses_low95_m3 < 24 * LEAK_M3_PER_H).all()
    assert (spread.real_losses_high95_m3 > 24 * LEAK_M3_PER_H).all()


def test_a_weekend_without_reads_by_hand_is_no_fault_but_a_logger_s_silence_is(site):
    gaps = query_site(site, "SELECT subject FROM quarantine WHERE time > '2025-01-07' AND time < '2025-01-22'")
    assert gaps.subject.tolist() == ["hourly"]


def test_a_run_before_the_next_read_leaves_no_trace(site, tmp_path):
    for first, past in ((0, 14), (14, DAYS + 1)):
        publish_days(write_days(tmp_path, first, past))
    names = ("balance", "balance_monthly", "scada")
    assert_same_tables(*({name: own[name] for name in names} for own in (tables(tmp_path), tables(site))))
