"""Calibrates each of a site's models, stores the results and writes their pages."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from typing import TYPE_CHECKING

from pipeline.console import progress
from pipeline.lake import read_lake, write_lake
from pipeline.orchestration import stages
from pipeline.site.folder import SETTINGS_FILE, Site
from schemas.errors import DmatwinError, SettingsError

if TYPE_CHECKING:
    from pipeline.calibration.outcome import Outcome
    from pipeline.site.layout import Group, Layout


class NothingToCalibrateError(SettingsError):
    """The site has no network, or no logger to fit it to."""


@dataclass(frozen=True)
class CalibrationResult:
    outcomes: tuple[Outcome, ...]  # one for each model that was fitted
    skipped: tuple[str, ...]  # why other models have nothing to be fitted to
    failures: tuple[str, ...]  # files and models that failed; all else was stored

    @property
    def changed(self) -> bool:
        """Whether the next run will restate days with another calibration."""
        return any(outcome.changed for outcome in self.outcomes)


def calibrate_site(site: Site, first: date, last: date) -> CalibrationResult:
    """Do what `dmatwin calibrate` does, on the days from `first` to `last`. Raises SettingsError."""
    from pipeline.calibration.group import calibrate_group
    from pipeline.calibration.page import write_page
    from pipeline.calibration.storing import store_calibrations
    from pipeline.daily.loaded import current_layout

    if first > last:
        raise SettingsError(f"The first day, {first}, is after the last, {last}. Swap them.")
    _check_settings(site)
    failures = list(stages.ingest(site).failures)
    summed = stages.sum_districts(site, last)
    stages.publish(site)  # what an interrupted run had solved
    failures += summed.failures
    outcomes = []
    with read_lake(site) as lake:
        _check_days(site, lake.days("group_inputs"), first, last)
        layout = summed.layout.on(last) if summed.layout else current_layout(site, lake, last)
        groups, skipped = _with_loggers(layout)
        if not groups and not summed.failures:
            raise NothingToCalibrateError(f"{site.folder / SETTINGS_FILE}: {_NO_LOGGER}")
        with progress("Calibrating", len(groups)) as advance:
            for group in groups:
                try:
                    outcome = calibrate_group(site, lake, layout, group, first, last)
                    write_page(site, layout.plans[group.name], outcome)
                    outcomes.append(outcome)
                except Exception as error:  # whatever stops one model must not stop the others
                    reason = str(error) if isinstance(error, DmatwinError) else f"it failed unexpectedly: {error!r}"
                    failures.append(f"{layout.plans[group.name].network.name} was not calibrated: {reason}")
                advance(1)
    with write_lake(site) as writer:
        store_calibrations(site, writer, outcomes)
    return CalibrationResult(tuple(outcomes), tuple(skipped), tuple(failures))


_NO_LOGGER = (
    "there is no logger to fit the model to. Add a [sensor] that measures pressure, with a `node` and without `drives`."
)


def _check_settings(site: Site) -> None:
    settings, path = site.settings, site.folder / SETTINGS_FILE
    if not any(district.network or settings.network for district in settings.district.values()):
        raise NothingToCalibrateError(
            f"{path}: no district has a network to calibrate. Name a model with the key `network`."
        )
    if not any(s.measures == "pressure" and s.node and not s.drives for s in settings.sensor.values()):
        raise NothingToCalibrateError(f"{path}: {_NO_LOGGER}")


def _check_days(site: Site, days: list[date], first: date, last: date) -> None:
    if sum(first <= day <= last for day in days) < 2:
        raise SettingsError(
            f"{site.folder} has data for fewer than two days from {first} to {last}, and a calibration needs one to "
            "fit and one to be judged on. Choose other days, or add files to the inbox."
        )


def _with_loggers(layout: Layout) -> tuple[list[Group], list[str]]:
    groups, skipped = [], []
    for group in layout.groups:
        if (plan := layout.plans.get(group.name)) is None:
            continue
        if any(sensor.measures == "pressure" and sensor.role == "check" for sensor in plan.sensors.values()):
            groups.append(group)
        else:
            skipped.append(f"{plan.network.name} was not calibrated: {_NO_LOGGER}")
    return groups, skipped
