"""Checks of what a command asks about against the site as it stood on those days."""

from collections.abc import Sequence
from datetime import date

from pipeline.days import shift
from pipeline.site.folder import Site
from schemas.errors import SettingsError, suggestion
from schemas.settings.dated import Dated


def check_district(site: Site, name: str, day: date) -> None:
    """Raises SettingsError unless the site had the district on that day."""
    settings = site.settings
    then = settings.on(day).district
    if name in then:
        return
    if present := settings.present_names.get(name):
        raise SettingsError(f"The district '{name}' is now '{present}', on its earlier days too. Use that name.")
    if (district := settings.district.get(name)) is None:
        raise SettingsError(f"{site.folder} has no district '{name}'. {suggestion(name, then)}")
    life = [f"{word} {edge}" for word, edge in (("from", district.first_day), ("until", district.until)) if edge]
    raise SettingsError(f"The district '{name}' exists {' '.join(life)}, and not on {day}. Choose one of its days.")


def first_change(table: Dated, keys: Sequence[str], first: date, last: date) -> tuple[date, str] | None:
    """The earliest day after `first`, up to `last`, on which one of the keys takes another value, and that key."""
    changes = (
        (day, key)
        for day in table.change_days
        if first < day <= last
        for key in keys
        if getattr(table.on(day), key) != getattr(table.on(shift(day, -1)), key)
    )
    return next(changes, None)
