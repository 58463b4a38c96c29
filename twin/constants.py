"""Numbers that several packages of the twin use."""

Z95 = 1.96  # 95% of a normal distribution lies within this many standard deviations (sd) of its mean
SD_PER_MAD = 1.4826  # a normal distribution's sd over its median absolute deviation (MAD)
TINY = 1e-9  # keeps a divisor, or the argument of a logarithm, above zero
SATURDAY, SUNDAY, HOLIDAY = 5, 6, 7  # types of day, from 0 for Monday. A public holiday comes after the weekdays.
WEEK = 7  # days, or nights
DAYS_A_YEAR = 365

HAZEN_WILLIAMS_EXPONENT = 1.852  # head loss grows as this power of the flow
# Hand formulas take the textbooks' values. Whatever must reproduce EPANET's own losses and leaks takes EPANET's.
GRAVITY_M_PER_S2 = 9.81
VISCOSITY_M2_PER_S = 1.02e-6  # kinematic, of water at 20 °C
EPANET_GRAVITY_M_PER_S2 = 9.81456  # 32.2 ft/s²
EPANET_VISCOSITY_M2_PER_S = 1.022e-6  # its default
