from datetime import date

import numpy as np
import pytest
from markupsafe import Markup

from pipeline.report.drawing.charts import Line, chart
from pipeline.report.locale import Locale
from pipeline.web.pages.downloads import chart_columns, csv_bytes, table_columns
from pipeline.web.visits.visit import web_words
from schemas.settings.report import Report


def locale_of(**settings):
    return Locale(Report(**settings), more_words=web_words())


def lines(columns, locale):
    content = csv_bytes(columns, locale, "Europe/Madrid")
    assert content.startswith(b"\xef\xbb\xbf")
    return content.decode("utf-8-sig").splitlines()


def test_a_table_gives_values_with_their_bounds_apart_and_text_inert():
    locale = locale_of()
    rows = [
        ("=1+1", locale.day(date(2025, 3, 9)), locale.amount(1306.123456, "volume", (0.0, 2730.5)), -3),
        (Markup('<a href="/">a,b</a><form><button>Undo</button></form>'), None, locale.number(None), np.nan),
    ]
    assert lines(table_columns(locale, ["Name", "Day", "Lost", "Change"], rows), locale) == [
        'Name,Day,Lost (m³),"Lost, lower 95% bound (m³)","Lost, upper 95% bound (m³)",Change',
        "'=1+1,2025-03-09,1306.123456,0.0,2730.5,-3",
        '"a,b",,,,,',
    ]


def test_values_are_in_the_shown_units_and_mixed_units_are_named():
    locale = locale_of(units="us")
    rows = [(locale.amount(3.785411784, "volume", 37.85411784),), (locale.amount(0.3048, "length"),)]
    header, volume, length = (line.split(",") for line in lines(table_columns(locale, ["Bias"], rows), locale))
    assert "unit" in header[-1]
    assert [float(volume[0]), float(volume[1]), float(length[0])] == pytest.approx([1, 10, 1])
    assert (volume[2], length[1:]) == ("kgal", ["", "ft"])


def test_the_hour_that_a_clock_repeats_has_two_rows_and_spanish_has_its_own_marks():
    locale = locale_of(language="es")
    hours = np.array(["2025-10-26T02", "2025-10-26T02", "2025-10-26T03"], "datetime64[h]")
    drawn = chart("", [Line("Q", hours, [1.5, -2.25, None])], "es", unit="m³/h")
    assert lines(chart_columns(locale, drawn, "Europe/Madrid"), locale) == [
        "Hora;Q (m³/h)",
        "2025-10-26T02:00:00+02:00;1,5",
        "2025-10-26T02:00:00+01:00;-2,25",
        "2025-10-26T03:00:00+01:00;",
    ]
