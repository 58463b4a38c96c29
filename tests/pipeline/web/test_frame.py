import re
from string import Formatter

import pytest

from pipeline.report.locale import words
from pipeline.web.visits.visit import web_words
from tests.sites import write_settings
from tests.web import client_on, serving


def test_both_languages_take_the_same_values_and_hide_no_word_of_the_report():
    for key, pair in web_words().items():
        english, spanish = ({field for _, field, _, _ in Formatter().parse(text) if field} for text in pair)
        assert english == spanish, key
    assert not web_words().keys() & words().keys()


@pytest.fixture
def empty(tmp_path):
    with serving(tmp_path) as address, client_on(address) as client:
        yield client


def test_an_unknown_address_is_a_page_in_the_chosen_language(empty):
    answer = empty.post("/preferences", data={"language": "es", "back": "/nowhere"})
    assert answer.status_code == 404
    assert re.search("<h1>(.*)</h1>", answer.text)[1] == "Esta página no existe"


@pytest.mark.parametrize("back", ["//example.invalid/", "/\\example.invalid", "http://example.invalid/", "/\t/a"])
def test_choosing_a_language_leads_to_no_other_server(empty, back):
    answer = empty.post("/preferences", data={"language": "es", "back": back}, follow_redirects=False)
    assert answer.headers["location"] == "/"


def test_a_site_with_no_reads_does_not_say_that_no_customer_leaks(empty, tmp_path):
    write_settings(tmp_path, "")
    assert "their leaks are unknown" in empty.get("/customer-leaks").text
