"""A column that says how long each row's value covers, such as 'hour' and 'day', or 3600 and 86400."""

import re

import numpy as np

from pipeline.readers import words
from pipeline.readers.columns.fields import Field
from pipeline.readers.columns.layout import Layout, fields_of
from pipeline.readers.grid import Grid
from pipeline.readers.notation.months import month_of
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Floats

MONTH_S = 365.25 / 12 * DAY_S
_WORDS = {
    1: "s sec secs second seconds",
    60: "min mins minute minutes minuto minutos minuti minuten",
    900: "quarterhour quarterhourly viertelstunde",
    1800: "halfhour halfhourly",
    HOUR_S: "h hr hrs hour hours hourly hora horas horario horaria ora ore orario oraria heure heures horaire stunde "
    "stunden stundlich stundenwert",
    DAY_S: "d day days daily dia dias diario diaria giorno giorni giornaliero giornaliera jour jours journalier "
    "quotidien tag tage taglich tageswert",
    7 * DAY_S: "week weeks weekly semana semanal settimana settimanale semaine hebdomadaire woche wochentlich",
    MONTH_S: "month months monthly mes mensual mensal mese mensile mois mensuel monat monatlich monatswert",
    12 * MONTH_S: "year yearly annual ano anual anno annuale annee annuel jahr jahrlich",
}
_SECONDS = {word: float(seconds) for seconds, names in _WORDS.items() for word in names.split()}
_LENGTH = words.word_set(
    "duration interval resolution period granularity length duracion intervalo periodo durata intervallo duree "
    "dauer intervall"
)
_SEARCHED_COLUMNS = 50
_MOST_PERIODS = 1000  # different cells; a column with more holds something else


def stated_spans_s(grid: Grid, layout: Layout) -> Floats | None:
    """Each row's period in seconds, or NaN. None unless the table mixes periods, is by month or is Green Button."""
    used = layout.used
    for item in fields_of(grid)[:_SEARCHED_COLUMNS]:
        if item.index in used or not _holds_periods(item):
            continue
        texts, codes = item.column.distinct
        if len(texts) <= _MOST_PERIODS or grid.reading:
            spans_s = np.array([_seconds(text, item) for text in texts.to_pylist()])
            if grid.reading or np.nanmax(spans_s) >= 2 * np.nanmin(spans_s):
                return spans_s[codes]
    return np.full(len(grid.lines), MONTH_S) if _is_monthly(layout) else None


def _is_monthly(layout: Layout) -> bool:
    dates = layout.channels[0].when.date
    return bool(dates.sample) and all(month_of(cell, numeric=True) for cell in dates.sample)


def _holds_periods(item: Field) -> bool:
    return item.mostly(lambda cell: _seconds(cell, item) > 0)


def _seconds(cell: str, item: Field) -> float:
    """Of 'daily', 'day total', '15 min' or 'PT1H', or of a number under a name such as 'interval (min)'."""
    text = re.sub(r"total|sum|values?| ", "", words.plain(cell))
    if text == "p1m":
        return MONTH_S
    found = re.fullmatch(r"(pt?(?=\d))?([1-9]\d{0,8})?([a-z]*)", text)
    if found is None or (len(found[3]) == 1 and not found[1] and not item.named(_LENGTH)):  # 1H and 2D may be flats
        return np.nan
    unit = "min" if found[1] == "pt" and found[3] == "m" else found[3]
    if not unit and found[2] and item.named(_LENGTH):
        unit = next((word for word in words.plain(item.name).split() if word in _SECONDS), "")
    return int(found[2] or 1) * _SECONDS.get(unit, np.nan)
