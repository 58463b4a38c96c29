"""`dmatwin close`: freezes a period of whole months, or opens it again. Each is one commit."""

import json
from dataclasses import dataclass, replace
from datetime import date

from pipeline.console import begin_stage, log
from pipeline.days import day_range, month_end, today_in
from pipeline.ingest.inbox import content_hash
from pipeline.lake import Lake, read_lake, write_lake
from pipeline.lake.closing import Closing, closed_periods, freeze, log_closing, unfreeze
from pipeline.lake.published import PublishedLake, closed_months, published_site
from pipeline.orchestration.pending import pending_changes
from pipeline.report.latest import write_latest
from pipeline.report.periods.filed import file_reports
from pipeline.report.periods.period_names import period_name
from pipeline.site.folder import SETTINGS_FILE, Site
from schemas.errors import SettingsError
from schemas.settings.site import Settings


@dataclass(frozen=True)
class Unsettled:
    """What closing a period warns of."""

    missing_days: int  # district-days, as are the next
    provisional_days: int
    pending: list[str]  # changes that have not been run

    def warnings(self) -> list[str]:
        counts = {"with no balance": self.missing_days, "with a provisional balance": self.provisional_days}
        warnings = [f"District-days {kind}: {count:,}." for kind, count in counts.items() if count]
        if self.pending:
            warnings.append(f"These changes had not been run, and are not in its figures: {'; '.join(self.pending)}.")
        return warnings


def is_over(site: Site, last: date) -> bool:
    return last < today_in(site.settings.timezone)


def preview_closing(site: Site, first: date, last: date) -> Unsettled:
    """What `close_period` would warn of now. Writes nothing."""
    from pipeline.daily.periods.sums import utility_balance

    with read_lake(site) as lake, read_lake(site, PublishedLake) as published:
        whole = utility_balance(published_site(_as_last_run(site, lake), published), published, first, last)
        return _unsettled(site, lake, published, first, last, whole.missing_days)


def close_period(site: Site, first: date, last: date, by: str = "") -> list[str]:
    """Gives what was done. Months of it that are closed already keep their figures."""
    from pipeline.report.figures.balances import read_balances
    from pipeline.report.periods.period import period_files, write_period

    name, months = period_name(first, last, site.settings.report.fiscal_year_start_month), _months(first, last)
    if not is_over(site, last):
        raise SettingsError(f"{name} is not over, and its last days would stay missing. Close it after {last}.")
    with read_lake(site) as stored:
        if not stored.manifest.stored:
            raise SettingsError(f"The site has no figures to close. Run `dmatwin run {site.folder}` first.")
    # No run can publish while the writer is open, so the report and the frozen rows are of one moment.
    with write_lake(site) as lake, read_lake(site, PublishedLake) as published:
        as_run = _as_last_run(site, lake)
        shown = published_site(as_run, published)
        if earlier := _closing_of(lake, first, last):
            done = f"{name} was already closed on {earlier.done_at:%Y-%m-%d} by {earlier.done_by}. It stays as it is."
        else:
            balances = read_balances(shown, published, first, last)
            if not balances.whole.days:
                raise SettingsError(f"No DMA has a balance in {name}, so there is nothing to close.")
            warnings = _unsettled(site, lake, published, first, last, balances.whole.missing_days).warnings()
            closing = Closing.now(name, first, last, " ".join(warnings) or None, by)
            file_reports(site, lake, first, last, period_files(shown, published, first, last, closing))
            freeze(as_run, lake, months)
            log_closing(lake, "close", closing, _inputs(site, lake, first, last))
            done = f"Closed {name}. Its balances and indicators no longer change."
            if warnings:
                cure = "To take in later figures, reopen it with --reopen, run the site, and close it again."
                log.warning("%s is closed as it stands. %s %s", name, closing.warnings, cure)
    begin_stage("report")
    paths = write_period(site, first, last)
    write_latest(site)
    return [done, *(f"Wrote {path}" for path in paths)]


