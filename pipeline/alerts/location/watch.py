"""Follows each district's leaks from the first day whose evidence changed, and stores each day's state."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from datetime import date
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from pipeline.alerts.location import merging
from pipeline.alerts.location.followed import Followed, followed_on, lay_on, place_of
from pipeline.alerts.location.night_flow import NightFlow, NightFlows
from pipeline.alerts.location.restarts import note_changes, restarts
from pipeline.alerts.location.trackers import Scope, scopes
from pipeline.console import log, progress
from pipeline.daily.facts import load_layouts
from pipeline.days import day_number
from pipeline.lake import Lake, LakeWriter
from pipeline.lake.state import GroupSpan
from pipeline.location.evidence import group_evidence
from pipeline.location.priors import pipe_priors
from pipeline.site.folder import Site
from pipeline.site.layout import Layouts
from schemas.errors import LakeError
from schemas.tables.locations import FOLLOWED_LEAKS
from twin.arrays import Floats
from twin.hydraulics.network import Network
from twin.location.leaks import Leak
from twin.location.periods import Period
from twin.location.tracking import Tracker

# Judgement: fewer loggers cannot tell a leak from one of them drifting, so they only place what the night flow finds.
LEAST_SEARCHING_LOGGERS = 3


class _Span(NamedTuple):
    """Days on which a group with a model and loggers stayed the same."""

    group: str
    districts: list[str]
    searched: set[str]
    days: list[date]


def follow_leaks(
    site: Site, lake: LakeWriter, logged: Sequence[tuple[str, GroupSpan]], rules: Mapping[date, str], first: date
) -> list[str]:
    """Bring `followed_leaks` up to date with changes from `first` on. Gives the locator's failures, which stop nothing.

    `rules` has a fingerprint of the settings on each of the site's days from `first` on.
    """
    together = [span["districts"] for _, span in logged]
    # Only the districts with loggers can be left alone. Any other that has rows is released, or loses them.
    names = {name for districts in together for name in districts}
    others = {name for (name,) in lake.rows(f"SELECT DISTINCT district FROM {lake.table(FOLLOWED_LEAKS.name)}")} - names
    by_day = restarts(note_changes(lake, names, rules, first) | dict.fromkeys(others, first), together)
    every, watch = lake.days("district_hours"), _Watch(site, lake)
    days = {since: [day for day in every if day >= since] for since in by_day}
    spans = {
        since: [
            one for each in logged if own.issuperset(each[1]["districts"]) and (one := _span(*each, days[since])).days
        ]
        for since, own in by_day.items()
    }
    with progress("Watching pressure", sum(len(span.days) for own in spans.values() for span in own)) as advance:
        for since, own in by_day.items():
            eve = max((day for day in every if day < since), default=None)
            watch.followed = followed_on(lake.narrowed(district=own), eve) if eve else {}
            for count in watch.follow_spans(spans[since], days[since]):
                advance(count)
    _store(lake, watch.rows, by_day, first)
    return list(watch.failures.values())


def _store(lake: LakeWriter, rows: list[dict[str, Any]], by_day: Mapping[date, set[str]], first: date) -> None:
    """`rows` take the place of each district's from the day on which it restarted."""
    days = {day for day in lake.days(FOLLOWED_LEAKS.name) if day >= first}.union(row["day"] for row in rows)
    if not days or not by_day:
        return
    restarted = pa.Table.from_pylist([{"name": name, "since": day} for day, own in by_day.items() for name in own])
    kept = f"""FROM {lake.table(FOLLOWED_LEAKS.name, first)} AS old
        ANTI JOIN restarted ON old.district = restarted.name AND old.day >= since"""
    new = pa.Table.from_pylist(rows, FOLLOWED_LEAKS.arrow_schema())
    with lake.attached("restarted", restarted), lake.attached("followed", new):
        lake.replace_days(FOLLOWED_LEAKS.name, days, f"{kept} UNION ALL BY NAME FROM followed")


def _span(group: str, span: GroupSpan, days: Sequence[date]) -> _Span:
    searched = {name for name, tags in span["loggers"].items() if len(tags) >= LEAST_SEARCHING_LOGGERS}
    return _Span(group, span["districts"], searched, [day for day in days if span["first"] <= str(day) <= span["last"]])


