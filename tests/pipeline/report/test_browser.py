import re

import pytest

from pipeline import query_site
from pipeline.report.output.page_names import page_name
from tests.sites import FLOW, SCADA, samples, write_file, write_settings
from tests.support import dmatwin


@pytest.fixture
def tab(browser):
    """Fails on any console message, script error or request for other than a local page."""
    trouble = []
    page = browser.new_page(viewport={"width": 1280, "height": 800})
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", trouble.append)
    page.on("request", lambda request: request.resource_type == "document" or trouble.append(request.url))
    yield page
    page.close()
    assert trouble == []


def test_every_page_fits_a_phone(tab, demo):
    tab.set_viewport_size({"width": 360, "height": 740})
    paths = list(demo.glob("reports/**/*.html"))
    assert len(paths) == 5
    for path in paths:
        tab.goto(path.as_uri())
        assert tab.evaluate("document.documentElement.scrollWidth") == 360, path.name


def test_from_the_first_screen_to_the_burst_and_its_numbers(tab, demo):
    tab.goto((demo / "reports/index.html").as_uri())
    top = tab.locator(".ranking tbody tr").first
    assert re.match(r"lower\s+Burst", top.inner_text()) and top.bounding_box()["y"] < 500
    top.get_by_role("link").click()
    assert tab.locator(".map").count() == 3
    assert tab.locator(".chart", has_text="Modelled").count() == 4
    night = tab.locator(".chart", has_text="expected band").locator(".plot")
    assert night.locator(".span").all_inner_texts() == ["Burst"]
    night.hover(position={"x": night.bounding_box()["width"] - 1, "y": 50})
    tip = night.locator(".tip").inner_text()
    last = query_site(demo, "FROM night_flow WHERE district = 'lower' ORDER BY day").iloc[-1]
    assert tip.startswith("6 Apr 2025")
    assert float(re.search(r"Minimum night flow: (.*)", tip)[1]) == pytest.approx(
        last["night_flow_m3_per_h"], abs=0.006
    )


def test_the_map_agrees_with_the_lake(tab, demo):
    tab.goto((demo / "reports" / page_name("lower")).as_uri())
    lowest = query_site(
        demo,
        """FROM node_results WHERE district = 'lower' AND time::DATE = '2025-04-06' AND metered_m3_per_h > 0
        ORDER BY pressure_m LIMIT 1""",
    ).iloc[0]
    assert f"{lowest['pressure_m']:.1f}\xa0m, at {lowest['node']}." in tab.locator(".map").first.inner_text()


def test_names_stay_text(tab, cascade):
    tab.goto((cascade / "reports/index.html").as_uri())
    tab.get_by_role("link", name="<b>").click()
    assert tab.title() == tab.locator("h1").inner_text() == "<b>"
    assert tab.get_by_role("cell", name="<i>Q2", exact=True).count() == 1


def test_many_districts_can_be_filtered(tab, tmp_path):
    settings = "".join(f'{FLOW.replace("Q", f"Q{n}")}[district.zone{n}]\ninflows = ["Q{n}"]\n' for n in range(14))
    folder = write_settings(tmp_path, SCADA + settings)
    write_file(folder, "inbox/scada/a.csv", samples("1h", **{f"Q{n}": range(10 + n, 34 + n) for n in range(14)}))
    assert dmatwin("run", folder).status == 0
    tab.goto((folder / "reports/index.html").as_uri())
    tab.get_by_role("searchbox").fill("ZONE1")
    assert sorted(tab.locator(".ranking a:visible").all_inner_texts()) == [
        "zone1",
        "zone10",
        "zone11",
        "zone12",
        "zone13",
    ]


def test_the_print_page_fits_the_paper(tab, demo):
    tab.set_viewport_size({"width": 688, "height": 1000})  # A4 less its margins
    tab.emulate_media(media="print")
    tab.goto(next(demo.glob("reports/balance-*.html")).as_uri())
    assert tab.evaluate("document.documentElement.scrollWidth") == 688
    assert len(re.findall(rb"/Type /Page\b", tab.pdf(format="A4"))) <= 4
