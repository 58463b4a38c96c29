"""System input, exports and the rise in storage, as the bulk sensors measured them."""

import numpy as np

from twin.losses import uncertainty
from twin.losses.evidence import BulkSensor, Evidence
from twin.losses.ledger import Error, Ledger, nonzero_errors, terms


def supply_ledger(day: Evidence, day_factor_h: float) -> Ledger:
    """Each bulk sensor's volume under its term, with the sensor's errors."""
    volumes_m3, errors = terms(), []
    for sensor in day.bulk:
        volumes_m3 += terms(**{sensor.term: sensor.flow_m3_per_h.sum()})
        errors += bulk_sensor_errors(day, sensor, day_factor_h)
    return Ledger(volumes_m3, errors)


def bulk_sensor_errors(day: Evidence, sensor: BulkSensor, day_factor_h: float) -> list[Error]:
    """A sensor's three independent errors. One in the night hour's flow reaches real losses times `day_factor_h`.

    `meter` is its bias. That moves the day's volume and the night flow together, so it is one error with two effects.
    `meter_gaps` is what missing data and a tank's level readings do to the day's volume.
    `meter_at_night` is what they and the sensor's noise do to the night flow.
    """
    flow_m3_per_h = sensor.flow_m3_per_h
    night_m3_per_h = day.at_night(flow_m3_per_h)
    bias = sensor.accuracy_pct / 100
    filling_limit95 = (
        uncertainty.ESTIMATED_FLOW * sensor.estimated_share + uncertainty.INTERPOLATED_FLOW * sensor.interpolated_share
    )
    level_m3 = uncertainty.TANK_LEVEL_M * sensor.area_m2
    day_limit95_m3 = float(np.hypot(np.abs(flow_m3_per_h) @ filling_limit95, level_m3))
    night_limit95 = uncertainty.NIGHT_FLOW_NOISE + day.at_night(filling_limit95)
    night_limit95_m3_per_h = np.hypot(night_m3_per_h * night_limit95, level_m3)

    def error(kind: str, volume_m3: float, leakage_m3_per_h: float, *, systematic: bool = False) -> Error:
        effect_m3 = terms(**{sensor.term: volume_m3}, real_losses=leakage_m3_per_h * day_factor_h)
        return Error(f"{kind}:{sensor.tag}", effect_m3, systematic, held=sensor.shared)

    return nonzero_errors(
        error("meter", bias * flow_m3_per_h.sum(), sensor.sign * bias * night_m3_per_h, systematic=True),
        error("meter_gaps", day_limit95_m3, 0.0),
        error("meter_at_night", 0.0, night_limit95_m3_per_h),
    )
