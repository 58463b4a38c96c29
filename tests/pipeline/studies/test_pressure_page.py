import re

from pytest import approx

from pipeline.studies.pressure_page import settings_in_words, study_locale
from schemas.settings.report import Report


def test_a_power_law_in_us_units_gives_the_same_pressure():
    # 20 + 0.05 Q^2 is 25 m at 10 m3/h, which is 35.56 psi at 44.03 gpm.
    text = settings_in_words({"a_m": 20.0, "b": 0.05, "n": 2.0}, study_locale(Report(units="us")))
    a, b, n = map(float, re.fullmatch(r"(\S+) \+ (\S+) Q\^(\S+) psi, with Q in gpm", text).groups())
    assert a + b * 44.03**n == approx(35.56, abs=0.02)


def test_settings_in_spanish_have_decimal_commas():
    settings = {"low_m": 20.5, "high_m": 31.25, "switch_m3_per_h": 12.0}
    text = settings_in_words(settings, study_locale(Report(language="es")))
    assert text == "20,50 m, y 31,25 m por encima de 12,0 m³/h"
