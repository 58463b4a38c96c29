"""The utility's log of repairs to its network."""

from collections import Counter

import numpy as np
import pandas as pd

from pipeline.ingest.inbox import content_hash
from pipeline.lake import Lake, LakeWriter, digest
from pipeline.readers.notation.numbers import is_missing
from pipeline.readers.positions import table_xy
from pipeline.readers.tables import Table, read_table
from pipeline.site.district_names import district_names, latest_names
from pipeline.site.folder import Site
from schemas.errors import InputError
from schemas.units import YEARS

_SYNONYMS = {
    "date": "repair date,date repaired,date of repair,repaired on,repaired,fecha de reparación,fecha reparación,"
    "completed,completed on,completion date,date completed,fecha de cierre,fecha fin,day,fecha,día",
    "district": "dma,dma name,dma id,distrito,sector,zone,zona",
    "pipe": "pipe id,link,link id,main id,tubería,id tubería,tramo,id tramo,conducción",
    "x": "x coord,x coordinate,coord x,coordenada x,utm x,x utm,easting",
    "y": "y coord,y coordinate,coord y,coordenada y,utm y,y utm,northing",
    # In a Spanish log, "longitud" is an angle only beside "latitud". Alone it is not read.
    "longitude": "lon,lng,long,longitud,gps lon,gps longitude",
    "latitude": "lat,latitud,gps lat,gps latitude",
    "kind": "repair kind,repair type,leak type,job type,type,tipo de reparación,tipo de avería,tipo de fuga,tipo",
    "cost": "repair cost,total cost,cost eur,cost gbp,cost usd,coste,costo,coste total,coste eur,importe",
    "alert_id": "alert,alerta,id alerta,id de alerta",
    "note": "notes,comment,comments,remarks,description,nota,notas,observaciones,comentarios,descripción",
}
_COLUMNS = {name: synonyms.split(",") for name, synonyms in _SYNONYMS.items()}
_MOST_LOST_SHARE = 0.25  # Judgement: as for the known volumes, a few entries may be struck out at once


def repair_log_key(site: Site) -> str | None:
    """A fingerprint of the file, and of the settings that its rows are read with."""
    settings = site.settings
    names = sorted(latest_names(settings).items())
    return settings.repair_log and digest(content_hash(site.path(settings.repair_log)), settings.crs, names)


def update_repair_log(site: Site, lake: LakeWriter, *, may_shrink: bool = False) -> list[str]:
    """Gives failures. A file that cannot be read leaves the last good log in use."""
    key = repair_log_key(site)
    if key == lake.state.repair_log_key:
        return []
    if key is None:
        lake.clear("listed_repairs")
    else:
        try:
            rows = read_repair_log(site)
            if not may_shrink:
                _check_shrinkage(site, lake, len(rows))
        except InputError as error:
            return [str(error)]
        lake.replace("listed_repairs", rows)
    lake.state.repair_log_key = key
    return []


def read_repair_log(site: Site) -> pd.DataFrame:
    """Rows of the table `listed_repairs`. Raises InputError. Names that the site does not know are kept as they are."""
    settings = site.settings
    table = read_table(site.path(settings.repair_log or ""), _COLUMNS, ["date"])
    latest = latest_names(settings)
    district = district_names(_words(table, "district"), latest)
    pipe, alert_id = _words(table, "pipe"), _words(table, "alert_id").str.upper()
    is_named = (district.notna() | alert_id.notna()).to_numpy()
    xy = table_xy(table, settings.crs, has_node=pipe.notna().to_numpy(), has_district=is_named)
    has_xy = np.isfinite(xy).all(axis=1) & xy.any(axis=1)  # job systems write 0, 0 for unknown
    rows = pd.DataFrame(
        {
            "day": table.dates("date").strict(),
            "district": district.map(lambda name: latest.get(name, name)).astype("string"),
            "pipe": pipe,
            "x": np.where(has_xy, xy[:, 0], np.nan),
            "y": np.where(has_xy, xy[:, 1], np.nan),
            "kind": _words(table, "kind"),
            "cost": table.numbers("cost").strict(),
            "alert_id": alert_id,
            "note": _words(table, "note"),
            "line": table.frame["line"],
        }
    )
    faults = {
        "the repair has no date. Fill it in, or leave the row out until the work is done.": rows["day"].isna(),
        "the date is out of range. Write it as 2025-03-30.": ~rows["day"].dt.year.isin(YEARS),
        "the repair has no place. Give its district, pipe, x and y, longitude and latitude, or alert_id.": (
            ~is_named & pipe.isna() & ~has_xy
        ),
        "the cost is negative. Correct it, or leave it empty.": rows["cost"] < 0,
    }
    for fault, is_wrong in faults.items():
        for row in np.flatnonzero(is_wrong)[:1]:
            raise InputError(f"{table.place(row)}: {fault}")
    return rows.assign(repair_id=_ids(site, rows))


def _check_shrinkage(site: Site, lake: Lake, rows: int) -> None:
    """An export of the last month alone would take the place of all earlier repairs. One row less is an edit."""
    ((stored,),) = lake.rows(f"SELECT count(*) FROM {lake.table('listed_repairs')}")
    if stored - rows > max(_MOST_LOST_SHARE * stored, 1):
        raise InputError(
            f"{site.settings.repair_log} lists {rows:,} repairs, where it had {stored:,}. Export it again or, if it is "
            f"right, confirm it with `dmatwin ingest {site.folder} --accept-shrinkage`. The last good log stays in use."
        )


def _words(table: Table, name: str) -> pd.Series:
    """Each cell on one line. One that says "n/a" or the like is missing."""
    cells = table.ids(name).str.replace(r"\s+", " ", regex=True)
    return cells.mask(cells.isin([cell for cell in cells.dropna().unique() if is_missing(cell)]))


def _ids(site: Site, rows: pd.DataFrame) -> pd.Series:
    """From the day and the place, so that sorting the file, adding a cost or renaming a district changes none."""
    first_names, seen, ids = site.settings.first_names, Counter[str](), []
    for day, district, *place in rows[["day", "district", "pipe", "x", "y"]].itertuples(index=False):
        key = digest(str(day), str(first_names.get(district, district)), *map(str, place))
        seen[key] += 1
        ids.append(f"R-{digest(key, seen[key])[:8]}".upper())
    return pd.Series(ids, rows.index, "string")
