"""The 95% confidence limits of sums of daily balances.

`balance_errors` holds the effect e, in m3, of each source of error on each day and district metered area (DMA):

    limit = sqrt(sum over independent errors of (sum of e over the rows of that error)^2)

So a systematic error, such as a meter's bias, grows with the number of days, and a random one with its square root.
"""

# Rows of `balance_errors` that agree in their source and in these SQL keys are one error. A systematic error is shared
# by all days and DMAs. A sensor's random error, whose source is written `source:tag`, is shared by the DMAs of one day.
SAME_ERROR = "if(systematic, NULL, day), if(systematic OR contains(source, ':'), NULL, district)"
