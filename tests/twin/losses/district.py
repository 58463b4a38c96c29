"""A district whose balance can be worked by hand.

Its 500 homes draw 1 m3/h until 06:00 and 9 m3/h after, which is 168 m3 with a mean of 7 m3/h. It leaks 3 m3/h, so it is
supplied 240 m3, its night flow is 4 m3/h and its real losses are 72 m3.
"""

import numpy as np

from schemas.settings.district import District
from twin.losses.evidence import BulkSensor, Evidence, MeterReads

HOUR = np.arange(24)
ONES, ZEROS = np.ones(24), np.zeros(24)
DEMAND = np.where(HOUR < 6, 1.0, 9.0)
STEADY_M = 40 * ONES


def at(*hours):
    return 1.0 * np.isin(HOUR, hours)


def inlet(flow=DEMAND + 3, estimated=ZEROS, interpolated=ZEROS):
    return BulkSensor("Q", "system_input", flow, 1 - estimated - interpolated, interpolated, accuracy_pct=1)


def tank(estimated=ZEROS):
    return BulkSensor("T", "storage_change", ZEROS, 1 - estimated, ZEROS, accuracy_pct=3, area_m2=100)


def reads(demand=DEMAND, estimated=0.0, interpolated=0.0):
    """The last two are shares of the meters and of their volume alike."""
    meters = 500 * ONES
    unread = (demand * interpolated, demand * estimated)
    return MeterReads(demand, ZEROS, *unread, meters, meters * interpolated, meters * estimated)


def district(*bulk, settings=None, **evidence):
    no_allowances = {"unauthorised_use_pct": 0, "data_handling_error_pct": 0, "unbilled_unmetered_pct": 0}
    return Evidence(
        District(**no_allowances | (settings or {})), HOUR, bulk or [inlet()], **{"reads": reads()} | evidence
    )
