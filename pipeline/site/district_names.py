"""Which district a name in the register or the known volumes stands for, on a day."""

from collections import Counter
from collections.abc import Collection, Mapping
from datetime import date
from unicodedata import normalize

import pandas as pd

from schemas.settings.site import District, Settings


def district_names(given: pd.Series, districts: Collection[str]) -> pd.Series:
    """The names as the settings spell them, where they differ only in letter case or spacing and fit one district."""

    def folded(name: str) -> str:
        return " ".join(normalize("NFKC", name).casefold().split())

    counts = Counter(map(folded, districts))
    spelt = {folded(name): name for name in districts if counts[folded(name)] == 1}
    return given.map({name: spelt.get(folded(name), name) for name in given.dropna().unique()})


def latest_names(districts: Mapping[str, District]) -> dict[str, str]:
    """For each name that a district has or had, the last that it was given."""
    renamed = {district.formerly: name for name, district in districts.items() if district.formerly}
    latest = {}
    for name in (*districts, *renamed):
        latest[name] = name
        while latest[name] in renamed:  # the settings allow no cycle, as each name ends before the next begins
            latest[name] = renamed[latest[name]]
    return latest


def names_on(settings: Settings, day: date) -> dict[str, str | None]:
    """For each name that a district has or had, its name on the day; None if it did not exist then."""
    latest = latest_names(settings.district)
    then = {latest[name]: name for name in settings.on(day).district}
    return {name: then.get(last) for name, last in latest.items()}


def lifetimes(districts: Mapping[str, District]) -> dict[str, tuple[date, date]]:
    """For each name that a district has or had, its first and last day under any name."""
    latest, lives = latest_names(districts), dict[str, tuple[date, date]]()
    for name, district in districts.items():
        first, last = lives.get(latest[name], (date.max, date.min))
        lives[latest[name]] = min(first, district.first_day or date.min), max(last, district.until or date.max)
    return {name: lives[last] for name, last in latest.items()}
