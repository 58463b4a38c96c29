"""`twin.locate_leak`: a leak's place from a model and two periods of pressures, with no site and no flows."""

from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from schemas.errors import InputError
from twin.location.daily_swing import ordinary_day
from twin.location.locator import Location, Locator
from twin.location.logger_frames import Pressures, comparable_pressures
from twin.location.noise import Noise
from twin.location.periods import Period
from twin.location.places import best_place, search_area
from twin.location.response import Response
from twin.network.sensors import PlacedSensor
from twin.simulation import read_model

MAX_LOGGERS = 300  # the work grows as the cube of their number
SEEN_ON_REQUEST_LN_ODDS = 3.0  # Judgement: odds of 20 to 1, for a leak that the user has reason to look for
_UNIT_RATIO = 1.35  # Judgement: a model's pressures are seldom this far out, and psi are 1.42 times metres
_SWING_SHARE = 0.1  # Judgement: of the swing's variance, by which days may differ in ways that one pair does not show


def locate_leak(model: str | PathLike[str] | Any, before: pd.DataFrame, during: pd.DataFrame) -> pd.DataFrame:
    """The probability that each pipe holds a leak which ran in the second period and not in the first.

    `model` is an EPANET .inp file or a WNTR `WaterNetworkModel`, and need not be calibrated. `before` and `during` are
    pressures in metres, with a DatetimeIndex and a column for each logger's node id. A day of each is enough.

    The result has a row for each pipe, with `pipe` and `probability`. The first is the best place to send a crew, and
    the others follow from the likeliest. Its `attrs` hold `seen`, which is False if the loggers show no leak;
    `search_area`, the pipes that hold it with 90% probability; `leak_m3_per_h`; and `notes`. Raises a DmatwinError
    for a model or a frame that cannot be used.
    """
    network, notes = read_model(model)
    if not network.is_pipe.any():
        raise InputError(f"{network.name} has no pipes, so there is no place for a leak.")
    pressures = comparable_pressures(network, before, during)
    if len(pressures.nodes) > MAX_LOGGERS:
        raise InputError(
            f"The frames have {len(pressures.nodes):,} loggers, which is over the size cap of {MAX_LOGGERS}. "
            "Give those of the leaking district alone."
        )
    loggers = [PlacedSensor(node, "pressure", network.node(node)) for node in pressures.nodes]
    response, demand_notes = ordinary_day(network, loggers, pressures.by_hour_m)
    locator = Locator(response)
    comparison = locator.compare(_noise(locator, pressures), pressures.before, pressures.during)
    found = locator.locate(comparison, network.length_m)

    order = np.argsort(-found.probability, kind="stable")
    best = best_place(network, found.probability)
    order = np.r_[best, order[(order != best) & network.is_pipe[order]]]
    ranked = pd.DataFrame({"pipe": np.array(network.link_ids)[order], "probability": found.probability[order]})
    is_seen = found.ln_odds >= SEEN_ON_REQUEST_LN_ODDS
    notes += [*pressures.notes, *_logger_notes(response, pressures.by_hour_m), *demand_notes]
    ranked.attrs = {
        "seen": is_seen,
        "search_area": tuple(network.link_ids[pipe] for pipe in search_area(found.probability)),
        "leak_m3_per_h": found.m3_per_h if is_seen else None,
        "notes": (*notes, *_result_notes(found)),
    }
    return ranked


def _noise(locator: Locator, pressures: Pressures) -> Noise:
    """With no twin to take it off, most of the readings' variance is the daily swing, which is the same on both days.

    So the means are judged by the changes from day to day. The swing still shows how loggers move together.
    """
    whole = locator.noise(Period.joined(pressures.before, pressures.during))
    if not np.isfinite(pressures.day_to_day.values).any(axis=0).all():
        return whole
    changes = locator.noise(pressures.day_to_day)
    return Noise(
        whole.of_samples,
        changes.of_parts + _SWING_SHARE * whole.of_parts,
        changes.of_days + _SWING_SHARE * whole.of_days,
    )


def _logger_notes(response: Response, by_hour_m: pd.DataFrame) -> list[str]:
    modelled_m = pd.DataFrame(response.typical.pressure_m[:, [logger.index for logger in response.sensors]]).mean()
    notes = [
        f"Node '{node}' is cut off in the model, so its logger says nothing. Check the model's closed links."
        for node in by_hour_m.columns[modelled_m.isna()]
    ]
    ratio = (by_hour_m.mean().to_numpy() / modelled_m[modelled_m > 0].reindex(modelled_m.index)).median()
    if ratio > _UNIT_RATIO or ratio < 1 / _UNIT_RATIO:
        notes.append(f"The loggers read {ratio:.2g} times the model's pressures. Check that they are in metres.")
    return notes


def _result_notes(found: Location) -> list[str]:
    notes = [found.rival.sentence] if found.rival else []
    if found.ln_odds < SEEN_ON_REQUEST_LN_ODDS:
        notes.append("The loggers show no clear leak, so the probabilities say little more than the pipes' lengths.")
    return notes
