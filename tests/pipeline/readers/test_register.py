"""Dated rows. The register's other columns are tested with the other tables."""

import pytest

from pipeline.readers.register import read_register
from schemas.errors import InputError
from tests.sites import write_file


def read(folder, text):
    return read_register(write_file(folder, "meters.csv", text))


def days(register):
    return register[["first_day", "last_day"]].astype("str").fillna("").to_numpy().tolist()


@pytest.mark.parametrize(
    "text",
    [
        "meter_id,node,from,until\n1,A,,2025-05-31\n1,B,2025-06-01,",
        "Meter,Node,Valid From,Valid To\n1,A,,05/31/2025\n1,B,06/01/2025,9999-12-31",
        "Contador;Nodo;Desde;Hasta\n1;A;;31/05/2025\n1;B;01/06/2025;31/12/9999",
        "Zähler;Knoten;Gültig ab;Gültig bis\n1;A;-;31.05.2025\n1;B;01.06.2025;",
        "meter_id,node,start date,end date\n1,A,NULL,2025-05-31 23:59:59\n1,B,2025-06-01 00:00:00,NULL",
        "meter_id,node,from,to\n1,A,,31 May 2025\n1,B,1 Jun 2025,\n1,B,1 Jun 2025,",
    ],
)
def test_dates_under_their_usual_headers(tmp_path, text):
    assert days(read(tmp_path, text)) == [["", "2025-05-31"], ["2025-06-01", ""]]


def test_the_dates_of_contracts_do_not_date_an_undated_register(tmp_path):
    text = "meter_id,node,start date,end date\n1,A,03/04/2020,03/04/2021\n1,A,03/04/2021,open\n2,A,,"
    assert days(read(tmp_path, text)) == [["", ""], ["", ""]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,A,,2025-06-01\n2,A,,\n1,B,2025-06-01,", "line 4: meter '1' is also on line 2.* hold on 2025-06-01"),
        ("1,B,2025-06-01,\n1,A,,", "line 2: meter '1' is also on line 3.* hold on 2025-06-01"),
        ("1,A,,2025-06-01\n1,B,,2025-03-01", "line 3: meter '1' is also on line 2.* hold up to 2025-03-01"),
        ("1,A,2025-01-01,2025-12-31\n1,B,2025-03-01,2025-03-02", "line 3: .* line 2.* hold on 2025-03-01"),
        ("1,A,2025-06-02,2025-06-01", "line 2, meter 1: the row's last day, 'until', is before its first"),
        ("1,A,June,", "line 2: 'June' in 'from' is not a date"),
    ],
)
def test_faults_name_the_meter_the_lines_and_the_day(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, f"meter_id,node,from,until\n{rows}")
