"""What a district's page shows of a period.

The queries cost much the same for one district as for hundreds. So the period with which every district opens is read
once for them all, and kept. Any other is read and kept for the one district.
Hours are too many to keep, and are always read.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import NamedTuple

from pipeline.daily.advice import Advice, read_advice
from pipeline.daily.facts import groups_on
from pipeline.daily.periods.nesting import Span, district_spans
from pipeline.lake import Lake
from pipeline.report.daily.data_page import SeriesQuality, read_quality
from pipeline.report.drawing.window import Window
from pipeline.report.figures.recent import Recent, last_with_balance, read_period, with_hours
from pipeline.report.output.page_names import STATE_FOLDER
from pipeline.report.sections.forecast import Outlook, read_outlooks
from pipeline.report.sections.network import NetworkDay, read_kept_networks, read_network_day
from pipeline.site.closed_settings import as_in_file
from pipeline.web.maps.district_model import district_model
from pipeline.web.visits.visit import Visit
from schemas.errors import DmatwinError


class Period(NamedTuple):
    recent: Recent
    quality: Mapping[tuple[str, str], SeriesQuality]
    advice: Mapping[str, Advice]
    outlooks: Mapping[str, Outlook]


def last_balance_day(visit: Visit) -> date | None:
    """Of the site."""
    return visit.kept("last with balance", lambda: last_with_balance(visit.lake))


def _narrowed_to(visit: Visit, name: str, window: Window) -> tuple[Lake, list[Span]]:
    """A lake of the district, those within it and the sensors that may lie in it; and the spans of those districts."""
    spans = district_spans(visit.published, window.first, window.last)
    names = {name, *(span.district for span in spans if name in span.zones)}
    own = (span.settings for span in spans if span.district == name)
    tags = {tag for dma in own for tag in (*dma.inflows, *dma.outflows, *dma.tanks, *dma.loggers)}
    groups = groups_on(visit.lake, min(window.last, last_balance_day(visit) or window.last)) or visit.lake.state.groups
    tags.update(*(group["sensors"] for group in groups.values() if name in group["districts"]))
    lake = visit.lake.narrowed(district=sorted(names), sensor=sorted(tags), subject=sorted(names | tags))
    return lake, [span for span in spans if span.district in names]


def read_district(visit: Visit, name: str, window: Window, *, is_usual: bool) -> tuple[Lake, Period]:
    """With its narrowed lake. `is_usual` says that the window is the one with which districts open."""
    lake, spans = _narrowed_to(visit, name, window)

    def of_all() -> Period:
        return _read(visit, visit.lake, window, district_spans(visit.published, window.first, window.last))

    if is_usual:
        period = visit.kept("usual period", of_all)
    else:  # all that it holds is by day, so it serves any zoom within the same days
        period = visit.kept(("period of", name, window.first, window.last), lambda: _read(visit, lake, window, spans))
    return lake, period._replace(recent=with_hours(period.recent, lake, window))


def _read(visit: Visit, lake: Lake, window: Window, spans: Sequence[Span]) -> Period:
    site = visit.published
    recent = read_period(site, lake, window, last_balance_day(visit) or window.last, spans)
    month, in_file = recent.month, replace(site, settings=as_in_file(site.settings))
    present = in_file.on(recent.last_published).settings.district
    return Period(
        recent,
        read_quality(lake, month.first, month.last),
        read_advice(site, lake, month.first, month.last, month.districts),
        read_outlooks(in_file, lake, [name for name in month.districts if name in present]) if recent.is_latest else {},
    )


def network_day(visit: Visit, lake: Lake, name: str, day: date) -> NetworkDay | None:
    """None where the district has no model, or its twin no results."""
    if not lake.row_counts("node_results").get(day):
        return None
    if day == last_balance_day(visit):
        cache = visit.site.reports / STATE_FOLDER / "drawings"
        networks = visit.kept("latest networks", lambda: read_kept_networks(visit.site, visit.lake, day, cache))
        if networks is not None:
            return networks.get(name)
    try:
        layout = district_model(visit, name, day).layout
    except DmatwinError:
        return None
    return read_network_day(lake, day, layout, name)
