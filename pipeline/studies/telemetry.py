"""`study tracking` and `study savings`: a scheme in service, judged from what was measured."""

from collections.abc import Sequence
from datetime import date

import numpy as np

from pipeline.days import shift
from pipeline.lake import Lake, read_lake
from pipeline.report.drawing.page import Dashed, Line, Points
from pipeline.site.asking import check_district, first_change
from pipeline.site.folder import Site
from pipeline.studies.base_case import site_findings
from pipeline.studies.clock import daily_values, finite
from pipeline.studies.findings import Findings
from schemas.errors import SettingsError, suggestion
from schemas.units import DAY_S
from twin.arrays import Floats
from twin.losses import uncertainty
from twin.studies.in_service import (
    TRACKED_M,
    burst_change,
    change_of_mean,
    dependence,
    leakage_change,
    with_day_factor_error,
)

_DAYS_EACH_SIDE = 7
_LEAST_DAYS_EACH_SIDE = 3  # Judgement: fewer say too little of the scatter of the days.
_POINTS_DRAWN = 3000
_NIGHT_LEAKAGE_KEYS = ("night_hour", "night_use_m3_per_h", "households", "population", "leak_exponent", "loggers")
_PLACE_KEYS = ("measures", "node", "link", "elevation_m")
# The night-day factor's 95% confidence limit, as a share, by the balance's note on where the pressure came
# from. The first note that any day has decides, and "" (the twin) matches every day.
_FACTOR_LIMIT95 = {
    "pressure_unknown": uncertainty.DAY_FACTOR_WITHOUT_PRESSURE,
    "pressure_unchecked": uncertainty.DAY_FACTOR_FROM_UNCHECKED_TWIN,
    "pressure_from_loggers": uncertainty.DAY_FACTOR_FROM_LOGGERS,
    "": uncertainty.DAY_FACTOR_FROM_TWIN,
}
_LEAST_PRESSURE_CHANGE = 0.05  # Judgement: a smaller share of change gives no exponent worth reporting.


def check_sensor(site: Site, flag: str, tag: str, measures: str) -> None:
    known = [name for name, sensor in site.settings.sensor.items() if sensor.measures == measures]
    if tag not in known:
        raise SettingsError(f"{flag}: {site.folder} has no {measures} sensor '{tag}'. {suggestion(tag, known)}")


def _check_in_place(site: Site, tag: str, first: date, last: date) -> None:
    """A change of unit or a correction is no matter, as the validated samples are true values."""
    if change := first_change(site.settings.sensor[tag], _PLACE_KEYS, first, last):
        day, key = change
        raise SettingsError(
            f"sensor.{tag}.{key} changes on {day}, so its readings from {first} to {last} are not of one place. "
            f"Choose days before {day}, or from it on."
        )


