"""An engineer's way through the application in Chromium, by clicks alone. `tab_on` fails on any outside request."""

import openpyxl
import pytest

from pipeline import query_site
from pipeline.web.routes.action_log import latest_actions
from tests.web import serving, tab_on


def test_from_an_alert_to_its_map_a_repair_and_a_closed_month(browser, own_demo, tmp_path):
    march = "SELECT sum(real_losses_m3) FROM balance WHERE day < '2025-04-01'"
    march_m3 = query_site(own_demo, march).iloc[0, 0]
    with serving(own_demo) as address, tab_on(browser, address) as tab:
        tab.set_default_timeout(120_000)  # closing is a process of its own
        tab.goto("/")
        tab.locator(".ranking").get_by_role("link", name="lower").click()
        tab.locator(".alerts > div", has_text="Burst").get_by_role("link").click()
        tab.get_by_role("link", name="Show on the network map").click()
        best_place = tab.get_by_text("Best place: ")
        pipe = best_place.inner_text().removeprefix("Best place: ")
        best_place.click()
        tab.get_by_role("heading", name=f"To isolate {pipe}").wait_for()
        tab.get_by_role("link", name="Record the repair here").click()
        tab.locator("form[action='/repairs/record'] [type=date]").fill("2025-04-06")
        tab.get_by_role("button", name="Record the repair").click()
        tab.get_by_text(f"was recorded on pipe {pipe}.").wait_for()

        tab.get_by_role("link", name="Months").click()
        tab.locator("tr", has_text="Mar 2025").get_by_role("link", name="Close").click()
        tab.get_by_role("button", name="Close").click()
        tab.locator(".job[data-state=done]").wait_for()
        tab.get_by_role("navigation").get_by_role("link", name="Months").click()
        with tab.expect_download() as download:
            tab.locator("tr", has_text="Mar 2025").get_by_role("link", name="Workbook").click()
        download.value.save_as(tmp_path / "march.xlsx")

    repairs = query_site(own_demo, "SELECT district, pipe, day::VARCHAR FROM repairs")
    assert repairs.values.tolist() == [["lower", pipe, "2025-04-06"]]
    closed = query_site(own_demo, "SELECT DISTINCT month(day) FROM balance WHERE closed")
    assert closed.values.tolist() == [[3]]
    sheets = openpyxl.load_workbook(tmp_path / "march.xlsx", data_only=True)
    assert pytest.approx(march_m3) in [cell for sheet in sheets for row in sheet.values for cell in row]
    assert [action.action for action in latest_actions(own_demo, 5)] == ["/months/close", "/repairs/record"]
