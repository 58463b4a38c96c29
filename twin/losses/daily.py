"""One district's night flow and reconciled balance for one day. Each day stands on its own evidence.

The limits below are engineering judgement, not a standard. The page on the balance lists them.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from twin.arrays import Floats
from twin.losses.evidence import Evidence, MeterReads
from twin.losses.ledger import BASE_TERMS, Error, Ledger, meter_error_m3, terms
from twin.losses.night_flow import (
    closest_shape,
    night_leakage_by_shape,
    night_use_allowance_m3_per_h,
    night_use_limit95_m3_per_h,
    relative_leakage,
)
from twin.losses.reconcile import close_on, reconcile
from twin.losses.residual import explain_gap, least_misfit

Status = Literal["final", "provisional", "incomplete"]

_LEAST_KNOWN_SHARE = 0.5  # of the day, at each bulk sensor
_MUCH_ESTIMATED_SUPPLY = 0.05
_MUCH_ESTIMATED_USE = 0.05
_FEWEST_READ_AT_NIGHT = 0.05  # of the meters, for their night use to stand for the rest
_FLATTEST_SHAPE = 0.6  # night use over mean use; a flatter pattern cannot tell use from leakage
_TYPICAL_USE_RATIO = 0.2
_LEVEL_LIMIT_M = 0.015
_MOST_USE_PER_SUPPLY = 1.2
_DOUBTS = {"supply_estimated", "use_estimated", "night_flow_estimated", "use_implausible"}
_REAL = BASE_TERMS.index("real_losses")


@dataclass(frozen=True)
class NightFlow:
    flow_m3_per_h: float
    use_m3_per_h: float
    leakage_m3_per_h: float
    leakage_limit95_m3_per_h: float
    day_factor_h: float


@dataclass(frozen=True)
class DayBalance:
    status: Status
    notes: list[str]
    pressure_m: float  # NaN where unknown, as are the two estimates
    night: NightFlow | None
    measured: Ledger | None = None
    reconciled: Ledger | None = None
    top_down_m3: float = np.nan
    night_flow_m3: float = np.nan

    @property
    def real_losses_m3(self) -> float:
        return np.nan if self.reconciled is None else float(self.reconciled.volumes_m3[_REAL])


def supply_is_known(day: Evidence) -> bool:
    known = all(1 - sensor.estimated_share.mean() >= _LEAST_KNOWN_SHARE for sensor in day.bulk)
    return known and not np.isnan(day.supplied_m3_per_h).any()


def day_balance(day: Evidence, zone_pressure_m: Floats | None = None) -> DayBalance:
    """`zone_pressure_m` is the twin's, by hour."""
    work = _Working(day, zone_pressure_m)
    # A night that is only estimated, or seen only through a daily mean, is no evidence of that night's leakage.
    has_night = not np.isnan(work.night_flow) and all(
        sensor.measured_share.any() and day.at_night(sensor.estimated_share) < 0.5 for sensor in day.bulk
    )
    work.add_supply()
    work.add_use()
    night = work.add_night_leakage()
    if not supply_is_known(day):
        shown = night if has_night and not np.isnan(night.leakage_m3_per_h) else None
        return DayBalance("incomplete", ["supply_unknown"], work.pressure_m, shown)
    measured, notes = Ledger(work.volumes, work.errors), work.notes
    night_flow_m3, top_down_m3 = float(measured.volumes_m3[_REAL]), np.nan
    if day.reads is None:
        if not any(sensor.measured_share.any() for sensor in day.bulk):
            return DayBalance("incomplete", ["supply_too_coarse"], work.pressure_m, None)
        notes.append("no_meter_reads")
        measured = reconciled = close_on(measured, "billed_unmetered")
    else:
        top_down_m3 = night_flow_m3 + measured.gap_m3
        if has_night:
            if abs(measured.gap_m3) > day.settings.gap_flag_pct / 100 * abs(measured.volumes_m3[0]):
                notes.append("large_gap")
            widened, cause = explain_gap(measured, day, work.use_m3_per_h, work.leakage)
            notes += cause
            reconciled = reconcile(widened, day.settings.reconciliation)
        else:
            measured = reconciled = close_on(measured, "real_losses")
            night_flow_m3 = np.nan
    if day.reads is not None and _use_is_implausible(day, day.reads, top_down_m3 - night_flow_m3, notes):
        notes.append("use_implausible")
    notes += ["night_flow_estimated"] * (not has_night) + ["negative_losses"] * bool(reconciled.volumes_m3[_REAL] < 0)
    doubtful = day.reads_due or not _DOUBTS.isdisjoint(notes)
    status: Status = "provisional" if doubtful else "final"
    return DayBalance(
        status, notes, work.pressure_m, night if has_night else None, measured, reconciled, top_down_m3, night_flow_m3
    )


