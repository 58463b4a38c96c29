"""Keeps the customer register in the lake, and matches the ids in the files against it."""

from pipeline.console import log
from pipeline.days import day_range
from pipeline.ingest.inbox import content_hash
from pipeline.ingest.raw_readings import mark_stale
from pipeline.ingest.shrinkage import check_register_shrinkage
from pipeline.lake import LakeWriter, literal
from pipeline.readers.register import read_register
from pipeline.site.folder import Site
from schemas.errors import InputError


def update_register(site: Site, lake: LakeWriter) -> list[str]:
    """Gives failures. A register that cannot be read, or has shrunk sharply, leaves the last good one in use."""
    settings, failures = site.settings, []
    if settings.meters is None:
        lake.state.register_key = None
        # With one district and no register, every meter in the files can only be in that district.
        only = next(iter(settings.district)) if len(settings.district) == 1 else None
        lake.replace(
            "register",
            f"""FROM {lake.table("register")} WHERE false UNION ALL BY NAME
            SELECT reported_id AS meter_id, {literal(only)} AS district, 'residential' AS category, true AS billed
            FROM {lake.table("meter_ids")} WHERE {only is not None} AND reported_id NOT IN ({_stripped_ids(lake)})""",
        )
    elif (content := content_hash(site.path(settings.meters))) != lake.state.register_key:
        try:
            register = read_register(site.path(settings.meters))
            check_register_shrinkage(site, lake, register)
            lake.replace("register", register)
            lake.state.register_key = content
        except InputError as error:
            kept = " The last good register stays in use." if lake.state.register_key else ""
            failures.append(f"{error}{kept}")
    matched = [lake.digests("register"), lake.digests("meter_ids")]
    if lake.state.matched_ids_key != matched:
        _match_ids(site, lake)
        lake.state.matched_ids_key = [lake.digests("register"), lake.digests("meter_ids")]
    return failures


def _stripped_ids(lake: LakeWriter) -> str:
    """SQL for ids such as `21` that carry on the reads of one other, such as `0021`, and so are that meter."""
    return f"""SELECT ltrim(reported_id, '0') AS digits FROM {lake.table("meter_ids")}
        WHERE regexp_full_match(reported_id, '[0-9]+') GROUP BY digits
        HAVING count(*) = 2 AND min(length(reported_id)) = length(digits)
            AND min(last_day) <= max(first_day) + 1 AND min(first_day) < max(first_day)"""


def _match_ids(site: Site, lake: LakeWriter) -> None:
    """An id that a spreadsheet stripped of its zeros, here or in the register, matches if it fits one meter only."""
    register = lake.table("register")
    lake.temp_table(
        "matched",
        f"""        WITH bare AS (
            SELECT ltrim(meter_id, '0') AS digits, min(meter_id) AS meter_id, min(category) AS category FROM {register}
            WHERE regexp_full_match(meter_id, '[0-9]+') GROUP BY 1 HAVING count(*) = 1
        )
        SELECT reported_id, coalesce(exact.meter_id, bare.meter_id, reported_id) AS meter_id,
            coalesce(exact.category, bare.category, '') AS category, first_day, last_day
        FROM {lake.table("meter_ids")} AS seen
        LEFT JOIN {register} AS exact ON exact.meter_id = reported_id
        LEFT JOIN bare ON digits = ltrim(reported_id, '0')""",
    )
    first, last = lake.rows(
        f"SELECT min(first_day), max(last_day) FROM (FROM matched EXCEPT FROM {lake.table('meter_ids')})"
    )[0]
    if first is not None:
        mark_stale(lake, "amr", day_range(first, last))
    lake.replace("meter_ids", "FROM matched")
    unknown, examples = lake.rows("SELECT count(*), min(meter_id, 3) FROM matched WHERE category = ''")[0]
    if unknown and site.settings.district:
        log.warning(
            "%s meters with reads, such as %s, are in no register. Their consumption is in `consumption` but in no "
            "district's balance, whose 95%% confidence limits are widened for it. Add them to %s.",
            f"{unknown:,}",
            ", ".join(examples),
            site.settings.meters or "a register, and name it with the key `meters`",
        )
