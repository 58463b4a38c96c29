"""Units that users may write, and their factors to the standard ones: m3, m3/h and m."""

import re
from functools import lru_cache
from typing import Literal, NamedTuple
from unicodedata import combining, normalize

from schemas.errors import suggestion

Quantity = Literal["volume", "flow", "head"]

HOUR_S = 3600
DAY_S = 86400
YEARS = range(1900, 2200)  # Judgement: a day that a user gives outside these is a slip
M3_PER_GAL = 0.003785411784  # US gallon
M3_PER_IMPERIAL_GAL = 0.00454609
M3_PER_ACRE_FT = 1233.48183754752
M_PER_FT = 0.3048
KM_PER_MILE = 1.609344
M_PER_KPA = 1 / 9.80665  # conventional metre of water
M_PER_PSI = 6.894757293168 * M_PER_KPA
# From the standard units to those of pages and alerts with `units = "us"`.
KGAL_PER_M3 = GAL_PER_L = 1e-3 / M3_PER_GAL
GPM_PER_M3_PER_H = 1 / (60 * M3_PER_GAL)
PSI_PER_M = 1 / M_PER_PSI
FT_PER_M = 1 / M_PER_FT
MILES_PER_KM = 1 / KM_PER_MILE

FACTORS: dict[Quantity, dict[str, float]] = {
    "volume": {
        "L": 1e-3,
        "dL": 1e-4,
        "mL": 1e-6,
        "hL": 0.1,
        "m3": 1.0,
        "ML": 1000.0,
        "gal": M3_PER_GAL,
        "kgal": 1e3 * M3_PER_GAL,
        "Mgal": 1e6 * M3_PER_GAL,
        "imp gal": M3_PER_IMPERIAL_GAL,
        "imp kgal": 1e3 * M3_PER_IMPERIAL_GAL,
        "imp Mgal": 1e6 * M3_PER_IMPERIAL_GAL,
        "ft3": M_PER_FT**3,
        "CCF": 100 * M_PER_FT**3,
        "HCF": 100 * M_PER_FT**3,
        "acre-ft": M3_PER_ACRE_FT,
    },
    "flow": {
        "L/s": 3.6,
        "L/min": 0.06,
        "L/h": 1e-3,
        "m3/h": 1.0,
        "m3/s": 3600.0,
        "m3/d": 1 / 24,
        "ML/d": 1000 / 24,
        "gpm": 60 * M3_PER_GAL,
        "mgd": 1e6 * M3_PER_GAL / 24,
        "imp gpm": 60 * M3_PER_IMPERIAL_GAL,
        "imp mgd": 1e6 * M3_PER_IMPERIAL_GAL / 24,
        "cfs": HOUR_S * M_PER_FT**3,
    },
    "head": {
        "m": 1.0,
        "cm": 0.01,
        "mm": 0.001,
        "ft": M_PER_FT,
        "bar": 100 * M_PER_KPA,
        "mbar": 0.1 * M_PER_KPA,
        "kPa": M_PER_KPA,
        "MPa": 1000 * M_PER_KPA,
        "kgf/cm2": 10.0,
        "psi": M_PER_PSI,
    },
}

# Patterns for other spellings, in lower case and without accents, spaces or points.
_LITRES = "(l|lts?|ltrs?|lit(re|er|ro)s?|litri)"
_GALLONS = "(gals?|gallons?|galones)"
_CUBIC_FEET = "(ft3|cf|cu(bic)?(ft|feet|foot))"
_OF_WATER = "(h2o|wc|wg|ca|ce|ws|head|hd)?"  # of water column, in six languages
_SPELLINGS = {
    "L": _LITRES,
    "dL": f"deci{_LITRES}",
    "mL": f"mill?i{_LITRES}",
    "hL": f"he[ck]to{_LITRES}",
    "m3": f"mc|cbm|cu(bic)?m(et(re|er)s?)?|metr(os?|i|es?)cub(icos?|i|es?)|kubikmeter|k(ilo)?{_LITRES}",
    "ML": f"mega{_LITRES}",
    "gal": _GALLONS,
    "kgal": f"(k|t|thousands?(of)?|1,?000){_GALLONS}",
    "Mgal": f"mg|(mm?|mil|millions?(of)?){_GALLONS}",
    "ft3": _CUBIC_FEET,
    "CCF": f"(100|hundreds?(of)?){_CUBIC_FEET}",
    "acre-ft": "af|ac(re)?(ft|feet|foot)",
    "m": f"(m|met(re|er|ro)s?|metri){_OF_WATER}",
    "cm": f"cm{_OF_WATER}",
    "mm": f"mm{_OF_WATER}",
    "ft": f"(ft|feet|foot){_OF_WATER}",
    "bar": "bar(g|s|es)?",
    "mbar": "hpa",
    "kgf/cm2": "kgf?/?cm2",
    "psi": "psig",
}
_FLOW_ABBREVIATIONS = {
    "lps": "l/s",
    "lpm": "l/min",
    "lph": "l/h",
    "lpd": "l/d",
    "mld": "megalitre/d",
    "cms": "m3/s",
    "cumecs": "m3/s",
    "cmh": "m3/h",
    "cmd": "m3/d",
    "mch": "m3/h",
    "m3s": "m3/s",
    "m3h": "m3/h",
    "m3hr": "m3/h",
    "m3d": "m3/d",
    "lmin": "l/min",
    "gpm": "gal/min",
    "gph": "gal/h",
    "gpd": "gal/d",
    "mgd": "milliongal/d",
    "cusecs": "ft3/s",
    "cfm": "ft3/min",
}
_PER_HOUR = {
    "s|se[cgk]|seconds?|segundo": float(HOUR_S),
    "m|min|minut[eo]s?": 60.0,
    "h|hrs?|hours?|h?ora|heure|std": 1.0,
    "d|days?|dia|g|giorno|j|jour|tag": 1 / 24,
}
_GALLON_UNITS = "((?!mega).*gal.*?|g|mg|mgd|gp[mhd])"
_LONGEST_SPELLING = 40


