"""Household demand as Poisson rectangular pulses (García Carrasco, 2003)."""

from twin.household.model import PUBLISHED, TYPICAL_HOME, PulseModel
from twin.household.moments import hourly_sd_m3_per_h

__all__ = ["PUBLISHED", "TYPICAL_HOME", "PulseModel", "hourly_sd_m3_per_h"]
