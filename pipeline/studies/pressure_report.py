"""The savings and settings of `study pressure`, and what the terminal shows of them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pipeline.lake import read_lake
from pipeline.report.drawing import maps
from pipeline.studies.base_case import BaseCase
from pipeline.studies.findings import Findings, plain
from pipeline.studies.pressure_page import settings_in_words, study_locale
from pipeline.studies.pressure_result import Course, PressureResult, ZoneMap, ZoneSetPoints
from schemas.settings.report import Report as ReportSettings
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Floats
from twin.hydraulics.scenario import Schedule
from twin.hydraulics.solution import Solution
from twin.network.districts import listed
from twin.network.zones import Zone
from twin.studies.controllers import Curve, Pilots, Power
from twin.studies.in_service import burst_change
from twin.studies.pressure import MODES, Design, Options, PressureStudy, valve_flow_m3_per_h
from twin.studies.service import lowest_pressure, reference_pressure_m, stored_m3
from twin.studies.zone_pressure import mean_pressure_m

Row = dict[str, Any]
_BELOW_M = 0.05  # Judgement: a node must be this far below its reference pressure to count as below it.
_IDLE_M3_PER_H = 0.01  # Judgement: a valve that passes less is shut.
_NOTABLE_STORAGE_SHARE = 0.01  # Judgement: of a mean hour's demand; a greater loss of storage is warned of.
_CURVE_POINTS = 100  # enough to draw a smooth line
_CRITICAL_NODES_MARKED = 4  # of a zone; more labels would hide the map
_SUCTION_M = -0.1  # Judgement: a pressure below this is negative by more than rounding.


@dataclass(frozen=True)
class PressureRequest:
    """What the user asked of `study pressure`."""

    valves: Sequence[str]
    new_valves: Sequence[str]  # pipes
    service_m: float | None
    tolerate: str | None
    options: Options
    other_bursts_share: float
    production_cost_per_m3: float | None
    tariff_per_m3: float | None


@dataclass(frozen=True, eq=False)
class Report:
    base: BaseCase
    request: PressureRequest
    study: PressureStudy
    names: Mapping[str, str]  # what the user calls each valve, by its id
    findings: Findings

    def write(self, designs: Sequence[Design]) -> PressureResult:
        """Fills the findings, all but their page, which is drawn from the result."""
        findings, real = self.findings, self.study.real
        findings.data = rows = [self._outcome(design) for design in designs]
        modes = [
            {key: value for key, value in row.items() if key != "settings"}
            | {"settings": "; ".join(f"{valve}: {_in_words(its)}" for valve, its in row["settings"].items())}
            for row in rows
        ]
        findings.rows("modes", modes, node="lowest_node")
        self._warn(designs, rows)
        now = self._service(real)
        findings.say(
            f"{listed(self.names.values())}: {self.study.served.sum():,} demand nodes fed. On the {self.base.day_name} "
            f"the network leaked {real.volume_m3(real.leakage_m3_per_h).sum():,.1f} m3, and the lowest "
            f"pressure was {now['lowest_pressure_m']:.1f} m, at '{now['lowest_node']}'."
        )
        columns = {
            "mode": "mode",
            "leakage_saved_m3": "leakage saved m3",
            "consumption_saved_m3": "use saved m3",
            "deficit_m3": "deficit m3",
            "lowest_pressure_m": "lowest m",
            "burst_frequency_change_pct": "bursts %",
        }
        findings.table(columns, [{"mode": self.base.day_name, **now}, *rows])
        columns = {
            "mode": "a year of such days",
            "leakage_saved_m3_per_year": "leakage saved m3",
            "consumption_saved_m3_per_year": "use saved m3",
            "cost_saved_per_year": "cost saved",
            "revenue_lost_per_year": "revenue lost",
        }
        findings.table(columns, rows)
        if np.isnan(rows[0]["cost_saved_per_year"]):
            findings.say("For savings in money, give --production-cost or the district key production_cost_per_m3.")
        setting_rows = [
            {"mode": row["mode"], "valve": valve, "setting": _in_words(settings)}
            for row in rows
            for valve, settings in row["settings"].items()
        ]
        findings.table({"mode": "mode", "valve": "valve", "setting": "outlet pressure"}, setting_rows)
        return PressureResult(
            day=self.base.day,
            is_forecast=self.base.forecast_day is not None,
            valves=list(self.names.values()),
            nodes_fed=int(self.study.served.sum()),
            leakage_m3=float(real.volume_m3(real.leakage_m3_per_h).sum()),
            unchanged=plain(now),
            modes=plain(rows),
            saving_bounds_m3=self._saving_bounds_m3(designs),
            warnings=findings.warnings,
            courses={design.mode: self._course(design.solution) for design in designs}
            | {"unchanged": self._course(real)},
            zones=[self._set_points(zone, designs, rows[-1]["settings"]) for zone in self.study.zones],
            map=self._map(designs[MODES.index("remote")].solution, rows[-1]["settings"]),
        )

    def _outcome(self, design: Design) -> Row:
        real, new, request = self.study.real, design.solution, self.request
        leakage_m3 = real.volume_m3(real.leakage_m3_per_h) - new.volume_m3(new.leakage_m3_per_h)
        use_m3 = real.volume_m3(real.demand_m3_per_h) - new.volume_m3(new.demand_m3_per_h)
        days = 365 * DAY_S / real.scenario.duration_s
        before_m, after_m = (float(np.nanmax(self._zone_pressure_m(run))) for run in (real, new))
        cost = self._valued(leakage_m3 + use_m3, "production_cost_per_m3", request.production_cost_per_m3)
        return {
            "mode": design.mode,
            "leakage_saved_m3": leakage_m3.sum(),
            "consumption_saved_m3": use_m3.sum(),
            **self._service(new),
            "storage_change_m3": stored_m3(new) - stored_m3(real),
            "leakage_saved_m3_per_year": round(leakage_m3.sum() * days),
            "consumption_saved_m3_per_year": round(use_m3.sum() * days),
            "cost_saved_per_year": cost * days,
            "revenue_lost_per_year": self._valued(use_m3, "tariff_per_m3", request.tariff_per_m3) * days,
            "burst_frequency_change_pct": 100 * burst_change(before_m, after_m, request.other_bursts_share),
            "settings": {
                self.names[self.base.network.link_ids[valve]]: self._settings(design, zone, offset_m)
                for zone in self.study.zones
                for valve, offset_m in zip(zone.valves, zone.offsets_m, strict=True)
            },
        }

    def _service(self, run: Solution) -> Row:
        served = self.study.served
        lowest_m, node = lowest_pressure(run, served)
        below = served & (run.pressure_m < reference_pressure_m(run.scenario) - _BELOW_M)
        return {
            "deficit_m3": run.volume_m3(run.deficit_m3_per_h)[served].sum(),
            "lowest_pressure_m": lowest_m,
            "lowest_node": node,
            "customers_below_reference": (self.base.customers * below.any(axis=0)).sum(),
            "hours_below_reference": run.duration_s @ below.any(axis=1) / HOUR_S,
        }

    def _zone_pressure_m(self, run: Solution) -> Floats:
        weights = self.base.pressure_weights() * np.any([zone.fed for zone in self.study.zones], axis=0)
        return mean_pressure_m(run.pressure_m, weights if weights.any() else self.study.served.astype(float))

    def _valued(self, volume_m3: Floats, key: str, given: float | None) -> float:
        """The value of volumes by node, at each district's price `key`. NaN if a district that is fed has no price."""
        site = self.base.site
        if given is not None or site is None:
            return float(volume_m3.sum()) * (np.nan if given is None else given)
        total = 0.0
        for name, inside in self.base.districts.items():
            if (price := getattr(site.settings.district[name], key)) is not None:
                total += price * float(volume_m3[inside].sum())
            elif (inside & self.study.served).any():
                return np.nan
        return total

    def _settings(self, design: Design, zone: Zone, offset_m: float) -> Row:
        controller, label = design.controllers[zone], self.base.clock.label
        if design.mode == "remote":
            return self._ideal(design, zone, offset_m)
        match controller:
            case Schedule(times_s, values) if design.mode == "time":
                first = int(len(values) > 1 and values[0] == values[-1])  # the last period runs on past midnight
                changes = zip(times_s[first:].tolist(), values[first:] + offset_m, strict=True)
                return {"schedule": [{"start": label(time_s), "setting_m": value} for time_s, value in changes]}
            case Schedule(_, values):
                return {"setting_m": values[0] + offset_m}
            case Curve(flows, values):
                points = zip(flows, values + offset_m, strict=True)
                return {"curve": [{"flow_m3_per_h": flow, "setting_m": value} for flow, value in points]}
            case Power():
                return asdict(controller) | {"a_m": controller.a_m + offset_m}
            case Pilots(low_m, high_m, switch):
                return {"low_m": low_m + offset_m, "high_m": high_m + offset_m, "switch_m3_per_h": switch}

    def _ideal(self, design: Design, zone: Zone, offset_m: float) -> Row:
        study, run = self.study, design.solution
        steps, ids = run.time_s.searchsorted(study.times_s), self.base.network.node_ids
        flows = valve_flow_m3_per_h(run, zone)[steps]
        settings_m = study.settings_m(zone, design.controllers[zone], study.times_s, flows) + offset_m
        critical = study.constraint.margin_m(run, study.served & zone.own)[1][steps]
        points = [
            {
                "start": self.base.clock.label(int(study.times_s[n])),
                "flow_m3_per_h": flows[n],
                "setting_m": settings_m[n],
                "critical_node": ids[critical[n]] if critical[n] >= 0 else None,
                "critical_pressure_m": run.pressure_m[steps[n], critical[n]] if critical[n] >= 0 else None,
            }
            for n in flows.argsort(kind="stable")
        ]
        nodes = [node for node in dict.fromkeys(point["critical_node"] for point in points) if node]
        return {"critical_nodes": nodes, "ideal_curve": points}

    def _warn(self, designs: Sequence[Design], rows: Sequence[Row]) -> None:
        warn, study, network = self.findings.warn, self.study, self.base.network
        remote = designs[MODES.index("remote")].solution
        if not study.real.leakage_m3_per_h.any():
            warn("The network has no leakage on this day, so none can be saved.")
        elif rows[0]["leakage_saved_m3"] < 0:
            warn("The constraint needs more pressure than the unchanged day had, so a negative saving is a rise.")
        for zone in study.zones:
            valves = listed(self.names[network.link_ids[valve]] for valve in zone.valves)
            if zone.other_inlets:
                warn(
                    f"Water also enters the zone of {valves} through {listed(zone.other_inlets)}. Control every inlet."
                )
            idle_h = (valve_flow_m3_per_h(remote, zone) < _IDLE_M3_PER_H) @ remote.duration_s / HOUR_S
            if idle_h > 0:
                warn(f"No water passes {valves} for {idle_h:.1f} hours, as other sources then serve the zone.")
        change_m3 = min(row["storage_change_m3"] for row in rows)
        if change_m3 < -_NOTABLE_STORAGE_SHARE * study.real.volume_m3(study.real.demand_m3_per_h).sum() / 24:
            warn(f"The tanks end up to {-change_m3:,.1f} m3 lower than otherwise, so pumps must run longer.")
        lowest_m, node = lowest_pressure(remote, np.any([zone.fed for zone in study.zones], axis=0))
        if lowest_m < _SUCTION_M:
            warn(f"The pressure at '{node}', which has no demand, falls to {lowest_m:.1f} m. Raise --min-setting.")
        for note in dict.fromkeys(note for design in designs for note in design.solution.notes):
            if note not in study.real.notes:
                warn(f"Under control: {note}")

    def _saving_bounds_m3(self, designs: Sequence[Design]) -> dict[str, tuple[float, float]]:
        """By mode. A DMA's saving is scaled by the 95% bounds of its real losses, with which its twin was loaded.

        The DMAs' bounds are added, as their errors may go together. Empty if a DMA that is fed has none.
        """
        base, real = self.base, self.study.real
        if base.site is None or base.loaded is None:
            return {}
        with read_lake(base.site) as lake:
            rows = lake.rows(f"""
                SELECT district, real_losses_low95_m3 / real_losses_m3, real_losses_high95_m3 / real_losses_m3
                FROM {lake.table("balance", base.loaded.day, base.loaded.day)} WHERE real_losses_m3 > 0""")
        known = {name: np.array(ends, float) for name, *ends in rows}
        factors = np.ones((len(base.network.node_ids), 2))
        for name, inside in base.districts.items():
            if (inside & self.study.served).any():
                factors[inside] = known.get(name, np.nan)
        if np.isnan(factors).any():
            return {}
        before_m3, bounds_m3 = real.volume_m3(real.leakage_m3_per_h), {}
        for design in designs:
            saved_m3 = before_m3 - design.solution.volume_m3(design.solution.leakage_m3_per_h)
            ends_m3 = np.sort(saved_m3[:, None] * factors, axis=1).sum(axis=0)  # a rise has them the other way round
            bounds_m3[design.mode] = float(ends_m3[0]), float(ends_m3[1])
        return bounds_m3

    def _zone_name(self, zone: Zone) -> str:
        return self.names[self.base.network.link_ids[zone.valves[0]]]

    def _course(self, run: Solution) -> Course:
        base, zones = self.base, self.study.zones
        return Course(
            times=list(base.clock.axis(run.time_s, base.day)),
            outlet_m={
                self._zone_name(z): run.pressure_m[:, base.network.end_node[z.valves[0]]].tolist() for z in zones
            },
            lowest_m=np.fmin.reduce(run.pressure_m[:, self.study.served], axis=1).tolist(),
            leakage_m3_per_h=run.leakage_m3_per_h.sum(axis=1).tolist(),
        )

    def _set_points(self, zone: Zone, designs: Sequence[Design], ideal: Mapping[str, Row]) -> ZoneSetPoints:
        points = ideal[self._zone_name(zone)]["ideal_curve"]
        flows = np.linspace(points[0]["flow_m3_per_h"], points[-1]["flow_m3_per_h"], _CURVE_POINTS)
        settings_m = self.study.settings_m(zone, designs[MODES.index("flow")].controllers[zone], flows, flows)
        return ZoneSetPoints(valve=self._zone_name(zone), flow_m3_per_h=flows.tolist(), setting_m=settings_m.tolist())

    def _map(self, remote: Solution, ideal: Mapping[str, Row]) -> ZoneMap:
        study, network = self.study, self.base.network
        marks: dict[str, int] = {}
        for zone in study.zones:
            marks |= {self.names[network.link_ids[valve]]: int(network.end_node[valve]) for valve in zone.valves}
            critical = ideal[self._zone_name(zone)]["critical_nodes"][:_CRITICAL_NODES_MARKED]
            marks |= {node: network.node_index[node] for node in critical}
        cut_m = (study.real.by_period(study.real.pressure_m) - remote.by_period(remote.pressure_m)).mean(axis=0)
        return ZoneMap(
            xy=network.xy.tolist(),
            segments=maps.draw(network)[0].segments.tolist(),
            marks=marks,
            lowest_m=np.where(study.served, np.fmin.reduce(remote.pressure_m), np.nan).tolist(),
            cut_m=np.where(network.is_junction, cut_m, np.nan).tolist(),
        )


def _in_words(settings: Row) -> str:
    """In English and metric units, as all that the terminal and the CSV show."""
    return settings_in_words(settings, study_locale(ReportSettings())).replace("m³", "m3")
