"""One model's days, loaded as the daily run loads them, and their parts in a calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from pipeline.daily.inputs import Balancer, DayReader
from pipeline.daily.twin_day import GroupTwin, TwinDay
from pipeline.daily.twin_tables import residuals
from pipeline.site.layout import Group
from twin.arrays import Floats
from twin.calibration.problem import Observed
from twin.calibration.robust import medians
from twin.hydraulics.errors import NotSolvedError
from twin.loading.adjustments import Calibration
from twin.loading.inputs import DayInputs
from twin.losses.evidence import Evidence
from twin.network.sensors import PlacedSensor

HELD_OUT_EVERY = 3  # which, unlike 7, holds out each weekday in turn
# Judgement: a model's errors repeat from day to day, so more days add time and little else. Each pair is a budget of
# nodes × days and a cap on days: for the final fit, and for the search for partly closed valves.
FIT_NODE_DAYS, MOST_FIT_DAYS = 30_000, 14
SEARCH_NODE_DAYS, MOST_SEARCH_DAYS = 4_000, 4
MOST_ESTIMATED_SHARE = 0.5  # Judgement: an hour's supply counts as measured if less than this was estimated.


@dataclass(frozen=True, eq=False)
class Day:
    inputs: DayInputs
    evidence: dict[str, Evidence]
    measured: Floats  # hours by sensors; NaN for none
    errors: Floats  # of the utility's model


class Days:
    """The days on which the utility's model can be loaded, with the sensors that drive nothing."""

    def __init__(self, twin: GroupTwin, reader: DayReader, group: Group, days: Sequence[date]) -> None:
        self.twin = twin
        self.sensors: list[PlacedSensor] = [s for s in twin.plan.sensors.values() if s.role == "check"]
        self.days: list[Day] = []
        self.lost: dict[date, str] = {}
        # Not the levels that the daily run left, which depend on the calibration in use.
        levels_m: dict[str, float] = {}
        for day in days:
            evidence = {name: reader.evidence(name, day) for name in group.districts}
            inputs = reader.twin_inputs(group, day, levels_m, {n: Balancer(e) for n, e in evidence.items()})
            if not inputs.districts:
                self.lost[day] = "the supply is unknown"
                continue
            inputs = self._without_estimated_hours(inputs, [evidence[name] for name in inputs.districts])
            try:
                loaded = twin.load(inputs, Calibration())
            except NotSolvedError:
                self.lost[day] = "the model has no solution"
                continue
            levels_m = {tank: level for tank, level in loaded.tank_levels_m.items() if np.isfinite(level)}
            zeros = np.zeros(len(inputs.hour_starts_s))
            measured = np.column_stack([-residuals(inputs.sensors.get(s.tag), zeros) for s in self.sensors])
            self.days.append(Day(inputs, evidence, measured, self.errors(inputs, loaded)))

    def _without_estimated_hours(self, inputs: DayInputs, evidence: Sequence[Evidence]) -> DayInputs:
        """An hour whose supply is estimated says nothing of the model, so its readings count as not measured."""
        known = np.all(
            [bulk.estimated_share < MOST_ESTIMATED_SHARE for district in evidence for bulk in district.bulk], axis=0
        )
        checks = {s.tag: inputs.sensors[s.tag] for s in self.sensors if s.tag in inputs.sensors}
        kept = {tag: replace(day, measured_share=day.measured_share * known) for tag, day in checks.items()}
        return replace(inputs, sensors={**inputs.sensors, **kept})

    def errors(self, inputs: DayInputs, loaded: TwinDay) -> Floats:
        """Hours by sensors. Sensors in a district whose outflows were only assumed give none."""
        judged = set(loaded.model_fit["sensor"].to_pylist())
        readings = {tag: day for tag, day in inputs.sensors.items() if tag in judged}
        return np.column_stack([residuals(readings.get(s.tag), loaded.modelled[s.tag]) for s in self.sensors])

    def observe(self, calibration: Calibration, number: int) -> Observed:
        inputs = self.days[number].inputs
        loaded = self.twin.load(inputs, calibration)
        return Observed(loaded.loading.solution, self.errors(inputs, loaded))

    def errors_on(self, numbers: Sequence[int], calibration: Calibration, twin: GroupTwin | None = None) -> Floats:
        """NaN on a day that is not solved."""
        parts = []
        for day in (self.days[number] for number in numbers):
            try:
                parts.append(self.errors(day.inputs, (twin or self.twin).load(day.inputs, calibration)))
            except NotSolvedError:
                parts.append(np.full_like(day.errors, np.nan))
        return np.concatenate(parts)

    def parts(self, numbers: list[int]) -> tuple[list[int], list[int], list[int]]:
        """The days to fit on, those of them to seek partly closed valves on, and those held out."""
        held = numbers[HELD_OUT_EVERY - 1 :: HELD_OUT_EVERY] or numbers[-1:]
        nodes = len(self.twin.plan.network.node_ids)
        fit_count = min(max(FIT_NODE_DAYS // nodes, 2), MOST_FIT_DAYS)
        search_count = min(max(SEARCH_NODE_DAYS // nodes, 1), MOST_SEARCH_DAYS)
        fitted = evenly_spaced([n for n in numbers if n not in held], fit_count)
        # The search takes the most complete and ordinary days, as a burst near a logger looks like a valve. Each sensor
        # ranks the days by how far their median error lies from its usual one.
        median_errors = np.array([medians(self.days[n].errors) for n in fitted])
        missing_share = np.array([np.isnan(self.days[n].errors).mean() for n in fitted])
        departures = np.abs(median_errors - np.median(median_errors, axis=0))
        mean_rank = departures.argsort(axis=0, kind="stable").argsort(axis=0).mean(axis=1)
        best_first = np.lexsort((mean_rank, missing_share.round(1)))
        return fitted, sorted(fitted[n] for n in best_first[:search_count]), held


def evenly_spaced(numbers: list[int], most: int) -> list[int]:
    """At most so many, evenly spaced."""
    return [numbers[n] for n in np.linspace(0, len(numbers) - 1, min(most, len(numbers))).round().astype(int)]
