import io

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import dmatwin
from twin.losses.audit import audit_balance
from twin.losses.ledger import BASE_TERMS

M3_PER_MGAL = 3785.411784
HEADER = "name,system_input_m3,billed_metered_m3,apparent_losses_m3\n"


@pytest.fixture
def audit(tmp_path):
    def run(text, output="out.csv", encoding="utf-8"):
        (tmp_path / "in.csv").write_text(text, encoding=encoding)
        outcome = dmatwin("audit", tmp_path / "in.csv", "--output", tmp_path / output)
        path = tmp_path / "out.csv"
        return outcome, pd.read_csv(path, dtype={"name": str}).set_index("name") if path.exists() else None

    return run


def test_the_georgia_audits_are_reproduced(shared_data, tmp_path):
    assert dmatwin("audit", shared_data / "audits/georgia.csv", "--output", tmp_path / "out.csv").status == 0
    ours, published = pd.read_csv(tmp_path / "out.csv"), pd.read_csv(shared_data / "audits/georgia_published.csv")
    assert ours["name"].tolist() == published["name"].tolist()
    for term in ("real_losses", "non_revenue"):
        assert (ours[f"{term}_m3"] / M3_PER_MGAL).to_numpy() == pytest.approx(published[f"{term}_mgal"], abs=0.01)
    assert ((ours["ili"] / published["ili"] - 1).abs() <= 0.015).sum() >= 1660


def test_san_francisco_limits(audit):
    sources = pd.Series([7512.80, 10519.84, 6580.71, 4411.61, 7.60])
    together_pct = 2.6 * (sources**2).sum() ** 0.5 / sources.sum()
    _, rows = audit(
        "name,system_input_mgal,system_input_limit95_pct,billed_metered_mgal,billed_metered_mgal_limit95_pct\n"
        f"SF,{sources.sum()},{together_pct},24778.64,1.1\n"
    )
    row = rows.loc["SF"]
    assert row["non_revenue_m3"] / M3_PER_MGAL == pytest.approx(4253.92)
    assert 100 * row["non_revenue_limit95_m3"] / row["non_revenue_m3"] == pytest.approx(11.2, abs=0.1)
    assert row["largest_uncertainty"] == "system_input"


def test_a_second_estimate_is_reconciled_only_where_it_has_a_limit(audit):
    parts = ("system_input", "billed_metered", "billed_unmetered", "unbilled_metered", "apparent_losses", "real_losses")
    header = ",".join(f"{term}_m3,{term}_limit95_pct" for term in parts)
    _, rows = audit(f"name,{header}\nA,100,2,40,3,20,8,15,3,2,50,20,8\nB,100,2,40,3,20,8,15,3,2,50,20,\n")
    assert rows["real_losses_m3"].tolist() == pytest.approx([20.653, 23], abs=5e-4)
    assert rows["gap_m3"].tolist() == [3, 3]
    assert rows.loc["B", "notes"] == "real_losses_not_weighed"


def test_units_days_and_uarl(audit):
    _, rows = audit(
        "name,days,supplied_acre_ft,billed_metered_acre_ft,mains_km,connections,service_length_m,pressure_m\n"
        "007,10,10,7,100,5000,5,50\nsmall,,10,7,1,100,,50\nbare,,10,7,,5000,,50\n"
    )
    assert rows["real_losses_m3"].tolist() == pytest.approx([3700.4455] * 3)
    assert rows["uarl_m3"].tolist() == pytest.approx([3212.5, 98 * 50 * 0.365, float("nan")], nan_ok=True)
    assert rows.loc["007", "ili"] == pytest.approx(3700.4455 / 3212.5)
    assert rows["ili_valid"].tolist() == [True, False, False]
    assert rows["real_losses_limit95_m3"].isna().all()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("B,,80,5", "system input is blank"),
        ("B,100,,5", "authorised consumption are blank"),
        ("B,100,lots,5", "'lots'"),
        ("B,100,-80,5", "cannot be -80"),
        ("B,0,80,5", "not above 0"),
        (",100,80,5", "'name' is blank"),
    ],
)
def test_a_bad_row_is_reported_and_the_others_are_computed(audit, row, message):
    outcome, rows = audit(f"{HEADER}A,100,80,5\n{row}\nC,200,80,5\n")
    assert outcome.status == 1
    assert "line 3" in outcome.err and message in outcome.err
    assert rows["real_losses_m3"].to_dict() == {"A": 15, "C": 115}


