"""Diagnoses on the pages. The rows are written by hand here; tests/pipeline/diagnosis finds real ones."""

from datetime import date

import pyarrow as pa
import pytest

from pipeline.lake import write_lake
from pipeline.report.latest import write_latest
from pipeline.report.locale import words
from pipeline.report.output.page_names import page_name
from pipeline.site.folder import open_site
from schemas.tables.diagnoses import DIAGNOSES, KINDS
from tests.pipeline.report.pages import text_of

LINES = '[[sensor."<i>Q2".change]]\nfrom = 2025-01-10\nscale = 0.926'
BIAS = {
    "district": "<b>",
    "kind": "bulk_meter_bias",
    "subject": "<i>Q2",
    "first_day": date(2025, 1, 10),
    "last_day": date(2025, 1, 15),
    "standing": True,
    "size": 8.0,
    "size_limit95": 1.5,
    "size_unit": "%",
    "likeliest": True,
    "rivals": "under_registration",
    "evidence": "Seen at 9 standard errors.",
    "cure": f"Have <i>Q2 tested.\n\n{LINES}",
    "seen_m3_per_h": [0.1 * hour for hour in range(24)],
    "expected_m3_per_h": [1.0] * 24,
}
PAST_METER = BIAS | {
    "district": "=1+1",
    "kind": "misplaced_meter",
    "subject": "{m}<script>",
    "last_day": date(2025, 1, 12),
    "standing": False,
    "size": -2.0,
    "size_limit95": 0.2,
    "size_unit": "m3/h",
    "rivals": None,
    "cure": "Find it.",
    "seen_m3_per_h": [],
    "expected_m3_per_h": [],
}


@pytest.mark.parametrize(
    ("report", "bias", "meter"),
    [
        (
            "",
            ["<i>Q2 seems to read 8.0 ± 1.5 % high", "9 standard errors", "Have <i>Q2 tested"],
            "its 2.00 ± 0.20 m³/h",
        ),
        (
            'language = "es"\nunits = "us"',
            ["<i>Q2 parece medir un 8,0 ± 1,5 % de más", "cuadran con: Subcontaje", "Verifique", "por horas gpm"],
            "sus 8,81 ± 0,88 gpm",
        ),
    ],
)
def test_pages_give_the_cause_its_evidence_and_its_cure_as_text(cascade, report, bias, meter):
    settings = cascade / "dmatwin.toml"
    settings.write_text(f"{settings.read_text(encoding='utf-8')}\n[report]\n{report}\n", encoding="utf-8")
    site = open_site(cascade)
    with write_lake(site) as lake:
        lake.replace("diagnoses", pa.Table.from_pylist([PAST_METER, BIAS], DIAGNOSES.arrow_schema()))
        doubted = "if(district = '<b>' AND day >= '2025-01-10', 'input_in_doubt', '') AS notes"
        lake.replace_days("balance", lake.days("balance"), f"SELECT * REPLACE ({doubted}) FROM {lake.table('balance')}")
    write_latest(site)
    index, own, other = (cascade / "reports" / name for name in ("index.html", page_name("<b>"), page_name("=1+1")))
    for page in (index, own):
        assert all(text in text_of(page) for text in [*bias, " ".join(LINES.split())])
        markup = page.read_text(encoding="utf-8")
        assert 'class="dashed purple"' in markup and "<i>Q2" not in markup and "{m}<script>" not in markup
    assert meter in text_of(index) and meter in text_of(other) and meter not in text_of(own)
    # The last five of the nine steps from 6 to 15 January.
    assert '<div class="doubt" style="left:44.44%;width:55.56%">' in own.read_text(encoding="utf-8")
    assert '<div class="doubt"' not in other.read_text(encoding="utf-8")


def test_every_kind_has_its_words():
    keys = ("cause.{}", "finding.{}_plus", "finding.{}_minus", "evidence.{}", "cure.{}")
    assert {key.format(kind) for kind in KINDS for key in keys} <= words().keys()
