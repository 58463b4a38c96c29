"""Which district a name in the register or the known volumes stands for, and when that district existed."""

from collections import Counter
from collections.abc import Collection
from datetime import date
from unicodedata import normalize

import pandas as pd

from schemas.settings.site import Settings


def district_names(given: pd.Series, districts: Collection[str]) -> pd.Series:
    """The names as the settings spell them, where they differ only in letter case or spacing and fit one district."""

    def folded(name: str) -> str:
        return " ".join(normalize("NFKC", name).casefold().split())

    counts = Counter(map(folded, districts))
    spelt = {folded(name): name for name in districts if counts[folded(name)] == 1}
    return given.map({name: spelt.get(folded(name), name) for name in given.dropna().unique()})


def latest_names(settings: Settings) -> dict[str, str]:
    """For each name that a district has or had, the one that all its days go under."""
    return {name: name for name in settings.district} | settings.present_names


def lifetimes(settings: Settings) -> dict[str, tuple[date, date]]:
    """For each name that a district has or had, its first and last day under any name."""
    latest, lives = latest_names(settings), dict[str, tuple[date, date]]()
    for name, district in settings.district.items():
        first, last = lives.get(latest[name], (date.max, date.min))
        lives[latest[name]] = min(first, district.first_day or date.min), max(last, district.until or date.max)
    return {name: lives[last] for name, last in latest.items()}
