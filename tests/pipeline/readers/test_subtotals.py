"""Rows for days or months among the rows for their hours. Each meter uses 10 L an hour, and 30 L at 07:00."""

import pandas as pd
import pytest

from pipeline import query_site
from tests.sites import write_file, write_settings
from tests.support import dmatwin

DAYS = ["2025-03-29", "2025-03-30", "2025-03-31"]  # the second has 23 hours in Madrid
LITRES = [260, 250, 260]
HOURS = pd.date_range("2025-03-29", "2025-03-31 23:00", freq="h", tz="Europe/Madrid")


def export(labels=("hour", "day"), clock=" 00:00", hours=HOURS, totals=LITRES, shift_h=0):
    rows = [
        f"7,{t + pd.Timedelta(hours=shift_h):%Y-%m-%d %H:%M},{labels[0]},{30 if t.hour == 7 else 10}" for t in hours
    ]
    rows += [f"7,{day}{clock},{labels[1]},{litres}" for day, litres in zip(DAYS, totals, strict=True)]
    return "\n".join(["meter,time,interval (min),volume", *rows])


@pytest.mark.parametrize("labels", [("hour", "day"), ("Horario", "Diario"), ("PT1H", "P1D"), (60, 1440), ("", "")])
@pytest.mark.parametrize(("clock", "stamp"), [(" 00:00", "start"), ("", "start"), (" 23:59", "start"), ("", "end")])
def test_days_that_restate_their_hours_are_left_out(read, labels, clock, stamp):
    text = export(labels, clock, shift_h=int(stamp == "end"))
    result = read(text, reading="volume", unit="L", zone="Europe/Madrid", stamp=stamp)
    assert (len(result.values), sum(result.values), result.warnings) == (71, 770, [])


def test_a_month_above_days_above_hours(read):
    for labels in (("hour", "day", "month"), ("", "", "")):
        text = f"{export(labels)}\n7,2025-03-01,{labels[2]},770"
        assert sum(read(text, reading="volume", unit="L", zone="Europe/Madrid").values) == 770


def test_a_total_that_contradicts_its_hours_is_reported(read):
    result = read(export(totals=[260, 250, 400]), reading="volume", unit="L", zone="Europe/Madrid")
    assert sum(result.values) == 770 and "line 75" in result.warnings[0]


def test_corrections_are_no_totals(read):
    text = export(("", ""), totals=[11, 12, 13])
    assert len(read(text, reading="volume", unit="L", zone="Europe/Madrid").values) == 74


@pytest.mark.parametrize("labels", [("hour", "day"), ("", "")])
@pytest.mark.parametrize("hours", [HOURS[:47], HOURS[:55], HOURS[9:]], ids=["no hours", "morning", "afternoon"])
def test_a_total_stands_for_a_day_that_lacks_hours(tmp_path, labels, hours):
    source = '[[source]]\nkind = "amr"\nfiles = "inbox/*"\nreading = "volume"\nunit = "L"\n'
    write_file(write_settings(tmp_path, source, "Europe/Madrid"), "inbox/a.csv", export(labels, hours=hours))
    assert dmatwin("ingest", tmp_path).status == 0
    found = query_site(tmp_path, "SELECT 1000 * sum(volume_m3) FROM consumption GROUP BY time::DATE ORDER BY min(time)")
    assert found.iloc[:, 0].tolist() == pytest.approx(LITRES)