class Unit(NamedTuple):
    quantity: Quantity
    factor: float  # to the standard unit


@lru_cache(maxsize=256)  # every sensor asks several times a day
def unit_factor(unit: str, quantity: Quantity) -> float:
    """The factor from `unit`, as the settings may spell it, to the standard unit. Raises ValueError."""
    if quantity == "volume" and unit.strip() == "ml":
        raise ValueError("'ml' may be megalitres or millilitres. Write ML or mL.")
    # Files spell a flow's time in many ways. The settings, whose words are permanent, keep to its symbol.
    has_symbol = quantity != "flow" or re.fullmatch(r"(?i)[^/]*(/(s|min|h|d))?", unit.replace(" ", ""))
    if has_symbol and (found := meanings(unit)) and found[0].quantity == quantity:
        return found[0].factor
    kind = "pressure or level" if quantity == "head" else quantity
    raise ValueError(f"'{unit}' is not a unit of {kind}. {suggestion(unit, FACTORS[quantity])}")


def meanings(text: str) -> list[Unit]:
    """What a unit may mean in a file, and first what it means in the settings. Empty for text that is no unit.

    A gallon may be US or imperial. Mgal is a million gallons to an engineer, and a thousand to many billing systems.
    """
    if len(text) > _LONGEST_SPELLING:
        return []
    bare = re.sub(r"[\s._^*-]", "", "".join(letter for letter in normalize("NFKD", text) if not combining(letter)))
    if bare == "mL":  # the one unit that its letter case tells from another
        return [Unit("volume", FACTORS["volume"]["mL"])]
    key = bare.casefold()
    country = re.fullmatch(rf"(us|uk|imperial|imp|i){_GALLON_UNITS}", key)
    if after := re.fullmatch(rf"{_GALLON_UNITS}\(?(us|uk|imp|imperial)\)?", key):
        key, system = after[1], after[2]
    else:
        key, system = (country[2], country[1]) if country else (key, None)
    unit = _unit("gal" if system and key == "g" else key)
    if unit is None:
        return []
    if key == "ml":
        return [unit, Unit("volume", FACTORS["volume"]["mL"])] if bare == "ml" else [unit]
    if not re.fullmatch(_GALLON_UNITS, key):
        return [unit]
    us = [unit, Unit("volume", unit.factor / 1000)] if re.fullmatch(f"mg|m{_GALLONS}", key) else [unit]
    imperial = [Unit(one.quantity, one.factor * M3_PER_IMPERIAL_GAL / M3_PER_GAL) for one in us]
    return us + imperial if system is None else us if system == "us" else imperial


def _unit(key: str) -> Unit | None:
    """A named unit, or any volume over a time."""
    for quantity, factors in FACTORS.items():
        for name in sorted(factors):  # ML before mL
            if key == name.casefold() or re.fullmatch(_SPELLINGS.get(name, "(?!)"), key):
                return Unit(quantity, factors[name])
    rate = re.fullmatch("(.+?)(?:/|per|por|par|pro)(.+)", _FLOW_ABBREVIATIONS.get(key, key))
    if rate and (volume := _unit(rate[1])) and volume.quantity == "volume":
        for pattern, per_hour in _PER_HOUR.items():
            if re.fullmatch(pattern, rate[2]):
                return Unit("flow", volume.factor * per_hour)
    return None
