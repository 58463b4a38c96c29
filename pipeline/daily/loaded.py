"""The loaded twin of a day, for export, calibration and studies."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date

from pipeline.daily.calibrations import calibration_on
from pipeline.daily.carried import with_carried
from pipeline.daily.customers import SERVES_FROM, SERVES_UNTIL
from pipeline.daily.facts import layout_key, load_layouts
from pipeline.daily.inputs import DayReader
from pipeline.daily.plan import day_states
from pipeline.daily.twin_day import GroupTwin, TwinDay
from pipeline.lake import Lake, read_lake
from pipeline.site.folder import Site
from pipeline.site.layout import Group, Layout, Layouts
from pipeline.site.meter_places import PlacedMeters
from schemas.errors import InputError, SettingsError
from twin.loading.adjustments import Calibration
from twin.loading.inputs import DayInputs


def current_layout(site: Site, lake: Lake, day: date = date.max) -> Layout:
    return current_layouts(site, lake).on(day)


def current_layouts(site: Site, lake: Lake) -> Layouts:
    """Raises SettingsError unless the lake's series were made from the present settings and models."""
    if lake.state.layout_key != layout_key(site, lake):
        state = "has changed since its last run" if lake.state.layout_key else "has not been run yet"
        raise SettingsError(f"{site.folder} {state}. Run `dmatwin run {site.folder}` first.")
    return load_layouts(site, lake)


def group_calibration(lake: Lake, group: Group, day: date = date.max) -> Calibration | None:
    stored = calibration_on(lake, group.name, day)
    return None if stored is None else Calibration(**stored["values"])


def day_inputs(lake: Lake, layout: Layout, group: Group, first: date, last: date) -> list[DayInputs]:
    """What the daily run loads the group's twin with, on each of the days that has data."""
    states = lake.rows(
        f"SELECT day, carried_levels FROM {day_states(lake, first, last)} WHERE group_name = ? ORDER BY day",
        [group.name],
    )
    if not states:
        return []
    reader = DayReader(lake, layout, [group], states[0][0], states[-1][0])
    return [with_carried(reader.twin_inputs(group, day, {}), levels) for day, levels in states]


def open_day(site: Site, day: date, groups: Sequence[str] | None = None) -> Iterator[tuple[Group, TwinDay]]:
    """Each group that has a network, or each of the named ones, loaded and calibrated as in the daily run."""
    with read_lake(site) as lake:
        layout = current_layout(site, lake, day)
        chosen = [group for group in layout.groups if group.network and (groups is None or group.name in groups)]
        if not chosen:
            raise SettingsError(f"{site.folder}: no district has a network. Name a model with the key `network`.")
        days = lake.days("group_inputs")
        if day not in days:
            held = f"Choose a day from {days[0]} to {days[-1]}." if days else "Add files to the inbox and run it."
            raise SettingsError(f"{site.folder} has no data for {day}. {held}")
        for group in chosen:
            yield group, load_group(lake, layout, group, day)


def load_group(lake: Lake, layout: Layout, group: Group, day: date) -> TwinDay:
    found = day_inputs(lake, layout, group, day, day)
    if not found or not found[0].districts:
        raise InputError(f"The supply of {', '.join(group.districts)} is unknown on {day}. Choose another day.")
    with GroupTwin(layout, group, group_calibration(lake, group, day)) as twin:
        return twin.load(found[0])


def with_stored_customers(lake: Lake, layout: Layout, day: date) -> Layout:
    """For a layout that was made without the register: its plans with the customers that the last run placed."""
    if not lake.digests("register"):
        return layout
    sql = f"""SELECT district, node, category, floors, boosted FROM {lake.table("meter_places")}
        WHERE DATE '{day}' BETWEEN {SERVES_FROM} AND {SERVES_UNTIL} AND list_contains(?::VARCHAR[], district)"""
    placed = PlacedMeters(lake.frame(sql, [list(layout.districts)]).astype({"boosted": "boolean"}))
    plans = {
        group: replace(plan, customers=placed.customers(plan.network, plan.members))
        for group, plan in layout.plans.items()
    }
    return replace(layout, plans=plans)
