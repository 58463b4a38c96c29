"""What the next run would restate, found by trying it on a scratch lake. Writes nothing in the site."""

import logging
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import NamedTuple

from pipeline.console import log
from pipeline.daily.plan import day_states, work_of
from pipeline.daily.restatement.causes import WRITTEN_KINDS
from pipeline.daily.restatement.message import Message
from pipeline.daily.restatement.noting import present_inputs
from pipeline.daily.restatement.settings_edits import settings_edits
from pipeline.ingest.register import register_key
from pipeline.lake import Lake, read_lake
from pipeline.lake.files import MANIFEST, SPARE
from pipeline.lake.state import SeenInputs
from pipeline.orchestration import corrections, stages
from pipeline.site.folder import Site

_MOST_NODE_DAYS = 200_000  # Judgement: a minute or two of solving, which is as long as anybody waits for a check


class Trial(NamedTuple):
    message: Message
    first_day: date | None  # that was tried, unless all were
    failures: list[str]  # of reading the inputs


def print_preview(site: Site) -> None:
    """Says nothing unless the settings, a model or the register may have changed since days were published."""
    with read_lake(site) as lake:
        if not lake.days("balance"):
            return
        if lake.state.seen_inputs is None:  # so nothing says what the inputs were
            news = "An earlier version of dmatwin made the last run. Trying this one"
        elif _is_edited(site, lake, lake.state.seen_inputs):
            news = "The inputs have changed since the last run. Trying them"
        else:
            return
    print(f"\n{news} on a scratch copy of the published days.")
    message, first, _ = try_edit(site)
    if first:
        print(f"Only the days from {first} on were tried, to save time. Earlier ones would be computed again too.")
    stages.tell(message)
    if not message.warnings and not message.notes:
        print("No final day would move.")


def try_edit(site: Site, *, accepts_shrinkage: bool = False) -> Trial:
    """`site` may have settings that are not saved yet."""
    with read_lake(site) as lake, tempfile.TemporaryDirectory(prefix="dmatwin-") as scratch, _unlogged():
        if not (days := lake.days("balance")):
            return Trial(Message([], []), None, [])
        _mirror(lake, Path(scratch))
        trial = replace(site, trial_lake=Path(scratch))
        if accepts_shrinkage:
            corrections.accept_shrinkage(trial)
        return _try_run(trial, days[-1])


def _is_edited(site: Site, lake: Lake, seen: SeenInputs) -> bool:
    state, now = lake.state, present_inputs(site, lake)
    return (
        seen["models"] != now["models"]
        or bool(settings_edits(seen["settings"], now["settings"]))
        or state.register_key != register_key(site)
        or any(edit["kind"] in WRITTEN_KINDS for edit in state.edits)
    )


def _mirror(lake: Lake, target: Path) -> None:
    """A lake's files never change, so links to them serve as a copy for as long as a reader keeps them in place."""
    (target / MANIFEST).write_bytes(lake.manifest.stored)
    for name, part in lake.parts():
        # The spare is there only so that the trial does not make one.
        for path in (target / name / part["file"], target / SPARE / name / part["file"]):
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                path.symlink_to(lake.folder / name / part["file"])
            except OSError:  # Windows lets few users make links
                shutil.copyfile(lake.folder / name / part["file"], path)


@contextmanager
def _unlogged() -> Iterator[None]:
    """The check has given the stages' warnings already."""
    level = log.level
    log.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        log.setLevel(level)


def _try_run(trial: Site, last: date) -> Trial:
    ingested = stages.ingest(trial)
    summed = stages.sum_districts(trial, last)
    stages.publish(trial)
    with read_lake(trial) as lake:
        first = _first_affordable_day(lake)
    if jobs := stages.plan(trial, first, last, 1):
        stages.solve(trial, jobs, summed.layout)
        stages.publish(trial)
    return Trial(stages.find_restated(trial, is_trial=True), first, ingested.failures)


def _first_affordable_day(lake: Lake) -> date | None:
    """The latest days are tried, back to one that is final at least."""
    work: Counter[date] = Counter()
    for group, day in lake.rows(f"""SELECT group_name, day FROM {day_states(lake)}
        WHERE stale AND day IN (SELECT day FROM {lake.table("balance")} WHERE status = 'final')"""):
        work[day] += work_of(lake.state.groups[group])
    node_days = 0
    for day in sorted(work, reverse=True)[:-1]:
        node_days += work[day]
        if node_days > _MOST_NODE_DAYS:
            return day
    return None
