"""Words each episode as rows of the table `diagnoses`."""

from collections.abc import Iterator, Sequence
from datetime import date
from statistics import median
from typing import Any

import pyarrow as pa

from pipeline.daily.sensors import numbered
from pipeline.diagnosis import cures
from pipeline.diagnosis.episodes import Episode
from pipeline.ingest.inbox import source_of
from pipeline.lake import Lake, LakeWriter, literal
from pipeline.site.folder import Site
from schemas.settings.source import Source
from schemas.tables.diagnoses import DIAGNOSES

# Judgement: the night's trough is known to about an hour, so it takes more to tell which of two clocks is wrong.
_TELLING_H = 1.25
_UNITS = {"bulk_meter_bias": "%", "under_registration": "%", "clock_offset": "h"}
_MARKS = {
    "misplaced_meter": "Supply less metered consumption rises and falls with this meter's own hours",
    "bulk_meter_bias": "Top-down and night-flow losses differ for good, by a share of this meter's flow",
    "under_registration": "Top-down and night-flow losses differ for good, by a share of metered consumption",
    "clock_offset": "The reads fit the supply much better when their times are shifted",
    "open_boundary": "The two DMAs' balances are out by equal and opposite flows",
    "unexplained": "Top-down and night-flow losses differ for good, in a pattern that fits no known cause",
}

_Row = dict[str, Any]


def store_diagnoses(site: Site, lake: LakeWriter, episodes: Sequence[Episode]) -> None:
    findings = _Findings(site, lake, episodes)
    rows = [row for episode in episodes for row in findings.rows(episode)]
    lake.replace("diagnoses", pa.Table.from_pylist(rows, DIAGNOSES.arrow_schema()))


