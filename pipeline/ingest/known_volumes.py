"""Authorised consumption that no meter read shows: flushing, fire fighting, flat-rate customers."""

import numpy as np
import pandas as pd

from pipeline.days import day_number
from pipeline.ingest.inbox import content_hash
from pipeline.ingest.shrinkage import check_volumes_shrinkage
from pipeline.lake import LakeWriter, digest
from pipeline.readers.tables import Table, read_table
from pipeline.site.district_names import district_names, latest_names, lifetimes
from pipeline.site.folder import Site
from schemas.errors import InputError, suggestion
from twin.arrays import expand

_COLUMNS = {
    "district": ("dma", "zone", "sector", "distrito"),
    "first_day": ("day", "date", "from", "start", "fecha", "desde"),
    "last_day": ("to", "until", "end", "hasta"),
    "kind": ("type", "term", "tipo"),
    "volume_m3": ("m3", "volumen m3"),
    "limit95_pct": (),
}
_TERMS = {
    **{term: term for term in ("billed_unmetered", "unbilled_metered", "unbilled_unmetered")},
    "flat_rate": "billed_unmetered",
    "flushing": "unbilled_unmetered",
    "fire_fighting": "unbilled_unmetered",
}
_DEFAULT_LIMIT95_PCT = 30.0  # Judgement: the 95% confidence limit of a volume that was estimated, not metered
_LONGEST_DAYS = 3660  # Judgement: a span of over ten years is a mistyped date


def known_volumes_key(site: Site) -> str | None:
    """A fingerprint of the file, and of the districts that its rows are matched with."""
    file = site.settings.known_volumes
    districts = [(name, one.formerly, str(one.lifetime_edges)) for name, one in site.settings.district.items()]
    return file and digest(content_hash(site.path(file)), districts)


def update_known_volumes(site: Site, lake: LakeWriter) -> list[str]:
    """Gives failures. A file that cannot be read leaves the last good volumes in use."""
    name = site.settings.known_volumes
    key = known_volumes_key(site)
    if key == lake.state.known_volumes_key:
        return []
    try:
        rows = read_known_volumes(site) if name else None
        if rows is not None:
            check_volumes_shrinkage(site, lake, rows)
    except InputError as error:
        return [str(error)]
    days = lake.days("known_volumes") + ([] if rows is None else list(rows["day"].dt.date))
    lake.replace_days("known_volumes", days, rows)
    lake.state.known_volumes_key = key
    return []


def read_known_volumes(site: Site) -> pd.DataFrame:
    """Rows of the table `known_volumes`, by each district's last name. A volume is spread evenly over its days."""
    table = read_table(
        site.path(site.settings.known_volumes or ""), _COLUMNS, ("district", "first_day", "kind", "volume_m3")
    )
    latest = latest_names(site.settings)
    district = district_names(table.ids("district").fillna(""), latest)
    kind = table.frame["kind"].fillna("").str.lower().str.replace(r"[\s-]+", "_", regex=True)
    first = table.dates("first_day").strict()
    days = (table.dates("last_day").strict().fillna(first) - first).dt.days + 1
    volume_m3 = table.numbers("volume_m3").strict()
    limit_pct = table.numbers("limit95_pct").strict().fillna(_DEFAULT_LIMIT95_PCT)
    for given, known, what in ((district, latest, "district"), (kind, _TERMS, "kind")):
        for row in np.flatnonzero(~given.isin(list(known)))[:1]:
            raise InputError(f"{table.place(row)}: '{given[row]}' is not a {what}. {suggestion(given[row], known)}")
    for sound, cure in (
        (days.between(1, _LONGEST_DAYS), "Give a first day, and a last day from then to ten years later."),
        ((volume_m3 >= 0) & (limit_pct >= 0), "Give a volume and a 95% confidence limit of zero or more."),
    ):
        for row in np.flatnonzero(~sound)[:1]:
            raise InputError(f"{table.place(row)} is incomplete or out of range. {cure}")
    _check_lifetimes(site, table, district, first, days)
    row, day = expand(first.to_numpy("datetime64[D]").astype(np.int64), days.to_numpy(np.int64))
    daily_m3 = volume_m3 / days
    rows = pd.DataFrame(
        {
            "district": district.map(latest),
            "term": kind.map(_TERMS),
            "volume_m3": daily_m3,
            "limit95_m3": daily_m3 * limit_pct / 100,
        }
    )
    return (
        rows.iloc[row]
        .assign(day=day.astype("datetime64[D]"))
        .groupby(["district", "day", "term"], as_index=False)
        .sum()
    )


def _check_lifetimes(site: Site, table: Table, district: pd.Series, first: pd.Series, days: pd.Series) -> None:
    """A volume on a day when its district did not exist would reach no balance."""
    lives = lifetimes(site.settings)
    begins, ends = (
        district.map({name: day_number(life[edge]) for name, life in lives.items()}).astype(float) for edge in (0, 1)
    )
    first_day = first.to_numpy("datetime64[D]").astype(np.int64)
    for outside, edge, verb in ((first_day < begins, 0, "begins"), (first_day + days - 1 > ends, 1, "ends")):
        for row in np.flatnonzero(outside)[:1]:
            raise InputError(
                f"{table.place(row)}: the volume has days outside the life of '{district[row]}', which {verb} on "
                f"{lives[district[row]][edge]}. Put those days on a line of their own, with the district of that time."
            )
