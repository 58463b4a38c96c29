"""What one more measurement would do to the 95% confidence limit of a district's real losses.

A test of an input shrinks that input's error, and leaves the others as they are. The estimate would in fact also lean
a little more on the tested input, so this errs on the side of caution.

A measurement of night consumption makes the night flow a better estimate in its own right, on which the balance then
leans. So it is worked out as the best blend of the present estimate and that one.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from twin.losses import uncertainty
from twin.losses.evidence import LEAST_PEER_SHARE

Kind = Literal["bulk_meter_test", "customer_meter_test", "night_survey", "hourly_sample", "pressure_logger"]
Errors = Mapping[str, float]  # by source: its effect on real losses at its 95% confidence limit

# Judgement: a bulk meter can be tested to 1% where it stands, as by a tank's drop, and to 0.5% on a test rig.
_TESTED_ACCURACIES_PCT = (1.0, 0.5)
# Judgement: one meter in five keeps the largest customers' nights from standing for all, and is still a sample.
_SAMPLE_SHARE = 0.2
_DAY_FACTOR_LIMIT95 = {
    "twin": uncertainty.DAY_FACTOR_FROM_TWIN,
    "loggers": uncertainty.DAY_FACTOR_FROM_LOGGERS,
    "unchecked_twin": uncertainty.DAY_FACTOR_FROM_UNCHECKED_TWIN,
    None: uncertainty.DAY_FACTOR_WITHOUT_PRESSURE,
}
_SCATTER = "window_scatter"


@dataclass(frozen=True)
class Situation:
    """A district over some weeks. Volumes and errors are means of a day, in m3."""

    errors_m3: Errors
    supplied_m3: float
    real_losses_m3: float
    night_flow_m3: float  # MNF x night-day factor; NaN if the balance cannot lean on it
    accuracy_pct: Mapping[str, float]  # of its flow meters, by tag
    meters: int  # customer meters whose reads are in the balance
    hourly_meters: int
    has_survey: bool  # `night_use_m3_per_h` is set
    has_meter_test: bool  # `meter_under_registration_pct` is set
    pressure_from: Literal["twin", "loggers", "unchecked_twin"] | None

    @property
    def has_hourly_peers(self) -> bool:
        return self.meters > 0 and self.hourly_meters >= LEAST_PEER_SHARE * self.meters

    @property
    def night_consumption_m3(self) -> float:
        """What a measurement of it is expected to find: what real losses leave of the night flow."""
        return max(self.night_flow_m3 - self.real_losses_m3, 0)


@dataclass(frozen=True)
class Measurement:
    kind: Kind
    limit95_m3: float  # of a day's real losses, once it is made
    subject: str = ""  # the bulk meter
    size: float = math.nan  # the accuracy in percent that a test must reach, or the meters in a sample


def limit95_m3(errors_m3: Errors) -> float:
    return math.hypot(*errors_m3.values())


def measurements(district: Situation) -> list[Measurement]:
    """Those that the balance could use and does not have yet, the most telling first."""
    return sorted([*_tests(district), *_of_night_consumption(district)], key=lambda one: round(one.limit95_m3, 6))


def _tests(district: Situation) -> Iterator[Measurement]:
    errors_m3 = district.errors_m3

    def after(source: str, share_left: float) -> float:
        return limit95_m3({**errors_m3, source: share_left * errors_m3.get(source, 0)})

    for tag, accuracy_pct in district.accuracy_pct.items():
        if tested_pct := next((pct for pct in _TESTED_ACCURACIES_PCT if pct < accuracy_pct), None):
            yield Measurement("bulk_meter_test", after(f"meter:{tag}", tested_pct / accuracy_pct), tag, tested_pct)
    if district.meters and not district.has_meter_test:
        share_left = uncertainty.UNDER_REGISTRATION_LEAST_PCT / uncertainty.UNDER_REGISTRATION_UNSET_PCT
        yield Measurement("customer_meter_test", after("under_registration", share_left))
    if district.pressure_from in (None, "unchecked_twin") and math.isfinite(district.night_flow_m3):
        share_left = uncertainty.DAY_FACTOR_FROM_LOGGERS / _DAY_FACTOR_LIMIT95[district.pressure_from]
        logged_m3 = after("night_day_factor", share_left)
        if district.has_hourly_peers:  # the night-day factor was all that kept the balance from leaning on the nights
            unread_share = 1 - district.hourly_meters / district.meters
            logged = replace(district, pressure_from="loggers")
            night_errors_m3 = _night_errors_m3(logged, _hourly_night_limit95_m3(district, unread_share))
            logged_m3 = min(logged_m3, _blended_m3(errors_m3, night_errors_m3))
        yield Measurement("pressure_logger", logged_m3)


def _of_night_consumption(district: Situation) -> Iterator[Measurement]:
    if district.has_hourly_peers or not math.isfinite(district.night_flow_m3):
        return
    errors_m3 = district.errors_m3
    if not district.has_survey:
        surveyed_m3 = uncertainty.SURVEYED_NIGHT_CONSUMPTION * district.night_consumption_m3
        if district.meters:
            yield Measurement("night_survey", _blended_m3(errors_m3, _night_errors_m3(district, surveyed_m3)))
        else:  # the night flow is the only estimate, so the survey simply takes the assumption's place
            surveyed_m3 = min(surveyed_m3, errors_m3.get("night_use", 0))
            yield Measurement("night_survey", limit95_m3({**errors_m3, "night_use": surveyed_m3}))
    if district.meters:
        unread_share = 1 - _SAMPLE_SHARE
        sampled_m3 = _hourly_night_limit95_m3(district, unread_share)
        # The sample's own swings are read from then on.
        steadier_m3 = {**errors_m3, _SCATTER: math.sqrt(unread_share) * errors_m3.get(_SCATTER, 0)}
        blended_m3 = _blended_m3(steadier_m3, _night_errors_m3(district, sampled_m3))
        yield Measurement("hourly_sample", blended_m3, size=math.ceil(_SAMPLE_SHARE * district.meters))


def _hourly_night_limit95_m3(district: Situation, unread_share: float) -> float:
    """Of night consumption from hourly meters, which stand for this share of unread ones too."""
    night_m3, mean_m3 = district.night_consumption_m3, district.supplied_m3 - district.real_losses_m3
    of_unread_m3 = uncertainty.UNREAD_NIGHT_CONSUMPTION * night_m3 + uncertainty.UNREAD_RATIO_ABSOLUTE * mean_m3
    return math.hypot(unread_share * of_unread_m3, (1 - unread_share) * uncertainty.METERED_NIGHT_SCATTER * night_m3)


def _night_errors_m3(district: Situation, night_consumption_limit95_m3: float) -> Errors:
    """The errors of real losses from night flow alone.

    Bulk meters' biases and chance swings touch it as they do the whole day, in proportion to the night's flow.
    """
    night_share = min(district.night_flow_m3 / district.supplied_m3, 1)
    return {
        **{
            source: night_share * m3
            for source, m3 in district.errors_m3.items()
            if source.startswith("meter") or source == _SCATTER
        },
        "leakage_changed": district.errors_m3.get("leakage_changed", 0),
        "night_day_factor": _DAY_FACTOR_LIMIT95[district.pressure_from] * district.real_losses_m3,
        "measured_night_consumption": night_consumption_limit95_m3,
    }


def _blended_m3(first_m3: Errors, second_m3: Errors) -> float:
    """The least confidence limit of (1 - w) x one estimate + w x another, for a weight w from 0 to 1.

    With a and b their errors, source by source, the least |a + w (b - a)| is at w = a.(a - b) / |a - b|^2.
    """
    pairs = [(first_m3.get(source, 0), second_m3.get(source, 0)) for source in {**first_m3, **second_m3}]
    apart_m6 = sum((a - b) ** 2 for a, b in pairs)
    weight = min(max(sum(a * (a - b) for a, b in pairs) / apart_m6, 0), 1) if apart_m6 else 0
    return math.hypot(*(a + weight * (b - a) for a, b in pairs))
