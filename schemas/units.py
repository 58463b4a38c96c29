"""Units that users may write, and their factors to the standard ones: m3, m3/h and m."""

from typing import Literal

from schemas.errors import suggestion

Quantity = Literal["volume", "flow", "head"]

HOUR_S = 3600
DAY_S = 86400
M3_PER_GAL = 0.003785411784  # US gallon
M3_PER_ACRE_FT = 1233.48183754752
M_PER_FT = 0.3048
KM_PER_MILE = 1.609344
M_PER_KPA = 1 / 9.80665  # conventional metre of water
M_PER_PSI = 6.894757293168 * M_PER_KPA

FACTORS: dict[Quantity, dict[str, float]] = {
    "volume": {"L": 1e-3, "dL": 1e-4, "m3": 1.0, "gal": M3_PER_GAL, "ft3": M_PER_FT**3},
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
    },
    "head": {"m": 1.0, "ft": M_PER_FT, "bar": 100 * M_PER_KPA, "kPa": M_PER_KPA, "psi": M_PER_PSI},
}


def unit_factor(unit: str, quantity: Quantity) -> float:
    """The factor from `unit`, in any letter case and with `³`, to the standard unit. Raises ValueError."""
    wanted = unit.replace("³", "3").replace(" ", "").casefold()
    for name, factor in FACTORS[quantity].items():
        if name.casefold() == wanted:
            return factor
    kind = "pressure or level" if quantity == "head" else quantity
    raise ValueError(f"'{unit}' is not a unit of {kind}. {suggestion(unit, FACTORS[quantity])}")
