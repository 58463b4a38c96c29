"""The calibration that daily runs use. Every run imports this, so it imports nothing heavy."""

from pipeline.ingest.inbox import content_hash
from pipeline.lake import Lake, digest
from pipeline.lake.state import StoredCalibration
from pipeline.site.folder import Site


def basis(site: Site, lake: Lake, group: str, stored: StoredCalibration) -> str:
    """A fingerprint of what a calibration corrects: the model, and the places of the loggers with an offset."""
    settings = site.settings
    network = settings.district[lake.state.groups[group]["districts"][0]].network or settings.network
    sensors = (settings.sensor.get(tag) for tag in sorted(stored["values"]["offset_m"]))
    places = [(sensor.node, sensor.elevation_m, sensor.unit) for sensor in sensors if sensor]
    return digest(network and content_hash(site.path(network)), places)


def outdated_calibrations(site: Site, lake: Lake) -> list[str]:
    """Warnings, as a fault that has been put right in the model or the settings would be corrected twice."""
    return [
        f"The model or a logger's place has changed since the calibration {stored['name']}, which is still applied on "
        f"top of it. Run `dmatwin calibrate {site.folder}` again."
        for group, stored in lake.state.calibrations.items()
        if group in lake.state.groups and stored["basis"] != basis(site, lake, group, stored)
    ]
