"""The findings and the evidence of steps in the samples."""

import math
from zoneinfo import ZoneInfo

from pipeline.alerts.evidence import fact
from pipeline.alerts.finding import Finding
from pipeline.alerts.same_day.watch import FlowStep
from schemas.units import HOUR_S
from twin.constants import Z95

_BIAS_LIMIT95 = 0.1  # Judgement: of its flow, for the bulk meter and for the pressure of the hours not yet seen


def alone(step: FlowStep, zone: ZoneInfo) -> Finding:
    """A burst that no night has confirmed: it is too new, or it was over by then."""
    limit95 = math.hypot(Z95 * step.sd_m3_per_h, _BIAS_LIMIT95 * step.m3_per_h)
    start, end, known = (one.astimezone(zone) for one in (step.time, step.end_time, step.known_at))
    evidence = fact("above_forecast", size=step.m3_per_h, limit=limit95, day=start.date(), time=f"{start:%H:%M}")
    last_word = {"running": "awaits_night", "ended": "ended_at", "unseen": "not_measured_since"}[step.outcome]
    return Finding(
        district=step.district,
        kind="burst",
        subject=step.district,
        started_on=start.date(),
        raised_on=step.day,
        cleared_on=None if step.outcome == "running" else known.date(),
        evidence=evidence + _witnesses(step) + fact(last_word, day=end.date(), time=f"{end:%H:%M}"),
        excess_m3_per_h=step.m3_per_h,
        excess_limit95_m3_per_h=limit95,
        lost_m3=step.m3_per_h * (step.end_time - step.time).total_seconds() / HOUR_S,
        raised_at=step.raised_at,
    )


def confirmed(step: FlowStep, leak: Finding, zone: ZoneInfo) -> Finding:
    """The leak keeps its size and its end. The step dates its start, and raised it unless a night did so sooner."""
    assert leak.raised_at is not None
    start, raised_at = step.time.astimezone(zone), min(step.raised_at, leak.raised_at)
    first_sign = fact("first_above_forecast", day=start.date(), time=f"{start:%H:%M}")
    return leak._replace(
        started_on=start.date() if leak.kind == "burst" else min(start.date(), leak.started_on),
        raised_on=raised_at.astimezone(zone).date(),
        raised_at=raised_at,
        evidence=leak.evidence + first_sign + _witnesses(step),
    )


def _witnesses(step: FlowStep) -> str:
    facts = {check: fact(f"checked_{check}") for check in step.checked.split()}
    if step.logger:
        facts["pressure"] = fact("pressure_dropped", logger=step.logger, drop=step.drop_m)
    return "".join(facts.values())
