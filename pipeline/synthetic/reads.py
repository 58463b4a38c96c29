"""Customer meter exports: hourly registers in weekly files, and a round of reads by hand."""

import gzip
import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

from pipeline.days import day_of, day_start_s, shift
from pipeline.synthetic.plan import Plan
from pipeline.synthetic.town import STEP_S, District, TrueEvent, random_stream, step_starts_s
from schemas.units import HOUR_S
from twin.arrays import Floats, Ints

REGISTER_LIMIT_L = 10**7
HAND_READ_EVERY_DAYS = 14
LOST_READ_SHARE = 0.005
FAULTS = ("rollover", "meter_swap", "wild_read", "repeated_rows", "missing_reads")  # each on a meter of its own
FAULTY_METERS = len(FAULTS)
FIRST_FAULT_SHARE, FAULT_SPACING_SHARE = 0.25, 0.1  # when they happen, as shares of the plan's length
FAULT_READS = 6  # so many are repeated, or missing
WILD_READ_L = 5_000_000  # added to one read
FIRST_REGISTER_L = (50_000, 2_000_000)  # the range of what meters show when the plan starts
HAND_READ_MINUTES = (9 * 60, 14 * 60)  # the meter reader's round, from midnight
PLAIN_CSV = pyarrow.csv.WriteOptions(quoting_style="none", quoting_header="none")


def write_reads(inbox: Path, plan: Plan, districts: Sequence[District], registered_m3: Floats) -> list[TrueEvent]:
    """Write the reads of `registered_m3[meter, step]`, and return the faults put into them."""
    ids = np.concatenate([district.meter_ids for district in districts])
    installed_l = random_stream(plan, "registers").uniform(*FIRST_REGISTER_L, (len(ids), 1))
    registers_l = np.cumsum(np.hstack([installed_l, registered_m3 * 1000]), axis=1)
    hourly = np.arange(len(ids)) % plan.homes < plan.hourly_meters
    if not hourly.all():
        _write_hand_reads(inbox / "manual", plan, ids[~hourly], registers_l[~hourly])
    return _write_hourly_reads(inbox / "amr", plan, ids[hourly], registers_l[hourly]) if hourly.any() else []


def _read_l(plan: Plan, registers_l: Floats, times_s: Ints) -> Ints:
    """The whole litres that each meter (rows) shows at its own times."""
    position = (times_s - step_starts_s(plan)[0]) / STEP_S
    step = np.minimum(position.astype(np.int64), registers_l.shape[1] - 2)
    before, after = (np.take_along_axis(registers_l, step + n, axis=1) for n in (0, 1))
    return np.asarray(before + (position - step) * (after - before), dtype=np.int64)


def _write_hand_reads(folder: Path, plan: Plan, ids: NDArray[np.str_], registers_l: Floats) -> None:
    days = sorted({*range(0, plan.days, HAND_READ_EVERY_DAYS), plan.days - 1})
    midnights_s = np.array([day_start_s(shift(plan.first_day, day), plan.timezone) for day in days])
    times_s = midnights_s + 60 * random_stream(plan, "rounds").integers(*HAND_READ_MINUTES, (len(ids), len(days)))
    table = pd.DataFrame(
        {
            "meter_id": np.repeat(ids, len(days)),
            "read_at": pd.to_datetime(times_s.ravel(), unit="s", utc=True).tz_convert(plan.timezone),
            "index_m3": _read_l(plan, registers_l, times_s).ravel() / 1000,
        }
    )
    folder.mkdir(parents=True)
    table.to_csv(folder / "hand_reads.csv", index=False, date_format="%Y-%m-%d %H:%M", lineterminator="\n")


def _write_hourly_reads(folder: Path, plan: Plan, ids: NDArray[np.str_], registers_l: Floats) -> list[TrueEvent]:
    # Each meter reports at its own minute. A read at the first and the last midnight makes every day whole.
    start_s, end_s = step_starts_s(plan)[[0, -1]] + (0, STEP_S)
    minute = random_stream(plan, "minutes").integers(1, 60, (len(ids), 1))
    times_s = np.clip(np.arange(start_s - HOUR_S, end_s + HOUR_S, HOUR_S) + 60 * minute, start_s, end_s)
    reads_l = _read_l(plan, registers_l, times_s)
    copies = np.ones(reads_l.shape, dtype=np.int64)
    faults = _add_faults(plan, ids, times_s, reads_l, copies) if plan.data_faults else []

    week_starts = [shift(plan.first_day, day) for day in range(0, plan.days, 7)]
    week = np.searchsorted([day_start_s(day, plan.timezone) for day in week_starts], times_s, side="right") - 1
    id_column = pa.array(ids)
    folder.mkdir(parents=True)
    for n, first_day in enumerate(week_starts):
        rows = np.repeat(np.flatnonzero(week == n), copies[week == n])
        columns = {
            "meter_id": id_column.take(rows // times_s.shape[1]),
            "read_at": utc_text(times_s.ravel()[rows]),
            "index_l": reads_l.ravel()[rows],
        }
        text = io.BytesIO()
        pyarrow.csv.write_csv(pa.table(columns), text, PLAIN_CSV)
        (folder / f"reads_{first_day}.csv.gz").write_bytes(gzip.compress(text.getvalue(), compresslevel=1, mtime=0))
    return faults


def utc_text(times_s: Ints) -> pa.Array:
    """Whole minutes as ISO 8601 text. Each minute is formatted once, however many reads share it."""
    minutes = np.arange(times_s.min(), times_s.max() + 1, 60).astype("datetime64[s]")
    return pa.array(np.datetime_as_string(minutes, timezone="UTC").tolist()).take((times_s - times_s.min()) // 60)


def _add_faults(plan: Plan, ids: NDArray[np.str_], times_s: Ints, reads_l: Ints, copies: Ints) -> list[TrueEvent]:
    """Change reads, and how often each is sent, in place. Faults go to the last meters, events to the first."""
    hours = reads_l.shape[1]
    rng = random_stream(plan, "lost reads")
    copies[:-FAULTY_METERS, 1:-1] = rng.random(copies[:-FAULTY_METERS, 1:-1].shape) > LOST_READ_SHARE
    faults = []
    for n, (kind, meter) in enumerate(zip(FAULTS, range(len(ids) - 1, -1, -1), strict=False)):
        first = last = round((FIRST_FAULT_SHARE + FAULT_SPACING_SHARE * n) * hours)
        if kind == "rollover":
            reads_l[meter] = (reads_l[meter] - reads_l[meter, first] + 1) % REGISTER_LIMIT_L
            first = last = int(np.argmin(reads_l[meter]))
        elif kind == "meter_swap":
            reads_l[meter, first:] -= reads_l[meter, first]
        elif kind == "wild_read":
            reads_l[meter, first] += WILD_READ_L
        else:
            last = first + FAULT_READS - 1
            copies[meter, first : last + 1] = 2 if kind == "repeated_rows" else 0
        days = (day_of(times_s[meter, first], plan.timezone), day_of(times_s[meter, last], plan.timezone))
        faults.append(TrueEvent(kind, plan.districts[meter // plan.hourly_meters], str(ids[meter]), *days))
    return faults
