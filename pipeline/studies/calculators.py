"""`study rising-main` and `study surge`, which need no network."""

from pathlib import Path

from pipeline.report.drawing.page import Dashed, Line
from pipeline.studies.files import RisingMainFile, read_file
from pipeline.studies.findings import Findings
from schemas.errors import SettingsError, suggestion
from twin.studies.energy import power_kw
from twin.studies.rising_main import (
    VELOCITY_RANGE_M_PER_S,
    WALL_FACTORS,
    friction_m,
    pump_trip,
    velocity_m_per_s,
    yearly_cost,
)

# Mendiluce's stopping time, with both coefficients at 1, suits mains longer than this and of a gentler slope.
_SHORT_MAIN_M, _STEEP_MAIN = 1500.0, 0.2
_ATMOSPHERE_M = 10.0  # water boils at about this much below atmospheric pressure


def study_rising_main(path: Path) -> Findings:
    main = read_file(path, RisingMainFile)
    slowest, fastest = VELOCITY_RANGE_M_PER_S
    rows = []
    for pipe in sorted(main.pipe, key=lambda pipe: pipe.diameter_mm):
        head_m = main.lift_m + friction_m(main.flow_m3_per_h, pipe.diameter_mm, main.length_m, main.roughness_mm)
        kw = float(power_kw(main.flow_m3_per_h, head_m, main.efficiency_pct / 100))
        daily = kw * main.hours_per_day * main.energy_price_per_kwh
        rates = main.interest_pct / 100, main.years
        cost = yearly_cost(
            main.length_m, pipe.price_per_m, main.storage_cost, kw * main.pump_cost_per_kw, daily, *rates
        )
        velocity = velocity_m_per_s(main.flow_m3_per_h, pipe.diameter_mm)
        rows.append(
            {"diameter_mm": pipe.diameter_mm, "velocity_m_per_s": velocity, "head_m": head_m, "power_kw": kw}
            | {f"{part}_cost_per_m_year": value for part, value in cost._asdict().items()}
            | {"cost_per_m_year": sum(cost), "velocity_in_range": slowest <= velocity <= fastest}
        )
    if not (allowed := [row for row in rows if row["velocity_in_range"]]):
        least_mm, most_mm = (
            (velocity_m_per_s(main.flow_m3_per_h, 1.0) / velocity_bound) ** 0.5 for velocity_bound in (fastest, slowest)
        )
        raise SettingsError(
            f"{path}: no [[pipe]] keeps the velocity from {slowest} to {fastest} m/s. "
            f"Add one of {least_mm:.0f} to {most_mm:.0f} mm."
        )
    best = min(allowed, key=lambda row: row["cost_per_m_year"])
    findings = Findings("Rising main", path.name, path.with_suffix(".html"))
    findings.data = {"diameter_mm": best["diameter_mm"], "pipes": rows}
    findings.rows("pipes", rows)
    findings.say("The least yearly cost is at {diameter_mm:g} mm: {cost_per_m_year:,.2f} a metre.".format(**best))
    columns = {"diameter_mm": "diameter mm", "velocity_m_per_s": "m/s", "velocity_in_range": "in range"}
    columns |= {"head_m": "head m", "power_kw": "kW", "pipe_cost_per_m_year": "pipe", "pumps_cost_per_m_year": "pumps"}
    findings.table(columns | {"energy_cost_per_m_year": "energy", "cost_per_m_year": "total a metre and year"}, rows)
    diameters_mm = [row["diameter_mm"] for row in rows]
    parts = [
        Dashed(part, diameters_mm, [row[f"{part}_cost_per_m_year"] for row in rows])
        for part in ("pipe", "pumps", "energy")
    ]
    total = Line("total", diameters_mm, [row["cost_per_m_year"] for row in rows])
    findings.page.chart("Yearly cost", [total, *parts], unit="a metre", x_label="diameter, mm", from_zero=True)
    return findings


def study_surge(
    flow_m3_per_h: float,
    head_m: float,
    length_m: float,
    diameter_mm: float,
    wall_mm: float,
    material: str,
    stop_time_s: float | None,
) -> Findings:
    if material not in WALL_FACTORS:
        raise SettingsError(f"--material: '{material}' is not known. {suggestion(material, WALL_FACTORS)}")
    surge = pump_trip(flow_m3_per_h, head_m, length_m, diameter_mm, wall_mm, material, stop_time_s)
    highest_m, lowest_m = head_m + surge.surge_m, head_m - surge.surge_m
    findings = Findings("Pump-trip surge", f"{length_m:g} m of {diameter_mm:g} mm {material}", None)
    findings.data = surge._asdict() | {"highest_head_m": highest_m, "lowest_head_m": lowest_m}
    if stop_time_s is None and (length_m < _SHORT_MAIN_M or head_m > _STEEP_MAIN * length_m):
        findings.warn(
            "The stopping time is estimated for a long, gently rising main, and this is not one. Give --stop-time."
        )
    if lowest_m < -_ATMOSPHERE_M:
        findings.warn(
            "The down-surge would part the water column, which can give more than this. Run a transient model."
        )
    findings.say(
        f"A {'fast stop (Allievi)' if surge.fast_stop else 'slow stop (Michaud)'}: the surge is {surge.surge_m:.1f} m. "
        f"Choose a pressure class for {highest_m:.1f} m."
    )
    columns = {"velocity_m_per_s": "velocity m/s", "wave_speed_m_per_s": "wave m/s", "stop_time_s": "stop s"}
    columns |= {
        "return_time_s": "2L/a s",
        "surge_m": "surge m",
        "highest_head_m": "highest m",
        "lowest_head_m": "lowest m",
    }
    findings.table(columns, [findings.data])
    findings.rows("surge", [findings.data])
    along_m = [0.0, surge.length_at_full_surge_m, length_m]
    lines = [
        Line("highest", along_m, [highest_m, highest_m, head_m]),
        Line("lowest", along_m, [lowest_m, lowest_m, head_m]),
        Dashed("pumping", along_m, [head_m] * 3),
    ]
    findings.page.chart("Head above the pumps", lines, unit="m", x_label="distance from the pumps, m")
    return findings
