"""Keeps the customer register in the lake, and matches the ids in the files against it."""

from datetime import date
from itertools import groupby

import numpy as np
import pandas as pd

from pipeline.console import log
from pipeline.days import day_number, day_numbers, day_range, numbered_day
from pipeline.ingest.inbox import content_hash
from pipeline.ingest.raw_readings import mark_stale
from pipeline.ingest.shrinkage import check_register_shrinkage
from pipeline.lake import Lake, LakeWriter, empty, literal
from pipeline.memory import give_back_memory
from pipeline.readers.register import read_register
from pipeline.site.district_names import district_names, lifetimes
from pipeline.site.folder import Site
from schemas.errors import InputError, suggestion
from schemas.settings.site import Settings


def register_key(site: Site) -> str | None:
    """A fingerprint of the file, and of the `crs` in which its longitudes and latitudes are placed."""
    settings = site.settings
    return settings.meters and content_hash(site.path(settings.meters)) + (settings.crs or "")


def update_register(site: Site, lake: LakeWriter) -> list[str]:
    """Gives failures. A register that cannot be read, or has shrunk sharply, leaves the last good one in use."""
    settings, failures = site.settings, []
    if settings.meters is None:
        lake.state.register_key = None
        lake.replace("register", _implied_register(site, lake))
    elif (content := register_key(site)) != lake.state.register_key:
        try:
            register = read_register(site.path(settings.meters), settings.crs)
            check_references(register, settings)
            check_register_shrinkage(site, lake, register)
            lake.replace("register", register)
            lake.state.register_key = content
            del register
            give_back_memory()
        except InputError as error:
            kept = " The last good register stays in use." if lake.state.register_key else ""
            failures.append(f"{error}{kept}")
    else:
        try:
            _check_stored_references(lake, settings)
        except InputError as error:
            failures.append(str(error))
    matched = [lake.digests("register"), lake.digests("meter_ids")]
    if (was_matched := lake.state.matched_ids_key) != matched:
        _match_ids(site, lake, only_unknown=was_matched is not None and was_matched[0] == matched[0])
        lake.state.matched_ids_key = [lake.digests("register"), lake.digests("meter_ids")]
    return failures


def _implied_register(site: Site, lake: Lake) -> str:
    """SQL for a site with no register. While it has one district, every meter in the files can only be in that."""
    rows = [f"FROM {empty('register')}"]
    for names, run in groupby(site.stretches(), key=lambda stretch: list(stretch.site.settings.district)):
        if len(names) == 1:
            stretches = list(run)
            rows.append(f"""
                SELECT reported_id AS meter_id, {literal(names[0])} AS district, 'residential' AS category,
                    true AS billed, nullif(DATE '{stretches[0].first}', DATE '{date.min}') AS first_day,
                    nullif(DATE '{stretches[-1].last}', DATE '{date.max}') AS last_day
                FROM {lake.table("meter_ids")} WHERE reported_id NOT IN ({_stripped_ids(lake)})""")
    return " UNION ALL BY NAME ".join(rows)


def registered_meters(lake: Lake) -> str:
    """SQL for a FROM clause: each meter once, with its first and last day in service, or null where that is open.

    Its category, which picks its peers, is that of its first row, so that a later row leaves earlier estimates alone.
    """
    register = lake.table("register")
    return f"""(
        SELECT meter_id, category, installed, removed FROM {register} WHERE first_day IS NULL AND last_day IS NULL
        UNION ALL SELECT meter_id, arg_min(category, coalesce(first_day, DATE '{date.min}')),
            if(bool_and(greatest(installed, first_day) NOT NULL), min(greatest(installed, first_day)), NULL),
            if(bool_and(least(removed, last_day) NOT NULL), max(least(removed, last_day)), NULL)
        FROM {register} WHERE first_day NOT NULL OR last_day NOT NULL GROUP BY meter_id)"""


