"""The customer register, `meters.csv`."""

from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from pipeline.readers import words
from pipeline.readers.grid import NO_ID_WORDS, ROUNDED_ID
from pipeline.readers.notation.numbers import is_missing
from pipeline.readers.tables import Table, read_table
from schemas.errors import InputError

_SYNONYMS = {
    "meter_id": "meter,meter number,meter no,meter serial,id meter,contador,id contador,n contador,no contador,"
    "numero contador,numero de contador,medidor,id medidor,hidrômetro,contatore,id contatore,matricola,compteur,"
    "id compteur,n compteur,numero compteur,numero de compteur,zähler,zählernummer,zähler nr,zähler id,"
    "serial number,serial,device id,id",
    "node": "node id,junction,junction id,nodo,id nodo,nudo,nó,noeud,nœud,knoten,knoten id",
    "x": "x coord,x coordinate,coord x,coordenada x,coordinata x,coordonnée x,x koordinate,utm x,easting,rechtswert",
    "y": "y coord,y coordinate,coord y,coordenada y,coordinata y,coordonnée y,y koordinate,utm y,northing,hochwert",
    "district": "dma,distrito,distretto,bezirk,zmc,dmc,sector,setor,settore,secteur,sektor,zone,zona",
    "category": "categoría,catégorie,kategorie,customer type,use type,tipo de uso,tipo de cliente,tipo utenza,"
    "kundengruppe,uso,usage,nutzung",
    "billed": "is billed,facturado,faturado,fatturato,facturé,abgerechnet",
    "floors": "storeys,stories,plantas,pisos,andares,piani,étages,etagen,stockwerke,geschosse",
    "boosted": "is boosted,booster,grupo de presión,pressurizado,autoclave,surpresseur,druckerhöhung",
    "installed": "installed on,install date,installation date,fecha alta,fecha de alta,fecha instalación,"
    "fecha de instalación,data instalação,data de instalação,data installazione,data posa,date de pose,date pose,"
    "einbaudatum,einbau",
    "removed": "removed on,removal date,fecha baja,fecha de baja,data remoção,data de remoção,data rimozione,"
    "date de dépose,date dépose,ausbaudatum,ausbau",
}
_RESIDENTIAL = words.word_set(
    "residential residence res domestic household home dwelling residencial domestico domestica vivienda hogar "
    "habitacao domiciliar residenziale abitazione residentiel residentielle domestique menage particulier habitation "
    "haushalt haushalte privat privathaushalt wohnen wohnung wohngebaude"
)


def read_register(path: Path) -> pd.DataFrame:
    """A row for each meter, with every column whether or not the file has it. Raises InputError."""
    table = read_table(path, {name: synonyms.split(",") for name, synonyms in _SYNONYMS.items()}, ["meter_id"])
    if not ({"node", "district"} & set(table.headers) or {"x", "y"} <= set(table.headers)):
        raise InputError(f"{table.label}: no column gives the meters' place. Add 'node', 'x' and 'y', or 'district'.")
    register = pd.DataFrame(
        {
            "meter_id": table.ids("meter_id"),
            "node": _place_names(table, "node"),
            "x": table.numbers("x").strict(),
            "y": table.numbers("y").strict(),
            "district": _place_names(table, "district"),
            "category": _categories(table.ids("category")),
            "billed": table.booleans("billed").strict().fillna(True).astype(bool),
            "floors": table.numbers("floors").strict(),
            "boosted": table.booleans("boosted").strict(),
            "installed": table.dates("installed").strict(),
            "removed": table.dates("removed").strict(),
            "line": table.frame["line"],
        }
    )
    _check(table, register)
    return _without_repeats(table, register)


def registered_ids(path: Path | None) -> tuple[str, ...]:
    """None of them if the register cannot be read, which is reported where it is taken in."""
    if path is None or not path.is_file():
        return ()
    stat = path.stat()
    return _ids_of_version(path, stat.st_size, stat.st_mtime_ns)


@lru_cache(maxsize=1)  # a site may have a file for each meter, and each of them asks
def _ids_of_version(path: Path, size_bytes: int, changed_ns: int) -> tuple[str, ...]:
    try:
        return tuple(read_register(path)["meter_id"].unique())
    except InputError:
        return ()


def _place_names(table: Table, name: str) -> pd.Series:
    names = table.ids(name)
    return names.mask(names.isin(NO_ID_WORDS))


def _categories(given: pd.Series) -> pd.Series:
    codes, names = pd.factorize(given.fillna(""))
    folded = [
        "residential" if is_missing(name) or words.plain(name) in _RESIDENTIAL else " ".join(name.lower().split())
        for name in names
    ]
    return pd.Series(pd.array(folded, "string").take(codes))


def _check(table: Table, register: pd.DataFrame) -> None:
    located = register["x"].notna() & register["y"].notna()
    faults = {
        "the row has no meter_id. Fill it in, or delete the row.": register["meter_id"].isna(),
        "a spreadsheet has rounded the id. Export the register again, with ids as text.": (
            register["meter_id"].str.match(ROUNDED_ID).fillna(False)
        ),
        "the meter has no place. Give it a node, x and y, or a district.": (
            register["node"].isna() & register["district"].isna() & ~located
        ),
        "'floors' is negative. Correct it, or leave it empty.": register["floors"] < 0,
        "the meter is removed before it is installed. Correct its dates.": register["removed"] < register["installed"],
    }
    for fault, found in faults.items():
        if (rows := np.flatnonzero(found)).size:
            meter = register["meter_id"].fillna("").iloc[rows[0]]
            more = f" {len(rows) - 1:,} more rows are like it." if len(rows) > 1 else ""
            raise InputError(f"{table.place(rows[0])}{f', meter {meter}' if meter else ''}: {fault}{more}")


def _without_repeats(table: Table, register: pd.DataFrame) -> pd.DataFrame:
    if register["meter_id"].is_unique:
        return register
    register = register.drop_duplicates(register.columns.drop("line"))
    again = register[register["meter_id"].duplicated()]
    if len(again):
        meter = again["meter_id"].iloc[0]
        first = register.loc[register["meter_id"] == meter, "line"].iloc[0]
        raise InputError(
            f"{table.place(again.index[0])}: meter '{meter}' is also on line {first}, with other details. "
            "Keep one row for each meter."
        )
    return register.reset_index(drop=True)
