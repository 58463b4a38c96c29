"""The volumes that a site's files come to before validation, so that `check` shows a wrong unit at a glance."""

from dataclasses import dataclass
from datetime import date

import pandas as pd
from duckdb import DuckDBPyConnection

from pipeline.console import log
from pipeline.days import day_of
from pipeline.lake import literal
from pipeline.site.sensor_stretches import sensor_stretches
from schemas.settings.site import Settings
from schemas.settings.source import Source
from schemas.units import DAY_S, HOUR_S
from twin.quality.sensors.faults import is_sentinel
from twin.quality.sensors.totalisers import looks_like_totaliser

# Judgement: a home uses some hundreds of litres a day, so a unit that is wrong by a factor of 100 falls outside these.
_LEAST_L_PER_DAY = 10
_MOST_L_PER_DAY = 20_000
_MOST_L_PER_DAY_OF_FEW = 100_000  # a source with few meters may hold large customers only
_FEW_METERS = 10
_MOST_SENSOR_M3_PER_DAY = 2e6  # Judgement: only the trunk mains of the largest cities carry more
_MOST_USE_OVER_SUPPLY = 2  # Judgement: beyond what different periods or a meter's error explain
_LEAST_DAYS = 0.5  # Judgement: a shorter series, which may be all night, says nothing of a day's volume
_WILD_RATIO = 50  # Judgement: over the upper quartile of daily rises, which few real leaks reach
_MOST_SENSORS_SHOWN = 12

# Each gives `id, time, m3, span_s` from one source's rows in `tally`.
_ONCE = "SELECT id, time, any_value(value) AS value, any_value(span_s) AS span_s FROM tally GROUP BY id, time"
_STEPS = f"""SELECT *, epoch(lead(time) OVER later - time) AS step_s, lead(value) OVER later - value AS rise
    FROM ({_ONCE}) WINDOW later AS (PARTITION BY id ORDER BY time)"""
_SPANS = f"""SELECT *, CASE WHEN step_s <= greatest({DAY_S}, 2 * usual_s) THEN step_s ELSE usual_s END AS held_s
    FROM (SELECT *, median(step_s) OVER (PARTITION BY id) AS usual_s FROM ({_STEPS}))"""
_METER_VOLUMES = f"SELECT id, time, value AS m3, span_s FROM ({_ONCE})"
# A fall is a swap or a reset, and a rise far beyond the register's usual ones is a wild read or the return from one.
_RISES = f"""SELECT id, time, rise AS m3, step_s AS span_s
    FROM (SELECT *, rise / greatest(step_s, {DAY_S}) AS rate FROM ({_STEPS}) WHERE rise >= 0)
    QUALIFY rise = 0 OR rate <= {_WILD_RATIO} * quantile_disc(nullif(rate, 0), 0.75) OVER (PARTITION BY id)"""
_SENSOR_VOLUMES = {
    "register": _RISES,
    "volume": f"SELECT id, time, value AS m3, usual_s AS span_s FROM ({_SPANS})",
    "flow": f"SELECT id, time, value * held_s / {HOUR_S} AS m3, held_s AS span_s FROM ({_SPANS})",
}


