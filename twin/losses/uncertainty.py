"""How wrong each input of a day's balance may be: the 95% confidence limits that no setting gives.

A value is a share of the quantity that its comment names, unless its name ends in a unit. Each is engineering
judgement unless its comment gives a source, and none comes from a standard. docs/balance.md lists them for users, and
tests/twin/losses/test_uncertainty.py has a hand-worked case for each.
"""

# --- Bulk sensors. A meter's bias is the setting `accuracy_pct`.

# Of flow that is estimated from other days, which know nothing of this day's weather or bursts.
ESTIMATED_FLOW = 0.25
# Of flow that is interpolated over a short stretch of missing data, where flow has little time to change.
INTERPOLATED_FLOW = 0.05
# Of the night hour's flow. One hour of low flow is a noisier reading than a day's total.
NIGHT_FLOW_NOISE = 0.01
# A change of tank level is the difference of two readings, each good to about a centimetre.
TANK_LEVEL_M = 0.015

# --- Customers whose consumption was not read.

# Of the consumption of customers beyond the register. They are taken at the mean, but may be of another kind.
UNLISTED_CUSTOMERS = 0.5
# One home's daily consumption has a standard deviation of 70% of its mean. It averages out over many homes.
HOME_DAY_RELATIVE_SD = 0.7
# Of unread consumption: the swing from day to day that all homes share, and that therefore does not average out.
# Meters that are read hourly (peers) reveal most of it.
COMMON_SWING_WITH_PEERS = 0.06
COMMON_SWING_WITHOUT_PEERS = 0.15
# Of estimated consumption: a lasting bias, as the estimate rests on the meter's past. Peers correct for the season.
ESTIMATED_METERS_WITH_PEERS = 0.1
ESTIMATED_METERS_WITHOUT_PEERS = 0.25

# --- Allowances.

# Of `meter_under_registration_pct`, which at best comes from testing a sample of the meters.
UNDER_REGISTRATION = 0.5
# In points of registered consumption. A small setting is no better known than a larger one.
UNDER_REGISTRATION_LEAST_PCT = 1.5
# Where it is not set, the default of 0 says nothing, and meters in service commonly miss a few per cent.
UNDER_REGISTRATION_UNSET_PCT = 3.0
# Of unauthorised consumption, data-handling error and unbilled unmetered consumption, which nobody measures.
UNMEASURED_ALLOWANCE = 1.0

# --- Legitimate night consumption.

# The standard deviation of one home's night hour, from UK practice. It exceeds the mean, as few homes draw at all.
HOME_NIGHT_SD_M3_PER_H = 3.8e-3

# --- Legitimate night consumption from hourly meters.

# Reads fall at each meter's own minute, so this share of a read home's variance lands in the wrong hour.
READ_HOME_VARIANCE_SHARE = 0.3
# Of night consumption: the same smearing of the evening's and the morning's flow, which all homes share.
METERED_NIGHT_SCATTER = 0.1
# Of the night consumption of unread meters. They follow their peers, but their nights may differ for good.
UNREAD_NIGHT_CONSUMPTION = 0.5

# --- Legitimate night consumption without hourly meters.

# Of the MNF: the least scatter from night to night, for districts whose homes are few or not counted.
LEAST_NIGHT_SCATTER = 0.05
# Of `night_use_m3_per_h`. A survey sees some customers on some nights.
SURVEYED_NIGHT_CONSUMPTION = 0.3
# Of an allowance per household or person, which was measured in another country and decade.
NIGHT_ALLOWANCE = 1.0
# Of the MNF. Neither an allowance nor a typical ratio knows of a hospital or of gardens, which can be most of it.
UNKNOWN_NIGHT_CONSUMPTION = 0.6
# On the typical ratio of night to mean consumption: anything from none to twice the typical value.
TYPICAL_RATIO_ABSOLUTE = 0.2
# On the model's ratio r, as 0.03 + 0.25 r. A pattern is seldom measured, and one with r near 0 is not exact either.
MODEL_RATIO_ABSOLUTE = 0.03
MODEL_RATIO_RELATIVE = 0.25

# --- Legitimate night consumption over weeks, where the supply's usual day is known.

# On the ratio of unread meters' night to their mean. Hourly peers show little of businesses that work at night.
UNREAD_RATIO_ABSOLUTE = 0.05
# Of the model's ratio r, in place of MODEL_RATIO_RELATIVE. The pattern's measured misfit to the usual day is added.
FITTING_MODEL_RATIO_RELATIVE = 0.1
# Of the supply's swing, which is its mean less its night. Homes draw from 5 to 25% of their mean at night.
HOMES_NIGHT_PER_SWING = 0.15
# Of the swing that the homes cannot account for. A hospital or a factory may draw 60% of its mean at night.
OTHERS_NIGHT_PER_SWING = 1.5
# Of the MNF: customers who draw steadily, such as fountains and running toilets, show no swing at all.
STEADY_NIGHT_CONSUMPTION = 0.2
# The factor on the confidence limit of a pattern or an allowance, where reads measure the day's volume.
ASSUMED_NIGHT_WITH_READS = 2.0

# --- The night-day factor.

# On the leakage exponent N1, which runs from 0.5 for rigid holes to 1.5 for cracks that open under pressure.
LEAK_EXPONENT_ABSOLUTE = 0.5
# Of the factor. The twin averages pressure over the whole district, but a logger sees only its own place.
DAY_FACTOR_FROM_TWIN = 0.02
DAY_FACTOR_FROM_LOGGERS = 0.06
# A twin that nothing checks knows only the model's settings, and a PRV may well be set a sixth lower at night.
DAY_FACTOR_FROM_UNCHECKED_TWIN = 0.15
# With no pressure the factor is taken as 24 h. That of a district fed by gravity can be as low as 19 h.
DAY_FACTOR_WITHOUT_PRESSURE = 0.2
