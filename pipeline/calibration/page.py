"""A calibration's page, with its plots."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from pipeline.calibration.outcome import Outcome
from pipeline.calibration.summary import found_status, headline, sections
from pipeline.report.drawing.page import Bars, Dashed, Figure, Line, Page, Points
from pipeline.site.folder import Site
from pipeline.site.layout import Plan
from twin.calibration.criteria import rmse
from twin.loading.adjustments import Calibration

_HOURS_SHOWN = 7 * 24
_SENSORS_SHOWN = 60
_PARTS_SHOWN = 12


def write_page(site: Site, plan: Plan, outcome: Outcome) -> None:
    held = outcome.held_out
    page = Page(f"Calibration of {outcome.model}", site.settings.name)
    page.figures(
        [
            Figure("Pressure error, RMSE", held.rmse_m(held.after), "m", f"was {held.rmse_m(held.before):.2f} m"),
            Figure("Partly closed valves", len(outcome.partly_closed)),
            Figure("Valves open or closed unlike the model", len(outcome.of("link_status"))),
            Figure("Offsets applied", len(outcome.calibration.offset_m)),
            Figure("Sensors left out", len(outcome.of("excluded_sensor"))),
        ]
    )
    page.paragraph(headline(outcome))
    (page.paragraph if outcome.in_use == outcome.name else page.note)(outcome.verdict)
    page.paragraph("That was so when this page was written. The table calibrations says which is in use now.")
    for note in outcome.notes:
        page.note(note)
    _overview(page, plan, outcome)
    for section in sections(outcome):
        page.heading(section.title)
        if section.rows:
            page.table(section.header, section.rows, decimals=2)
        for remark in section.remarks:
            page.paragraph(remark)
    _curves(page, outcome.calibration)
    page.heading("Night leakage against pressure")
    for name, nights in outcome.nights.items():
        series = [Points("Nights", nights.pressure_m, nights.leakage_m3_per_h)]
        page.chart(name, series, unit="m³/h", x_label="Average zone pressure, m", from_zero=True)
    _days(page, outcome, ZoneInfo(site.settings.timezone))
    page.write(outcome.page)


def _overview(page: Page, plan: Plan, outcome: Outcome) -> None:
    held, network = outcome.held_out, plan.network
    shown = held.used & held.measuring("pressure")
    tags = [sensor.tag for sensor, chosen in zip(held.sensors, shown, strict=True) if chosen]
    page.chart(
        "RMSE on the held-out days",
        [
            Bars("Before", tags, rmse(held.before[:, shown], 0), "orange"),
            Bars("After", tags, rmse(held.after[:, shown], 0), "blue"),
        ],
        unit="m",
    )
    marks = {s.tag: network.node_ids[s.index] for s in held.sensors[:_SENSORS_SHOWN] if s.measures == "pressure"}
    valves = {finding.subject: "Partly closed" for finding in outcome.partly_closed}
    valves |= {finding.subject: f"Found {found_status(finding)}" for finding in outcome.of("link_status")}
    for link, state in valves.items():
        marks[f"{state} {link}"] = network.node_ids[network.start_node[network.link(link)]]
    factors = np.where(network.is_pipe, outcome.calibration.link_arrays(network)[0], np.nan)
    page.network_map("Roughness factors, loggers and the valves found", network, links=factors, marks=marks)


def _curves(page: Page, calibration: Calibration) -> None:
    if calibration.prv_curve:
        page.heading("PRV outlet pressure against flow")
    for valve, points in calibration.prv_curve.items():
        flow_m3_per_h, outlet_m = np.transpose(points)
        page.chart(valve, [Line("Fitted", flow_m3_per_h, outlet_m, "blue")], unit="m", x_label="Flow, m³/h")
    shaped = {part: factors for part, factors in calibration.demand_factor.items() if np.ptp(factors)}
    if shaped:
        page.heading("Factors on demand through the day")
    most_changed_first = sorted(shaped, key=lambda part: -np.abs(np.subtract(shaped[part], 1)).max())
    for part in most_changed_first[:_PARTS_SHOWN]:
        series = [Line("Factor", np.arange(24), np.array(shaped[part]), "blue")]
        page.chart(part, series, unit="factor", x_label="Local hour", from_zero=True)


def _days(page: Page, outcome: Outcome, zone: ZoneInfo) -> None:
    held = outcome.held_out
    starts_s = held.hour_starts_s[:_HOURS_SHOWN]
    firsts = dict.fromkeys(datetime.fromtimestamp(start_s, zone).date() for start_s in starts_s.tolist())
    page.heading("The held-out days, end to end")
    page.paragraph(", ".join(map(str, firsts)))
    days = np.arange(len(starts_s)) / 24
    worst_first = np.argsort(-np.nan_to_num(rmse(held.before, 0)), kind="stable")
    for n in sorted(worst_first[:_SENSORS_SHOWN].tolist()):
        sensor, measured = held.sensors[n], held.measured[:_HOURS_SHOWN, n]
        series = [
            Dashed("Before", days, measured + held.before[:_HOURS_SHOWN, n], "orange"),
            Line("After", days, measured + held.after[:_HOURS_SHOWN, n], "blue"),
            Points("Measured", days, measured, "grey"),
        ]
        title = sensor.tag + ", left out of the fit" * (not held.used[n])
        page.chart(title, series, unit="m³/h" if sensor.measures == "flow" else "m", x_label="Days")
