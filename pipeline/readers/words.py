"""What exports call things, in English, Spanish, Portuguese, Italian, French and German. All without accents."""

import re
from functools import lru_cache
from unicodedata import combining, normalize

from schemas.units import meanings


def word_set(words: str) -> frozenset[str]:
    return frozenset(words.split())


@lru_cache(maxsize=4096)
def plain(text: str) -> str:
    """Lower-case words without accents or punctuation: 'Zähler-Nr.' and 'zaehlerNr' both give 'zahler nr'."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text[:200].replace("º", " "))
    bare = "".join(letter for letter in normalize("NFKD", spaced).casefold() if not combining(letter))
    return " ".join(re.findall(r"[^\W_]+", bare)).replace("zaehl", "zahl")


def without_brackets(name: str) -> str:
    """A column's name without the unit or note at its end."""
    return re.sub(r"[(\[][^(\[]*[)\]]$", "", normalize("NFKC", name)).strip()


def without_unit(name: str) -> str:
    """'M1 (CCF)' gives 'M1'."""
    found = re.fullmatch(r"(.+?) *[(\[]([^(\[]*)[)\]]", name[:200])
    return found[1] if found and meanings(found[2]) else name


def is_unit(cell: str) -> bool:
    """Whether a cell could stand in a row of units under the header."""
    return bool(re.fullmatch(r"(?i)[(\[].*[)\]]|-|%|km|miles|days|text", cell) or meanings(cell))


def has(name: str, words: frozenset[str]) -> bool:
    text = plain(name)
    return not words.isdisjoint([*text.split(), text, text.replace(" ", "")])


CLOCK = word_set("time hour hr he hora horario ora orario heure zeit uhrzeit stunde")
TIME = CLOCK | word_set(
    "timestamp datetime date day ts t dt at when epoch stamp utc readtime readdate eventtime fecha fechahora dia "
    "tiempo data datahora dataora giorno tempo horodatage horodate dateheure jour temps datum zeitstempel zeitpunkt "
    "ablesedatum ablesezeit messzeit"
)
START = word_set("start from begin inicio desde inizio dal debut von beginn")
END = word_set("end to until ending fin hasta fim ate fine bis ende")
ZONE = word_set("tz zone timezone offset zona fuso fuseau zeitzone")
# A column with one of these is about another reading, or about the database's row and not the water.
SECONDARY = word_set(
    "previous prev prior old anterior precedente precedent ancien vorheriger alt received created updated modified "
    "inserted imported exported export uploaded loaded installed install installation instalacion instalacao "
    "installazione pose einbau einbaudatum recepcion type tipo typ size diameter diametro model modelo battery "
    "temperature temp signal rssi reverse alarm unit units unidad unidade unita unite einheit address"
)

METER = word_set(
    "meter meterid meterno meternumber mtr contador medidor hidrometro contatore misuratore matricola compteur "
    "zahler zahlernummer zahlernr zahlerid wasserzahler"
)
DEVICE = word_set(
    "serial serie seriennummer device deviceid dispositivo gerat logger sensor sensorid sensore capteur tag tagname "
    "etiqueta senal sinal segnale messstelle messpunkt zahlpunkt point punto ponto channel canal kanal variable msn"
)
GENERIC_ID = word_set(
    "id identifier identificador identificativo identifiant key code codigo codice kennung name nombre nome nom user "
    "customer account cliente abonado contrato utenza utente client abonne kunde kundennummer"
)
NUMBER_OF = word_set("id no nr num number numero nummer n serial serie code codigo codice")

_REGISTER = word_set(
    "reading readings read register index cumulative totalizer totaliser counter meterreading lectura indice "
    "acumulado leitura lettura releve zahlerstand stand ablesung"
)
_VOLUME = word_set(
    "volume consumption usage use diff delta consumo volumen consommation conso verbrauch menge litres liters"
)
_FLOW = word_set("flow flowrate rate caudal vazao portata debit durchfluss")
VALUE_OF_READING = {"register": _REGISTER, "volume": _VOLUME, "flow": _FLOW}
GENERIC_VALUE = word_set(
    "value values val v measurement valor medida medicion valore misura valeur mesure wert messwert"
)
VALUE = (
    _REGISTER
    | _VOLUME
    | _FLOW
    | GENERIC_VALUE
    | word_set("pressure presion pressao pressione pression druck level nivel livello niveau pegel fullstand")
)

VALIDITY = word_set("valid validity valido validez validade valide validite gultig")
FAULT = word_set("error errore erro erreur fehler invalid bad estimated estimado estimada stimata")
KIND = word_set("type tipo typ art")
STATUS = word_set("status estado stato statut etat")
QUALITY = (
    VALIDITY | FAULT | STATUS | word_set("quality qual qc flag flags calidad qualidade qualita qualite qualitat gute")
)
GOOD_FLAGS = word_set(
    "good ok valid validated normal actual real measured manual remote automatic active g a r v bueno buena "
    "valido valida correcto correcta "
    "bom boa buono buona reale bon bonne valide reel gut gultig"
)
BAD_FLAGS = word_set(
    "bad invalid error err fail failed failure fault faulty suspect uncertain questionable doubtful estimated "
    "substituted nok ko offline timeout malo mala invalido invalida erroneo erronea fallo dudoso dudosa estimado "
    "estimada mau ruim erro falha cattivo cattiva errore errato guasto stimato stimata mauvais mauvaise invalide "
    "erreur defaut douteux estime estimee schlecht ungultig fehler gestort storung geschatzt ersatzwert"
)
NEGATIONS = word_set("no not non nao nicht kein pas sin sem senza sans")

# Without their spaces and punctuation: 'na' is also N/A and #N/A.
MISSING = word_set(
    "na nan null none nil nat missing nodata novalue noread notavailable unknown empty blank nd n sd sindato sindatos "
    "sinlectura nulo vacio semdado semdados semleitura mancante nondisponibile nessundato manquant pasdedonnees "
    "nondisponible ka nv fehlt keinedaten keinwert leer"
)
TOTALS = word_set(
    "total totals totale totales totais subtotal sum suma soma somma somme summe gesamt average mean avg media "
    "promedio moyenne mittelwert min max minimum maximum minimo maximo massimo count rows records end"
)
YES = word_set("true yes y t 1 x si s sim oui o ja j verdadero verdadeiro vero vrai wahr")
NO = word_set("false no n f 0 nao non nein falso faux falsch")

# Headers in the languages that write a decimal comma.
CONTINENTAL = word_set(
    "fecha hora ora contador medidor hidrometro contatore matricola compteur zahler zahlernummer zahlerstand datum "
    "zeit zeitstempel uhrzeit lectura leitura lettura releve valor valore valeur wert consumo consommation verbrauch "
    "horodatage heure"
)

_MONTH_NAMES = (
    "january enero janeiro gennaio janvier januar janner",
    "february febrero fevereiro febbraio fevrier februar",
    "march marzo marco mars marz mrz",
    "april abril aprile avril",
    "may mayo maio maggio mai",
    "june junio junho giugno juin juni",
    "july julio julho luglio juillet juli",
    "august agosto aout",
    "september septiembre setembro settembre septembre",
    "october octubre outubro ottobre octobre oktober",
    "november noviembre novembro novembre",
    "december diciembre dezembro dicembre decembre dezember",
)
MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"  # juin or juillet
}
