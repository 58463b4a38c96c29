"""Brings the diagnoses up to date with the hourly series. Finding nothing to do takes no heavy import."""

from contextlib import ExitStack
from datetime import date

from pipeline.alerts.places import DatedPlaces, find_places
from pipeline.console import progress
from pipeline.daily.facts import groups_on
from pipeline.days import batches, day_range, shift
from pipeline.lake import Lake, LakeWriter, digest
from pipeline.site.folder import Site
from pipeline.workers import worker_pool
from schemas.errors import SettingsError
from twin.losses.weeks import WINDOW_DAYS

_DISTRICT_DAYS_AT_ONCE = 5000  # bounds memory
_WORTH_A_PROCESS = 500  # district-days for each; starting one costs about as much as half of these
_MOST_PROCESSES = 4  # each holds a day's windows of all the districts, so this bounds memory
_DAYS_TOO_FEW = 6  # no test can judge a site with no more than these, so it is spared the work


def update_diagnoses(site: Site, lake: LakeWriter, last: date | None = None, workers: int = 1) -> None:
    """Judge each day up to `last` whose window has changed. All else follows from the stored verdicts."""
    state, days = lake.state, lake.days("group_inputs")
    days = days if len(days) > _DAYS_TOO_FEW else []
    try:
        places = find_places(site, lake) if days else None
    except SettingsError:  # the alerts report it, and it must not hold up the balance
        places = None
    now = _day_keys(site, lake, places, days)
    for name in ("screenings", "verdicts"):
        lake.replace_days(name, set(lake.days(name)).difference(days), None)
    state.verdict_keys = {day: key for day, key in state.verdict_keys.items() if day in now}
    if stale := [day for day in days if state.verdict_keys.get(str(day)) != now[str(day)] and day <= (last or day)]:
        from pipeline.diagnosis.verdicts import store_verdicts

        sizes = dict.fromkeys(stale, len(site.settings.district))
        processes = min(workers, _MOST_PROCESSES, len(stale), sum(sizes.values()) // _WORTH_A_PROCESS)
        with progress("Checking the inputs", len(stale)) as advance, ExitStack() as stack:
            helpers = [stack.enter_context(worker_pool(1)) for _ in range(processes - 1)]
            for batch in batches(stale, _DISTRICT_DAYS_AT_ONCE, sizes):
                store_verdicts(site, lake, places, batch, helpers)
                state.verdict_keys |= {str(day): now[str(day)] for day in batch}
                advance(len(batch))
    sources = [source.model_dump(mode="json") for source in site.settings.source]
    key = digest(sorted(state.verdict_keys.items()), state.layout_key, site.settings.meters, sources)
    if key != state.diagnoses_key:
        if any(lake.digests(name) for name in ("verdicts", "doubts", "diagnoses")):
            _follow_verdicts(site, lake)
        state.diagnoses_key = key


def _day_keys(site: Site, lake: Lake, places: DatedPlaces | None, days: list[date]) -> dict[str, str]:
    """By ISO date, a fingerprint of all that the day's verdicts come from."""
    inputs, meters, customers = (lake.digests(name) for name in ("group_inputs", "large_meters", "district_days"))
    own: dict[date, str] = {}
    for first, last, _ in site.stretches(days[0], days[-1]) if days else ():
        spans = sorted((span["districts"], span["key"], span["model"]) for span in groups_on(lake, first).values())
        shape = digest(spans, places and sorted(places.on(first)["neighbours"].items()))
        own |= {day: digest(shape, inputs.get(str(day)), meters.get(str(day))) for day in day_range(first, last)}
    return {
        str(day): digest(customers.get(str(day)), [own.get(shift(day, -n)) for n in range(WINDOW_DAYS)]) for day in days
    }


def _follow_verdicts(site: Site, lake: LakeWriter) -> None:
    from pipeline.alerts.outbox import queue_diagnoses
    from pipeline.diagnosis.doubts import store_doubts
    from pipeline.diagnosis.episodes import read_episodes
    from pipeline.diagnosis.findings import store_diagnoses

    episodes = read_episodes(site, lake)
    store_doubts(site, lake, episodes)
    store_diagnoses(site, lake, episodes)
    queue_diagnoses(lake)
