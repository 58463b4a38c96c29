"""Tells a register or a list of known volumes that has lost rows, as a failed or filtered export does, from an edit."""

import pandas as pd

from pipeline.lake import Lake
from pipeline.site.folder import Site
from schemas.errors import InputError

_FEWEST_LOST = 2  # one row less is an ordinary edit, however short the list
_REGISTER_SHARE = 0.05  # Judgement: a year's closed accounts are fewer, and this much consumption distorts the losses
_VOLUMES_SHARE = 0.25  # Judgement: the list is kept by hand, and a few entries may be struck out at once


def check_register_shrinkage(site: Site, lake: Lake, register: pd.DataFrame) -> None:
    """Raises InputError if `register` lacks too much of the stored one."""
    if lake.state.register_key is None:
        return
    old = lake.frame(f"""
        SELECT meter_id, coalesce(places.district, register.district) AS district, places.district NOT NULL AS placed,
            removed IS NULL AS in_service
        FROM {lake.table("register")} AS register LEFT JOIN {lake.table("meter_places")} AS places USING (meter_id)
        ORDER BY line""")
    if loss := _register_loss(old, register, list(site.settings.district)):
        raise InputError(f"{site.settings.meters} {loss}. {_cure(site)}")


def _register_loss(old: pd.DataFrame, new: pd.DataFrame, districts: list[str]) -> str | None:
    if new.empty and not old.empty:
        return f"lists no meter, where it had {len(old):,}"
    # A spreadsheet may strip the ids of their zeros.
    old_ids, new_ids = (rows["meter_id"].astype("str").str.lstrip("0") for rows in (old, new))
    is_gone, added = ~old_ids.isin(new_ids), new[~new_ids.isin(old_ids)]
    # Meters that were removed, or whose district has left the settings, may leave the register too.
    is_needed = old["in_service"] & (old["district"].isin(districts) | ~old["placed"])
    lost = old[is_gone & is_needed]
    if len(lost) < _FEWEST_LOST:
        return None
    examples = ", ".join(lost["meter_id"].head(3))
    # A file that is cut off lacks its former end, and has no new meter there instead.
    is_lost_end = is_gone[::-1].cummin()[::-1]
    if (is_lost_end & is_needed).sum() >= _FEWEST_LOST and new.index[-1] not in added.index:
        since = old.loc[is_lost_end, "meter_id"].iloc[0]
        return f"seems cut off: it lacks the last {is_lost_end.sum():,} of its {len(old):,} meters, from {since} on"
    if _is_sharp(len(lost) - len(added), is_needed.sum(), _REGISTER_SHARE):
        return f"has {len(new):,} meters, where it had {len(old):,}. It lacks {examples} and others"
    had = old.loc[is_needed, "district"].value_counts()
    for district, rows in lost.groupby("district"):
        # A new meter that is placed by its node may replace one of any district.
        replacements = (added["district"].fillna(district).str.casefold() == str(district).casefold()).sum()
        if _is_sharp(len(rows) - replacements, had[district], _REGISTER_SHARE):
            examples = ", ".join(rows["meter_id"].head(3))
            return f"lacks {len(rows):,} of the {had[district]:,} meters of {district}, such as {examples}"
    return None


def check_volumes_shrinkage(site: Site, lake: Lake, rows: pd.DataFrame) -> None:
    """Raises InputError if `rows`, for the table `known_volumes`, lack too much of the stored ones."""
    if lake.state.known_volumes_key is None:
        return
    old = lake.frame(f"FROM {lake.table('known_volumes')}")
    had, has = _entries(old[old["district"].isin(list(site.settings.district))]), _entries(rows)
    counts = {"": (had.sum(), has.sum())} | {f" for {name}": (n, has.get(name, 0)) for name, n in had.items()}
    for place, (before, now) in counts.items():
        if _is_sharp(before - now, before, _VOLUMES_SHARE) or (before and rows.empty):
            loss = f"{site.settings.known_volumes} lists {now:,} volumes{place}, where it had {before:,}"
            raise InputError(f"{loss}. {_cure(site)} The last good list stays in use.")


def _entries(rows: pd.DataFrame) -> pd.Series:
    """How many volumes each district has. Days in a row with the same daily volume were one line of the file."""
    rows = rows.sort_values(["district", "term", "day"])
    keys = rows[["district", "term", "volume_m3"]]
    continues = (keys == keys.shift()).all(axis=1) & (pd.to_datetime(rows["day"]).diff() == pd.Timedelta(days=1))
    return rows.loc[~continues, "district"].value_counts()


def _is_sharp(lost: int, had: int, share: float) -> bool:
    return lost >= _FEWEST_LOST and lost > share * had


def _cure(site: Site) -> str:
    return f"Export it again or, if it is right, confirm it with `dmatwin ingest {site.folder} --accept-shrinkage`."
