"""Writes a site the size of a city, quickly, to measure the pipeline on.

A day's files depend on the seed and the day alone, so a city that grew day by day equals one written at once.
Use is a cheap imitation of the pulse model, and pressures follow from the inlet pipe's head loss: no model is solved.
"""

import json
import math
from dataclasses import asdict, dataclass
from datetime import date
from pathlib import Path
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

from pipeline.days import clock_hours, hour_starts_s, shift
from pipeline.site.folder import SETTINGS_FILE
from pipeline.synthetic.consumption import hourly_shares
from pipeline.synthetic.reads import PLAIN_CSV, REGISTER_LIMIT_L, utc_text
from pipeline.synthetic.settings_text import DEFAULTS
from pipeline.synthetic.site import CONSUMED_PER_METERED, REGISTERED_PER_METERED, require_empty
from pipeline.synthetic.streets import BLOCK_M, HAZEN_WILLIAMS_C, INLET_LENGTH_M, Streets, lay_streets, network_text
from pipeline.synthetic.town import HOME_M3_PER_H
from pipeline.synthetic.truth import LEAK_EXPONENT, LEAKAGE_M3_PER_H_PER_HOME
from schemas.errors import SettingsError
from schemas.units import HOUR_S

TIMEZONE = "Europe/Madrid"
RECIPE_FILE = "city.json"
SAMPLE_S = 300
MIN_NODES_PER_DISTRICT = 15
# Judgement: rates of faults that give validation some work every day.
DROPOUTS_PER_METER_DAY = 0.01
OUTAGES_PER_METER_WEEK = 0.002
WILD_READS_PER_READ = 1e-5
METER_LIFE_DAYS = 15 * 365
# A register runs ahead of or behind its mean by up to this many days' use.
REGISTER_SWING_DAYS = 0.35

Reading = Literal["hourly", "mixed", "scattered", "daily"]
HOURLY = 0
# The share of the meters that is read every so many days. Judgement: the mixture is that of a utility which has
# fitted most homes with daily radios, gives large customers hourly ones, and still reads some by hand. Its readers go
# in rounds, a district at a time. The worst case is `scattered`, where every district has such reads every day.
_MIXTURE = {HOURLY: 0.1, 1: 0.7, 30: 0.1, 91: 0.1}
READ_EVERY_DAYS: dict[Reading, dict[int, float]] = {
    "hourly": {HOURLY: 1},
    "mixed": _MIXTURE,
    "scattered": _MIXTURE,
    "daily": {1: 1},
}
READING_HOURS = 6  # a meter that is not read hourly has its own time, so many hours after midnight at most


@dataclass(frozen=True)
class Recipe:
    meters: int
    districts: int
    nodes: int
    first_day: str
    seed: int
    reading: Reading = "hourly"

    def random(self, purpose: str, number: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, number, *purpose.encode()])


