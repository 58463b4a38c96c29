"""The step that would narrow a large search area, in sentences for a page or a terminal."""

from pipeline.location.shutoff import ValveToShut
from pipeline.report.leak_search.wording import percent, valve_text
from pipeline.report.locale import Locale
from schemas.settings.report import Report
from twin.hydraulics.network import Network
from twin.location.placing import NextLogger
from twin.location.step_test import Step, StepTest

_AS_IN_A_TERMINAL = str.maketrans("\xa0³", " 3")


def step_test_text(locale: Locale, network: Network, test: StepTest) -> tuple[list[str], list[str]]:
    """The aim and each step, or why there is none; and any remarks."""
    if test.why_none:
        return [locale.text(f"search.no_step_{test.why_none}")], []
    aim = locale.text("search.step_test", length=locale.amount(test.area_km, "mains"))
    remarks = [locale.text("search.assumed")] if test.assumed else []
    return [aim, *(_step_text(locale, network, step) for step in test.steps)], remarks


def step_test_lines(network: Network, test: StepTest) -> list[str]:
    """For a terminal, so English and metric. The remarks come before the steps, which may be many."""
    (aim, *steps), remarks = step_test_text(Locale(Report()), network, test)
    return [line.translate(_AS_IN_A_TERMINAL) for line in (aim, *remarks, *steps)]


def logger_line(network: Network, logger: NextLogger, growth_m3_per_h: float) -> str:
    return (
        f"If the leak is still growing, put a logger at the node '{network.node_ids[logger.node]}'. When it has gained "
        f"another {growth_m3_per_h:.1f} m3/h, locate again with the logger's first day as --before, and multiply the "
        f"two probabilities of each pipe. That should leave about {logger.area_km:.1f} km, against "
        f"{logger.area_km_without:.1f} km without the logger. For a steady leak a new logger adds nothing."
    )


def _step_text(locale: Locale, network: Network, step: Step) -> str:
    def then(number: int | None, km: float, where: str) -> str:
        if number:
            return locale.text("search.go_to_step", number=number)
        return locale.text(f"search.listen_{where}", length=locale.amount(km, "mains"))

    valves = (
        ValveToShut(name, "valve", network.link_ids[link], network.node_ids[node], side)
        for name, link, node, side in step.valves
    )
    text = locale.text(
        "search.step",
        number=step.number,
        valves="; ".join(valve_text(locale, valve) for valve in valves),
        length=locale.amount(step.km, "mains"),
        share=percent(locale, step.probability),
        flow=locale.amount(step.leak_if_fall_m3_per_h, "flow"),
        if_falls=then(step.if_falls, step.km_if_falls, "inside"),
        if_not=then(step.if_not, step.km_if_not, "outside"),
    )
    if step.customers is not None:
        text += " " + locale.text("search.customers", count=locale.count(step.customers))
    return text
