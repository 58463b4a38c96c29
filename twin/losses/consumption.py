"""Authorised consumption and apparent losses: all that customers draw, whether or not a meter registers it."""

from dataclasses import dataclass

import numpy as np

from schemas.settings.district import District
from twin.arrays import Floats
from twin.constants import Z95
from twin.losses import uncertainty
from twin.losses.evidence import Evidence, MeterReads
from twin.losses.ledger import Error, Ledger, meter_error_m3, nonzero_errors, terms


@dataclass(frozen=True)
class Consumption:
    ledger: Ledger
    # By hour, all that follows the customers' demand. Known volumes other than flat-rate ones are drawn by day.
    m3_per_h: Floats
    notes: list[str]


@dataclass(frozen=True)
class Allowance:
    """A volume that nobody measures, and that the settings give as a share of consumption."""

    source: str
    term: str
    volume_m3: float
    limit95_m3: float


def day_consumption(day: Evidence, day_factor_h: float) -> Consumption:
    """Known volumes and, where there are meter reads, metered consumption, unlisted customers and the allowances."""
    ledger = _known_volumes(day)
    if (reads := day.reads) is None:
        return Consumption(ledger, np.zeros(day.hours), [])

    metered_m3, unbilled_m3 = reads.metered_m3_per_h.sum(), reads.unbilled_m3_per_h.sum()
    billed_metered_m3 = metered_m3 - unbilled_m3
    hourly_share = reads.metered_m3_per_h / metered_m3 if metered_m3 > 0 else np.full(day.hours, 1 / day.hours)
    night_share = day.at_night(hourly_share)
    ledger += Ledger(terms(billed_metered=billed_metered_m3, unbilled_metered=unbilled_m3))
    notes = []

    def demand_errors(source: str, term: str, limit95_m3: float) -> list[Error]:
        """More consumption by day means more in the night hour too, and so less leakage."""
        effect_m3 = terms(**{term: limit95_m3}, real_losses=-limit95_m3 * night_share * day_factor_h)
        return nonzero_errors(Error(source, effect_m3, systematic=True))

    flat_rate_m3 = day.flat_rate_m3
    if day.unlisted_customers and not flat_rate_m3:
        # No known volume stands for these customers, so each is taken to draw as much as the mean meter.
        flat_rate_m3 = day.unlisted_customers * metered_m3 / reads.meters.max()
        errors = demand_errors("unlisted_customers", "billed_unmetered", uncertainty.UNLISTED_CUSTOMERS * flat_rate_m3)
        ledger += Ledger(terms(billed_unmetered=flat_rate_m3), errors)
        notes.append("unlisted_customers")
    if day.unplaced_m3:
        ledger += Ledger(terms(), demand_errors("unplaced_meters", "billed_metered", day.unplaced_m3))
        notes.append("unplaced_meters")
    ledger += Ledger(terms(), unread_meter_errors(reads))

    allowed = allowances(day.settings, metered_m3, billed_metered_m3 + flat_rate_m3)
    for one in allowed:
        ledger += Ledger(terms(**{one.term: one.volume_m3}), demand_errors(one.source, one.term, one.limit95_m3))
    allowed_m3 = sum(one.volume_m3 for one in allowed)
    return Consumption(ledger, (metered_m3 + flat_rate_m3 + allowed_m3) * hourly_share, notes)


def add_allowances_without_reads(ledger: Ledger, day: Evidence) -> Ledger:
    """Book the allowances of a day without reads, on a ledger that holds the supply, known volumes and real losses.

    What those leave, with the flat-rate volume, is billed consumption B and its allowances. So with s the sum of the
    allowances' shares, B = what is left / (1 + s).
    """
    settings = day.settings
    shares_pct = settings.unauthorised_use_pct + settings.data_handling_error_pct + settings.unbilled_unmetered_pct
    left_m3 = max(ledger.residual_m3 + day.flat_rate_m3, 0)
    billed_m3 = left_m3 / (1 + shares_pct / 100 + meter_error_m3(1, settings.meter_under_registration_pct))
    for one in allowances(settings, billed_m3, billed_m3):
        error = Error(one.source, terms(**{one.term: one.limit95_m3}), systematic=True)
        ledger += Ledger(terms(**{one.term: one.volume_m3}), nonzero_errors(error))
    return ledger


def allowances(settings: District, metered_m3: float, billed_m3: float) -> list[Allowance]:
    """Under-registration, which goes with metered consumption, and the three shares of billed consumption."""
    missed_pct = settings.meter_under_registration_pct
    if "meter_under_registration_pct" in settings.model_fields_set:
        limit95_pct = max(uncertainty.UNDER_REGISTRATION_LEAST_PCT, uncertainty.UNDER_REGISTRATION * abs(missed_pct))
    else:
        limit95_pct = uncertainty.UNDER_REGISTRATION_UNSET_PCT
    missed_m3 = meter_error_m3(metered_m3, missed_pct)

    def share_of_billed(source: str, term: str, share_pct: float) -> Allowance:
        volume_m3 = billed_m3 * share_pct / 100
        return Allowance(source, term, volume_m3, uncertainty.UNMEASURED_ALLOWANCE * volume_m3)

    return [
        Allowance("under_registration", "apparent_losses", missed_m3, metered_m3 * limit95_pct / 100),
        share_of_billed("unauthorised_use", "apparent_losses", settings.unauthorised_use_pct),
        share_of_billed("data_handling", "apparent_losses", settings.data_handling_error_pct),
        share_of_billed("unbilled_unmetered", "unbilled_unmetered", settings.unbilled_unmetered_pct),
    ]


def unread_meter_errors(reads: MeterReads) -> list[Error]:
    """The errors of consumption that was interpolated between distant reads, or estimated beyond the last one.

    For n unread meters, the day's scatter is sqrt((1.96 x 0.7)^2 / n + common swing^2) of their volume. Only the
    estimated part can also be biased, because reads fix the total of the interpolated part.
    """
    if reads.has_hourly_peers:
        common_swing, bias = uncertainty.COMMON_SWING_WITH_PEERS, uncertainty.ESTIMATED_METERS_WITH_PEERS
    else:
        common_swing, bias = uncertainty.COMMON_SWING_WITHOUT_PEERS, uncertainty.ESTIMATED_METERS_WITHOUT_PEERS
    homes = max(reads.unread_meters.max(), 1)
    scatter = np.hypot(Z95 * uncertainty.HOME_DAY_RELATIVE_SD / np.sqrt(homes), common_swing)
    return nonzero_errors(
        Error("unread_meters_scatter", terms(billed_metered=scatter * reads.unread_m3_per_h.sum())),
        Error("unread_meters", terms(billed_metered=bias * reads.estimated_m3_per_h.sum()), systematic=True),
    )


def _known_volumes(day: Evidence) -> Ledger:
    volumes_m3 = terms(**{term: volume_m3 for term, (volume_m3, _) in day.known_m3.items()})
    errors = [
        Error("known_volumes", terms(**{term: limit95_m3}), systematic=True)
        for term, (_, limit95_m3) in day.known_m3.items()
    ]
    return Ledger(volumes_m3, errors)
