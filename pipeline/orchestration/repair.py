"""`dmatwin repair`: each damaged or missing file is put right in the first of these ways that works.

1. A spare or held copy of the same file is put back.
2. A table that can be derived is derived again.
3. Days whose very rows are in another file, or still in the damaged one, are stored again.
4. The inbox, a database, the register, the known volumes or the repair log are read again.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from datetime import date

from pipeline.days import batches
from pipeline.ingest.read_again import list_unknown_files, read_again, readable_ids
from pipeline.ingest.row_rules import RAW_TABLES
from pipeline.lake import LakeWriter, read_lake
from pipeline.lake.derivations import derive_again
from pipeline.lake.files import MANIFEST, WHOLE, Days, Part
from pipeline.lake.housekeeping import tidy
from pipeline.lake.manifest import keep_copy, kept_manifests
from pipeline.lake.reader import explained
from pipeline.lake.salvage import (
    Recovered,
    adopt_unlisted,
    recover_manifest,
    restore_file,
    salvage_days,
    set_aside,
    unlisted_file_names,
)
from pipeline.lake.verify import damaged_spares
from pipeline.lake.writer import writers_turn
from pipeline.orchestration.stages import run_site
from pipeline.site.folder import Site
from schemas.errors import LakeError, abridged
from schemas.tables import TABLES

_KINDS = {table.name: kind for kind, table in RAW_TABLES.items()}
_ABOUT_FILES = ("file_faults", "file_checks")  # made as each file is read
# These hold the last good version of a site's file. The state's fingerprint of that file:
_FROM_SITE_FILES = {
    "register": "register_key",
    "known_volumes": "known_volumes_key",
    "listed_repairs": "repair_log_key",
    "weather": "weather_key",
}
_NAMES_SHOWN = 10


@dataclass
class _Mending:
    done: list[str] = field(default_factory=list)
    lost: list[str] = field(default_factory=list)
    needs_run: bool = False
    awaited: dict[str, Days] = field(default_factory=lambda: defaultdict(dict))  # raw days that are read again


def repair_site(site: Site, *, accept_loss: bool = False, workers: int = 1) -> list[str]:
    """Prints what it does, and gives the failures. No row is given up without `accept_loss`."""
    if not ((site.lake / MANIFEST).exists() or kept_manifests(site.lake) or any(site.lake.glob("*/*.parquet"))):
        print(f"{site.lake} holds no lake, so there is nothing to repair.")
        return []
    with writers_turn(site.lake) as scratch:
        recovered = recover_manifest(site.lake)
        # Its days were cut in the zone of its last run.
        zone = recovered.manifest.state.get("timezone", site.settings.timezone)
        as_stored = replace(site, settings=site.settings.model_copy(update={"timezone": zone}))
        with LakeWriter(as_stored, scratch, recovered.manifest) as lake, explained(site.lake):
            lake.state.timezone = zone
            mending = _mend(site, lake, recovered)
            if mending.lost and not accept_loss:
                cure = (
                    "Copy each such file from a backup to its place, or put the exports back in the inbox, and repair "
                    f"again. To go on without these rows, run `dmatwin repair {site.folder} --accept-loss`."
                )
                raise LakeError("\n".join([*mending.lost, cure]))
            lake.migrate()
            lake.commit()
            keep_copy(site.lake, lake.manifest)
        tidy(site.lake, lake.manifest.tables)
    print("\n".join([*mending.done, *mending.lost]) or "The lake is sound. There is nothing to repair.")
    if not mending.needs_run:
        return []
    failures = [*run_site(site.folder, workers=workers).failures, *_shortfalls(site, mending.awaited)]
    print("The lake is whole again, and the site is up to date." if not failures else "The lake can be used again.")
    return failures


def _mend(site: Site, lake: LakeWriter, recovered: Recovered) -> _Mending:
    mending = _Mending(done=[recovered.note] if recovered.note else [])
    for spare in list(damaged_spares(lake)):
        spare.unlink()  # the next tidy makes it again
        mending.done.append(f"Discarded the damaged spare copy {spare}.")
    broken: dict[str, list[Part]] = defaultdict(list)
    for name, part in [(name, part) for name, part in lake.parts() if lake.fault(name, part)]:
        if restore_file(lake, name, part):
            mending.done.append(f"Restored {name}/{part['file']} from a copy.")
        else:
            broken[name].append(part)
            lake.unlist(name, part)
    may_be_rolled_back = not recovered.is_newest and bool(broken or recovered.note)
    mending.needs_run = may_be_rolled_back or bool(broken)
    again = _adopt(site, lake, broken, mending) if may_be_rolled_back else set()
    if may_be_rolled_back and recovered.note:
        lake.state.derivations = {}  # nothing says that the derived tables fit the rest
    for name, parts in broken.items():
        for part in parts if TABLES[name].derived_by is None else ():
            again |= _rebuild(site, lake, name, part, mending)
    read_again(lake, again)
    for name, parts in broken.items():
        if step := TABLES[name].derived_by:
            days = [day for part in parts for day in part["days"]]
            derive_again(lake, step, None if WHOLE in days else set(map(date.fromisoformat, days)))
            mending.done.append(f"Deriving {name} again{_spans(days)}.")
    return mending


def _adopt(site: Site, lake: LakeWriter, broken: dict[str, list[Part]], mending: _Mending) -> set[str]:
    """Keep what was stored after this manifest. Gives the files to read again, as their rows cannot be verified."""
    names, adopted = unlisted_file_names(lake), {}
    for name, table in TABLES.items():
        if table.derived_by is None and (days := adopt_unlisted(lake, name, broken.get(name, []))):
            adopted[name] = days
            mending.done.append(f"Took {name}{_spans(days)} from files that the manifest did not list.")
    if not adopted:
        return set()
    if "calibrations" in adopted:
        mending.done.append(f"Which calibration was in use is not known. Run `dmatwin calibrate {site.folder}` again.")
    lake.state.derivations = {}
    lake.clear("meter_ids")
    derive_again(lake, "inputs")
    return readable_ids(site, lake).intersection(list_unknown_files(lake, names))


def _rebuild(site: Site, lake: LakeWriter, name: str, part: Part, mending: _Mending) -> set[str]:
    """A file that cannot be derived. Gives the ingested files to read again."""
    path = lake.folder / name / part["file"]
    if path.exists():
        set_aside(lake.folder, path)
    left = salvage_days(lake, name, part)
    if saved := part["days"].keys() - left.keys():
        mending.done.append(f"Found the rows of {name}{_spans(sorted(saved))} in other files of the lake.")
    if not left:
        return set()
    if name in _FROM_SITE_FILES:
        setattr(lake.state, _FROM_SITE_FILES[name], None)
        mending.done.append(
            f"Reading the site's file of the {name.replace('_', ' ')} again. Check that it is complete."
        )
        return set()
    rows = sum(count for count, _ in left.values())
    loss = f"{path} cannot be rebuilt. It held {rows:,} row{'s' * (rows > 1)}{_spans(list(left))}, "
    loss += f"one for each {TABLES[name].row}."
    if name not in (*_KINDS, *_ABOUT_FILES):
        derive_again(lake, "alerts")  # open alerts are raised again, should they be what was lost
        mending.lost.append(loss)
        return set()
    ingested = lake.state.ingested
    sources = {key for key in ingested if name in _ABOUT_FILES or _may_have_rows(lake, key, _KINDS[name], left)}
    again = sources & readable_ids(site, lake)
    if again:
        mending.done.append(
            f"Reading {len(again):,} file{'s' * (len(again) > 1)} again, to rebuild {name}{_spans(list(left))}."
        )
    if gone := sorted({ingested[key]["names"][0] for key in sources - again}):
        mending.lost.append(f"{loss} The inbox no longer has these as they were read: {abridged(gone, _NAMES_SHOWN)}.")
    if name in _KINDS:
        mending.awaited[name] |= {} if gone else left
        derive_again(lake, "scada" if _KINDS[name] == "scada" else "consumption", set(map(date.fromisoformat, left)))
    return again


def _may_have_rows(lake: LakeWriter, key: str, kind: str, days: Days) -> bool:
    entry = lake.state.ingested[key]
    span = entry["days"]
    return entry["kind"] == kind and bool(span) and any(span[0] <= day <= span[-1] for day in days)


def _shortfalls(site: Site, awaited: dict[str, Days]) -> list[str]:
    """Days that came back with fewer rows, as when a database no longer holds them."""
    failures = []
    with read_lake(site) as lake:
        for name, days in awaited.items():
            now = {str(day): rows for day, rows in lake.row_counts(name).items()}
            if short := {day: rows - now.get(day, 0) for day, (rows, _) in days.items() if now.get(day, 0) < rows}:
                failures.append(
                    f"{sum(short.values()):,} rows of {name}{_spans(list(short))} could not be read again. "
                    "Restore the lake from a backup if you need them."
                )
    return failures


def _spans(days: list[str]) -> str:
    """Such as ` for 2025-03-01 to 2025-03-04, 2025-03-09`, and nothing for a table that is not split."""
    if WHOLE in days:
        return ""
    runs = batches(map(date.fromisoformat, days), 0, {})
    return " for " + ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
