"""One district in Madrid's zone, across the spring clock change, with a burst of 3 m3/h that runs for four days."""

import numpy as np
import pandas as pd

from tests.sites import AMR, DAY_L, FLOW, PLAIN, SCADA, reads, samples, write_file, write_settings

START = pd.Timestamp("2025-03-17", tz="Europe/Madrid")
DAYS, BURST_DAY = 26, 18
TIMES = pd.date_range(START, periods=24 * DAYS, freq="1h")
HOUR = np.arange(len(TIMES))
DAY = (TIMES.tz_localize(None) - START.tz_localize(None)).days.to_numpy()
_RNG = np.random.default_rng(1)
USE_M3 = DAY_L[TIMES.hour] * _RNG.normal(0.5, 0.02, len(TIMES))
BURST = 3.0 * ((24 * BURST_DAY + 13 <= HOUR) & (24 * (BURST_DAY + 4) + 13 > HOUR))  # from 14:00, summer time
SUPPLY = USE_M3 + BURST + _RNG.normal(2, 0.02, len(TIMES))
DISTRICT = '[district.north]\ninflows = ["Q"]\nproduction_cost_per_m3 = 0.5\ntariff_per_m3 = 2\n'


def write_street(folder, hours, supply=SUPPLY, metered=False, more=""):
    top = 'meters = "meters.csv"' * metered
    write_settings(folder, SCADA + AMR * metered + FLOW + PLAIN + DISTRICT + more, "Europe/Madrid", top)
    if metered:
        write_file(folder, "meters.csv", "meter_id,district\nhomes,north\npark,north\n")
    write_flow(folder, 0, hours, supply)
    return folder


def write_flow(folder, start, past, supply=SUPPLY):
    write_file(folder, f"inbox/scada/{start:04}.csv", samples("1h", TIMES[start], Q=supply[start:past].round(3)))


def write_reads(folder, start, past, **use_m3):
    """Each meter's register, from hour `start` to hour `past`."""
    registers = {meter: (1e6 + 1000 * np.r_[0, np.cumsum(use)]).round() for meter, use in use_m3.items()}
    frames = [reads(meter, values[start : past + 1], start=TIMES[start]) for meter, values in registers.items()]
    write_file(folder, f"inbox/amr/{start:04}.csv", pd.concat(frames))