def study_tracking(
    site: Site, outlet: str, set_point: Sequence[str], flow: str | None, upstream: str | None, first: date, last: date
) -> Findings:
    recorded = set_point[0] if len(set_point) == 1 and set_point[0] in site.settings.sensor else None
    others = {"flow": flow, "upstream": upstream, "recorded": recorded}
    then = site.on(first)
    check_sensor(then, "--outlet", outlet, "pressure")
    for flag, tag in zip(("--flow-meter", "--upstream", "--set-point"), others.values(), strict=True):
        if tag is not None:
            check_sensor(then, flag, tag, "flow" if flag == "--flow-meter" else "pressure")
    for tag in filter(None, (outlet, *others.values())):
        _check_in_place(site, tag, first, last)
    with read_lake(site) as lake:
        samples = _samples(lake, outlet, others, first, last)
    intended_m = samples["recorded"] if recorded else _intended_m(set_point, samples, flow)
    error_m = samples["value"] - intended_m
    known_m = error_m[np.isfinite(error_m)]
    if not len(known_m):
        raise SettingsError(
            f"'{outlet}' has no measured sample with a set point from {first} to {last}. Choose other days, or run "
            f"`dmatwin run {site.folder}` first."
        )
    findings = site_findings(site, "Set-point tracking", f"tracking-{outlet}", f"{first} to {last}")
    by_flow, by_upstream = dependence(error_m, samples["flow"]), dependence(error_m, samples["upstream"])
    findings.data = data = {
        "samples": len(known_m),
        "mean_error_m": known_m.mean(),
        "sd_m": known_m.std(),
        "error_95_m": np.quantile(np.abs(known_m), 0.95),
        "within_1_m_pct": 100 * (np.abs(known_m) <= TRACKED_M).mean(),
        "flow_correlation": by_flow.correlation,
        "flow_slope_m_per_m3_per_h": by_flow.slope,
        "upstream_correlation": by_upstream.correlation,
        "upstream_slope": by_upstream.slope,
    }
    findings.say(f"The error is the pressure at '{outlet}' less its set point.")
    columns = {"samples": "samples", "mean_error_m": "mean m", "sd_m": "sd m", "error_95_m": "95% within m"}
    columns |= {
        "within_1_m_pct": "within 1 m %",
        "flow_correlation": "r with flow",
        "upstream_correlation": "r with upstream",
    }
    findings.table(columns, [data])
    findings.rows("tracking", [data])
    drawn = slice(None, None, len(error_m) // _POINTS_DRAWN + 1)
    times = samples["local"][drawn]
    lines = [Line("measured", times, samples["value"][drawn]), Dashed("set point", times, intended_m[drawn])]
    findings.page.chart("Outlet pressure", lines, unit="m")
    for cause, label in (("flow", "flow, m³/h"), ("upstream", "upstream pressure, m")):
        if np.isfinite(samples[cause][drawn]).any():
            points = Points("", samples[cause][drawn], error_m[drawn])
            findings.page.chart(f"Error against {label.partition(',')[0]}", [points], unit="m", x_label=label)
    return findings


def _samples(lake: Lake, outlet: str, others: dict[str, str | None], first: date, last: date) -> dict[str, Floats]:
    """The outlet's measured samples, each with the other sensors' latest if that is under an hour old."""
    sensor = f"(SELECT time, value FROM {lake.table('scada', first, last)} WHERE origin = 'measured' AND sensor = ?)"
    values = (f"coalesce(if(o.time - {n}.time < INTERVAL 1 HOUR, {n}.value, NULL), 'NaN') AS {n}" for n in others)
    joins = (f"ASOF LEFT JOIN {sensor} AS {name} ON o.time >= {name}.time" for name in others)
    sql = f"""SELECT o.time::TIMESTAMP AS local, o.value, {", ".join(values)}
        FROM {sensor} AS o {" ".join(joins)} ORDER BY o.time"""
    columns = lake.arrays(sql, [outlet, *(tag or "" for tag in others.values())])
    return {name: np.asarray(column) for name, column in columns.items()}


def _intended_m(entries: Sequence[str], samples: dict[str, Floats], flow: str | None) -> Floats:
    """The set point at each sample, from one pressure, several HH:MM=M or several FLOW=M."""
    follows_flow = all("=" in entry and ":" not in entry for entry in entries)
    if not follows_flow:
        seconds = samples["local"].astype("datetime64[s]").astype(np.int64) % DAY_S
        return daily_values("--set-point", entries).at(seconds)
    if flow is None:
        raise SettingsError("--set-point: FLOW=METRES needs --flow-meter. For a time of day write 06:00=METRES.")
    try:
        points = sorted((finite(at), finite(value)) for at, _, value in (entry.partition("=") for entry in entries))
    except ValueError as error:
        raise SettingsError(f"--set-point: {error}") from None
    return np.asarray(np.interp(samples["flow"], *np.array(points).T))


def study_savings(
    site: Site,
    district: str,
    changed: date,
    first: date | None,
    last: date | None,
    production_cost_per_m3: float | None,
    other_bursts_share: float,
) -> Findings:
    check_district(site, district, changed)
    first, last = first or shift(changed, -_DAYS_EACH_SIDE), last or shift(changed, _DAYS_EACH_SIDE)
    if not first < changed < last:
        raise SettingsError(f"--changed {changed} must lie between --from {first} and --to {last}.")
    # The saving is valued as things stand after the scheme.
    stood = [stretch.site for stretch in site.stretches(first, last) if district in stretch.site.settings.district]
    settings = stood[-1].settings.district[district]
    with read_lake(site) as lake:
        warnings = _boundary_warnings(lake, district, changed, first, last)
        days = lake.frame(_days_sql(lake, first, last), [district] * 3)
    dates = days["day"].dt.date
    before, after = days[dates < changed], days[dates > changed]
    if min(len(before), len(after)) < _LEAST_DAYS_EACH_SIDE:
        raise SettingsError(
            f"'{district}' has night leakage on {len(before)} days from {first} to before {changed}, and on "
            f"{len(after)} from after it to {last}. Each side needs {_LEAST_DAYS_EACH_SIDE}: "
            "widen --from and --to, or run the site first."
        )
    findings = site_findings(site, "Savings of a pressure scheme", f"savings-{district}", f"{first} to {last}")
    if change := first_change(site.settings.district[district], _NIGHT_LEAKAGE_KEYS, first, last):
        warnings.append(
            f"district.{district}.{change[1]} changes on {change[0]}. Its effect on the estimate of leakage is counted "
            "in the saving."
        )
    for warning in warnings:
        findings.warn(warning)
    note = next(note for note in _FACTOR_LIMIT95 if days["notes"].fillna("").str.contains(note).any())
    if note == "pressure_unknown":
        findings.warn(
            "Pressure is unknown on some days, so the night's saving is taken to hold all day. That overstates a "
            "scheme that lowers pressure mostly at night. See `dmatwin study zone-pressure`."
        )
    inlets = (then.settings.sensor[tag] for then in stood for tag in then.settings.district[district].inflows)
    meter_bias = max((sensor.accuracy_pct for sensor in inlets), default=0.0) / 100
    measures = {
        "night_leakage_m3_per_h": ("night leakage m3/h", meter_bias),
        "night_day_factor_h": ("night-day factor h", 0.0),
        "leakage_m3_per_day": ("leakage m3/day", meter_bias),
        "real_losses_m3_per_day": ("reconciled real losses m3/day", meter_bias),
        "pressure_m": ("average pressure m", 0.0),
        "highest_pressure_m": ("its daily highest m", 0.0),
    }
    changes = {
        key: change_of_mean(before[key].to_numpy(float), after[key].to_numpy(float), bias)
        for key, (_, bias) in measures.items()
    }
    leakage, pressure, highest = (changes[key] for key in ("leakage_m3_per_day", "pressure_m", "highest_pressure_m"))
    changes["leakage_m3_per_day"] = leakage = with_day_factor_error(leakage, _FACTOR_LIMIT95[note])
    price = settings.production_cost_per_m3 if production_cost_per_m3 is None else production_cost_per_m3
    expected, exponent = np.nan, np.nan
    if min(pressure.before, pressure.after, leakage.before, leakage.after) > 0:
        expected = -leakage.before * leakage_change(pressure.before, pressure.after, settings.leak_exponent)
        if abs(pressure.change) > _LEAST_PRESSURE_CHANGE * pressure.before:
            exponent = np.log(leakage.after / leakage.before) / np.log(pressure.after / pressure.before)
    findings.data = data = {
        "days_before": len(before),
        "days_after": len(after),
        "leakage_saved_m3_per_day": -leakage.change,
        "leakage_saved_limit95_m3_per_day": leakage.limit95,
        "expected_saved_m3_per_day": expected,
        "leak_exponent": exponent,
        "leakage_saved_m3_per_year": -365 * leakage.change,
        "cost_saved_per_year": np.nan if price is None else -365 * leakage.change * price,
        "burst_frequency_change_pct": 100 * burst_change(highest.before, highest.after, other_bursts_share),
        **{key: change._asdict() for key, change in changes.items()},
    }
    findings.say(
        f"Leakage in '{district}' {'rose' if leakage.change > 0 else 'fell'} by {abs(leakage.change):,.1f} m3/day, "
        f"with a 95% confidence limit of {leakage.limit95:,.1f}, "
        f"from {len(before)} days before {changed} to {len(after)} after."
        + (" That is no clear change." if abs(leakage.change) <= leakage.limit95 else "")
    )
    findings.rows("measures", [{"measure": key, **change._asdict()} for key, change in changes.items()])
    rows = [{"measure": label, **changes[key]._asdict()} for key, (label, _) in measures.items()]
    columns = {"measure": "", "before": "before", "after": "after", "change": "change"}
    columns |= {"limit95": "95% confidence limit"}
    findings.table(columns, [row for row in rows if np.isfinite(row["change"])])
    columns = {"leakage_saved_m3_per_year": "saved m3/year", "cost_saved_per_year": "cost saved a year"}
    columns |= {"expected_saved_m3_per_day": "expected from pressure m3/day", "leak_exponent": "measured N1"}
    findings.table(columns | {"burst_frequency_change_pct": "bursts %"}, [data])
    for key, title, unit in (("leakage_m3_per_day", "Leakage", "m³/day"), ("pressure_m", "Average pressure", "m")):
        means = np.select([dates < changed, dates > changed], changes[key][:2], np.nan)
        findings.page.chart(
            title,
            [Points("days", list(dates), days[key].to_numpy(float)), Dashed("mean", list(dates), means)],
            unit=unit,
        )
    return findings


def _boundary_warnings(lake: Lake, district: str, changed: date, first: date, last: date) -> list[str]:
    """A scheme may bring its own meter or pipes. Any other change of them is refused, as it would pass for a saving."""
    changes = lake.rows(
        f"""SELECT day FROM {lake.table("district_days", first, last)} WHERE district = ?
            QUALIFY boundary <> lag(boundary) OVER (ORDER BY day) ORDER BY day""",
        [district],
    )
    for (day,) in changes:
        if not changed <= day <= shift(changed, 1):
            cure = f"--from {day}" if day < changed else f"--to {shift(day, -1)}"
            raise SettingsError(
                f"The meters or the boundary of '{district}' change on {day}, so its leakage before and after that "
                f"day cannot be compared. Give {cure}."
            )
    return [
        f"The meters or the boundary of '{district}' change with the scheme, on {day}. A difference between the "
        "meters, or in the area that they feed, is counted in the saving and is not in its confidence limit."
        for (day,) in changes
    ]


def _days_sql(lake: Lake, first: date, last: date) -> str:
    def pressure(table: str, column: str) -> str:
        source = lake.table(table, first, last)
        return f"""(SELECT time::DATE AS day, avg({column}) AS mean, max({column}) AS top
            FROM {source} WHERE district = ? GROUP BY ALL)"""

    return f"""
        SELECT day, night_leakage_m3_per_h, night_day_factor_h, real_losses_m3 AS real_losses_m3_per_day, notes,
            night_leakage_m3_per_h * night_day_factor_h AS leakage_m3_per_day,
            coalesce(twin.mean, loggers.mean) AS pressure_m, coalesce(twin.top, loggers.top) AS highest_pressure_m
        FROM {lake.table("night_flow", first, last)} JOIN {lake.table("balance", first, last)} USING (district, day)
        LEFT JOIN {pressure("zone_hours", "pressure_m")} AS twin USING (day)
        LEFT JOIN {pressure("district_hours", "logger_pressure_m")} AS loggers USING (day)
        WHERE district = ? AND leakage_m3_per_day IS NOT NULL ORDER BY day"""
