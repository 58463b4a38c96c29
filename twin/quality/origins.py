"""Where a value comes from, as an index into `ORIGINS`. A higher code is less certain."""

from schemas.tables.base import ORIGINS

MEASURED = ORIGINS.index("measured")
INTERPOLATED = ORIGINS.index("interpolated")
ESTIMATED = ORIGINS.index("estimated")
