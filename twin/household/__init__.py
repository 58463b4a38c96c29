"""Household demand as Poisson rectangular pulses (García Carrasco, 2003)."""

from twin.household.fitting import fit_pulses, fit_volumes
from twin.household.generate import draw_pulses
from twin.household.model import PUBLISHED, TYPICAL_HOME, PulseModel
from twin.household.moments import flow_moments, hourly_sd_m3_per_h
from twin.household.peaks import peak_factors
from twin.household.separation import separate_pulses

__all__ = [
    "PUBLISHED",
    "TYPICAL_HOME",
    "PulseModel",
    "draw_pulses",
    "fit_pulses",
    "fit_volumes",
    "flow_moments",
    "hourly_sd_m3_per_h",
    "peak_factors",
    "separate_pulses",
]
