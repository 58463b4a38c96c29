"""`study zone-pressure`: a district's average zone pressure (AZP) by each method that its data allow."""

import json
from dataclasses import dataclass, field
from datetime import date

import numpy as np

from pipeline.daily.sensors import hourly_arrays
from pipeline.daily.twin_day import TwinDay
from pipeline.days import clock_hours, hour_starts_s
from pipeline.lake import read_lake
from pipeline.report.drawing.page import Line
from pipeline.site.asking import check_district
from pipeline.site.folder import Site
from pipeline.studies.base_case import site_base_case, site_findings
from pipeline.studies.clock import Clock
from pipeline.studies.findings import Findings
from pipeline.studies.telemetry import check_sensor
from schemas.errors import SettingsError
from schemas.units import HOUR_S
from twin.arrays import Floats
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import solve
from twin.hydraulics.topology import to_ends
from twin.losses.night_flow import night_hours, relative_leakage
from twin.network.districts import listed
from twin.network.pressure_zones import pressure_zones
from twin.studies import zone_pressure as methods
from twin.studies.day import solved


@dataclass(frozen=True)
class Survey:
    """What the user knows of a district."""

    inlet: str | None
    critical: str | None
    mean_elevation_m: float | None
    loss_share: float


@dataclass(eq=False)
class _Estimates:
    """Average zone pressure by hour, for each method that the data allow."""

    flow_m3_per_h: Floats
    pressure_m: dict[str, Floats] = field(default_factory=dict)
    basis: dict[str, str] = field(default_factory=dict)

    def add(self, method: str, pressure_m: Floats, basis: str) -> None:
        self.pressure_m[method], self.basis[method] = pressure_m, basis

    @property
    def best(self) -> str | None:
        """The most trusted method that was possible, against which loggers are chosen."""
        return next((m for m in ("twin_by_connections", "twin_by_length", "head_loss") if m in self.pressure_m), None)


