"""`study loggers --aim location`: where the next loggers would best place a leak, and how well."""

from typing import Any

import numpy as np

from pipeline.daily.residuals import telling_sensors
from pipeline.location.priors import pipe_priors
from pipeline.report.drawing.page import Line
from pipeline.studies.base_case import BaseCase
from pipeline.studies.findings import Findings
from schemas.errors import SettingsError
from twin.arrays import Floats
from twin.hydraulics.solver import Solver
from twin.location.places import REACH_M
from twin.location.placing import NOISE_M, Outlook, place_loggers
from twin.location.response import Response, node_shares

# Judgement: a leak of this share of the supply is one that the inflow shows, and 1 L/s is a small burst on a main.
LEAK_SHARE, LEAST_LEAK_M3_PER_H = 0.05, 3.6
MOST_LOGGERS = 50  # a third of the junctions that are tried; beyond it there is little left to choose


def study_location_loggers(
    base: BaseCase, district: str | None, count: int, leak_m3_per_h: float | None, noise_m: float | None
) -> Findings:
    if count > MOST_LOGGERS:
        raise SettingsError(f"--count {count} is over the size cap of {MOST_LOGGERS}. Study one district at a time.")
    network, prior, response = base.network, _prior(base, district), _response(base)
    is_inside = node_shares(network, prior) > 0
    supply_m3_per_h = float(response.outflow_m3_per_h.mean(axis=0) @ is_inside)
    if not supply_m3_per_h > 0:
        raise SettingsError(f"{network.name} has no demand here, so no place tells more than another. Add its demands.")
    leak_m3_per_h = leak_m3_per_h or round(max(LEAK_SHARE * supply_m3_per_h, LEAST_LEAK_M3_PER_H), 1)
    noise_m = noise_m or NOISE_M
    mains_km = float(network.length_m[prior > 0].sum() / 1000)
    outlooks = place_loggers(response, prior, count, leak_m3_per_h, noise_m)
    rows = [_row(base, added, outlook, mains_km) for added, outlook in enumerate(outlooks)]
    present = {
        one.tag: network.node_ids[one.index]
        for one in response.sensors
        if one.measures == "pressure" and is_inside[one.index]
    }

    name = "loggers-location" + (f"-{district}" if district else "")
    findings = base.findings("Where to put loggers to locate leaks", name)
    if district is None and len(base.districts) > 1:
        findings.warn("The leaks are drawn over all the network's districts. For those of one, give --district.")
    if len(rows) <= count:
        findings.warn(f"Only {len(rows) - 1} junctions are under pressure and have no logger yet.")
    findings.data = {
        "leak_m3_per_h": leak_m3_per_h,
        "noise_m": noise_m,
        "mains_km": mains_km,
        "present_loggers": list(present),
        "location": rows,
    }
    findings.rows("location", rows, node="node")
    findings.say(
        f"For a leak of {leak_m3_per_h:g} m3/h anywhere on {mains_km:.1f} km of mains, located from a day before and a "
        f"day during, by loggers with {100 * noise_m:g} cm of noise. Loggers there now: {len(present)}."
    )
    columns = {"added": "loggers added", "node": "node", "mean_miss_m": "mean miss m", "median_miss_m": "median miss m"}
    columns |= {"within_300_m_pct": f"within {REACH_M:.0f} m %", "area_km": "search area km", "area_pct": "of mains %"}
    findings.table(columns, rows)
    findings.say("These are expectations from simulated leaks. Real search areas are likely to be somewhat larger.")
    added = np.arange(len(rows))
    misses = [Line(kind, added, np.array([row[f"{kind}_miss_m"] for row in rows])) for kind in ("mean", "median")]
    areas = [Line("mean", added, np.array([row["area_km"] for row in rows]))]
    for title, lines, unit in (("Expected miss", misses, "m"), ("Expected search area", areas, "km")):
        findings.page.chart(title, lines, unit=unit, x_label="loggers added", from_zero=True)
    findings.page.network_map(
        "New loggers by number, and present ones by tag, on mean pressure",
        network,
        nodes=np.where(is_inside & network.is_junction, response.typical.pressure_m.mean(axis=0), np.nan),
        unit="m",
        marks=present | {f"{row['added']}: {row['node']}": row["node"] for row in rows[1:]},
    )
    return findings


def _row(base: BaseCase, added: int, outlook: Outlook, mains_km: float) -> dict[str, Any]:
    return {
        "added": added,
        "node": None if outlook.node is None else base.network.node_ids[outlook.node],
        "mean_miss_m": round(outlook.mean_miss_m),
        "median_miss_m": round(outlook.median_miss_m),
        "within_300_m_pct": round(100 * outlook.within_reach),
        "area_km": round(outlook.area_km, 2),
        "area_pct": min(round(100 * outlook.area_km / mains_km), 100),
    }


def _prior(base: BaseCase, district: str | None) -> Floats:
    """The locator's own on a site, and the pipes' lengths on a bare model."""
    prior: Floats = base.network.length_m * base.network.is_pipe
    if base.site is not None and base.loaded is not None:
        by_district = pipe_priors(base.site.settings, base.loaded.plan)
        prior = sum((own for name, own in by_district.items() if district in (None, name)), 0 * prior)
    if not prior.any():
        raise SettingsError(f"{base.network.name} has no pipes here, so there is no place for a leak.")
    return prior


def _response(base: BaseCase) -> Response:
    """A site has its sensors of that day and its metered zones. A bare model has neither."""
    with Solver(base.network) as solver:
        day = base.solve(solver)
    if base.loaded is None:
        return Response.of(day, [], start_s=base.network.times.clock_start_s)
    plan, labels = base.loaded.plan, base.loaded.loading.zones
    zones = np.where(labels >= 0, np.unique(labels[labels >= 0]).searchsorted(labels), -1)
    sensors = [one for one in telling_sensors(plan) if one.tag in base.loaded.baseline_modelled]
    drivers = [one for one in plan.sensors.values() if one.drives in ("valve", "reservoir")]
    baseline = None if base.forecast_day else base.loaded.loading.baseline
    return Response.of(baseline.solution if baseline else day, sensors, drivers, zones)