class City:
    """All that stays the same from day to day. Meters are numbered district by district."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        rng = recipe.random("city")
        self.names = [f"d{n + 1:03d}" for n in range(recipe.districts)]
        self.first_meters = np.arange(recipe.districts + 1) * recipe.meters // recipe.districts
        homes = np.diff(self.first_meters)
        # Each model has a reservoir and the two nodes of its PRV besides its streets.
        junctions = np.diff(np.arange(recipe.districts + 1) * recipe.nodes // recipe.districts) - 3
        self.streets = [self._lay(n, int(junctions[n]), int(homes[n])) for n in range(recipe.districts)]
        self.meter_ids = pa.array(np.strings.zfill(np.arange(1, recipe.meters + 1).astype(str), 8).tolist())
        self.meter_junction = rng.integers(np.repeat(junctions, homes))
        self.daily_l = 24_000 * HOME_M3_PER_H * rng.lognormal(-0.1, math.sqrt(0.2), recipe.meters)
        self.minute = rng.integers(60, size=recipe.meters)
        self.installed_l = rng.uniform(0.005, 1, recipe.meters) * REGISTER_LIMIT_L
        self.swap_day = rng.integers(1, METER_LIFE_DAYS, recipe.meters)
        self.static_leakage_m3_per_h = homes * LEAKAGE_M3_PER_H_PER_HOME * rng.uniform(0.5, 1.5, recipe.districts)
        self.flow_bias = rng.uniform(-0.005, 0.005, recipe.districts)
        shares = READ_EVERY_DAYS[recipe.reading]
        self.every_days = rng.choice(list(shares), recipe.meters, p=list(shares.values()))
        self.is_hourly = self.every_days == HOURLY
        self.round_day = rng.integers(max(*shares, 1), size=recipe.meters)
        self.hour = rng.integers(READING_HOURS, size=recipe.meters)
        if recipe.reading == "mixed":
            self.round_day = (rng.permutation(recipe.districts) * max(shares) // recipe.districts).repeat(homes)

    def _lay(self, n: int, junctions: int, homes: int) -> Streets:
        side_m = math.ceil(math.sqrt(1.3 * self.recipe.nodes / self.recipe.districts)) * BLOCK_M + 2 * INLET_LENGTH_M
        row, column = divmod(n, math.ceil(math.sqrt(self.recipe.districts)))
        return lay_streets(
            n + 1,
            junctions,
            self.recipe.random("streets", n),
            origin_m=(column * side_m, row * side_m),
            ground_m=40,
            peak_m3_per_h=homes * HOME_M3_PER_H * (2 + 10 / math.sqrt(homes)),
            velocity_m_per_s=0.2,  # wide mains, so that the inlet pipe has nearly all of the head loss
        )


def write_city(
    folder: Path,
    meters: int = 430_000,
    districts: int = 400,
    nodes: int = 120_000,
    first_day: date = date(2025, 3, 3),
    days: int = 1,
    seed: int = 1,
    reading: Reading = "hourly",
) -> None:
    """Write a city into a new or empty folder. A read takes 39 bytes, so a day of 430,000 hourly meters 400 MB."""
    if not (1 <= districts <= meters and nodes >= MIN_NODES_PER_DISTRICT * districts and days >= 0):
        raise SettingsError(
            f"Each district needs a meter and {MIN_NODES_PER_DISTRICT} nodes, and days must be 0 or more."
        )
    require_empty(folder)
    city = City(Recipe(meters, districts, nodes, first_day.isoformat(), seed, reading))
    for name in ("networks", "inbox/amr", "inbox/scada", "truth"):
        (folder / name).mkdir(parents=True)
    _write_models_and_register(folder, city)
    (folder / SETTINGS_FILE).write_text(_settings_text(city), encoding="utf-8")
    (folder / "truth/balance.csv").write_text("day,district,supplied_m3,registered_m3,consumed_m3,real_losses_m3\n")
    _save_recipe(folder, city.recipe, 0)
    for number in range(days):
        _write_day(folder, city, number)


def append_day(folder: Path, count: int = 1) -> date:
    """Add the files of the next `count` days, and return the last. Earlier days' files need no longer be there."""
    if not (folder / RECIPE_FILE).is_file():
        raise SettingsError(f"{folder} has no {RECIPE_FILE}. Name a folder that write_city wrote.")
    saved = json.loads((folder / RECIPE_FILE).read_text())
    city = City(Recipe(**saved["recipe"]))
    return max(_write_day(folder, city, saved["days"] + n) for n in range(count))


def _save_recipe(folder: Path, recipe: Recipe, days: int) -> None:
    (folder / RECIPE_FILE).write_text(json.dumps({"recipe": asdict(recipe), "days": days}))


def _write_models_and_register(folder: Path, city: City) -> None:
    meter_nodes = []
    for n, streets in enumerate(city.streets):
        meters = slice(*city.first_meters[n : n + 2])
        demands_m3_per_h = np.bincount(city.meter_junction[meters], city.daily_l[meters], len(streets.xy_m)) / 24_000
        (folder / f"networks/{city.names[n]}.inp").write_text(network_text([streets], [demands_m3_per_h]))
        meter_nodes.append(pa.array(streets.junctions).take(city.meter_junction[meters]))
    register = pa.table({"meter_id": city.meter_ids, "node": pa.concat_arrays(meter_nodes)})
    pyarrow.csv.write_csv(register, folder / "meters.csv", PLAIN_CSV)


