"""The list for customer service."""

import csv
import json

import numpy as np
import pandas as pd
import pytest

from pipeline import run_site
from pipeline.cli.main import main
from pipeline.report.latest import write_latest
from pipeline.report.news import write_news
from pipeline.site.folder import open_site
from tests.sites import AMR, DAY_L, reads, write_file, write_settings

DAYS = 40


def test_leaks_are_listed_from_hourly_and_from_daily_reads(tmp_path, capsys):
    rng, day = np.random.default_rng(0), np.arange(DAYS)
    use_l = {f"{town}{n}": rng.uniform(250, 450, DAYS) for town in ("north", "beach") for n in range(12)}
    for n in range(12):
        use_l[f"beach{n}"] *= 1 + 2 * (day >= 30)  # the season starts
    use_l["north0"] += 24 * 40 * (day >= 30)
    use_l["north1"] += 24 * 40 * ((day >= 25) & (day < 35))  # mended
    use_l["north2"] += 3000 * ((day >= 30) & (day % 3 == 0))  # a garden
    use_l["north3"][20:32] = 0  # a holiday
    frames = [reads(meter, 1e5 + np.r_[0, litres.cumsum()].round(), "1D") for meter, litres in use_l.items()]
    hourly_l = np.tile(DAY_L, DAYS) - 2 + 30 * (day.repeat(24) >= 35)
    frames.append(reads("flat", 1e5 + np.r_[0, hourly_l.cumsum()]))
    write_settings(tmp_path, f"{AMR}[district.north]\ntariff_per_m3 = 2\n[district.beach]\n", top='meters = "m.csv"')
    write_file(tmp_path, "inbox/amr/all.csv", pd.concat(frames))
    rows = [f"{meter},{meter[:5]},A{meter},1 Mill Lane,," for meter in use_l]
    rows += ["flat,north,left,Old Road,,2024-12-31", 'flat,north,007,"=1+1, Peña",2025-01-01,']
    write_file(tmp_path, "m.csv", "\n".join(["meter_id,district,Account No,Dirección,from,until", *rows]))
    assert not run_site(tmp_path).failures

    with (tmp_path / "reports" / "customer-leaks.csv").open(encoding="utf-8-sig", newline="") as file:
        sure, likely = csv.DictReader(file)
    texts = ("meter_id", "account", "address", "since", "certainty")
    assert [sure[key] for key in texts] == ["flat", "007", "'=1+1, Peña", "2025-02-10", "sure"]
    assert [likely[key] for key in texts] == ["north0", "Anorth0", "1 Mill Lane", "2025-02-05", "less sure"]
    figures = ("flow_l_per_h", "lost_m3", "cost")
    assert [float(sure[key]) for key in figures] == pytest.approx([30, 3.6, 7.2])
    assert [float(likely[key]) for key in figures] == pytest.approx([40, 9.6, 19.2], rel=0.15)
    assert 'href="customer-leaks.csv"' in (tmp_path / "reports" / "index.html").read_text(encoding="utf-8")

    def printed(output_format):
        capsys.readouterr()
        with pytest.raises(SystemExit):
            main(["customer-leaks", str(tmp_path), "--format", output_format])
        return capsys.readouterr().out

    assert list(csv.DictReader(printed("csv").splitlines())) == [sure, likely]
    assert json.loads(printed("json"))[0]["address"] == "=1+1, Peña"
    assert "less sure" in printed("table")

    write_news(open_site(tmp_path), ["north"])
    assert 'href="customer-leaks.csv"' in (tmp_path / "reports" / "index.html").read_text(encoding="utf-8")

    write_latest(open_site(tmp_path))
    (tmp_path / "m.csv").write_bytes((tmp_path / "m.csv").read_bytes().replace(b"1 Mill Lane", b"2 Weir Street"))
    assert not run_site(tmp_path).failures
    assert "2 Weir Street" in (tmp_path / "reports" / "customer-leaks.csv").read_text(encoding="utf-8-sig")