def test_blank_parts_and_missing_limits_are_flagged(audit):
    outcome, rows = audit(
        "name,system_input_m3,system_input_limit95_pct,billed_metered_m3,unbilled_metered_m3,apparent_losses_m3\n"
        "base,100,,,70,1\nplain,100,,80,,\nhalf,100,2,80,,1\nover,100,,120,,1\n"
    )
    assert outcome.status == 0 and outcome.err.count("warning") == 4
    assert rows["notes"].tolist() == [
        "billed_metered_blank",
        "apparent_losses_blank",
        "limits_partial",
        "negative_losses",
    ]
    assert rows.loc["over", "real_losses_m3"] == -21


@pytest.mark.parametrize("column", ["biled_unmetered_m3", "exported_gallons", "exported", "mains_mile", "imported_m3"])
def test_a_misspelt_column_is_refused(audit, column):
    outcome, rows = audit(f"name,system_input_m3,billed_metered_m3,{column}\nA,100,80,5\n")
    assert outcome.status == 1 and column in outcome.err and rows is None


def test_a_continental_spreadsheet_export(audit):
    text = "Auditoría\n\nName;System input (m³);Billed metered (m³)\nÁvila;1.200,5;1.000,25\n"
    assert audit(text, encoding="cp1252")[1].loc["Ávila", "real_losses_m3"] == 200.25


def test_names_stay_text_and_the_input_is_kept(audit, tmp_path):
    text = f"{HEADER}=1+1,100,80,5\n<r><b></r>,100,80,5\n"
    assert audit(text)[1].index[0] == "'=1+1"
    audit(text, "out.xlsx")
    sheet = openpyxl.load_workbook(io.BytesIO((tmp_path / "out.xlsx").read_bytes())).active
    assert [(cell.value.strip(), cell.data_type) for cell in sheet["A"][1:]] == [("=1+1", "s"), ("<r><b></r>", "s")]
    assert audit(text, "in.csv")[0].status == 2
    assert (tmp_path / "in.csv").read_text() == text


@given(
    st.dictionaries(st.sampled_from(BASE_TERMS), st.floats(1, 1e6), min_size=1),
    st.dictionaries(st.sampled_from(BASE_TERMS), st.floats(0.1, 50)),
)
def test_every_audit_closes(volumes_m3, limits_pct):
    assert audit_balance(volumes_m3, limits_pct).residual_m3 == pytest.approx(0, abs=1e-6)


def test_a_row_with_too_many_cells_is_reported_and_the_others_are_computed(tmp_path):
    path = tmp_path / "in.csv"
    path.write_text("name,system_input_m3,billed_metered_m3\nA,100,70\nB, east,100,70\nC,200,150\nD,10,5\n")
    status, _, err = dmatwin("audit", path, "--output", tmp_path / "out.csv")
    assert (status, "line 3" in err) == (1, True)
    found = pd.read_csv(tmp_path / "out.csv")
    assert found[["name", "real_losses_m3"]].to_numpy().tolist() == [["A", 30], ["C", 50], ["D", 5]]


def test_a_limit_given_as_a_fraction_is_questioned(audit):
    outcome, rows = audit(HEADER.replace("\n", ",system_input_limit95_pct\n") + "A,100,70,5,0.02\nB,100,70,5,2\n")
    assert ["limit_implausible" in notes for notes in rows["notes"]] == [True, False]
    assert "line 2: system input's confidence limit is too narrow" in outcome.err
