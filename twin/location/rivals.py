"""Single events that move the loggers as a leak might: a logger that jumps, a setting or a valve that is changed."""

from typing import Literal, NamedTuple

import numpy as np

from twin.arrays import Flags, Floats
from twin.location.allowances import drift_units
from twin.location.likelihood import Whitener
from twin.location.response import PARTS, Response, stacked
from twin.location.rival_words import RIVAL_SENTENCES

# Judgement, all of these. A rival's effect has this standard deviation at the logger that it moves most.
RIVAL_SD_M = 0.5
FAULT_PRIOR = 0.01  # that one given sensor jumps, or one given head or setting changes, between two periods
VALVE_PRIOR = 0.001  # that one given valve is moved, or any of the links in series with it, which look the same
OTHER_LEAK_PRIOR = 0.002  # that a second leak began near one given place, or one of which nobody knew was repaired
_KEPT_OF_A_KIND = 2  # of the rivals that fit best with the leak, and as many of those that do without it
_LEAST_LN_ODDS = -4.0  # a rival with under 2% of the odds changes no answer
_CLEAR_SDS = 4.0  # as the best of hundreds of places fits by three standard deviations by chance
_LEAST_APART = 0.1  # of the squared sine between two signatures; closer ones would only bend each other into shape
_PAIRING_ROUNDS = 3
# Parts by timings. A sensor that jumps between the periods differs in all parts. Where a period is one day, a jump
# within the second shows in its later parts alone, and one within the first in its earlier parts alone.
_JUMPED_PARTS = np.hstack([np.tri(PARTS), 1 - np.tri(PARTS)[:, 1:]])


class Rival(NamedTuple):
    kind: Literal["sensor", "setting", "valve", "leak", "repair"]
    subject: str  # the sensor's tag, or the id of the reservoir or the link; "" for another leak or a repair

    @property
    def sentence(self) -> str:
        english, _ = RIVAL_SENTENCES[self.kind]
        return english.format(subject=self.subject)


class Chosen(NamedTuple):
    """The first is no rival at all."""

    rivals: list[Rival | None]
    effects: Floats
    ln_priors: Floats


class Rivals:
    def __init__(self, response: Response) -> None:
        network, sensors = response.network, response.sensors
        jumps = np.kron(_JUMPED_PARTS, np.diag(drift_units(response))[:, : len(sensors)])
        moves = stacked(_valve_effects(response))
        largest_m = np.abs(moves[np.tile(response.is_head, PARTS)]).max(axis=0, initial=0.0)
        links = np.flatnonzero(largest_m > 1e-9)
        self._effects = RIVAL_SD_M * np.hstack(
            [jumps, stacked(response.by_set_head), moves[:, links] / largest_m[links]]
        )
        self._rivals = [
            *(Rival("sensor", sensor.tag) for _ in _JUMPED_PARTS.T for sensor in sensors),
            *(Rival("setting", name) for name in response.set_heads),
            *(Rival("valve", network.link_ids[link]) for link in links),
        ]
        self._is_valve = np.arange(len(self._rivals)) >= len(self._rivals) - len(links)
        self._ln_priors = np.log(np.where(self._is_valve, VALVE_PRIOR, FAULT_PRIOR))
        self._ln_priors[len(sensors) : jumps.shape[1]] -= np.log(_JUMPED_PARTS.shape[1] - 1)

    def likeliest(
        self, whiten: Whitener, change: Floats, seen: Flags, signatures: Floats, sought: Floats, scale_m3_per_h: float
    ) -> Chosen:
        """The few that are worth weighing with every place.

        `sought` is the leak's signature as far as it is known, or zero. `scale_m3_per_h` is an ordinary leak's size.
        """
        effects = self._effects[seen]
        r, u, s = whiten(change), whiten(effects), whiten(signatures)
        s /= np.sqrt((s * s).sum(axis=0) + scale_m3_per_h**-2)  # so that rᵀ·s is a size in standard deviations
        leak = s[:, (r @ s).argmax()]
        chosen: set[int] = set()
        for unexplained in (u, u - np.outer(leak, leak @ u)):
            widening = 1 + (unexplained * u).sum(axis=0)
            ln_odds = self._ln_priors + ((r @ unexplained) ** 2 / widening - np.log(widening)) / 2
            for of_kind in (self._is_valve, ~self._is_valve):
                best = np.argsort(np.where(of_kind, -ln_odds, np.inf), kind="stable")[:_KEPT_OF_A_KIND]
                chosen.update(best[ln_odds[best] > _LEAST_LN_ODDS].tolist())
        kept = sorted(chosen)
        rivals: list[Rival | None] = [None, *(self._rivals[n] for n in kept)]
        columns, ln_priors = [np.zeros_like(change), effects[:, kept]], np.r_[0.0, self._ln_priors[kept]]
        if other := _other_leak(r, s, whiten(sought)):
            rivals.append(Rival(other[0], ""))
            columns.append(signatures[:, other[1]] * scale_m3_per_h)
            ln_priors = np.r_[ln_priors, np.log(OTHER_LEAK_PRIOR)]
        return Chosen(rivals, np.column_stack(columns), ln_priors)


def _other_leak(r: Floats, s: Floats, sought: Floats) -> tuple[Literal["leak", "repair"], int] | None:
    """The place of a second leak or of a repair, if two places explain the change clearly better than one.

    Each of the two is chosen in turn as the best beside the other. All is whitened, as in `likelihood`.
    """

    def scores_beside(place: int) -> Floats:
        overlap = s[:, place] @ s
        return np.asarray((r @ s - overlap * (r @ s[:, place])) / np.sqrt(np.maximum(1 - overlap**2, _LEAST_APART)))

    first = int((r @ s).argmax())
    alone = max(float(r @ s[:, first]), 0.0) ** 2
    for _ in range(_PAIRING_ROUNDS):
        second = int(np.abs(scores_beside(first)).argmax())
        first = int(scores_beside(second).argmax())
    together = (r @ s[:, second]) ** 2 + max(float(scores_beside(second)[first]), 0.0) ** 2
    if together - alone < _CLEAR_SDS**2:
        return None
    if scores_beside(first)[second] < 0:
        return "repair", second
    is_swapped = sought @ s[:, second] > sought @ s[:, first] if sought.any() else r @ s[:, second] > r @ s[:, first]
    return "leak", first if is_swapped else second


def _valve_effects(response: Response) -> Floats:
    """Up to a factor: closing an open link adds a loss as Q·|Q|, and opening a shut one passes a flow as √drop."""
    network, flow = response.network, response.flow_m3_per_h
    head_m = response.typical.head_m
    drop_m = np.nan_to_num(head_m[:, network.start_node] - head_m[:, network.end_node])
    passed = np.sign(drop_m) * np.sqrt(np.abs(drop_m)) * (response.typical.status == 0).all(axis=0)
    return np.asarray(response.by_loss * (flow * np.abs(flow))[:, None, :] + response.by_transfer * passed[:, None, :])
