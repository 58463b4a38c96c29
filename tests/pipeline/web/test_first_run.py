"""From a folder that does not exist to a balance, in a browser."""

import tomllib
from datetime import datetime, timedelta

import pytest

from pipeline import query_site
from tests.web import serving, tab_on

DAYS = 8
HOMES, LEAK_M3_PER_H = 12, 0.5
HOME_M3_PER_H = [0.002] * 6 + [0.025] * 18


def write_exports(folder):
    """A totaliser whose dates fit both orders, hourly reads in litres, and a register."""
    hours = [datetime(2025, 2, 3) + timedelta(hours=n) for n in range(24 * DAYS + 1)]
    used = [sum(HOME_M3_PER_H[n % 24] for n in range(count)) for count in range(len(hours))]
    totals = [f"{52000 + HOMES * home + LEAK_M3_PER_H * n:.4f}".replace(".", ",") for n, home in enumerate(used)]
    lines = [f"{hour:%d/%m/%Y %H:%M};{total}" for hour, total in zip(hours, totals, strict=True)]
    (folder / "Entrada año 25.csv").write_text("\n".join(["Fecha;Lectura (m³)", *lines]), encoding="cp1252")
    reads = [
        f"C{meter},{hour:%Y-%m-%d %H:%M},{9000 * meter + 1000 * home:.0f}"
        for meter in range(1, HOMES + 1)
        for hour, home in zip(hours, used, strict=True)
    ]
    (folder / "reads.csv").write_text("\n".join(["meter_id,time,index", *reads]))
    register = [f"C{meter},Casco <b>,residential" for meter in range(1, HOMES + 1)]
    (folder / "customers.csv").write_text("\n".join(["meter_id,district,category", *register]))
    return sorted(folder.glob("*.csv"))


def test_an_empty_folder_leads_to_the_true_balance(browser, tmp_path):
    site = tmp_path / "new site"
    with serving(site) as address, tab_on(browser, address) as tab:
        tab.set_default_timeout(120_000)
        tab.goto("/")
        tab.get_by_label("Drop files here").set_input_files(write_exports(tmp_path))
        tab.locator("#waiting").get_by_text("reads.csv").wait_for()
        tab.get_by_label("Time zone").fill("Europe/Madrid")
        tab.get_by_role("button", name="Continue").click()

        # The totaliser's column does not name it, so it is not taken until the user has.
        tab.get_by_role("button", name="Use it").click()
        tab.get_by_text("It cannot be used yet").wait_for()
        assert tab.locator("figure svg").count() == 1
        tab.get_by_label("Name of its only meter").fill("Entrada")
        tab.get_by_role("button", name="Use it").click()
        tab.get_by_role("heading", name="customers.csv").wait_for()
        tab.get_by_role("button", name="Use it").click()
        tab.get_by_text("Proposed, please check: a usual meter then passes 462 litres a day").wait_for()
        tab.get_by_role("button", name="Use it").click()

        assert tab.get_by_label("What it is").input_value() == "register"
        tab.get_by_role("button", name="Add these sensors").click()
        tab.get_by_label("Feeds").fill("Casco <b>")
        tab.get_by_role("button", name="Add these DMAs").click()
        tab.get_by_label("Length of mains").fill("1.2")
        tab.get_by_label("Average pressure").fill("40")
        tab.get_by_role("button", name="Continue").click()
        tab.get_by_role("button", name="Work out the first balance").click()
        tab.locator("main a[href='/']").first.click()
        tab.locator("main").get_by_role("link", name="Casco <b>").first.click()
        tab.get_by_text("Real losses").first.wait_for()

    settings = tomllib.loads((site / "dmatwin.toml").read_text(encoding="utf-8"))
    assert settings["sensor"] == {"Entrada": {"measures": "flow", "unit": "m3", "reading": "register"}}
    assert settings["district"] == {"Casco <b>": {"inflows": ["Entrada"], "mains_km": 1.2, "pressure_m": 40}}
    days = query_site(site, "FROM balance WHERE status = 'final'")
    assert len(days) >= DAYS - 2
    consumption_m3 = HOMES * sum(HOME_M3_PER_H)
    assert list(days["supplied_m3"]) == pytest.approx([consumption_m3 + 24 * LEAK_M3_PER_H] * len(days), rel=0.005)
    assert list(days["real_losses_m3"]) == pytest.approx([24 * LEAK_M3_PER_H] * len(days), rel=0.02)
