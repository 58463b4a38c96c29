"""Notes each edit of the inputs when a run first sees it, and drops it once the published days have followed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date

from pipeline.daily.calibrations import calibrated_groups, timeline
from pipeline.daily.plan import stale_days
from pipeline.daily.restatement.causes import FOR_EVER, new_edit, some
from pipeline.daily.restatement.register_edits import register_edits
from pipeline.daily.restatement.settings_edits import model_edits, settings_edits, written_keys
from pipeline.ingest.inbox import content_hash
from pipeline.lake import Lake, LakeWriter
from pipeline.lake.state import Edit, SeenInputs
from pipeline.site.folder import Site


def present_inputs(site: Site, lake: Lake) -> SeenInputs:
    models = {name for key, name in site.named_files().items() if key.endswith("network")}
    return SeenInputs(
        settings=written_keys(site.settings),
        models={name: content_hash(site.path(name)) for name in sorted(models)},
        calibrations={
            f"{group} {first}": stored["name"] if stored else ""
            for group in calibrated_groups(lake)
            for first, stored in timeline(lake, group).items()
            if stored or first > date.min
        },
    )


def note_settings(site: Site, lake: LakeWriter, last: date | None) -> None:
    """Edits of the settings, models and calibrations, as the districts are summed up to the day `last`."""
    state, now = lake.state, present_inputs(site, lake)
    if state.seen_inputs is None:
        # What an earlier release left in the history has no cause that could still be found.
        newest = f"SELECT coalesce(epoch_us(max(restated_at)), 0) FROM {lake.table('balance_history')}"
        state.explained_until_us = lake.rows(newest)[0][0]
    elif (seen := state.seen_inputs) != now:
        _note(lake, settings_edits(seen["settings"], now["settings"]))
        _note(lake, list(model_edits(seen["models"], now["models"], now["settings"])))
        _note(lake, list(_calibration_edits(lake, seen["calibrations"], now["calibrations"])))
    state.seen_inputs = now
    for edit in state.edits:
        edit["summed_until"] = max(edit["summed_until"], str(last or FOR_EVER))


def _calibration_edits(lake: Lake, old: dict[str, str], new: dict[str, str]) -> Iterator[Edit]:
    for key in sorted({key for key, _ in old.items() ^ new.items()}):
        group, first = key.split()
        if group in lake.state.groups:
            text = f"the calibration {new[key]} was applied" if new.get(key) else "a calibration was withdrawn"
            yield new_edit("calibration", text, lake.state.groups[group]["districts"], first)


@contextmanager
def noting_upgrade(lake: LakeWriter) -> Iterator[None]:
    before = dict(lake.state.derivations)
    yield
    if before != lake.state.derivations:
        _note(lake, [new_edit("upgrade", "dmatwin was upgraded")])


@contextmanager
def noting_lists(site: Site, lake: LakeWriter) -> Iterator[None]:
    """Around an update of the register and the known volumes."""
    register, register_key, volumes = lake.table("register"), lake.digests("register"), lake.digests("known_volumes")
    yield
    settings = site.settings
    if settings.meters and register_key and register_key != lake.digests("register"):
        _note(lake, list(register_edits(lake, register, settings.meters, settings.district)))
    if days := sorted(day for day, _ in volumes.items() ^ lake.digests("known_volumes").items()):
        _note(lake, [new_edit("data", f"{settings.known_volumes or 'known_volumes'} changed", (), days[0], days[-1])])


def known_contents(lake: Lake) -> set[str]:
    """A file that is read again, as for a new sensor, brings no new data. A database's poll always does."""
    return {file["content"] for file in lake.state.ingested.values() if not file["names"][0].startswith("database:")}


def note_files(lake: LakeWriter, file_ids: Sequence[int], known: set[str]) -> None:
    """Files that reach back to a published day are named apart from the others, which can hardly move one."""
    taken = (lake.state.ingested.get(str(one)) for one in file_ids)
    files = [file for file in taken if file and file["days"] and file["content"] not in known]
    newest = str(max(lake.days("balance"), default=date.min))
    for is_late in (True, False):
        if chosen := [file for file in files if (file["days"][0] <= newest) == is_late]:
            names, days = sorted({file["names"][0] for file in chosen}), [d for file in chosen for d in file["days"]]
            _note(lake, [new_edit("data", f"new data came in {some(names)}", (), min(days), max(days))])


def drop_followed(lake: LakeWriter) -> None:
    """An edit stays for the published days that a run has yet to reach, as after one with `--from` or `--to`."""
    if not lake.state.edits:
        return
    published = lake.days("published")
    stale = {str(one.day) for one in stale_days(lake) if one.is_published}
    kept = []
    for edit in lake.state.edits:
        own = [day for day in map(str, published) if edit["first"] <= day <= edit["last"]]
        if waiting := [day for day in own if day in stale or day > edit["summed_until"]]:
            edit["first"], edit["last"] = waiting[0], waiting[-1]
            kept.append(edit)
    lake.state.edits = kept


def _note(lake: LakeWriter, edits: list[Edit]) -> None:
    if lake.digests("balance"):  # else there is nothing to restate
        lake.state.edits += edits
