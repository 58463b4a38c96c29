"""A last read far above the usual is a slip in one district and a customer's leak in another. Only the next tells."""

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site
from tests.sites import AMR, DAY_L, PLAIN, SCADA, START, publish_days, samples, write_file, write_settings

HOMES, ROUND_DAYS, LEAK_M3, EXTRA_M3 = 100, 10, 24, 150
DISTRICTS = ("slip", "leak", "tidy")
HOUR = np.arange(24 * 2 * ROUND_DAYS)
SECOND_ROUND = f"day BETWEEN '2025-01-{6 + ROUND_DAYS}' AND '2025-01-{5 + 2 * ROUND_DAYS}'"


def write_reads(folder, day, homes=range(HOMES), high=(), districts=DISTRICTS):
    rows = [
        (f"{name}{n}", START + pd.Timedelta(days=day), 500_000 + day * DAY_L.sum() + 1000 * EXTRA_M3 * is_high)
        for name in districts
        for n in homes
        for is_high in [n == 0 and name in high]
    ]
    write_file(folder, f"inbox/amr/{day:02}.csv", pd.DataFrame(rows, columns=["meter_id", "time", "reading"]))


def second_round(folder):
    return query_site(
        folder,
        f"""SELECT district, string_agg(DISTINCT status) AS status, avg(real_losses_m3) AS losses_m3,
            avg(contains(notes, 'read_unconfirmed')::INT) AS noted, max(real_losses_high95_m3) AS high_m3,
            bool_and({LEAK_M3} BETWEEN real_losses_low95_m3 AND real_losses_high95_m3) AS is_covered
        FROM balance WHERE {SECOND_ROUND} GROUP BY district""",
    ).set_index("district")


def test_days_are_provisional_over_both_readings_until_the_next_read(tmp_path):
    body = "".join(
        f'[sensor.{name}]\nmeasures = "flow"\nunit = "m3/h"\n[district.{name}]\ninflows = ["{name}"]\n'
        for name in DISTRICTS
    )
    write_settings(tmp_path, AMR + SCADA + PLAIN + body, top='meters = "meters.csv"')
    register = [(f"{name}{n}", name) for name in DISTRICTS for n in range(HOMES)]
    write_file(tmp_path, "meters.csv", pd.DataFrame(register, columns=["meter_id", "district"]))
    flow = HOMES * DAY_L[HOUR % 24] / 1000 * np.random.default_rng(1).normal(1, 0.03, len(HOUR)) + LEAK_M3 / 24
    customers_leak = EXTRA_M3 / ROUND_DAYS / 24 * (HOUR >= 24 * ROUND_DAYS)
    write_file(tmp_path, "inbox/scada/q.csv", samples("1h", slip=flow, leak=flow + customers_leak, tidy=flow))
    write_reads(tmp_path, 0)
    write_reads(tmp_path, ROUND_DAYS)
    write_reads(tmp_path, 2 * ROUND_DAYS, high=("slip", "leak"))
    publish_days(tmp_path)

    before = second_round(tmp_path)
    assert before.status.to_dict() == {"slip": "provisional", "leak": "provisional", "tidy": "final"}
    assert before.noted.to_dict() == {"slip": 1, "leak": 1, "tidy": 0}
    assert before.is_covered.all()
    month = query_site(tmp_path, "FROM balance_monthly WHERE district = 'slip'").iloc[0]
    assert month.real_losses_low95_m3 < LEAK_M3 * month.days < month.real_losses_high95_m3
    listed = query_site(tmp_path, "SELECT subject FROM quarantine WHERE reason = 'unconfirmed'")
    assert set(listed.subject) == {"slip0", "leak0"}

    # This read changes no consumption in the second round.
    write_reads(tmp_path, 2 * ROUND_DAYS + 1, homes=[0], high=["leak"], districts=["leak"])
    publish_days(tmp_path)
    assert second_round(tmp_path).noted.to_dict() == {"slip": 1, "leak": 0, "tidy": 0}

    write_reads(tmp_path, 2 * ROUND_DAYS + 2, homes=[0], districts=["slip"])
    publish_days(tmp_path)
    after = second_round(tmp_path)
    assert (set(after.status), set(after.noted)) == ({"final"}, {0})
    assert after.losses_m3["slip"] == pytest.approx(LEAK_M3, rel=0.05)
    assert after.losses_m3["leak"] == pytest.approx(before.losses_m3["leak"])
    assert after.high_m3["leak"] < before.high_m3["leak"]
