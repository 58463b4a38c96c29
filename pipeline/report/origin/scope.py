"""The days behind a figure: those of one district metered area (DMA), or those that the utility's total counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np
import pandas as pd

from pipeline.daily.periods.nesting import TRANSFER_TERMS, Span, counted, nested, transfers
from pipeline.lake import Lake, literal
from pipeline.report.figures.balances import SUBTOTALS
from pipeline.site.folder import Site
from schemas.tables.results import TERMS

# Each block of the IWA table that follows from others, with the sign of each of those.
EQUATIONS: dict[str, dict[str, int]] = {
    "supplied": {"system_input": 1, "exported": -1, "storage_change": -1},
    "authorised": {"billed": 1, "unbilled": 1},
    **{name: dict.fromkeys(SUBTOTALS[name], 1) for name in ("billed", "unbilled", "water_losses")},
    "revenue": dict.fromkeys(SUBTOTALS["billed"], 1),
    "real_losses": {"supplied": 1, "authorised": -1, "apparent_losses": -1},
    "non_revenue": {"supplied": 1, "billed": -1},
}


def stored_terms(block: str) -> tuple[str, ...]:
    """The terms of the table `balance` whose sum a block of the IWA table is."""
    return SUBTOTALS.get("billed" if block == "revenue" else block, (block,))


@dataclass(frozen=True)
class Scope:
    """`site` and `lake` are the published ones."""

    site: Site
    lake: Lake
    district: str | None  # None for the whole utility
    first: date
    last: date
    spans: Sequence[Span]  # of all DMAs

    def table(self, name: str) -> str:
        """SQL for the rows of a table by DMA and day that belong to the figure."""
        if self.district is None:
            return counted(self.lake, name, self.first, self.last, self.spans)
        return f"(FROM {self.lake.table(name, self.first, self.last)} WHERE district = {literal(self.district)})"

    @property
    def balance(self) -> str:
        return f"(FROM {self.table('balance')} WHERE supplied_m3 NOT NULL)"

    @property
    def members(self) -> str:
        """SQL for `owner, day, district, has_reads`: the DMAs whose customers each day's balance holds."""
        inner = [span for span in self.spans if self.district is None or self.district in span.zones]
        own = f"""(SELECT district AS owner, day, NOT contains(notes, 'no_meter_reads') AS has_reads
            FROM {self.balance})"""
        return f"""(SELECT *, owner AS district FROM {own} UNION ALL
            SELECT own.*, district FROM {own} AS own JOIN {nested(inner)}
            ON zone = owner AND day BETWEEN first_day AND last_day)"""

    @cached_property
    def transfers(self) -> pd.DataFrame:
        """The flows between two DMAs that both count. A single DMA has none."""
        between = transfers(self.lake, self.first, self.last, self.spans)
        return self.lake.frame(f"FROM {between} WHERE {self.district is None}")

    @cached_property
    def own_spans(self) -> list[Span]:
        return [span for span in self.spans if self.district in (None, span.district)]

    @cached_property
    def days(self) -> pd.DataFrame:
        """A row for each DMA and day with a balance. Each term has `<term>_m3` and `<term>_measured_m3`."""
        measured = ", ".join(f"max(measured_m3) FILTER (term = '{term}') AS {term}_measured_m3" for term in TERMS)
        return self.lake.frame(f"""
            SELECT * REPLACE (coalesce(notes, '') AS notes) FROM {self.balance}
            LEFT JOIN (SELECT district, day, {measured} FROM {self.table("balance_terms")} GROUP BY ALL)
                USING (district, day)
            LEFT JOIN {self.table("night_flow")} USING (district, day) ORDER BY day, district""")

    def has_note(self, code: str) -> pd.Series:
        """For each of `days`."""
        return self.days["notes"].str.contains(code, regex=False).astype(bool)

    @cached_property
    def span_of_day(self) -> pd.Series:
        """For each of `days`, its index in `own_spans`; -1 where the settings no longer give the DMA that day."""
        found, day = np.full(len(self.days), -1), self.days["day"].to_numpy("datetime64[D]")
        rows_of = self.days.groupby("district").indices
        for n, span in enumerate(self.own_spans):
            rows = np.asarray(rows_of.get(span.district, []), int)
            found[rows[(day[rows] >= np.datetime64(span.first)) & (day[rows] <= np.datetime64(span.last))]] = n
        return pd.Series(found, self.days.index)

    def setting(self, key: str) -> pd.Series:
        """A number of the DMA's settings, for each of `days`."""
        values = np.array([*(getattr(span.settings, key) for span in self.own_spans), np.nan], float)
        return pd.Series(values[self.span_of_day.to_numpy()], self.days.index)

    def volumes(self, block: str, by: str) -> pd.DataFrame:
        """`measured_m3` and `published_m3`, by `day` or by `district`. A day's are less the water between DMAs."""
        terms, keys = stored_terms(block), self.days[by]
        volumes = pd.DataFrame(
            {
                column: self.days[[f"{term}{suffix}" for term in terms]].sum(axis=1, skipna=False).groupby(keys).sum()
                for column, suffix in (("measured_m3", "_measured_m3"), ("published_m3", "_m3"))
            }
        )
        if by == "day" and self.district is None and block in TRANSFER_TERMS:
            between_m3 = self.transfers.groupby("day")["volume_m3"].sum().reindex(volumes.index, fill_value=0.0)
            return volumes.sub(between_m3, axis=0)
        return volumes