def study_zone_pressure(site: Site, day: date, district: str, survey: Survey) -> Findings:
    check_district(site, district, day)
    then = site.on(day)
    settings = then.settings.district[district]
    base = site_base_case(site, day, district) if settings.network or then.settings.network else None
    findings = site_findings(
        site,
        "Average zone pressure",
        f"zone-pressure-{district}",
        base.when if base else str(day),
        base.notes if base else (),
    )
    loaded = base.loaded if base else None
    is_forecast = base is not None and base.forecast_day is not None  # no logger has read such a day
    heights_m = {} if is_forecast else _logger_heights_m(then, district, survey, loaded)
    with read_lake(site) as lake:
        (flow,) = hourly_arrays(
            lake, "district_hours", "district", [district], ["supplied_m3_per_h"], day, day
        ).values()
        tags = [*heights_m, *settings.inflows]
        values = dict(
            zip(tags, hourly_arrays(lake, "sensor_hours", "sensor", tags, ["value"], day, day)["value"], strict=True)
        )
    # Water on its way to another district loses head too.
    estimates = _Estimates(np.sum([values[tag] for tag in settings.inflows], axis=0) if settings.inflows else flow[0])
    loggers_m = {tag: values[tag] for tag in heights_m if np.isfinite(values[tag]).all()}
    if silent := [tag for tag in heights_m if tag not in loggers_m]:
        findings.warn(f"{listed(silent)}: left out, for lack of values in some hours of {day}.")
    mean_elevation_m = survey.mean_elevation_m
    if base is not None and loaded is not None:
        solution = solve(base.scenario) if is_forecast else loaded.loading.solution
        elevation_m = _from_twin(estimates, loaded, solution, district)
        mean_elevation_m = elevation_m if mean_elevation_m is None else mean_elevation_m
    if loggers_m:
        _from_inlet(estimates, findings, loggers_m, heights_m, survey, mean_elevation_m)
        _from_loggers(estimates, loggers_m, settings.loggers)
    if not estimates.pressure_m:
        raise SettingsError(
            f"'{district}' has no network, and no pressure logger with values all through {day}. List its loggers in "
            f"district.{district}.loggers and run the site, or choose another day."
        )
    hours = clock_hours(hour_starts_s(day, day, site.settings.timezone), site.settings.timezone)
    night = night_hours(hours, settings.night_hour)

    def summary(pressure_m: Floats) -> dict[str, float]:
        has_night = pressure_m[night].mean() > 0
        factor_h = relative_leakage(pressure_m, night, settings.leak_exponent).sum() if has_night else np.nan
        return {
            "pressure_m": pressure_m.mean(),
            "night_pressure_m": pressure_m[night].mean(),
            "night_day_factor_h": factor_h,
        }

    rows = [{"method": m, **summary(p), "basis": estimates.basis[m]} for m, p in estimates.pressure_m.items()]
    columns = {"method": "method", "pressure_m": "mean m", "night_pressure_m": "night m"}
    findings.table(columns | {"night_day_factor_h": "night-day factor h", "basis": "from"}, rows)
    findings.rows("methods", rows)
    findings.data = {"methods": rows, "advice": None}
    if estimates.best is not None and loggers_m:
        best_m = estimates.pressure_m[estimates.best]
        chosen = methods.best_average(loggers_m, best_m, night)
        factor_h = summary(np.mean([loggers_m[tag] for tag in chosen], axis=0))["night_day_factor_h"]
        findings.data["advice"] = {"loggers": chosen, "pressure_m": best_m.mean(), "night_day_factor_h": factor_h}
        findings.say(
            f"{'The balance uses the twin. For days without it' if base else 'For the balance'}, set loggers = "
            f"{json.dumps(chosen, ensure_ascii=False)} and pressure_m = {best_m.mean():.1f} in [district.{district}]. "
            f"Their mean follows {estimates.best} best, and gives a factor of {factor_h:.2f} h."
        )
    elif base is None:
        findings.say("The balance uses the mean of the loggers. The head-loss method would show how near that is.")
    times = Clock(hours * HOUR_S).axis(np.arange(len(hours)) * HOUR_S, day)
    findings.page.chart("Average zone pressure", [Line(m, times, p) for m, p in estimates.pressure_m.items()], unit="m")
    findings.page.chart("Loggers", [Line(tag, times, p) for tag, p in [*loggers_m.items()][:12]], unit="m")
    if base is not None and loaded is not None:
        placed = loaded.plan.sensors
        mean_m = np.where(base.inside(district), solution.by_period(solution.pressure_m).mean(axis=0), np.nan)
        marks = {tag: base.network.node_ids[placed[tag].index] for tag in loggers_m if tag in placed}
        findings.page.network_map("Mean pressure", base.network, nodes=mean_m, unit="m", marks=marks)
    return findings


def _logger_heights_m(site: Site, district: str, survey: Survey, loaded: TwinDay | None) -> dict[str, float]:
    """The district's loggers, with the elevation of each or NaN."""
    for flag, tag in (("--inlet", survey.inlet), ("--critical", survey.critical)):
        if tag is not None:
            check_sensor(site, flag, tag, "pressure")
    tags = [*site.settings.district[district].loggers, *filter(None, (survey.inlet, survey.critical))]
    heights_m = {tag: np.nan if (z := site.settings.sensor[tag].elevation_m) is None else z for tag in tags}
    if loaded is not None:
        # A PRV's outlet logger often lies across a meter from the district whose pressure it reads.
        network, laws = loaded.plan.network, loaded.loading.districts[district].laws
        zones = pressure_zones(network)
        own_zone = np.bincount(zones[laws.nodes], laws.pressure_weights).argmax()
        meters = [loaded.plan.sensors[tag].index for tag in site.settings.district[district].inflows]
        near = {*laws.nodes, *network.start_node[meters], *network.end_node[meters]}
        for tag, sensor in loaded.plan.sensors.items():
            if sensor.measures != "pressure":
                continue
            reads_own_zone = sensor.index in near and zones[sensor.index] == own_zone
            if tag in tags or reads_own_zone:
                heights_m[tag] = sensor.datum_m
    return heights_m


