"""From the inbox and databases to the raw readings, and from those to validated series.

`sources.py` is the way in. `files.py` and `databases.py` call a reader, and hand its rows to `intake.py`, which applies
`row_rules.py` and `expectations.py` and stores what passes through `raw_readings.py`. That marks the days that changed,
and `scada.py` and `metering/` then derive those days again.
"""
