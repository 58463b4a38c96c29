"""Which districts there were on each day of a period, which lay inside which, and whose balances a total counts."""

from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

from pipeline.days import shift
from pipeline.lake import Lake, literal
from pipeline.site.folder import Site
from schemas.settings.district import District
from schemas.settings.references import zones_around

TRANSFER_TERMS = ("system_input", "exported")  # water that passes between two districts is in both


class Span(NamedTuple):
    """Consecutive days on which a district's settings, and the zones around it, stayed the same."""

    district: str
    first: date
    last: date
    settings: District
    zones: tuple[str, ...]  # from the innermost outwards. One with no inflows has no balance, and is left out

    def days_within(self, first: date, last: date) -> int:
        return max((min(self.last, last) - max(self.first, first)).days + 1, 0)


def district_spans(site: Site, first: date, last: date) -> list[Span]:
    """Each district's are in the order of time."""
    spans: dict[str, list[Span]] = {}
    for stretch in site.stretches(first, last):
        districts = stretch.site.settings.district
        for name, around in zones_around(districts).items():
            zones = tuple(zone for zone in around if districts[zone].inflows)
            span, own = Span(name, stretch.first, stretch.last, districts[name], zones), spans.setdefault(name, [])
            if own and own[-1].last == shift(span.first, -1) and own[-1][3:] == span[3:]:
                own[-1] = own[-1]._replace(last=span.last)
            else:
                own.append(span)
    return [span for own in spans.values() for span in own]


def nested(spans: Sequence[Span]) -> str:
    """SQL with a row for each district and zone around it: `district, zone, is_direct, first_day, last_day`."""
    rows = [
        f"({literal(span.district)}, {literal(zone)}, {zone == span.zones[0]}, '{span.first}', '{span.last}')"
        for span in spans
        for zone in span.zones
    ]
    return f"""(SELECT district::VARCHAR AS district, zone::VARCHAR AS zone, is_direct::BOOLEAN AS is_direct,
            first_day::DATE AS first_day, last_day::DATE AS last_day
        FROM (VALUES {", ".join([*rows, "(NULL, NULL, NULL, NULL, NULL)"])})
            AS t(district, zone, is_direct, first_day, last_day) WHERE zone NOT NULL)"""


def counted(lake: Lake, name: str, first: date, last: date, spans: Sequence[Span]) -> str:
    """SQL for the rows of a daily table that the utility's total counts.

    A zone's balance holds its districts' water, so they count only on the days when no zone around them has one.
    """
    table = lake.table(name, first, last)
    if not any(span.zones for span in spans):
        return table
    return f"""(FROM {table} ANTI JOIN (
        SELECT n.district, day FROM {nested(spans)} AS n JOIN {lake.table("balance", first, last)} AS b
        ON b.district = n.zone AND day BETWEEN first_day AND last_day WHERE supplied_m3 NOT NULL
    ) USING (district, day))"""


def transfers(lake: Lake, first: date, last: date, spans: Sequence[Span]) -> str:
    """SQL for the flows between two districts that both count. They neither enter the utility nor leave it."""
    return f"""(SELECT sensor, day, any_value(volume_m3) AS volume_m3
        FROM {counted(lake, "transfers", first, last, spans)} GROUP BY sensor, day HAVING count(*) = 2)"""