class _Findings:
    def __init__(self, site: Site, lake: Lake, episodes: Sequence[Episode]) -> None:
        self._site, self._lake, self._episodes = site, lake, episodes

    def rows(self, episode: Episode) -> Iterator[_Row]:
        (kind, subject), recent = episode.cause, episode.recent
        unit = _UNITS.get(kind, "m3/h")
        factor = 100 if unit == "%" else 1
        rivals = [
            " ".join(other.cause).strip()
            for other in self._beside(episode)
            if other.district == episode.district and self._are_rivals(episode, other)
        ]
        row: _Row = {
            "district": episode.district,
            "kind": kind,
            "subject": subject,
            "first_day": episode.first_day,
            "last_day": episode.last_day,
            "standing": episode.is_standing,
            "size": round(factor * episode.size, 3),
            "size_limit95": round(factor * median(one.size_limit95 for one in recent), 3),
            "size_unit": unit,
            "likeliest": not rivals or 2 * sum(one.likeliest for one in recent) >= len(recent),
            "rivals": ", ".join(dict.fromkeys(rivals)) or None,
            "evidence": _evidence(episode),
            "seen_m3_per_h": recent[-1].seen_m3_per_h,
            "expected_m3_per_h": recent[-1].expected_m3_per_h,
        }
        for own in self._clock_rows(episode, row) if kind == "clock_offset" else [row | self._words(episode)]:
            if own["rivals"]:
                own["evidence"] += f" The data cannot tell this from {own['rivals']}. Apply one cure only."
            yield own

    def _beside(self, episode: Episode) -> list[Episode]:
        return [other for other in self._episodes if other is not episode and other.overlaps(episode)]

    @staticmethod
    def _are_rivals(episode: Episode, other: Episode) -> bool:
        return any(b.cause in one.rivals for a, b in ((episode, other), (other, episode)) for one in a.verdicts)

    def _first_day_of(self, district: str) -> date:
        sql = f"SELECT min(day) FROM {self._lake.table('district_days')} WHERE district = ?"
        first: date = self._lake.rows(sql, [district])[0][0]
        return first

    def _words(self, episode: Episode) -> _Row:
        (kind, subject), district, size = episode.cause, episode.district, episode.size
        flow, share = f"{abs(size):.3g} m3/h", f"{abs(size):.1%}"
        match kind:
            case "misplaced_meter":
                both = [episode, *(other for other in self._beside(episode) if other.cause == episode.cause)]
                home = next((one for one in both if one.size > 0), None)
                counted = next((one.district for one in both if one.size < 0), None)
                finding = (
                    f"Meter {subject}, with {flow}, seems to draw from {home.district if home else 'another DMA'}, "
                    f"but the register {f'puts it in {counted}' if counted else 'does not put it there'}."
                )
                dated, name = (home, home.district) if home else (episode, None)
                cure = cures.of_misplaced_meter(self._site, self._lake, dated, name, self._first_day_of(dated.district))
            case "bulk_meter_bias":
                finding = f"Bulk meter {subject} seems to read {share} {'high' if size > 0 else 'low'}."
                cure = cures.of_bulk_meter(self._site, episode)
            case "under_registration":
                finding = (
                    f"Customers in {district} seem to draw {share} {'more' if size > 0 else 'less'} than their meters "
                    "show with the set under-registration."
                )
                cure = cures.of_under_registration(self._site, episode)
            case "open_boundary":
                source, receiver = (district, subject) if size > 0 else (subject, district)
                finding = f"About {flow} seems to pass unmetered from {source} into {receiver}."
                cure = cures.of_open_boundary(episode)
            case _:
                finding = (
                    f"Top-down losses in {district} stay {flow} {'above' if size > 0 else 'below'} those from the "
                    "night flow, for no known cause."
                )
                cure = cures.of_unexplained()
        return {"finding": finding, "cure": cure}

    def _clock_rows(self, episode: Episode, row: _Row) -> Iterator[_Row]:
        """A row for the side whose clock is likelier to be wrong, or for each if the data cannot tell."""
        reads_off_h = median(one.reads_off_h or 0 for one in episode.recent)
        signs = [sign for sign in (1, -1) if sign * reads_off_h > -_TELLING_H]  # 1 for the reads, -1 for the supply
        sources = {sign: self._source(episode, "amr" if sign > 0 else "scada") for sign in signs}
        names = {sign: one.name if one else "" for sign, one in sources.items()}
        for sign, source in sources.items():
            own, other = ("meter reads", "supply")[::sign]
            later_h, cure = sign * round(episode.size), f"Check the clock and the time zone of the {own}."
            if source:
                cure = cures.of_clock(source, episode, later_h, self._first_day_of(episode.district))
            why = f" By the times of the {own}, demand is lowest well away from the night hour."
            yield row | {
                "subject": names[sign],
                "size": later_h,
                "likeliest": sign == (1 if reads_off_h >= 0 else -1),
                "rivals": f"clock_offset {names[-sign]}" if -sign in names else None,
                "finding": f"The times of the {own} in {names[sign] or episode.district} seem to be {abs(later_h)} h "
                f"{'later' if later_h > 0 else 'earlier'} than those of the {other}.",
                "evidence": row["evidence"] + why * (len(signs) == 1),
                "cure": cure,
            }

    def _source(self, episode: Episode, kind: str) -> Source | None:
        """That which gave most of the district's meter reads, or bulk flows, when the offset last showed."""
        lake, day = self._lake, episode.verdicts[-1].last_day
        settings, first = self._site.settings.on(episode.verdicts[-1].day), episode.recent[0].first_day
        if kind == "amr":
            names = ", ".join(map(literal, [episode.district, *settings.districts_within[episode.district]]))
            meters = f"(FROM {lake.table('large_meters', first, day)} WHERE hourly AND district IN ({names}))"
            day = lake.rows(f"SELECT coalesce(max(day), DATE '{day}') FROM {meters}")[0][0]
            rows = f"{lake.table('reads', day, day)} SEMI JOIN {meters} USING (meter_id)"
        else:
            tags = numbered(settings.district[episode.district].inflows, "sensor")
            rows = f"{lake.table('samples', first, day)} SEMI JOIN {tags} USING (sensor)"
        files = lake.rows(f"SELECT file_id FROM {rows} GROUP BY 1 ORDER BY count(*) DESC, 1")
        entries = (entry for (number,) in files if (entry := lake.state.ingested.get(str(number))))
        of_kind = [source for source in settings.source if source.kind == kind]
        found = (source for entry in entries if (source := source_of(self._site, entry)))
        return next(found, of_kind[0] if of_kind else None)


def _evidence(episode: Episode) -> str:
    score = median(one.score for one in episode.recent)
    if episode.is_step:
        return (
            f"On {episode.recent[-1].first_day} the night flow of one DMA rose by as much as that of the other fell, "
            f"at {score:.0f} times a night's scatter. A boundary that had always been open and was shut then, or a "
            "burst and a repair in the same night, would look the same."
        )
    days = f"{len(episode.verdicts)} days from {episode.verdicts[0].day} to {episode.verdicts[-1].day}"
    return f"{_MARKS[episode.cause[0]]}, at {score:.1f} standard errors. The weeks up to each of {days} show it."