def check_references(register: pd.DataFrame, settings: Settings) -> None:
    """Raises InputError for a row that puts its meter in a district that is not there on the row's days."""
    rows = register[register["district"].notna()]
    lives = lifetimes(settings)
    name = district_names(rows["district"], lives)
    begins, ends = (
        name.map({known: day_number(life[edge]) for known, life in lives.items()}).astype(float) for edge in (0, 1)
    )
    first, last = day_numbers(rows["first_day"], date.min), day_numbers(rows["last_day"], date.max)
    served_until = np.minimum(last, day_numbers(rows["removed"], date.max))
    has_only_district = rows["node"].isna() & (rows["x"].isna() | rows["y"].isna())
    is_dated = rows["first_day"].notna() | rows["last_day"].notna()
    # A meter may be older than its district, but cannot move to it before it begins.
    is_move = register["meter_id"].duplicated(keep=False)[rows.index] & rows["first_day"].notna()
    is_unknown = is_dated & begins.isna()  # in a row with no dates this is a warning, given where it is placed
    is_early = has_only_district & (first < begins) & (is_move | (last < begins))
    is_late = has_only_district & (served_until > ends)
    found = np.flatnonzero(is_unknown | is_early | is_late)
    if not found.size:
        return
    n = found[0]
    row, district = rows.iloc[n], name.iloc[n]
    when = (
        f"from {numbered_day(int(first[n]))}" if pd.notna(row["first_day"]) else f"until {numbered_day(int(last[n]))}"
    )
    if is_unknown.iloc[n]:
        fault = f"{when} it is in '{district}', which is no district. {suggestion(district, lives)}"
    elif is_early.iloc[n]:
        fault = f"{when} it is in '{district}', which begins on {lives[district][0]}. Correct the dates of either."
    else:
        fault = (
            f"it is still in '{district}' after that district's last day, {lives[district][1]}. Give the meter a node, "
            "or end the row with 'until' and add one for its new district."
        )
    more = f" {len(found) - 1:,} more rows are like it." if len(found) > 1 else ""
    raise InputError(f"{settings.meters}, line {row['line']}, meter {row['meter_id']}: {fault}{more}")


def _check_stored_references(lake: Lake, settings: Settings) -> None:
    """An edit of the settings may leave an unchanged register dangling. Only the rows that could be are loaded."""
    lives, register = lifetimes(settings), lake.table("register")
    rows = lake.frame(
        f"""FROM {register} WHERE meter_id IN (
            SELECT meter_id FROM {register} WHERE district NOT NULL AND district NOT IN (SELECT unnest(?::VARCHAR[]))
                AND (coalesce(first_day, last_day) NOT NULL OR (? AND node IS NULL AND x + y IS NULL)))
        ORDER BY line""",
        [
            [name for name, life in lives.items() if life == (date.min, date.max)],
            any(last < date.max for _, last in lives.values()),
        ],
    )
    check_references(rows, settings)


def _stripped_ids(lake: Lake) -> str:
    """SQL for ids such as `21` that carry on the reads of one other, such as `0021`, and so are that meter."""
    return f"""SELECT ltrim(reported_id, '0') AS digits FROM {lake.table("meter_ids")}
        WHERE regexp_full_match(reported_id, '[0-9]+') GROUP BY digits
        HAVING count(*) = 2 AND min(length(reported_id)) = length(digits)
            AND min(last_day) <= max(first_day) + 1 AND min(first_day) < max(first_day)"""


def _match_ids(site: Site, lake: LakeWriter, *, only_unknown: bool) -> None:
    """An id that a spreadsheet stripped of its zeros, here or in the register, matches if it fits one meter only.

    An id has no category until it is matched.
    """
    register, ids = registered_meters(lake), lake.table("meter_ids")
    lake.temp_table(
        "rematched",
        f"""WITH seen AS (FROM {ids} WHERE category = '' OR NOT {only_unknown}), bare AS (
            SELECT ltrim(meter_id, '0') AS digits, min(meter_id) AS meter_id, min(category) AS category FROM {register}
            WHERE digits IN (SELECT ltrim(reported_id, '0') FROM seen ANTI JOIN {register} AS exact
                    ON exact.meter_id = reported_id)
                AND regexp_full_match(meter_id, '[0-9]+')
            GROUP BY 1 HAVING count(*) = 1
        )
        SELECT reported_id, coalesce(exact.meter_id, bare.meter_id, reported_id) AS now_id,
            coalesce(exact.category, bare.category, '') AS now_category, first_day, last_day
        FROM seen LEFT JOIN {register} AS exact ON exact.meter_id = reported_id
        LEFT JOIN bare ON digits = ltrim(reported_id, '0')
        WHERE now_id <> seen.meter_id OR now_category <> seen.category""",
    )
    first, last = lake.rows("SELECT min(first_day), max(last_day) FROM rematched")[0]
    if first is not None:
        mark_stale(lake, "amr", day_range(first, last))
        lake.replace("meter_ids", f"FROM {ids} ANTI JOIN rematched USING (reported_id) UNION ALL FROM rematched")
    lake.rows("DROP TABLE rematched")
    unknown, examples = lake.rows(
        f"SELECT count(*), min(meter_id, 3) FROM {lake.table('meter_ids')} WHERE category = ''"
    )[0]
    if unknown and site.settings.district:
        log.warning(
            "%s meters with reads, such as %s, are in no register. Their consumption is in `consumption` but in no "
            "district's balance, whose 95%% confidence limits are widened for it. Add them to %s.",
            f"{unknown:,}",
            ", ".join(examples),
            site.settings.meters or "a register, and name it with the key `meters`",
        )