@dataclass
class Tally:
    """Collects each file's good rows, and reports on each source and then on each district."""

    settings: Settings
    con: DuckDBPyConnection

    def __post_init__(self) -> None:
        self._sensor_m3_per_day: dict[str, float] = {}
        self._meter_m3_per_day: list[pd.Series] = []
        self._last_day = date.min
        # A flow meter is tallied apart in each of its stretches, whose place in this list is its id.
        self._stretches = [
            (tag, one)
            for tag, own in sensor_stretches(self.settings).items()
            for one in own
            if one.sensor.measures == "flow" and not one.sensor.exclude
        ]
        self.con.execute("CREATE TABLE tally_stretches (id VARCHAR, sensor VARCHAR, first DATE, past DATE)")
        for n, (tag, one) in enumerate(self._stretches):
            self.con.execute("INSERT INTO tally_stretches VALUES (?, ?, ?, ?)", [n, tag, str(one.first), str(one.past)])
        self.con.execute("CREATE TABLE tally (id VARCHAR, time TIMESTAMPTZ, value DOUBLE, span_s BIGINT)")

    def add_file(self, source: Source) -> None:
        """From `good_rows`. Of a register, each day's first and last reads are enough."""
        if source.kind == "scada":
            day = f"timezone({literal(self.settings.timezone)}, time)::DATE"
            values = self.con.execute("SELECT DISTINCT value FROM good_rows").df()["value"].to_numpy(float)
            codes = values[is_sentinel(values)].tolist()  # one -9999 would outweigh weeks of flow
            rows = f"""SELECT id, time, value, NULL FROM good_rows JOIN tally_stretches USING (sensor)
                WHERE {day} >= first AND {day} < past AND value NOT IN (SELECT unnest({codes}::DOUBLE[]))"""
        elif source.reading == "register":
            rows = f"""SELECT meter_id, unnest([min(time), max(time)]),
                    unnest([arg_min(value_m3, time), arg_max(value_m3, time)]), NULL
                FROM good_rows GROUP BY meter_id, epoch_ms(time) // {1000 * DAY_S}"""
        else:
            rows = "SELECT meter_id, time, value_m3, span_s FROM good_rows"
        self.con.execute(f"INSERT INTO tally {rows}")

    def report_source(self, source: Source) -> None:
        """Of the files that were added since the last report."""
        name = source.files or f"database:{source.url_env}"
        if source.kind == "scada":
            self._report_sensors(name)
        else:
            self._report_meters(name, source)
        self.con.execute("DELETE FROM tally")

    def _totals(self, rows: str) -> pd.DataFrame:
        """By id: `m3`, the `days` that its values cover, and the first and last second of those."""
        totals = self.con.execute(f"""SELECT id, sum(m3) AS m3, sum(span_s) / {DAY_S} AS days, count(*) AS count,
                min(epoch(time)) AS first_s, max(epoch(time) + span_s) AS last_s
            FROM ({rows}) GROUP BY id HAVING days > 0 ORDER BY id""")
        return totals.df().set_index("id")

    def _report_meters(self, name: str, source: Source) -> None:
        totals = self._totals(_RISES if source.reading == "register" else _METER_VOLUMES)
        if totals.empty:
            return
        litres = 1000 * totals["m3"].sum() / totals["days"].sum()
        print(f"\n{name}: {_in_all(totals)}, {_figure(litres)} litres per connection a day.")
        m3_per_day = (totals["m3"] / totals["days"])[totals["days"] >= _LEAST_DAYS]
        self._meter_m3_per_day.append(m3_per_day)
        usual_l = 1000 * m3_per_day[m3_per_day > 0].median()  # empty homes and a wild read do not move it
        most_l = _MOST_L_PER_DAY if len(totals) >= _FEW_METERS else _MOST_L_PER_DAY_OF_FEW
        if usual_l < _LEAST_L_PER_DAY or usual_l > most_l:
            log.warning(
                "%s: its median meter passes %s litres a day, which is implausible where a home uses some hundreds. "
                'Are unit = "%s", reading = "%s" and \'scale\' right?',
                *(name, _figure(usual_l), source.unit, source.reading),
            )

    def _report_sensors(self, name: str) -> None:
        if (totals := self._sensor_totals()) is None:
            return
        self._last_day = max(self._last_day, day_of(totals["last_s"].max() - 1, self.settings.timezone))
        print(f"\n{name}: {_in_all(totals)}, through {len(totals):,} flow meter{'s' * (len(totals) > 1)}.")
        totalisers = self._totalisers_taken_for_flows()
        for place, (tag, m3, days) in enumerate(zip(totals.index, totals["m3"], totals["days"], strict=True)):
            if len(totals) > 1 and place < _MOST_SENSORS_SHOWN:
                print(f"  {tag}: {_figure(m3)} m3, {_figure(m3 / days)} m3 a day")
            if tag in totalisers:
                log.warning(
                    "%s only ever rises, so it is a totaliser and not a flow. In [sensor.%s], set "
                    'reading = "register" and a unit of volume, such as unit = "m3".',
                    *(tag, tag),
                )
            elif abs(m3 / days) > _MOST_SENSOR_M3_PER_DAY:
                log.warning(
                    "%s passes %s m3 a day, which is implausible. Are 'unit' and 'reading' right in [sensor.%s]?",
                    *(tag, _figure(m3 / days), tag),
                )
            elif days >= _LEAST_DAYS:
                self._sensor_m3_per_day[tag] = m3 / days

    def _sensor_totals(self) -> pd.DataFrame | None:
        """As `_totals`, by tag, with each stretch's volume in m3 by its own unit and correction."""
        rows = []
        for reading in {one.sensor.reading for _, one in self._stretches}:
            for own in self._totals(_SENSOR_VOLUMES[reading]).reset_index().to_dict("records"):
                tag, stretch = self._stretches[int(own.pop("id"))]
                if (sensor := stretch.sensor).reading == reading:
                    offsets = {"flow": own["days"] * DAY_S / HOUR_S, "volume": own["count"], "register": 0}[reading]
                    m3 = (sensor.scale * own["m3"] + sensor.offset * offsets) * sensor.factor()
                    rows.append(own | {"tag": tag, "m3": m3})
        how = {"m3": "sum", "days": "sum", "first_s": "min", "last_s": "max"}
        return pd.DataFrame(rows).groupby("tag").agg(how) if rows else None

    def _totalisers_taken_for_flows(self) -> set[str]:
        samples = self.con.execute(f"SELECT id, epoch_ms(time) // 1000 AS time_s, value FROM ({_ONCE}) ORDER BY 1, 2")
        found = set()
        for place, own in samples.df().groupby("id"):
            tag, stretch = self._stretches[int(str(place))]
            if stretch.sensor.reading != "register" and looks_like_totaliser(
                own["time_s"].to_numpy(), own["value"].to_numpy()
            ):
                found.add(tag)
        return found

    def report_districts(self, register: pd.DataFrame | None) -> None:
        """Each district's supply for each connection, and against what its meters register, as it last stood."""
        meters = pd.Series(dtype=str) if register is None else register.set_index("meter_id")["district"]
        counts = meters.value_counts()
        use = pd.concat(self._meter_m3_per_day or [pd.Series(dtype=float)]).groupby(level=0).mean()
        use_m3_per_day = use.groupby(meters.reindex(use.index)).sum()
        flows = self._sensor_m3_per_day
        for name, district in self.settings.on(self._last_day).district.items():
            if not district.inflows or not {*district.inflows, *district.outflows} <= flows.keys():
                continue
            supply = sum(flows[tag] for tag in district.inflows) - sum(flows[tag] for tag in district.outflows)
            connections = district.connections or int(counts.get(name, 0))
            count, each = (connections, "connection") if connections else (district.households or 0, "household")
            per_each = f", {_figure(1000 * supply / count)} litres per {each} a day" if count else ""
            print(f"district {name} is supplied {_figure(supply)} m3 a day{per_each}.")
            # A register may list only the meters that are read remotely, so its count sets no upper bound.
            stated = max(district.connections or 0, district.households or 0)
            doubt = _doubt(supply, max(count, stated), stated, float(use_m3_per_day.get(name, 0)))
            if doubt:
                tags = ", ".join(district.inflows + district.outflows)
                log.warning("district %s: %s Check the units, and the reading and direction of %s.", name, doubt, tags)


def _doubt(supply_m3_per_day: float, fewest: int, stated: int, use_m3_per_day: float) -> str | None:
    """`fewest` is a lower bound of the connections, and `stated` their count in the settings. Either may be 0."""
    litres = 1000 * supply_m3_per_day
    if litres < 0:
        return "more water leaves it than enters."
    if litres < _LEAST_L_PER_DAY * fewest or 0 < _MOST_L_PER_DAY * stated < litres:
        return f"{_figure(litres / fewest)} litres per connection a day is implausible."
    if use_m3_per_day > _MOST_USE_OVER_SUPPLY * supply_m3_per_day:
        return f"its customers' meters pass {_figure(use_m3_per_day)} m3 a day, far more than it is supplied."
    return None


def _in_all(totals: pd.DataFrame) -> str:
    m3, days = totals["m3"].sum(), (totals["last_s"].max() - totals["first_s"].min()) / DAY_S
    return f"{_figure(m3)} m3 in {days:,.1f} days, a mean of {_figure(m3 / days)} m3 a day"


def _figure(number: float) -> str:
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"
