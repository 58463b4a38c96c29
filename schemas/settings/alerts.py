"""The `[alerts]` table."""

from schemas.settings.base import Section


class Alerts(Section):
    pass