def _use_is_implausible(day: Evidence, reads: MeterReads, gap_m3: float, notes: list[str]) -> bool:
    """Far more is metered than supplied, or more is unaccounted for by day than is metered. A wrong unit does that."""
    metered_m3, supplied_m3 = reads.metered_m3_per_h.sum(), day.supplied_m3_per_h.sum()
    too_little = gap_m3 > max(metered_m3, supplied_m3 / 4) and "leakage_changed" not in notes
    return bool(too_little or metered_m3 > _MOST_USE_PER_SUPPLY * supplied_m3)


class _Working:
    """Gathers the terms as measured. Real losses are the night-flow estimate, so the gap is top-down less that."""

    def __init__(self, day: Evidence, zone_pressure_m: Floats | None) -> None:
        self.day, self.settings = day, day.settings
        self.volumes = terms()
        self.errors: list[Error] = []
        self.notes: list[str] = []
        self.hours = len(day.clock_hours)
        self.use_m3_per_h = np.zeros(self.hours)  # all use that has the shape of customers' demand
        self.night_flow = day.at_night(day.supplied_m3_per_h)
        self.leakage, self.factor_limit, self.pressure_m = self._pressure(zone_pressure_m)
        self.factor_h = float(self.leakage.sum())

    def _pressure(self, zone_pressure_m: Floats | None) -> tuple[Floats, float, float]:
        """Leakage by hour against the night's, the relative limit of its sum, and the mean pressure."""
        day, exponent = self.day, self.settings.leak_exponent
        for pressure_m, limit, note in (
            (zone_pressure_m, 0.02, []),
            (day.logger_pressure_m, 0.06, ["pressure_from_loggers"]),
        ):
            if pressure_m is None or np.isnan(pressure_m).mean() > 0.25 or not day.at_night(pressure_m) > 1:
                continue
            pressure_m = np.where(np.isnan(pressure_m), np.nanmean(pressure_m), pressure_m)
            leakage, steeper = (relative_leakage(pressure_m, day.night, exponent + more) for more in (0, 0.5))
            self.notes += note
            mean_m = self.settings.pressure_m if note and self.settings.pressure_m else pressure_m.mean()
            return leakage, float(np.hypot(limit, steeper.sum() / leakage.sum() - 1)), float(mean_m)
        self.notes.append("pressure_unknown")
        return np.ones(self.hours), 0.2, self.settings.pressure_m or np.nan

    def _model_shape(self) -> Floats | None:
        """The model's use as a multiple of its mean, if its patterns have a night."""
        if not (shapes := [use for use in self.day.model_use_m3_per_h if use.mean() > 0]):
            return None
        use = closest_shape(shapes, self.day.supplied_m3_per_h)
        shape: Floats = use / use.mean()
        return shape if self.day.at_night(shape) * max(self.factor_h / self.hours, 1) <= _FLATTEST_SHAPE else None

    def _error(self, source: str, *, night: float = 0, systematic: bool = False, **day_m3: float) -> None:
        """`night` is the effect on night leakage, in m3/h."""
        effect_m3 = terms(**day_m3) + terms(real_losses=night * self.factor_h)
        if effect_m3.any():
            self.errors.append(Error(source, effect_m3, systematic))

    def add_supply(self) -> None:
        day = self.day
        for sensor in day.bulk:
            flow, term = sensor.flow_m3_per_h, sensor.term
            self.volumes += terms(**{term: flow.sum()})
            bias, night = sensor.accuracy_pct / 100, day.at_night(flow)
            guessed = 0.25 * sensor.estimated_share + 0.05 * sensor.interpolated_share
            level_m3 = _LEVEL_LIMIT_M * sensor.area_m2
            day_m3 = float(np.hypot(np.abs(flow) @ guessed, level_m3))
            for source, systematic, effect_m3, at_night in (
                ("meter", True, bias * flow.sum(), sensor.sign * bias * night),
                ("meter_gaps", False, day_m3, 0.0),
                ("meter_at_night", False, 0.0, np.hypot(night * (0.01 + day.at_night(guessed)), level_m3)),
            ):
                effect = terms(**{term: effect_m3}, real_losses=float(at_night) * self.factor_h)
                if effect.any():
                    self.errors.append(Error(f"{source}:{sensor.tag}", effect, systematic, sensor.shared))
            closing_level_due = term == "storage_change" and sensor.estimated_share[-1] > 0.5
            doubtful = closing_level_due or sensor.estimated_share.mean() > _MUCH_ESTIMATED_SUPPLY
            if doubtful and "supply_estimated" not in self.notes:
                self.notes.append("supply_estimated")

    def add_use(self) -> None:
        day = self.day
        for term, (volume_m3, limit_m3) in day.known_m3.items():
            self.volumes += terms(**{term: volume_m3})
            self.errors.append(Error("known_volumes", terms(**{term: limit_m3}), systematic=True))
        if day.reads is None:
            return
        reads = day.reads
        metered_m3, unbilled_m3 = reads.metered_m3_per_h.sum(), reads.unbilled_m3_per_h.sum()
        self.volumes += terms(billed_metered=metered_m3 - unbilled_m3, unbilled_metered=unbilled_m3)
        shape = reads.metered_m3_per_h / metered_m3 if metered_m3 > 0 else np.full(self.hours, 1 / self.hours)
        night_share = day.at_night(shape)
        flat_rate_m3 = day.known_m3.get("billed_unmetered", (0.0, 0.0))[0]
        if day.unlisted_customers and not flat_rate_m3:
            flat_rate_m3 = day.unlisted_customers * metered_m3 / reads.meters.max()
            self.volumes += terms(billed_unmetered=flat_rate_m3)
            limit_m3 = 0.5 * flat_rate_m3
            self._error("unlisted_customers", billed_unmetered=limit_m3, night=-limit_m3 * night_share, systematic=True)
            self.notes.append("unlisted_customers")
        if day.unplaced_m3:
            limit_m3 = day.unplaced_m3
            self._error("unplaced_meters", billed_metered=limit_m3, night=-limit_m3 * night_share, systematic=True)
            self.notes.append("unplaced_meters")
        self._unread(reads)
        allowed_m3 = self._allowances(metered_m3, metered_m3 - unbilled_m3 + flat_rate_m3, night_share)
        self.use_m3_per_h = (metered_m3 + flat_rate_m3 + allowed_m3) * shape

    def _unread(self, reads: MeterReads) -> None:
        """A home's day scatters by 50% about its mean, and a district's unread homes need not follow their peers."""
        unread_m3, estimated_m3 = reads.unread_m3_per_h.sum(), reads.estimated_m3_per_h.sum()
        homes = max((reads.interpolated_meters + reads.estimated_meters).max(), 1)
        has_peers = reads.read_share.mean() >= _FEWEST_READ_AT_NIGHT
        scatter = np.hypot(1.96 * 0.7 / np.sqrt(homes), 0.06 if has_peers else 0.15)
        self._error("unread_meters_scatter", billed_metered=scatter * unread_m3)
        self._error("unread_meters", billed_metered=(0.1 if has_peers else 0.25) * estimated_m3, systematic=True)
        last_hour_due = reads.estimated_meters[-1] > 0.5 * reads.meters[-1]
        if estimated_m3 > _MUCH_ESTIMATED_USE * reads.metered_m3_per_h.sum() or last_hour_due:
            self.notes.append("use_estimated")

    def _allowances(self, metered_m3: float, billed_m3: float, night_share: float) -> float:
        """Book the volumes that are set as shares of use, and give their sum."""
        settings = self.settings
        missed_pct = settings.meter_under_registration_pct
        limit_pct = max(1.5, abs(missed_pct) / 2) if "meter_under_registration_pct" in settings.model_fields_set else 3
        allowances = [
            (
                "under_registration",
                "apparent_losses",
                meter_error_m3(metered_m3, missed_pct),
                metered_m3 * limit_pct / 100,
            )
        ]
        for source, term, pct in (
            ("unauthorised_use", "apparent_losses", settings.unauthorised_use_pct),
            ("data_handling", "apparent_losses", settings.data_handling_error_pct),
            ("unbilled_unmetered", "unbilled_unmetered", settings.unbilled_unmetered_pct),
        ):
            allowances.append((source, term, billed_m3 * pct / 100, billed_m3 * pct / 100))
        for source, term, volume_m3, limit_m3 in allowances:
            self.volumes += terms(**{term: volume_m3})
            if limit_m3:
                night_m3 = -limit_m3 * night_share * self.factor_h
                self.errors.append(Error(source, terms(**{term: limit_m3}, real_losses=night_m3), systematic=True))
        return sum(volume_m3 for _, _, volume_m3, _ in allowances)

    def add_night_leakage(self) -> NightFlow:
        use = self._night_use()
        leakage = self.night_flow - use
        if self.day.reads is None and leakage > (most := self.day.supplied_m3_per_h.sum() / self.factor_h) >= 0:
            leakage = float(most)  # more would leave the customers a negative use
            self.notes.append("losses_capped")
        limit = float(np.linalg.norm([error.effect_m3[_REAL] for error in self.errors])) / self.factor_h
        self._error("night_day_factor", night=self.factor_limit * leakage, systematic=True)
        self.volumes += terms(real_losses=leakage * self.factor_h)
        if self.day.reads is None:
            # What is left is customers' use, of which the allowances are shares.
            settings = self.settings
            shares_pct = (
                settings.unauthorised_use_pct + settings.data_handling_error_pct + settings.unbilled_unmetered_pct
            )
            flat_rate_m3 = self.day.known_m3.get("billed_unmetered", (0.0, 0.0))[0]
            left_m3 = max(Ledger(self.volumes).gap_m3 + flat_rate_m3, 0)
            billed_m3 = left_m3 / (1 + shares_pct / 100 + meter_error_m3(1, settings.meter_under_registration_pct))
            self._allowances(billed_m3, billed_m3, 0)
        return NightFlow(self.night_flow, self.night_flow - leakage, leakage, limit, self.factor_h)

    def _night_use(self) -> float:
        """In m3/h: measured, else from a survey, the model's shape of use, allowances or a typical shape."""
        day, reads = self.day, self.day.reads
        if reads is not None and day.at_night(reads.read_share) >= _FEWEST_READ_AT_NIGHT:
            unread = day.at_night(reads.interpolated_meters + reads.estimated_meters)
            # Reads fall at each meter's own minute, so a share of the read homes' scatter lands in other hours.
            homes = unread + day.unlisted_customers + 0.3 * (day.at_night(reads.meters) - unread)
            use = day.at_night(self.use_m3_per_h)
            self._error("night_use_scatter", night=np.hypot(night_use_limit95_m3_per_h(homes), 0.1 * use))
            self._error("night_use", night=0.5 * day.at_night(reads.unread_m3_per_h), systematic=True)
            return use
        scatter = max(night_use_limit95_m3_per_h(day.households or 0), 0.05 * self.night_flow)
        allowance = night_use_allowance_m3_per_h(day.households, self.settings.population, day.businesses)
        # Neither an allowance nor a typical shape knows of a hospital or of gardens, which can be most of the flow.
        unknown_use = 0.6 * abs(self.night_flow)
        shape = self._model_shape()
        if (surveyed := self.settings.night_use_m3_per_h) is not None:
            note, use, limit = "night_use_survey", surveyed, 0.3 * surveyed
        elif allowance is not None and (shape is None or np.isnan(day.supplied_m3_per_h).any()):
            note, use, limit = "night_use_allowance", allowance, max(allowance, unknown_use)
        elif shape is None:
            note, (use, limit) = "night_use_typical", self._night_use_by_ratio(_TYPICAL_USE_RATIO, 0.2)
            limit = max(limit, unknown_use)
        else:
            ratio = day.at_night(shape)
            note, (use, limit) = "night_use_model_shape", self._night_use_by_ratio(ratio, 0.03 + 0.25 * ratio)
            # The night is as likely to stray from the shape as the day's other hours are seen to.
            misfit = least_misfit(day.supplied_m3_per_h, self.leakage, shape[None])
            scatter = max(scatter, 1.96 * np.sqrt(misfit / (self.hours - 2)) / (1 - ratio))
        self.notes.append(note)
        self._error("night_use_scatter", night=scatter)
        self._error("night_use", night=limit, systematic=True)
        return use

    def _night_use_by_ratio(self, ratio: float, ratio_limit: float) -> tuple[float, float]:
        """Night use and its limit, given night use over mean use."""
        if self.day.reads is not None:
            mean_use = float(self.use_m3_per_h.mean())
            return ratio * mean_use, ratio_limit * mean_use
        mean_flow = float(self.day.supplied_m3_per_h.mean())
        mean_leakage = min(self.factor_h / self.hours, _FLATTEST_SHAPE / max(ratio, 1e-9))
        leakage = night_leakage_by_shape(self.night_flow, mean_flow, ratio, mean_leakage)
        return self.night_flow - leakage, ratio_limit * abs(mean_flow - leakage * mean_leakage) / (
            1 - ratio * mean_leakage
        )