def _settings_text(city: City) -> str:
    parts = [
        f'name = "Synthetic city"\ntimezone = "{TIMEZONE}"\nmeters = "meters.csv"\n'
        '\n[[source]]\nkind = "scada"\nfiles = "inbox/scada/*.csv"\n'
        '\n[[source]]\nkind = "amr"\nfiles = "inbox/amr/*.csv"\nreading = "register"\nunit = "L"\n',
        DEFAULTS,
    ]
    for name, streets in zip(city.names, city.streets, strict=True):
        n, far_end = streets.number, streets.junctions[streets.main_street[-1]]
        parts.append(
            f'\n[district.{name}]\nnetwork = "networks/{name}.inp"\ninflows = ["FT{n}"]\n'
            f'[sensor.FT{n}]\nmeasures = "flow"\nunit = "m3/h"\nlink = "INLET{n}"\naccuracy_pct = 1\n'
            f'[sensor.PT{n}]\nmeasures = "pressure"\nunit = "m"\nnode = "B{n}"\ndrives = "PRV{n}"\n'
            f'[sensor.PT{n}E]\nmeasures = "pressure"\nunit = "m"\nnode = "{far_end}"\n'
        )
    return "".join(parts)


def _write_day(folder: Path, city: City, number: int) -> date:
    day = shift(date.fromisoformat(city.recipe.first_day), number)
    hours_s = hour_starts_s(day, day, TIMEZONE)
    midnight_l = _registered_until_l(city, number)
    day_l = _registered_until_l(city, number + 1) - midnight_l
    shares = hourly_shares(np.array(day.weekday() >= 5), clock_hours(hours_s, TIMEZONE))
    # Squared exponential weights give a home's few wet hours and many near-dry ones. Only hourly reads can show them.
    hourly_l = city.recipe.random("use", number).standard_exponential((len(hours_s), city.is_hourly.sum())) ** 2
    hourly_l *= shares[:, None]
    hourly_l *= day_l[city.is_hourly] / hourly_l.sum(axis=0)
    shares = shares / shares.sum()
    used_by_read_l = day_l * (np.cumsum(shares)[city.hour] - shares[city.hour] * (1 - city.minute / 60))
    _write_reads(folder / f"inbox/amr/reads_{day}.csv", city, number, hours_s, midnight_l, hourly_l, used_by_read_l)

    district = np.repeat(np.arange(city.recipe.districts), np.diff(city.first_meters))
    registered_l = np.outer(shares, np.bincount(district, day_l * ~city.is_hourly))
    registered_l += [np.bincount(district[city.is_hourly], used_l, city.recipe.districts) for used_l in hourly_l]
    registered_m3 = registered_l / 1000
    consumed_m3 = registered_m3 / REGISTERED_PER_METERED * CONSUMED_PER_METERED
    lost_m3 = _write_scada(folder / f"inbox/scada/scada_{day}.csv", city, number, hours_s, consumed_m3)
    columns = (consumed_m3.sum(axis=0) + lost_m3, registered_m3.sum(axis=0), consumed_m3.sum(axis=0), lost_m3)
    with (folder / "truth/balance.csv").open("a") as truth:
        truth.writelines(map(f"{day},{{}},{{:.3f}},{{:.3f}},{{:.3f}},{{:.3f}}\n".format, city.names, *columns))
    _save_recipe(folder, city.recipe, number + 1)
    return day


def _registered_until_l(city: City, number: int) -> NDArray[np.float64]:
    """Each meter's use up to the start of a day, found without drawing the days before it."""
    swing_days = city.recipe.random("swing", number).uniform(
        -REGISTER_SWING_DAYS, REGISTER_SWING_DAYS, city.recipe.meters
    )
    return city.daily_l * (number + swing_days)


