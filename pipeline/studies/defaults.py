"""What the commands and the web application assume alike. It imports nothing, so that `--help` stays quick."""

# With half of all bursts independent of pressure, a cut of 10% gives 1.4 times as much: the mean over 112 schemes.
OTHER_BURSTS_PCT = 50.0