class _Watch:
    """Leaks are kept by district and not by group, so that they outlast a new network file."""

    def __init__(self, site: Site, lake: Lake) -> None:
        self._site, self._lake = site, lake
        self.followed: dict[str, list[Followed]] = {}
        self.rows: list[dict[str, Any]] = []
        self.failures: dict[str, str] = {}  # the first of each group

    @cached_property
    def _layouts(self) -> Layouts:
        return load_layouts(self._site, self._lake)

    def follow_spans(self, spans: Sequence[_Span], days: list[date]) -> Iterator[int]:
        """Carry `followed` through `days`. Yields the number of a span's days that it has just done."""
        self._release(list(self.followed), days[:1], spans)
        for span in sorted(spans, key=lambda one: one.days[0]):
            yield from self._follow_span(span)
            self._release(span.districts, days[days.index(span.days[-1]) + 1 :][:1], spans)

    def _release(self, names: Collection[str], days: Sequence[date], spans: Sequence[_Span]) -> None:
        """Stop following those of these districts that are in no span on the one day in `days`."""
        for day in days:
            staying = {name for span in spans if span.days[0] <= day <= span.days[-1] for name in span.districts}
            if leaving := sorted(self.followed.keys() & set(names) - staying):
                flows = NightFlows(self._site, self._lake, leaving, days)
                for name in leaving:
                    for one in self.followed.pop(name):
                        merging.release(one, flows.on(name, day), day_number(day))
                        self.rows.append(one.row(day, is_revised=False))

    def _follow_span(self, span: _Span) -> Iterator[int]:
        flows = NightFlows(self._site, self._lake, span.districts, span.days)
        is_quiet = not span.searched and not any(
            any(one.cleared_day is None for one in self.followed.get(name, ()))
            or any(flows.on(name, day).open_leaks for day in span.days)
            for name in span.districts
        )
        if is_quiet:  # so the model need not be opened
            for name in span.districts:
                for day in span.days:
                    self._store(name, day, flows.on(name, day), ())
            yield len(span.days)
            return
        todo = {name: list(span.days) for name in span.districts}
        with self._guarded(span, span.days[0]):
            for evidence in group_evidence(self._lake, self._layouts, span.group, span.days[0], span.days[-1]):
                days = [day for day in span.days if evidence.first <= day <= evidence.last]
                self._follow_unaided(span, flows, todo, before=evidence.first)
                for scope in scopes(evidence):
                    self._follow(span, flows, days, evidence.plan.network, scope.priors, scope)
                    for name in scope.priors:
                        todo[name] = [day for day in todo[name] if day > evidence.last]
                yield len(days)
        self._follow_unaided(span, flows, todo, before=date.max)

    def _follow_unaided(self, span: _Span, flows: NightFlows, todo: dict[str, list[date]], before: date) -> None:
        """The days with no evidence, on which each flow leak gets the whole district."""
        for name, own in todo.items():
            days, todo[name] = [day for day in own if day < before], [day for day in own if day >= before]
            if days:
                layout = self._layouts.stretches(days[0], days[0])[0].layout
                plan = layout.plans[span.group]
                if (prior := pipe_priors(layout.site.settings, plan).get(name)) is not None:
                    self._follow(span, flows, days, plan.network, {name: prior}, None)

    def _follow(
        self,
        span: _Span,
        flows: NightFlows,
        days: Sequence[date],
        network: Network,
        priors: Mapping[str, Floats],
        scope: Scope | None,
    ) -> None:
        for name, prior in priors.items():
            for one in self.followed.setdefault(name, []):
                lay_on(network, prior, one)
        tracker = scope and Tracker(scope.locator, priors, searched=span.searched)
        for day in days:
            today, known = day_number(day), {name: flows.on(name, day) for name in priors}
            placed = {one: (one.leak.probability, one.leak.is_seen) for name in priors for one in self.followed[name]}
            new = self._track(span, day, tracker, scope.history, known) if tracker and scope else None
            for name, prior in priors.items():
                followed, flow = self.followed[name], known[name]
                merging.give_back(followed, flow, today, name in span.searched)
                leaks = [leak for leak in new or () if leak.district == name]
                held = {night for leak in (*leaks, *(one.leak for one in followed)) for night in leak.flow_leaks}
                leaks += [merging.unplaced(flow.open_leaks[n], prior, today) for n in sorted({*flow.open_leaks} - held)]
                followed += [Followed(f"{day} {n}", leak) for n, leak in enumerate(leaks)]
                for one in (one for one in followed if one.cleared_day is None):
                    one.is_searched, one.has_failed = name in span.searched, new is None and span.group in self.failures
                merging.merge(followed, flow, today, has_tracker=new is not None)
                revised = [one for one in followed if one.place is None or not _is_as(one.leak, *placed[one])]
                for one in revised:
                    one.place = place_of(network, prior, one.leak)
                self._store(name, day, flow, revised)

    def _track(
        self, span: _Span, day: date, tracker: Tracker, history: Period, flows: Mapping[str, NightFlow]
    ) -> list[Leak] | None:
        """Gives the new leaks. None if it failed, which leaves the known ones as they were."""
        followed = sorted((one for name in flows for one in self.followed[name]), key=lambda one: one.name)
        ended = {(one.leak.district, n) for one in followed if one.cleared_day for n in one.leak.flow_leaks}
        showing = [one for flow in flows.values() for one in flow.open_leaks.values() if one[:2] not in ended]
        copies = [deepcopy(one.leak) for one in followed]
        tracker.leaks = list(copies)
        with self._guarded(span, day):
            tracker.follow(history, day_number(day), showing)
            for one, leak in zip(followed, copies, strict=True):
                one.leak = leak
            return [leak for leak in tracker.leaks if not any(leak is one.leak for one in followed)]
        return None

    def _store(self, name: str, day: date, flow: NightFlow, revised: Collection[Followed]) -> None:
        kept = [one for one in self.followed.get(name, ()) if merging.still_matters(one, flow, day_number(day))]
        self.followed[name] = kept
        self.rows += [one.row(day, one in revised) for one in kept]

    @contextmanager
    def _guarded(self, span: _Span, day: date) -> Iterator[None]:
        """A leak's alert matters more than its place, so no fault of the locator may stop the run."""
        try:
            yield
        except LakeError:
            raise
        except Exception as error:
            log.debug("The locator failed.", exc_info=True)
            self.failures.setdefault(
                span.group,
                f"Leaks in {', '.join(span.districts)} could not be located on {day}: {error!r}. The night flow still "
                "raises their alerts, and each keeps its last search area. Report this as a fault of dmatwin.",
            )


def _is_as(leak: Leak, probability: Floats, is_seen: bool) -> bool:
    return leak.is_seen == is_seen and np.array_equal(leak.probability, probability)
