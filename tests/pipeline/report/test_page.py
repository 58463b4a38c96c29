import re
from datetime import date, datetime
from pathlib import Path
from string import Formatter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.report.drawing.axes import number_axis, time_axis
from pipeline.report.drawing.formats import number
from pipeline.report.drawing.maps import Drawing, network_map
from pipeline.report.drawing.page import Band, Bars, Figure, Line, Page, Points
from pipeline.report.locale import Locale, words
from schemas.errors import DmatwinError
from schemas.settings.report import Report
from schemas.tables.alerts import EXPLANATIONS, KINDS
from twin.losses import daily
from twin.quality.meters.history import REASONS as METER_REASONS
from twin.quality.sensors.faults import REASONS as SENSOR_REASONS


def paths(html):
    return re.findall(r' d="([^"]*)"', html)


def test_all_text_is_escaped():
    bad = '"><img src=x>'
    page = Page(bad, bad, links=[(bad, "index.html")])
    for add in (page.heading, page.paragraph, page.note):
        add(bad)
    page.bullets([bad])
    page.figures([Figure(bad, bad, bad, bad)])
    page.table([bad], [[bad]])
    page.chart(bad, [Bars(bad, [bad], [1])], unit=bad, x_label=bad)
    assert "<img" not in page.html()
    assert page.html().count("&lt;img") >= 20


def test_points_lie_where_the_axes_say_and_gaps_stay_gaps():
    page = Page("")
    x = [0, 1, 2, 3, 4]
    page.chart(
        "", [Line("", x, [0, 5, None, 10, np.nan]), Points("", x[:1], [2.5]), Band("", x[:2], [10, 10], low=[5, 0])]
    )
    page.chart("empty", [Line("", x, [None] * 5)])
    assert paths(page.html()) == ["M0 10000 2500 5000M7500 0h0", "M0 7500h0", "M0 0 2500 0 2500 10000 0 5000z"]
    assert "empty" not in page.html()


@given(st.floats(-1e7, 1e7), st.floats(0, 1e7))
def test_an_axis_covers_its_values_with_distinct_labels(low, span):
    axis = number_axis(low, low + span, "en")
    slack = 1e-5 * (axis.high - axis.low)
    assert axis.low - slack <= low and low + span <= axis.high + slack
    assert 2 <= len({text for _, text in axis.ticks}) == len(axis.ticks) <= 7


def test_time_ticks():
    hours = [(datetime(2025, *day) - datetime(1970, 1, 1)).total_seconds() / 3600 for day in ((3, 1), (3, 29), (7, 2))]
    assert [text for _, text in time_axis(*hours[:2], "en").ticks] == ["3 Mar", "10 Mar", "17 Mar", "24 Mar"]
    assert [text for _, text in time_axis(*hours[1:], "es").ticks] == ["abr 2025", "may 2025", "jun 2025", "jul 2025"]


def test_a_map_has_north_up_and_puts_each_node_in_its_class():
    drawing = Drawing(np.array([[0, 0], [10, 5], [5, 5], [np.nan, np.nan]]), np.array([[0, 0, 10, 5.0]]))
    html = network_map("", drawing, "en", unit="m", node_values=np.array([21, 29, np.nan, 25]))
    outline, *classes = paths(html)
    assert outline == "M0 500 1000 0"
    legend = dict(zip(re.findall("</i>([^<]*)", html), classes, strict=True))
    assert {label: path for label, path in legend.items() if path} == {"&lt; 22": "M0 500h0", "≥ 28": "M1000 0h0"}


def test_numbers_in_each_language():
    assert [number(value, "en") for value in (12345.6, 0.04567, -1e-9, None)] == ["12,346", "0.046", "0", "–"]
    assert number(-1234.5, "es", 1) == "−1\u202f234,5"
    assert Locale(Report(units="us")).amount(100, "flow", 0.05).split() == ["440", "±", "0.220", "gpm"]
    assert Locale(Report(language="es")).day(date(2025, 8, 1)).split() == ["1", "ago", "2025"]


def test_both_languages_take_the_same_values():
    for key, pair in [*words().items(), *words(for_workbook=True).items()]:
        english, spanish = ({field for _, field, _, _ in Formatter().parse(text) if field} for text in pair)
        assert english == spanish, key


def test_the_lakes_codes_have_words_and_unknown_ones_pass_through():
    source = "".join(path.read_text(encoding="utf-8") for path in Path(daily.__file__).parent.glob("*.py"))
    errors = re.findall(r'(?:Error|demand_errors|Allowance|share_of_billed)\(\s*"(\w+)"', source)
    notes = re.findall(r'(?:notes\.append\(|note = |, \[|notes=\[)"(\w+)"', source)
    codes = {"source": errors, "note": notes, "kind": KINDS, "explanation": EXPLANATIONS}
    codes["reason"] = [*METER_REASONS, *filter(None, SENSOR_REASONS)]
    assert errors and notes
    assert [code for section in codes for code in codes[section] if f"{section}.{code}" not in words()] == []
    locale = Locale(Report())
    assert locale.code("source", "meter:a:{b}") == "the accuracy of a:{b}"
    assert locale.code("note", "from_the_future") == "from_the_future"


def test_a_page_that_cannot_be_written_leaves_nothing_behind(tmp_path):
    (tmp_path / "page.html").mkdir()
    with pytest.raises(DmatwinError, match="cannot be written"):
        Page("").write(tmp_path / "page.html")
    assert [path.name for path in tmp_path.iterdir()] == ["page.html"]
