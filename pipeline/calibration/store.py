"""The calibration that daily runs use."""

from typing import Any, TypedDict

from pipeline.lake import Lake


class Stored(TypedDict):
    name: str
    values: dict[str, Any]  # the fields of twin.adjustments.Calibration


def current_calibrations(lake: Lake) -> dict[str, Stored]:
    """By group name. Every run calls this, so it imports nothing heavy."""
    stored: dict[str, Stored] = lake.state.get("calibrations", {})
    return stored
