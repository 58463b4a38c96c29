"""Where the districts' offline pages, and what the pages keep between runs, lie within `reports/`."""

import re
from unicodedata import normalize

from pipeline.lake import digest

FOLDER = "districts"
STATE_FOLDER = ".state"


def page_name(district: str) -> str:
    """Safe on every file system, and different for names that differ only in case or punctuation."""
    letters = normalize("NFKD", district).encode("ascii", "ignore").decode().lower()
    return f"{FOLDER}/{'-'.join([*re.findall('[a-z0-9]+', letters[:40]), digest(district)[:8]])}.html"
