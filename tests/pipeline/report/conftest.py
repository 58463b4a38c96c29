import numpy as np
import pandas as pd
import pytest

from pipeline import run_site
from tests.sites import AMR, DAY_L, PLAIN, SCADA, reads, register_l, samples, write_file, write_settings
from tests.support import copy_site

SETTINGS = f"""{SCADA}{AMR}
[sensor.Q1]
measures = "flow"
unit = "m3/h"
[sensor."<i>Q2"]
measures = "flow"
unit = "m3/h"
{PLAIN}
mains_km = 0.5
pressure_m = 50
production_cost_per_m3 = 2
[district."=1+1"]
inflows = ["Q1"]
outflows = ["<i>Q2"]
[district."<b>"]
inflows = ["<i>Q2"]
"""


@pytest.fixture(scope="session")
def _cascade(tmp_path_factory):
    folder = write_settings(tmp_path_factory.mktemp("report") / "site", SETTINGS, top='meters = "meters.csv"')
    use_m3_per_h = np.repeat(np.tile(DAY_L, 10), 4) / 100
    flows = samples(**{"Q1": 2 * use_m3_per_h + 0.6, "<i>Q2": use_m3_per_h + 0.5})
    write_file(folder, "inbox/scada/flows.csv", flows[flows["time"].dt.day != 8])
    meters = pd.DataFrame({"meter_id": [f"m{n}" for n in range(20)], "district": ["=1+1", "<b>"] * 10})
    write_file(folder, "meters.csv", meters)
    write_file(folder, "inbox/amr/reads.csv", pd.concat(reads(meter, register_l(10)) for meter in meters["meter_id"]))
    assert not run_site(folder).failures
    return folder


@pytest.fixture
def cascade(_cascade, tmp_path):
    """6 to 15 January 2025, with no flows on the 8th. `=1+1` feeds `<b>`.

    Each has ten homes that use 3.6 m3 a day between them. They leak 2.4 and 12 m3 a day.
    """
    return copy_site(_cascade, tmp_path / "site")
