"""What water costs in each district, by day."""

from datetime import date
from typing import NamedTuple

from pipeline.site.sensor_stretches import district_stretches
from schemas.settings.site import Settings


class Price(NamedTuple):
    district: str
    since: date
    production: float | None
    tariff: float | None


def prices(settings: Settings) -> list[Price]:
    return [
        Price(settings.present_names.get(name, name), first, then.production_cost_per_m3, then.tariff_per_m3)
        for name, district in settings.district.items()
        for first, _, then in district_stretches(district)
    ]
