import pytest

from pipeline import query_site
from tests.sites import AMR, FLOW, SCADA, reads, samples, write_file, write_settings
from tests.support import dmatwin


def test_scale_multiplies_samples_and_pulses_and_keeps_a_rollover(tmp_path):
    site = write_settings(tmp_path, AMR + "scale = 5\n" + SCADA + "scale = 0.1\n" + FLOW)
    write_file(site, "inbox/amr/a.csv", reads("m", [(99_990 + 3 * hour) % 100_000 for hour in range(9)]))
    write_file(site, "inbox/scada/a.csv", samples("1h", Q=[120, 130, 125]))
    dmatwin("ingest", site)
    assert query_site(site, "SELECT volume_m3 FROM consumption")["volume_m3"].tolist() == pytest.approx([0.015] * 8)
    assert query_site(site, "SELECT value FROM scada ORDER BY time")["value"].tolist() == pytest.approx([12, 13, 12.5])


def test_an_idle_meter_passes_no_water_but_a_code_for_no_value_is_rejected(tmp_path):
    site = write_settings(tmp_path, AMR.replace('"register"', '"flow"').replace('"L"', '"L/s"'))
    write_file(site, "inbox/amr/a.csv", reads("m", [20, -0.1, -0.3, -1.9, 20, -1, 20, -9999, 20, -15, 20]))
    dmatwin("ingest", site)
    measured = query_site(site, "SELECT volume_m3 FROM consumption WHERE origin = 'measured' ORDER BY time")
    assert measured["volume_m3"].tolist() == pytest.approx([72, 0, 0, 0, 72, 72, 72, 72])
    assert query_site(site, "SELECT line FROM quarantine ORDER BY 1")["line"].tolist() == [7, 9, 11]
