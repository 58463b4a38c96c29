"""A day's real losses, estimated from that day and the four weeks before it.

One day cannot tell a quiet night from a repair, or a busy day from a leak. Weeks can, because leakage changes slowly
between a few steps, whereas the errors in consumption recur each day or average out. In each block of a few hours,

    residual = supply - consumption = leakage at night pressure x relative leakage + errors

and leakage is found by generalised least squares. Read the modules in this order:

    window       the hourly series of the trailing days, and their means over blocks of hours
    first_guess  hourly consumption from whatever reads there are, and how well its night is known
    residual     what that leaves of the supply, and how much this scatters from day to day
    errors       the covariance of all that may be wrong with the residual
    persistent   a residual that recurs each day and is too large for those errors
    candidates   the bursts, repairs, ramps and changes of consumption that may have happened
    changes      which of those the data support
    estimate     the last day's real losses, and what each input's error does to them
    closing      the day's other terms, fitted around those losses

Only the days up to the one in question are used, so a new day changes no earlier estimate.
"""

# Judgement: four of each weekday and about one cycle of monthly reads, yet short against the seasons.
WINDOW_DAYS = 28