def _from_twin(estimates: _Estimates, loaded: TwinDay, solution: Solution, district: str) -> float:
    """Adds the twin's means by connections and by length of mains. Returns the weighted mean elevation."""
    if problem := loaded.problems.get(district):
        raise SettingsError(f"{problem} Choose another day.")
    network, solution = loaded.plan.network, solved(solution)
    laws = loaded.loading.districts[district].laws
    pressure_m = solution.by_period(solution.pressure_m[:, laws.nodes])
    length_m = to_ends(network, network.length_m, np.ones(len(network.node_ids), dtype=bool))[laws.nodes]
    for name, weights in (("connections", laws.connections), ("length", length_m)):
        if weights.any():
            estimates.add(f"twin_by_{name}", methods.mean_pressure_m(pressure_m, weights), f"{len(laws.nodes):,} nodes")
    return float(np.average(network.elevation_m[laws.nodes], weights=laws.pressure_weights))


def _from_inlet(
    estimates: _Estimates,
    findings: Findings,
    loggers_m: dict[str, Floats],
    heights_m: dict[str, float],
    survey: Survey,
    mean_elevation_m: float | None,
) -> None:
    """Adds the topographic and head-loss methods.

    Topographic: AZP = inlet head − mean elevation. Head loss: that, less a share of the loss to the critical point.
    By default the inlet is the logger of highest head, and the critical point that of most head loss.
    """
    heads_m = {tag: values + heights_m[tag] for tag, values in loggers_m.items() if np.isfinite(heights_m[tag])}
    inlet = survey.inlet
    if inlet is None and len(heads_m) == len(loggers_m):
        inlet = max(heads_m, key=lambda tag: heads_m[tag].mean())
    if mean_elevation_m is None or inlet is None or inlet not in heads_m:
        findings.warn(
            "The topographic and head-loss methods need --mean-elevation, and the key elevation_m for the --inlet "
            "logger or for all the loggers."
        )
        return
    static_m = heads_m[inlet] - mean_elevation_m
    estimates.add("topographic", static_m, f"{inlet}, and a mean elevation of {mean_elevation_m:.1f} m")
    losses_m = {
        tag: loss_m
        for tag, values in loggers_m.items()
        if tag != inlet and survey.critical in (None, tag)
        if (loss_m := methods.fitted_loss_m(loggers_m[inlet], values, estimates.flow_m3_per_h)) is not None
    }
    if not losses_m or not np.isfinite(estimates.flow_m3_per_h).all():
        findings.warn(
            f"The head-loss method needs the whole day's inflow, and a --critical logger that falls against '{inlet}' "
            "as that rises."
        )
        return
    critical = max(losses_m, key=lambda tag: losses_m[tag].max())
    basis = f"{survey.loss_share:.0%} of the loss from {inlet} to {critical}"
    estimates.add("head_loss", static_m - survey.loss_share * losses_m[critical], basis)


def _from_loggers(estimates: _Estimates, loggers_m: dict[str, Floats], listed_tags: tuple[str, ...]) -> None:
    """Adds the loggers' mean, and the method that takes the nearest logger in each range of flow."""
    if all(tag in loggers_m for tag in listed_tags):
        tags = listed_tags or tuple(loggers_m)
        estimates.add("logger_mean", np.mean([loggers_m[tag] for tag in tags], axis=0), ", ".join(tags))
    if estimates.best is None or not np.isfinite(estimates.flow_m3_per_h).all():
        return
    mean_m, pressure_m = estimates.pressure_m[estimates.best], np.column_stack([*loggers_m.values()])
    switched_m = np.empty(len(mean_m))
    used: list[tuple[str, float]] = []  # each logger, and the flow from which it counts
    for hours in methods.flow_ranges(estimates.flow_m3_per_h):
        nearest, _ = methods.nearest_to_mean(pressure_m[hours], mean_m[hours])
        switched_m[hours] = pressure_m[hours, nearest]
        if not used or used[-1][0] != [*loggers_m][nearest]:
            used.append(([*loggers_m][nearest], estimates.flow_m3_per_h[hours].min()))
    later = (f"{tag} from {flow:.1f} m3/h" for tag, flow in used[1:])
    estimates.add("logger_switching", switched_m, ", ".join([used[0][0], *later]))
