"""The keys of a `[district.NAME]` table that shape its twin."""

from typing import Literal

from pydantic import Field

from schemas.settings.base import Section


class DistrictHydraulics(Section):
    network: str | None = None
    """This district's own EPANET file, where the utility keeps one per district."""
    leak_distribution: Literal["length", "consumers", "demand", "equal"] = "length"
    """What leakage is spread over the nodes by."""
    leak_exponent: float = Field(1.15, ge=0.3, le=3)
    """N1, the exponent of pressure in the leak law."""
