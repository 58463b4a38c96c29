"""Trunk mains and tanks, and a district's dated changes, as the pages show them."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import date
from itertools import pairwise

from pipeline.daily.periods.nesting import Span
from pipeline.report.drawing.page import Page
from pipeline.report.figures.balances import Balances
from pipeline.report.locale import Locale
from pipeline.site.folder import Site
from schemas.settings.base import Section


def add_trunks(page: Page, locale: Locale, balances: Balances, only: Collection[str] | None = None) -> None:
    """A row for each zone, or for those in `only`. Nothing where there is none."""
    rows = [
        (
            zone,
            locale.days_of(trunk.days, balances.due_days(balances.districts[zone])),
            locale.number(trunk.supplied_m3, "volume", trunk.supplied_limit95_m3),
            locale.number(trunk.real_losses_m3, "volume", (trunk.real_losses_low95_m3, trunk.real_losses_high95_m3)),
        )
        for zone, trunk in balances.trunks.items()
        if only is None or zone in only
    ]
    if rows:
        page.heading(f"{locale.text('trunk.title')}, {locale.span(balances.first, balances.last)}")
        page.paragraph(locale.text("trunk.remark"))
        volumes = [locale.column(key, "volume") for key in ("trunk.remainder", "term.real_losses")]
        page.table([locale.text("trunk.zone"), locale.text("balance.days"), *volumes], rows)
    for zone, trunk in balances.trunks.items():
        # Trunk mains cannot lose more than enters them, but each level's losses are estimated on their own.
        excess_m3 = trunk.real_losses_m3 - trunk.supplied_m3
        if (only is None or zone in only) and excess_m3 > trunk.supplied_limit95_m3:
            page.note(locale.text("trunk.inconsistent", zone=zone))


def dated_changes(site: Site, spans: Sequence[Span], tags: Collection[str], first: date, last: date) -> dict[date, str]:
    """The keys of a district, whose `spans` these are, and of its sensors that changed after `first`, by day."""
    changed: dict[date, list[str]] = defaultdict(list)
    for before, after in pairwise(spans):
        changed[after.first] += _differing(before.settings, after.settings)
    for tag in tags:
        sensor = site.settings.sensor[tag]
        for earlier, day in pairwise([date.min, *sensor.change_days]):
            changed[day] += [f"{tag}.{key}" for key in _differing(sensor.on(earlier), sensor.on(day))]
    return {day: ", ".join(keys) for day, keys in sorted(changed.items()) if keys and first < day <= last}


def _differing(before: Section, after: Section) -> list[str]:
    return [key for key in type(after).model_fields if getattr(before, key) != getattr(after, key)]
