"""What the server keeps between requests, and when it lets go of it."""

import os
from contextlib import ExitStack
from datetime import date

import numpy as np
import pytest
from starlette.datastructures import ImmutableMultiDict
from starlette.requests import Request

from pipeline.alerts.life_cycle import annotate
from pipeline.lake import write_lake
from pipeline.site.folder import open_site
from pipeline.web import warming
from pipeline.web.app import build_app
from pipeline.web.visits import keeping, served_site
from pipeline.web.visits.access import Access, User
from pipeline.web.visits.keeping import Keeper, size_bytes
from pipeline.web.visits.visit import Visit

MB = 1_000_000
STAMPS = frozenset(["now"])


@pytest.fixture
def is_made(monkeypatch):
    """Asks a keeper of 3.5 MB for a value of 1 MB, and gives whether that had to be made."""
    keeper, clock_s = Keeper(3.5 * MB), [0.0]
    monkeypatch.setattr(keeping, "thread_time", lambda: clock_s[0])

    def ask(key, cost_s):
        def make():
            clock_s[0] += cost_s
            return bytes(MB), STAMPS

        before_s = clock_s[0]
        keeper.get(key, STAMPS, make)
        return clock_s[0] > before_s

    return ask


def test_cheap_values_push_out_each_other_and_not_a_costly_one(is_made):
    assert is_made("costly", 2.0) and all(is_made(number, 0.01) for number in range(100))
    assert [is_made("costly", 2.0), is_made(99, 0.01), is_made(0, 0.01)] == [False, False, True]


def test_a_costly_value_that_nobody_asks_for_goes_in_the_end(is_made):
    assert is_made("costly", 2.0) and all(is_made(number, 0.1) for number in range(100))
    assert is_made("costly", 2.0)


def test_a_size_counts_once_the_array_that_its_views_keep_alive():
    whole = np.zeros(MB)
    assert size_bytes({"a": [whole[:1]], "b": (whole[1:2],)}) == pytest.approx(8 * MB, rel=0.001)


def visited(app, read):
    with ExitStack() as stack:
        return read(Visit(Request({"type": "http", "app": app, "user": User("", False)}), ImmutableMultiDict(), stack))


def test_a_value_follows_a_table_that_it_read_through_another_or_beforehand(own_demo):
    app = build_app(own_demo, Access("token"))

    def count(visit):
        return visit.lake.rows(f"SELECT count(*) FROM {visit.lake.table('alerts')}")[0][0]

    def inner(visit):
        return visit.kept("inner", lambda: count(visit))

    def through_another(visit):
        return visit.kept("outer", lambda: inner(visit))

    def beforehand(visit):
        known = count(visit)
        return visit.kept("given", lambda: known)

    def unrelated(visit):
        return visit.kept("days", lambda: visit.lake.days("balance"))

    readers = (inner, through_another, beforehand)
    assert all(visited(app, read) for read in readers)
    days = visited(app, unrelated)
    with write_lake(open_site(own_demo)) as lake:
        lake.replace("alerts", f"FROM {lake.table('alerts')} LIMIT 0")
    assert [visited(app, read) for read in reversed(readers)] == [0, 0, 0]
    assert visited(app, unrelated) is days
    with write_lake(open_site(own_demo)) as lake:
        lake.state.night_due = str(date.max)
    assert visited(app, unrelated) is not days


def test_the_summaries_are_made_at_the_start_and_outlast_an_acknowledgement(own_demo, monkeypatch):
    app, site = build_app(own_demo, Access("token")), open_site(own_demo)
    monkeypatch.setattr(warming.gc, "freeze", lambda: None)
    warming.warm(app, lambda: False)
    with write_lake(site) as lake:
        ((alert_id,),) = lake.rows(f"SELECT alert_id FROM {lake.table('alerts')} WHERE kind = 'burst'")
        annotate(site.settings, lake, [alert_id], True, "Seen", "a user")

    def is_kept(key):
        return visited(app, lambda visit: visit.kept(key, lambda: None)) is not None

    assert all(map(is_kept, [("morning", "recent"), "usual period", "latest networks"]))
    assert not is_kept(("morning", "week", "en", "metric"))


def test_an_edit_of_one_of_many_models_is_seen_within_seconds(own_demo, monkeypatch):
    now_s = [0.0]
    monkeypatch.setattr(served_site, "_FEW_MODELS", 0)
    monkeypatch.setattr(served_site, "monotonic", lambda: now_s[0])
    served = served_site.ServedSite(own_demo)
    site, before = served.site()
    os.utime(site.path(site.settings.network), ns=(0, 0))
    now_s[0] = 3.0
    assert served.site()[1] != before


def test_pages_are_compressed_and_alerts_lead_to_customers_leaks(client):
    answer = client.get("/alerts")
    assert answer.headers["content-encoding"] == "gzip"
    assert 'href="/customer-leaks"' in answer.text
