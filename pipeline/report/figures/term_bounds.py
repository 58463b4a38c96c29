"""Bounds for the terms that follow from real losses, so that none shows a range that the losses' own bounds rule out.

The balance closes, so a term that holds real losses moves with them, and consumption that is found by difference moves
against them. Either can be off by no more than the losses are, plus the confidence limits of the other terms.
Neither is negative, and consumption is no more than the supply.
"""

from collections.abc import Collection
from dataclasses import replace

from pipeline.daily.periods.balance import PeriodBalance, Term

_PARTS_OF_SUPPLY = ("billed_metered", "billed_unmetered", "unbilled_metered", "unbilled_unmetered", "apparent_losses")


def bounded(term: Term, parts: Collection[str], row: PeriodBalance) -> Term:
    """`term` is the sum of these `parts` of `row`. A negative one shows a wrong input, and is left as it is."""
    volume_m3, real_m3 = term.volume_m3, row.real_losses_m3
    down_m3, up_m3 = real_m3 - row.real_losses_low95_m3, row.real_losses_high95_m3 - real_m3
    if not all(m3 >= 0 for m3 in (volume_m3, term.limit95_m3, down_m3, up_m3)):
        return term
    if "real_losses" in parts and "billed_unmetered" not in parts:
        others_m3 = sum(row.terms[part].limit95_m3 for part in parts if part != "real_losses")
        below_m3 = min(term.limit95_m3 + row.doubt_below_m3, down_m3 + others_m3)
        above_m3 = min(term.limit95_m3 + row.doubt_above_m3, up_m3 + others_m3)
    elif "billed_unmetered" in parts and "real_losses" not in parts:
        others_m3 = sum(row.terms[part].limit95_m3 for part in ("supplied", *_PARTS_OF_SUPPLY) if part not in parts)
        supplied = row.terms["supplied"]
        rest_of_supply_m3 = max(supplied.volume_m3 + supplied.limit95_m3 - volume_m3, 0)
        below_m3 = min(term.limit95_m3, up_m3 + others_m3)
        above_m3 = min(term.limit95_m3, down_m3 + others_m3, rest_of_supply_m3)
    else:
        return term
    below_m3 = min(below_m3, volume_m3)
    return replace(term, limit95_m3=max(below_m3, above_m3), bounds_m3=(volume_m3 - below_m3, volume_m3 + above_m3))
