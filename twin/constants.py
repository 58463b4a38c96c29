"""Numbers that the balance, the detectors and the calibration all use."""

Z95 = 1.96  # 95% of a normal distribution lies within this many standard deviations (sd) of its mean
SD_PER_MAD = 1.4826  # a normal distribution's sd over its median absolute deviation (MAD)
TINY = 1e-9  # keeps a divisor, or the argument of a logarithm, above zero
SATURDAY, SUNDAY, HOLIDAY = 5, 6, 7  # types of day, from 0 for Monday. A public holiday comes after the weekdays.
