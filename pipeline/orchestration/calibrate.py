"""Calibrates each of a site's models, stores the results and writes their pages."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.console import log, status_line
from pipeline.lake import Lake, read_lake, write_lake
from pipeline.orchestration import stages
from pipeline.site.folder import SETTINGS_FILE, Site
from schemas.errors import DmatwinError, SettingsError, listed

if TYPE_CHECKING:
    from pipeline.calibration.outcome import Outcome
    from pipeline.calibration.stretches import ModelStretch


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


def calibrate_site(site: Site, first: date, last: date, *, dated: bool = False, workers: int = 1) -> CalibrationResult:
    """Do what `dmatwin calibrate` does, on the days from `first` to `last`. Raises SettingsError.

    The result applies to all days, or if `dated` from its first day of data on. It is the same for any number of
    `workers`, but with more than one a script needs the guard `if __name__ == "__main__"`.
    """
    from pipeline.calibration.group import calibrate_group
    from pipeline.calibration.loader import Loader
    from pipeline.calibration.page import write_page
    from pipeline.calibration.progress import Progress
    from pipeline.calibration.storing import store_calibrations
    from pipeline.calibration.stretches import model_stretches
    from pipeline.daily.loaded import current_layouts

    if first > last:
        raise SettingsError(f"The first day, {first}, is after the last, {last}. Swap them.")
    _check_settings(site, first, last)
    failures = list(stages.ingest(site).failures)
    summed = stages.sum_districts(site, last)
    stages.publish(site)  # what an interrupted run had solved
    failures += summed.failures
    outcomes, skipped = [], []
    with read_lake(site) as lake:
        days = [day for day in lake.days("group_inputs") if first <= day <= last]
        _check_days(site, days, first, last)
        models = list(model_stretches(current_layouts(site, lake), days).values())
        if not any(map(_has_logger, models)) and not summed.failures:
            raise NothingToCalibrateError(f"{site.folder / SETTINGS_FILE}: {_NO_LOGGER}")
        if doubt := inputs_in_doubt(lake, first, last):
            log.warning("%s", doubt)
        with status_line() as show:
            progress = Progress(show, len(models))
            with closing(Loader(workers, progress.loaded_a_day)) as loader:
                for number, stretches in enumerate(models, 1):
                    plan = stretches[-1].plan
                    if why := _why_skipped(stretches):
                        skipped.append(f"{plan.network.name} was not calibrated: {why}")
                        continue
                    progress.model(Path(plan.network.name).name, number)
                    try:
                        outcome = calibrate_group(site, lake, stretches, first, last, dated, loader, progress.stage)
                        write_page(site, plan, outcome)
                        outcomes.append(outcome)
                    except Exception as error:  # whatever stops one model must not stop the others
                        why = str(error) if isinstance(error, DmatwinError) else f"it failed unexpectedly: {error!r}"
                        failures.append(f"{plan.network.name} was not calibrated: {why}")
    with write_lake(site) as writer:
        store_calibrations(site, writer, outcomes)
    return CalibrationResult(tuple(outcomes), tuple(skipped), tuple(failures))


def inputs_in_doubt(lake: Lake, first: date, last: date) -> str:
    """A fit would take a wrong input for a property of the network. Empty if none is suspected on these days."""
    rows = lake.rows(
        f"SELECT DISTINCT district FROM {lake.table('diagnoses')} WHERE first_day <= ? AND last_day >= ? ORDER BY 1",
        [last, first],
    )
    if not rows:
        return ""
    return (
        f"An input of {listed(name for (name,) in rows)} seems to be wrong on these days, which can mislead the "
        "calibration and its advice. Apply the cure in the table diagnoses first, and calibrate again."
    )


_NO_LOGGER = (
    "there is no logger to fit the model to. Add a [sensor] that measures pressure, with a `node` and without `drives`."
)


def _check_settings(site: Site, first: date, last: date) -> None:
    versions, path = [stretch.site.settings for stretch in site.stretches(first, last)], site.folder / SETTINGS_FILE
    if not any(district.network or then.network for then in versions for district in then.district.values()):
        raise NothingToCalibrateError(
            f"{path}: no district has a network to calibrate. Name a model with the key `network`."
        )
    if not any(s.measures == "pressure" and s.node and not s.drives for then in versions for s in then.sensor.values()):
        raise NothingToCalibrateError(f"{path}: {_NO_LOGGER}")


def _check_days(site: Site, days: list[date], first: date, last: date) -> None:
    if len(days) < 2:
        raise SettingsError(
            f"{site.folder} has data for fewer than two days from {first} to {last}, and a calibration needs one to "
            "fit and one to be judged on. Choose other days, or add files to the inbox."
        )


def _has_logger(stretches: list[ModelStretch]) -> bool:
    return any(s.measures == "pressure" and s.role == "check" for s in stretches[-1].plan.sensors.values())


def _why_skipped(stretches: list[ModelStretch]) -> str | None:
    """What is no failure, as it is the site's own state or passes with the days."""
    from pipeline.calibration.stretches import joinable

    if not _has_logger(stretches):
        return _NO_LOGGER
    days = [day for stretch in joinable(stretches) for day in stretch.days]
    if len(days) < 2:
        return (
            f"of these days, only {days[0]} has that file with the same districts and driving loggers, and two are "
            "needed. Choose days from one side of the change."
        )
    return None
