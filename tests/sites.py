"""Small sites written by hand, and ways to look at their lakes."""

import os
import time

import numpy as np
import pandas as pd

from pipeline.lake import read_lake
from pipeline.lake.published import PublishedLake
from pipeline.lake.query import PUBLIC
from pipeline.orchestration import stages
from pipeline.site.folder import open_site

START = pd.Timestamp("2025-01-06", tz="UTC")  # a Monday
# A home's day in litres an hour, 360 in all, with 2 in the night hour.
DAY_L = np.array([6, 3, 2, 2, 2, 5, 15, 30, 28, 20, 18, 16, 18, 20, 16, 14, 14, 18, 22, 26, 24, 18, 14, 9], float)

AMR = '[[source]]\nkind = "amr"\nfiles = "inbox/amr/*"\nreading = "register"\nunit = "L"\n'
SCADA = '[[source]]\nkind = "scada"\nfiles = "inbox/scada/*"\n'
FLOW = '[sensor.Q]\nmeasures = "flow"\nunit = "m3/h"\n'
# With no allowances, a balance can be done in the head.
PLAIN = "[defaults]\nunauthorised_use_pct = 0\ndata_handling_error_pct = 0\nunbilled_unmetered_pct = 0\n"
HISTORIES = ("balance_history", "balance_monthly_history", "alert_log")  # these tell the order in which things came
_TIME_FORMAT = "%Y-%m-%dT%H:%M:%S%z"


def write_settings(folder, body, timezone="UTC", top=""):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "dmatwin.toml").write_text(f'name = "Test"\ntimezone = "{timezone}"\n{top}\n{body}', encoding="utf-8")
    return folder


def write_file(folder, name, content):
    """Dated a while ago, so that it is not waited for as a file still being copied."""
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    text = content if isinstance(content, str) else _csv(content)
    path.write_text(text, encoding="utf-8")
    os.utime(path, (time.time() - 60,) * 2)
    return path


def _csv(rows):
    """Writing out a time is slow, and all meters have the same ones, so each is written once."""
    rows = rows.copy(deep=False)
    for place, kind in enumerate(rows.dtypes):
        if kind.kind == "M":
            codes, times = pd.factorize(rows.iloc[:, place], use_na_sentinel=False)
            rows.isetitem(place, times.strftime(_TIME_FORMAT).to_numpy()[codes])
    return rows.to_csv(index=False, date_format=_TIME_FORMAT)


def reads(meter, values_l, step="1h", start=START):
    """NaN is a read that never came."""
    times = pd.date_range(start, periods=len(values_l), freq=step)
    return pd.DataFrame({"meter_id": meter, "time": times, "reading": values_l}).dropna()


def register_l(days, start_l=50_000, scale=1):
    """A home's hourly register, from the first midnight to the last."""
    return start_l + scale * np.r_[0, np.cumsum(np.tile(DAY_L, days))]


def samples(step="15min", start=START, **series):
    size = len(next(iter(series.values())))
    return pd.DataFrame({"time": pd.date_range(start, periods=size, freq=step), **series})


def publish_days(folder):
    """A run without its alerts and report."""
    site = open_site(folder)
    stages.ingest(site)
    layout = stages.sum_districts(site).layout
    stages.solve(site, stages.plan(site, None, None, most_jobs=1), layout)
    stages.publish(site)


def tables(folder, leave_out=HISTORIES):
    """Every public table, in a fixed order."""
    names = [name for name in PUBLIC if name not in leave_out]
    with read_lake(open_site(folder), PublishedLake) as lake:  # as `query_site` does, but once for them all
        lake.name_tables(names)
        return {name: lake.result(f"FROM {name} ORDER BY ALL").df() for name in names}


def assert_same_tables(left, right):
    assert left.keys() == right.keys()
    for name in left:
        pd.testing.assert_frame_equal(left[name], right[name], obj=name, rtol=1e-9, atol=1e-9)


def file_states(folder):
    return {path: (path.stat().st_mtime_ns, path.stat().st_size) for path in folder.rglob("*") if path.is_file()}
