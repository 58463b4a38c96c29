"""The page on one figure, with what all its sections share."""

from collections.abc import Iterable, Sequence

from markupsafe import Markup

from pipeline.report.locale import Quantity
from pipeline.report.origin.readings import Kind
from pipeline.report.origin.scope import Scope
from pipeline.web.pages.listing import ListingPage, link
from pipeline.web.visits.visit import Visit, address

DECIMALS = 2  # of volumes. The same in every table, so that a reader can add them up


class OriginPage(ListingPage):
    def __init__(self, visit: Visit, scope: Scope, block: str) -> None:
        self.locale, self.scope, self.block = visit.locale, scope, block
        owner = scope.district or self.locale.text("common.utility")
        super().__init__(
            visit, f"{self.locale.text(f'term.{block}')}: {owner}", self.locale.span(scope.first, scope.last)
        )

    def say(self, key: str, /, **values: object) -> str:
        return self.locale.text(f"trace.{key}", **values)

    def column(self, key: str, quantity: Quantity = "volume") -> str:
        return self.locale.column(f"trace.{key}", quantity)

    def volume(self, volume_m3: float) -> float:
        return float(self.locale.convert(volume_m3, "volume"))

    def volume_text(self, volume_m3: float) -> str:
        return f"{self._text(self.volume(volume_m3), DECIMALS)}\xa0{self.locale.unit('volume')}"

    def volume_table(self, header: Sequence[str], rows: Iterable[Sequence[object]], style: str = "") -> None:
        self.table(header, rows, DECIMALS, style)

    def address(self, **changes: object) -> str:
        """Of this figure, or with `changes` of another."""
        own = {"name": self.scope.district, "from_": self.scope.first, "to": self.scope.last, "term": self.block}
        return address("/origin", **own | changes)

    def readings_link(self, kind: Kind, name: str, district: str, **period: object) -> Markup:
        period = {"from_": self.scope.first, "to": self.scope.last} | period
        return link(name, address("/origin/readings", kind=kind, id=name, district=district, **period))
