"""What the pages of the set-up share."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd
from markupsafe import Markup

from pipeline.orchestration.editing import versions
from pipeline.orchestration.editing.editor import Editor
from pipeline.proposal.inbox import Series
from pipeline.report.drawing import charts
from pipeline.web.pages.forms import Field, hidden
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.visits.visit import Visit
from schemas.errors import SettingsError

Item = TypeVar("Item")

_LONGEST_NAME = 200
_MOST_SAMPLES = 800  # Judgement: a week of quarter hours, in which a day's shape can still be seen
_SPIKE_RANGES = 3  # Judgement: a value so many usual ranges beyond the usual ones, such as -9999, flattens the plot


def setup_page(visit: Visit, title: str, subtitle: str = "") -> WebPage:
    page = WebPage(visit, title, subtitle, section="setup")
    page.uses("setup.css", "setup.js")
    if visit.request.url.path != "/setup":
        page.add(part("setup.way_back", visit.locale.text("setup.back")))
    return page


def present_version(visit: Visit) -> str:
    return versions.fingerprint(versions.present_files(visit.served.folder))


def editor(visit: Visit, subject: str) -> Editor:
    return Editor(visit.site, visit.text("version"), subject)


def edit_form(visit: Visit, path: str, button: str, blocks: Iterable[Field | Markup], **values: object) -> Markup:
    """It carries the version of the settings that it shows. A user who may only read sees it, but cannot send it."""
    if button == "setup.change" and not visit.lake.days("balance"):
        button = "setup.save"  # as there is nothing to restate, no review follows
    blocks = [*blocks, *hidden(version=present_version(visit), **values)]
    inputs = [part("forms.input", one) if isinstance(one, Field) else one for one in blocks]
    return part("setup.form", path, visit.locale.text(button), inputs, visit.user.may_act)


def name_given(visit: Visit, key: str) -> str:
    """Text for the settings, on one line."""
    if len(text := visit.text(key)) > _LONGEST_NAME or not text.isprintable():
        raise SettingsError(visit.locale.text("setup.bad_name", most=_LONGEST_NAME))
    return text


def one_page(page: WebPage, items: Sequence[Item], size: int) -> Sequence[Item]:
    """The items of the page that the address asks for. Links to the others are added."""
    visit, starts = page.visit, range(0, len(items), size)
    number = min(max(int(visit.number("page") or 1), 1), max(len(starts), 1))
    if len(starts) > 1:
        links = [(f"{n + 1}–{min(n + size, len(items))}", visit.here(page=n // size + 1)) for n in starts]
        page.add(part("setup.pages", links, number))
    return items[(number - 1) * size : number * size]


def series_chart(visit: Visit, title: str, series: Series, zone: str = "UTC") -> Markup:
    """As the file has the values. Its hours are in UTC, and are shown on the clock of `zone`."""
    hours, values = series.hours[-_MOST_SAMPLES:], series.values[-_MOST_SAMPLES:]
    low, high = np.quantile(values, [0.02, 0.98])
    is_spike = (high > low) & (np.abs(values - np.clip(values, low, high)) > _SPIKE_RANGES * (high - low))
    instants = pd.to_datetime(np.rint(hours * 3600).astype(np.int64), unit="s", utc=True)
    times = instants.tz_convert(zone).tz_localize(None).to_numpy()
    line = charts.Line(title, times, np.where(is_spike, np.nan, values))
    caption = visit.locale.text("setup.spikes", count=int(is_spike.sum())) if is_spike.any() else ""
    return charts.chart(
        title, [line], visit.locale.language, unit=series.unit.text if series.unit else "", caption=caption
    )
