"""Finds the units that a cell, a column's name or a title mentions."""

import re
from dataclasses import dataclass
from functools import lru_cache
from unicodedata import normalize

from schemas.units import Unit, meanings

# What a meter or a logger may report besides water. No setting can convert these.
_FOREIGN = re.compile(r"(?i)%|[km]?wh|kw|therms?|[°o]c|°f|deg ?[cf]|ma|m?v|volts?|dbm?|hz|rpm|m/s|mg/l|ntu")
# Spellings that are never a part of a tag, a place or another word, unlike L, m, FT, MC or bar.
_UNMISTAKABLE = re.compile(
    r"(?i)/|(m|ft)\^?3|gallons|[km]gal|lit(re|er|ro)s|litri|cubic|^(lp[smh]|i?gp[mhd]|i?mgd|mld|cfs|[ch]cf|psi|kpa)$"
)
_MULTIPLE = re.compile(r"(?i)[x×*]? ?(10+|1,000|0[.,]0*1) ?[x×*]? ?(\D.*)|(.*?) ?[x×*] ?(10+|1,000|0[.,]0*1)")
_IN = re.compile(r"(?i)\b(in|en|em) $")
UNIT_LABEL = (
    r"(?:(?:eng(?:ineering)?[ ._]*)?(?:units?|unidad(?:es|e)?|unit[aàeé]s?|(?:ma(?:ß|ss)|mess|mengen)?einheit(?:en)?)"
    r"(?:[ _]*(?:of|de|di)[ _]*(?:measure(?:ment)?|medida|misura|mesure))?|uom|udm)"
)
_LABEL = re.compile(rf"(?i)\b{UNIT_LABEL}(?: (?:is|are))?\W*$")
_MOST_WORDS = 5  # of one unit, as in 'imperial gallons per day'
_LONGEST_TEXT = 200


@dataclass(frozen=True)
class Mention:
    text: str
    units: tuple[Unit, ...]  # all that it may mean; none for a foreign unit such as kWh
    marked: bool = True  # set off as a unit, by brackets or by a label such as 'Unit:'

    @property
    def is_unmistakable(self) -> bool:
        return bool(_UNMISTAKABLE.search(self.text))


@lru_cache(maxsize=4096)
def whole_unit(cell: str) -> Mention | None:
    """A cell that is a unit and nothing else: 'L/s', '[m3]' or 'x10 L'."""
    text = re.sub(r"^[(\[{](.*)[)\]}]$", r"\1", normalize("NFKC", cell[:_LONGEST_TEXT]).strip()).strip()
    if units := meanings(text):
        return Mention(text, tuple(units))
    if multiple := _MULTIPLE.fullmatch(text):
        times = float((multiple[1] or multiple[4]).replace("1,000", "1000").replace(",", "."))
        # 'm3 x 100' is written both for hundreds of m3, and for m3 that were multiplied by 100.
        sizes = [times] if multiple[1] else [times, 1 / times]
        units = [
            Unit(unit.quantity, unit.factor * size) for unit in meanings(multiple[2] or multiple[3]) for size in sizes
        ]
        if units:
            return Mention(text, tuple(units))
    return Mention(text, ()) if _FOREIGN.fullmatch(text) else None


@lru_cache(maxsize=4096)
def mentions(text: str) -> tuple[Mention, ...]:
    """The units in 'FT1 (L/s)', 'flow_m3_h', 'VolumeLiters' or 'All values in gallons'.

    A unit beside a number, as in 'Q3 2.5 m3/h' or 'Elevation (m): 35', belongs to that number and is left out.
    """
    text = normalize("NFKC", text[:_LONGEST_TEXT])
    brackets = [found for found in re.finditer(r"[(\[{][^(\[{]*?[)\]}]", text) if whole_unit(found[0])]
    if brackets:
        units = (whole_unit(found[0]) for found in brackets if not _number_follows(text[found.end() :]))
        return tuple(unit for unit in units if unit)
    spaced = re.sub(r"(?<=[a-z]{3})(?=[A-Z])|_", " ", text)
    spans = [word.span() for word in re.finditer(r"[^\s,;:=()\[\]{}.-]+", spaced)]
    found_units, at = [], 0
    while at < len(spans):
        for count in range(min(_MOST_WORDS, len(spans) - at), 0, -1):
            start, end = spans[at][0], spans[at + count - 1][1]
            if unit := _water_unit(spaced[start:end]):
                before, after = spaced[:start], spaced[end:]
                marked = bool(_LABEL.search(before) or (_IN.search(before) and unit.is_unmistakable))
                measures_a_number = re.search(r"(^|[\s:=])\d{1,3}([.,]\d+)? $", before) or _number_follows(after)
                if marked or (not measures_a_number and (unit.is_unmistakable or not after)):
                    found_units.append(Mention(unit.text, unit.units, marked))
                break
        at += count
    return tuple(found_units)


def _water_unit(phrase: str) -> Mention | None:
    """In a name, an underscore stands for the stroke: flow_l_s."""
    for spelling in (phrase, "/".join(phrase.rsplit(" ", 1))):
        if (unit := whole_unit(spelling)) and unit.units:
            return unit
    return None


def _number_follows(rest: str) -> bool:
    return bool(re.match(r"[\s:=]+-?\d+([.,]\d+)?(\s|$)", rest))