def _write_reads(
    path: Path,
    city: City,
    number: int,
    hours_s: NDArray[np.int64],
    midnight_l: NDArray[np.float64],
    hourly_l: NDArray[np.float64],
    used_by_read_l: NDArray[np.float64],
) -> None:
    """`hourly_l` is the use of the hourly meters, and `used_by_read_l` that of any other from midnight to its read."""
    meters, rng = city.recipe.meters, city.recipe.random("faults", number)
    # A dropout loses 2 to 10 hours of reads, and an outage 2 to 5 days. A meter with neither gets a start past the end.
    dropout_from = np.where(rng.random(meters) < DROPOUTS_PER_METER_DAY, rng.integers(22, size=meters), len(hours_s))
    dropout_until = dropout_from + rng.integers(2, 11, meters)
    week, weekday = divmod(number, 7)
    weekly = city.recipe.random("outages", week)
    out_from = np.where(weekly.random(meters) < OUTAGES_PER_METER_WEEK, weekly.integers(5, size=meters), 7)
    working = (weekday < out_from) | (weekday >= out_from + weekly.integers(2, 6, meters))

    # A new meter goes in at midnight, with a few litres on it.
    new_l = -city.daily_l * (city.swap_day - REGISTER_SWING_DAYS)
    register_l = midnight_l + np.where(number >= city.swap_day, new_l, city.installed_l)
    schema = pa.schema({"meter_id": pa.string(), "read_at": pa.string(), "index_l": pa.int64()})
    with pyarrow.csv.CSVWriter(path, schema, write_options=PLAIN_CSV) as writer:

        def write(own: NDArray[np.int64], hour: NDArray[np.int64] | int, shown_l: NDArray[np.float64]) -> None:
            if not len(own):
                return
            read_l = shown_l.astype(np.int64) % REGISTER_LIMIT_L
            read_l[rng.integers(len(own), size=rng.poisson(WILD_READS_PER_READ * len(own)))] += 5 * REGISTER_LIMIT_L
            times = utc_text(hours_s[hour] + 60 * city.minute[own])
            rows = pa.table([city.meter_ids.take(own), times, read_l], schema=schema)
            writer.write_table(rows.filter(working[own] & ((hour < dropout_from[own]) | (hour >= dropout_until[own]))))

        hourly = np.flatnonzero(city.is_hourly)
        for hour, used_l in enumerate(hourly_l):
            write(hourly, hour, register_l[hourly] + used_l * city.minute[hourly] / 60)
            register_l[hourly] += used_l
        due = np.flatnonzero(~city.is_hourly & ((number - city.round_day) % np.maximum(city.every_days, 1) == 0))
        write(due, city.hour[due], register_l[due] + used_by_read_l[due])


def _write_scada(
    path: Path, city: City, number: int, hours_s: NDArray[np.int64], consumed_m3: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Write the samples that go with `consumed_m3[hour, district]`, and return each district's real losses."""
    rng, per_hour = city.recipe.random("scada", number), HOUR_S // SAMPLE_S
    ripple = rng.gamma(100, size=(len(hours_s), per_hour, city.recipe.districts))
    use_m3_per_h = (consumed_m3[:, None] * ripple / ripple.mean(axis=1, keepdims=True)).reshape(-1, ripple.shape[2])
    setting_m, inlet_m, mean_static_m, far_static_m = np.transpose(
        [
            (
                s.setting_m,
                s.inlet_mm / 1000,
                s.head_m - s.elevation_m.mean(),
                s.head_m - s.elevation_m[s.main_street[-1]],
            )
            for s in city.streets
        ]
    )
    # Hazen-Williams in SI: h = 10.667·L·Q^1.852/(C^1.852·D^4.871).
    flow_m3_per_s = (use_m3_per_h + city.static_leakage_m3_per_h) / 3600
    loss_m = 10.667 * INLET_LENGTH_M * (flow_m3_per_s / HAZEN_WILLIAMS_C) ** 1.852 / inlet_m**4.871
    leakage_m3_per_h = city.static_leakage_m3_per_h * np.maximum(1 - loss_m / mean_static_m, 0) ** LEAK_EXPONENT
    values = np.hstack(
        [
            (use_m3_per_h + leakage_m3_per_h) * (1 + rng.normal(city.flow_bias, 0.005, loss_m.shape)),
            rng.normal(setting_m, 0.05, loss_m.shape),
            rng.normal(far_static_m - loss_m, 0.05),
        ]
    )
    tags = [tag.format(streets.number) for tag in ("FT{}", "PT{}", "PT{}E") for streets in city.streets]
    sample, sensor = np.indices(values.shape).reshape(2, -1)
    columns = {
        "sensor": pa.array(tags).take(sensor),
        "time": utc_text(hours_s[0] + SAMPLE_S * sample),
        "value": values.ravel().round(3),
    }
    pyarrow.csv.write_csv(pa.table(columns), path, PLAIN_CSV)
    return np.asarray(leakage_m3_per_h.sum(axis=0) / per_hour)
