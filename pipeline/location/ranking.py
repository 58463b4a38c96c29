"""A comparison of two periods as a crew reads it: the pipes by falling probability, and a summary."""

from dataclasses import dataclass

import numpy as np

from pipeline.coordinates import to_wgs84
from pipeline.location.between import Compared
from schemas.errors import InputError
from twin.arrays import Floats
from twin.constants import Z95
from twin.location.from_pressures import SEEN_ON_REQUEST_LN_ODDS
from twin.location.places import AREA_PROBABILITY, best_place, is_located, search_area


@dataclass(frozen=True)
class Ranking:
    columns: dict[str, list[object]]  # with a row for each of the district's pipes
    summary: list[str]


def ranking(compared: Compared, crs: str | None) -> Ranking:
    """Where the loggers cannot tell, the search area is the whole district and no pipe is the best place."""
    network, found, notes = compared.network, compared.location, list(compared.notes)
    pipes = np.flatnonzero(compared.prior)
    pipes = pipes[np.argsort(-found.probability[pipes], kind="stable")]
    length_m, area_pipes = network.length_m[pipes], len(search_area(found.probability))
    is_seen = found.ln_odds >= SEEN_ON_REQUEST_LN_ODDS
    located = is_located(is_seen, length_m[:area_pipes].sum(), length_m.sum())
    best, area_pipes = (best_place(network, found.probability), area_pipes) if located else (-1, len(pipes))
    xy = np.reshape([network.link_middle(pipe) for pipe in pipes.tolist()], (-1, 2))
    columns = {
        "pipe": [network.link_ids[pipe] for pipe in pipes],
        "probability": found.probability[pipes].tolist(),
        "cumulative_probability": np.minimum(np.cumsum(found.probability[pipes]), 1.0).tolist(),
        "in_search_area": (np.arange(len(pipes)) < area_pipes).tolist(),
        "best_place": (pipes == best).tolist(),
        "tag": [network.link_tags.get(network.link_ids[pipe]) for pipe in pipes],
        "length_m": length_m.round(1).tolist(),
        "x": _known(xy[:, 0]),
        "y": _known(xy[:, 1]),
    }
    if crs:
        try:
            longitude, latitude = to_wgs84(xy, crs).T
            columns |= {"longitude": _known(longitude), "latitude": _known(latitude)}
        except InputError as error:
            notes.append(str(error))

    area_m = length_m[:area_pipes].sum()
    area = f"{area_pipes:,} pipe{'s' * (area_pipes > 1)}, {area_m / 1000:.2f} km"
    if located:
        summary = [
            f"Best place: the pipe '{network.link_ids[best]}'.",
            f"Search area, with {AREA_PROBABILITY:.0%} probability: {area}, "
            f"{max(area_m / length_m.sum(), 0.01):.0%} of the district's mains.",
        ]
    else:
        reason = (
            "The loggers cannot tell where the leak is"
            if is_seen
            else "The loggers show no clear new leak, and cannot tell where one is"
        )
        summary = [f"{reason}. The search area is the whole district: {area}."]
    if is_seen:
        summary.append(f"Size: {found.size.m3_per_h:.1f} ± {Z95 * found.size.sd_m3_per_h:.1f} m3/h.")
    summary.append(f"Loggers compared: {len(compared.loggers)}.")
    return Ranking(columns, [*summary, *([found.rival.sentence] if found.rival else []), *notes])


def _known(values: Floats) -> list[object]:
    """To seven decimals, which is a centimetre even in degrees."""
    return [None if np.isnan(value) else value for value in values.round(7).tolist()]