def reopen_period(site: Site, first: date, last: date, by: str = "") -> list[str]:
    """Gives what was done. A month stays closed while any closed period holds it."""
    name, months = period_name(first, last, site.settings.report.fiscal_year_start_month), _months(first, last)
    with write_lake(site) as lake:
        closing, closings = _closing_of(lake, first, last), closed_periods(lake)
        others = [one for one in closings if one != closing]
        if around := [one.period for one in others if one.holds(first) and one.holds(last)]:
            raise SettingsError(f"{name} is part of {around[0]}, which is closed. Reopen {around[0]} first.")
        if closing is None:
            names = ", ".join(one.period for one in closings)
            raise SettingsError(f"{name} is not closed. " + (f"These periods are: {names}." if names else "None is."))
        opened = [month for month in months if not any(one.holds(month) for one in others)]
        ((changes,),) = lake.rows(
            f"SELECT count(*) FROM {lake.table('closed_changes')} WHERE list_contains(?::DATE[], month)", [opened]
        )
        unfreeze(lake, opened)
        file_reports(site, lake, first, last, {})
        log_closing(lake, "reopen", Closing.now(name, first, last, by=by), None)
    begin_stage("report")
    write_latest(site)
    done = [f"Reopened {name}. The current figures are published. Monthly figures that changed: {changes:,}."]
    if kept := [one.period for one in others if any(map(one.holds, months))]:
        done.append(f"These stay closed until you reopen them too: {', '.join(kept)}.")
    return done


def _as_last_run(site: Site, lake: Lake) -> Site:
    """With the districts and sensors that the published figures came from, should the file have been edited since."""
    if lake.state.seen_inputs is None:
        return site
    own = {"name": site.settings.name, "report": site.settings.report, "source": ()}
    return replace(site, settings=Settings.model_validate(lake.state.seen_inputs["settings"] | own))


def _months(first: date, last: date) -> list[date]:
    if first.day != 1 or last != month_end(last):
        raise SettingsError(f"Only whole months can be closed, and {first} to {last} is not made of them.")
    return [day for day in day_range(first, last) if day.day == 1]


def _closing_of(lake: Lake, first: date, last: date) -> Closing | None:
    return next((one for one in closed_periods(lake) if (one.first_day, one.last_day) == (first, last)), None)


def _unsettled(site: Site, lake: Lake, published: Lake, first: date, last: date, missing_days: int) -> Unsettled:
    ((provisional_days,),) = published.rows(
        f"SELECT count(*) FROM {published.table('balance', first, last)} WHERE status = 'provisional'"
    )
    still_open = sorted(set(_months(first, last)).difference(closed_months(lake)))
    pending = pending_changes(site, lake, still_open[0], month_end(still_open[-1])) if still_open else []
    return Unsettled(missing_days, provisional_days, pending)


def _inputs(site: Site, lake: Lake, first: date, last: date) -> str:
    """JSON. A hash is the start of a file's SHA-256, and a file that was overwritten has one for each version."""
    site_files = {name: content_hash(site.path(name)) for name in (SETTINGS_FILE, *site.named_files().values())}
    readings: dict[str, list[str]] = {}
    for entry in sorted(lake.state.ingested.values(), key=lambda entry: entry["version"]):
        if entry["days"] and entry["days"][0] <= str(last) and entry["days"][-1] >= str(first):
            readings.setdefault(entry["names"][0], []).append(entry["content"])
    calibrations = lake.rows(
        f"SELECT DISTINCT calibration FROM {lake.table('twin_days', first, last)} WHERE calibration NOT NULL ORDER BY 1"
    )
    inputs = {"site_files": site_files, "readings": readings, "calibrations": [name for (name,) in calibrations]}
    return json.dumps(inputs | {"lake_commit": lake.manifest.commit}, sort_keys=True)
