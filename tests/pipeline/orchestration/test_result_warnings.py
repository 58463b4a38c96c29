import pandas as pd

from tests.sites import AMR, FLOW, SCADA, reads, samples, write_file, write_settings
from tests.support import dmatwin


def test_a_last_read_far_above_the_usual_is_named(tmp_path):
    registers_m3 = {
        "HOME1": [500, 510, 521],
        "HOME2": [80, 89, 99],
        "FARM": [1000, 1300, 1650],
        "SLIP": [1374, 1384, 2294],
        "NEW": [None, 20, 330],
    }
    rows = [reads(meter, 1000 * pd.Series(m3, dtype=float), "21D") for meter, m3 in registers_m3.items()]
    write_settings(tmp_path, AMR + SCADA + FLOW + '[district.a]\ninflows = ["Q"]\n')
    write_file(tmp_path, "inbox/amr/reads.csv", pd.concat(rows))
    write_file(tmp_path, "inbox/scada/q.csv", samples("1h", "2025-02-15T00:00Z", Q=[4, 5, 6] * 16))
    err = dmatwin("run", tmp_path).err
    assert "SLIP shows 910 m3 in 21 days, against a usual 10; NEW shows 310 m3" in err
    assert "FARM" not in err and "HOME" not in err
