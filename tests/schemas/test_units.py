import pytest

from schemas.units import FACTORS, meanings, unit_factor

# From the definitions: a US gallon is 231 cubic inches, an imperial one 4.54609 L, and a foot 0.3048 m.
SPELLINGS = [
    ("volume", 2.8316847, ["CCF", "hcf", "100 cu. ft.", "hundred cubic feet"]),
    ("volume", 0.028316847, ["ft³", "CF", "Cubic Feet", "CUBIC_FEET"]),
    ("volume", 3.7854118, ["kgal", "KGAL", "1,000 gallons", "TGAL", "thousand gallons"]),
    ("volume", 3785.4118, ["Mgal", "MG", "million gallons"]),
    ("volume", 0.0037854118, ["gal", "US gallons", "gal (US)", "USG"]),
    ("volume", 0.00454609, ["imp gal", "imperial gallons", "igal", "UK gal", "gal (imp)", "gal_imp", "impgal"]),
    ("volume", 1000, ["ML", "Ml", "megalitres"]),
    ("volume", 1e-6, ["mL", "millilitres"]),
    ("volume", 1, ["m^3", "kL", "mc", "metros cúbicos", "cubic meters"]),
    ("volume", 0.001, ["l", "Liters", "litros", "litri"]),
    ("flow", 101.94065, ["cfs", "ft3/s", "cubic feet per second"]),
    ("flow", 3.6, ["l/s", "LPS", "litros por segundo"]),
    ("flow", 41.666667, ["ML/d", "ml/d", "MLD", "Ml/d"]),
    ("flow", 0.2727654, ["igpm", "imp gpm", "imp gal/min"]),
    ("flow", 1, ["m³/h", "CMH", "mc/h", "m3h"]),
    ("head", 1, ["m", "m.c.a.", "mH2O", "mWS"]),
    ("head", 0.70306958, ["psi", "PSIG"]),
]


@pytest.mark.parametrize(("quantity", "factor", "spellings"), SPELLINGS)
def test_spellings(quantity, factor, spellings):
    assert {unit: unit_factor(unit, quantity) for unit in spellings} == pytest.approx(dict.fromkeys(spellings, factor))


def test_every_listed_unit_is_read_as_listed():
    for quantity, factors in FACTORS.items():
        assert {name: unit_factor(name, quantity) for name in factors} == pytest.approx(factors)


def test_a_file_may_spell_out_a_flows_time():
    factors = [meanings(text)[0].factor for text in ("l/sec", "m3/hr", "Ml/day")]
    assert factors == pytest.approx([3.6, 1, 41.666667])


def test_ml_in_lower_case_is_refused_as_ambiguous():
    with pytest.raises(ValueError, match="Write ML or mL"):
        unit_factor("ml", "volume")


def test_a_file_may_mean_a_thousand_or_a_million_gallons_by_mgal():
    assert sorted(unit.factor for unit in meanings("MGAL")) == pytest.approx([3.7854118, 4.54609, 3785.4118, 4546.09])
    assert [unit.factor for unit in meanings("megalitres")] == [1000]


@pytest.mark.parametrize("text", ["", "total", "legal", "m/s", "g", "%", "l/x"])
def test_other_text_is_no_unit(text):
    assert meanings(text) == []
