"""Finds the time zone that a cell, a column's name or a title names."""

import re
from datetime import datetime, timedelta, tzinfo
from functools import cache
from unicodedata import normalize
from zoneinfo import ZoneInfo, available_timezones

from schemas.settings.source import parse_zone

# A zone that uses each abbreviation. It stands in where the site's own zone does not use it.
_ABBREVIATIONS = {
    "Europe/Paris": "CET CEST MEZ MESZ",
    "Europe/Athens": "EET EEST",
    "Europe/Lisbon": "WET WEST",
    "Europe/London": "BST",
    "America/New_York": "EST EDT ET",
    "America/Chicago": "CST CDT CT",
    "America/Denver": "MST MDT MT",
    "America/Los_Angeles": "PST PDT PT",
    "America/Sao_Paulo": "BRT",
    "Australia/Sydney": "AEST AEDT",
    "Australia/Adelaide": "ACST ACDT",
    "Australia/Perth": "AWST",
    "Pacific/Auckland": "NZST NZDT",
    "Africa/Johannesburg": "SAST",
    "Asia/Kolkata": "IST",
    "Asia/Tokyo": "JST",
}
_ZONE_OF = {name: zone for zone, names in _ABBREVIATIONS.items() for name in names.split()}
_ALSO_WORDS = {"EST", "WEST", "WET", "IST", "ET", "CT", "MT", "PT"}  # also words, or parts of tags such as PT-101
_LONG_NAMES = {
    r"(?:central european?|romance|w\. europe)": "CET",
    r"(?:eastern european|e\. europe)": "EET",
    r"aus(?:tralian)? eastern": "AEST",
    "eastern": "EST",
    "central": "CST",
    "mountain": "MST",
    "pacific": "PST",
    "gmt(?= standard)": "BST",  # what Windows calls British time, summer included
}
_OFFSET = r"[-+] ?(?:1[0-4]|0?\d)(?::?[0-5]\d)?(?![\d:])"
_LABEL = re.compile(
    r"(?i)\b(time ?zone|tz|zona horaria|[hf]uso \w+|fuseau \w+|zeitzone|time(stamp)?s?|horas?|orari|heures?|zeit(en)?)"
    r"\b(\W+(are|is|in|en|em|given|shown|expressed|recorded|sind|sono|sont|son|est[aá]n))*\W*$"
)
_LONGEST_TEXT = 200


@cache
def _iana_names() -> frozenset[str]:
    return frozenset(name for name in available_timezones() if "/" in name)


def is_iana_name(cell: str) -> bool:
    return bool(re.fullmatch(r"[A-Z][A-Za-z]+(/[\w+-]+)+", cell)) and cell in _iana_names()


def says_utc(name: str) -> bool:
    """Whether a column's name says UTC and no offset from it."""
    spaced = _spaced(name)
    return bool(re.search(r"(?i)\butc\b", spaced)) and not re.search(r"(?i)utc ?[-+] ?0?[1-9]", spaced)


def named_zone(text: str, site: tzinfo, *, labelled: bool = True) -> tuple[str, tzinfo] | None:
    """The words in a text that name a zone, and that zone.

    In a text that is not `labelled` as being about the times, such as a title, a zone that follows a digit belongs to
    that time ('Printed 10:00 UTC'), and an abbreviation needs a label before it ('Times are in EST').
    """
    if (iana := re.search(r"[A-Z][A-Za-z]+(/[\w+-]+)+", text[:_LONGEST_TEXT])) and is_iana_name(iana[0]):
        return iana[0], ZoneInfo(iana[0])
    text = _spaced(text)

    def counts(found: re.Match[str], needs_label: bool) -> bool:
        before = text[: found.start()]
        follows_a_time = re.search(r"(?i)\d ?([ap]m)?[ (]*$", before)
        return labelled or (not follows_a_time and (not needs_label or bool(_LABEL.search(before))))

    if (windows := re.search(rf"\((?:UTC|GMT)({_OFFSET})?\) ?[^\W\d]{{3}}.*", text)) and counts(windows, False):
        # Windows names a zone by its winter offset and its cities.
        fixed = parse_zone(windows[1] or "UTC")
        if min(_offsets(site)) == fixed.utcoffset(None) and not re.search("(?i)universal", windows[0]):
            return windows[0], site
    offset = re.search(rf"(?i)(?:utc|gmt) ?({_OFFSET})|(?:^|\(|: |offset )((?=.\d\d:?\d\d){_OFFSET})", text)
    if offset and counts(offset, needs_label=bool(offset[2])):
        return offset[0].strip("(: "), parse_zone(offset[1] or offset[2])
    for pattern, abbreviation in _LONG_NAMES.items():
        found = re.search(rf"(?i)\b{pattern} (standard |daylight |summer )?time", text)
        if found and counts(found, needs_label=False):
            return found[0], _zone_using(abbreviation, site)
        # Without the word 'time', Central is as likely a district.
        if (bare := re.search(rf"(?i)\b{pattern}$", text)) and _is_american(site) and counts(bare, needs_label=True):
            return bare[0], _zone_using(abbreviation, site)
    for word in re.finditer(r"\b([A-Za-z]{2,4})\b( ?[-/ ] ?[A-Z]{2,3}[TZ]\b)?", text):  # also CET/CEST
        name = word[1].upper()
        is_own = name in _names_of(site)
        if name == "GMT" and (word[2] or "").endswith("BST"):
            name, is_own = "BST", True
        if name in _ALSO_WORDS:
            comes_last = not re.match(r"\W*\w", re.sub(r"^[)\]].*", "", text[word.end() :]))
            if not comes_last or not (is_own or word[1] == name) or (len(name) == 2 and not _is_american(site)):
                continue
        if name in _ZONE_OF and counts(word, needs_label=True):
            return word[0], _zone_using(name, site)
    utc = re.search(r"(?i)\b(utc|gmt|zulu|universal time)\b", text)
    if utc is None:
        return None
    may_start_a_name = bool(re.match(r"(?i) (?!time)[^\W\d]", text[utc.end() :]))  # as in 'GMT Metering Ltd'
    return (utc[0], parse_zone("UTC")) if counts(utc, needs_label=may_start_a_name) else None


def same_clock(one: tzinfo, other: tzinfo) -> bool:
    return _offsets(one) == _offsets(other)


def _spaced(text: str) -> str:
    text = normalize("NFKC", text[:_LONGEST_TEXT]).replace("−", "-")
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", text)


def _zone_using(abbreviation: str, site: tzinfo) -> tzinfo:
    zone = ZoneInfo(_ZONE_OF[abbreviation])
    return site if abbreviation in _names_of(site) or same_clock(zone, site) else zone


def _is_american(zone: tzinfo) -> bool:
    return timedelta(hours=-10) <= min(_offsets(zone)) <= timedelta(hours=-5)


def _seasons(zone: tzinfo) -> list[datetime]:
    return [datetime(2025, month, 15, tzinfo=zone) for month in (1, 7)]


def _names_of(zone: tzinfo) -> set[str | None]:
    return {day.tzname() for day in _seasons(zone)}


def _offsets(zone: tzinfo) -> list[timedelta]:
    return [day.utcoffset() or timedelta() for day in _seasons(zone)]
