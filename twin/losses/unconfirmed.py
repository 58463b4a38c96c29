"""A day's balance while a customer meter's last read is far above the usual, and no later read confirms it."""

from dataclasses import replace

from twin.losses.bounds import Doubt, loss_bounds
from twin.losses.daily import DayBalance
from twin.losses.evidence import Evidence

NOTE = "read_unconfirmed"
# Judgement: of the lasting errors of real losses. In quadrature, less would add under an eighth to their limit, and a
# large district, in which some customer always has a leak, would never be final.
_LEAST_SHARE_OF_LIMIT = 0.5


def with_unconfirmed_reads(balance: DayBalance, day: Evidence) -> DayBalance:
    """The terms stay as the reads give them. The upper bound is that of the losses if the water was not consumed."""
    if not day.unconfirmed_m3 or day.reads is None or (ledger := balance.reconciled) is None:
        return balance
    lasting = replace(ledger, errors=[error for error in ledger.errors if error.systematic])
    if day.unconfirmed_m3 < _LEAST_SHARE_OF_LIMIT * lasting.limit95_m3("real_losses"):
        return balance
    losses_m3, limit95_m3, before = balance.real_losses_m3, ledger.limit95_m3("real_losses"), balance.bounds
    doubt = Doubt(before.doubt.below_m3, before.doubt.above_m3 + day.unconfirmed_m3)
    bounds = loss_bounds(losses_m3, limit95_m3, before.most_m3, doubt)
    return replace(balance, status="provisional", notes=[*balance.notes, NOTE], bounds=bounds)
