"""Finds the day from which each district's leaks must be followed again, so that late data cost only their model."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from datetime import date

import pyarrow as pa

from pipeline.lake import Lake, LakeWriter, digest
from schemas.tables.locations import FOLLOWED_INPUTS


def note_changes(lake: LakeWriter, names: Collection[str], rules: Mapping[date, str], first: date) -> dict[str, date]:
    """Store each district's fingerprints from `first` on, and give the first day on which they differ, if any does.

    `rules` has a fingerprint of the settings on each of the site's days from `first` on.
    """
    evidence = _evidence(lake, first)
    now = {(name, day): digest(rule, evidence.get((name, day))) for day, rule in rules.items() for name in names}
    stored = lake.rows(f"SELECT district, day, inputs FROM {lake.table(FOLLOWED_INPUTS.name, first)}")
    before = {(name, day): key for name, day, key in stored}
    rows = [{"district": name, "day": day, "inputs": key} for (name, day), key in now.items()]
    days = {day for _, day in before}.union(rules)
    lake.replace_days(FOLLOWED_INPUTS.name, days, pa.Table.from_pylist(rows, FOLLOWED_INPUTS.arrow_schema()))
    changed = sorted({key for key, _ in now.items() ^ before.items()}, reverse=True)  # so that the earliest day stays
    return dict(changed) | dict.fromkeys(set(names).difference(name for name, _ in before), first)


def restarts(changed_from: Mapping[str, date], together: Iterable[Collection[str]]) -> dict[date, set[str]]:
    """By day, the districts that restart on it. Those that were ever followed `together` take their earliest day."""
    families = {name: {name} for name in changed_from}
    for names in together:
        family = set(names).union(*(families.get(name, ()) for name in names))
        families |= dict.fromkeys(family, family)
    by_day: dict[date, set[str]] = defaultdict(set)
    for name in changed_from:
        by_day[min(changed_from.get(one, date.max) for one in families[name])] |= families[name]
    return dict(sorted(by_day.items()))


def _evidence(lake: Lake, first: date) -> dict[tuple[str, date], str]:
    """By district and day, a digest of its model's residuals, and of what the night flow knows of it."""
    rows = lake.rows(f"""
        SELECT district, day, hex(sum(hash(part))) FROM (
            SELECT district, day, part FROM {lake.table("district_days", first)} JOIN (
                SELECT group_name, day, hash(sum(hash(hash(kind, subject, hourly)))) AS part
                FROM {lake.table("residuals", first)} GROUP BY ALL) USING (group_name, day)
            UNION ALL SELECT district, day, hash(changes) FROM {lake.table("watch_states", first)}
            UNION ALL SELECT district, day, hash(explanation, explained_m3_per_h) FROM {lake.table("leak_watch", first)}
            WHERE explanation IN ('site_change', 'planned_work')
        ) GROUP BY ALL""")
    return {(name, day): hashed for name, day, hashed in rows}
