"""Apprise's real plug-ins, against servers on loopback."""

import html
import random
import re
from collections import Counter
from dataclasses import dataclass

import pytest
from apprise.plugins import N_MGR

from pipeline.alerts.delivery.messages import Entry, Message
from pipeline.alerts.delivery.once import deliver
from pipeline.alerts.delivery.recipients import find_recipients

TELEGRAM = "tgram://123456789:abcdefg_hijklmnop"
TWILIO = f"twilio://AC{'a' * 32}:{'b' * 32}@15550000000"
PUSHOVER = f"pover://{'u' * 30}@{'a' * 30}"
# Each service's address, the field with its text, and the size cap that its API documents.
SERVICES = {
    "discord": (f"discord://{'1' * 24}/{'t' * 64}", "content", 2000),
    "pover": (PUSHOVER, "message", 1024),
    "tgram": (f"{TELEGRAM}/100", "text", 4096),
    "twilio": (f"{TWILIO}/15551111111", "Body", 160),
}


@dataclass
class Item:
    number: int
    text: str
    receipts: frozenset = frozenset()
    follows: frozenset | None = None


def run(items, address):
    def compose(due):
        return [Message("Xàbia, digest", [Entry(i.number, "leak", i.text) for i in due], False)] if due else []

    def store(numbers, receipt):
        for item in items:
            if item.number in numbers:
                item.receipts |= {receipt}

    return deliver(items, {f"address {n}": one for n, one in enumerate(address.split(), 1)}, compose, store)


@pytest.fixture(autouse=True)
def services_on_loopback(webhook, monkeypatch):
    for scheme in SERVICES:
        attribute = "notify_sms_url" if scheme == "twilio" else "notify_url"
        monkeypatch.setattr(N_MGR[scheme], attribute, f"http://127.0.0.1:{webhook.server_port}/")


@pytest.mark.parametrize("option", ["", "?overflow=split"])
@pytest.mark.parametrize("scheme", SERVICES)
def test_every_word_arrives_once_within_the_size_cap_although_requests_fail(webhook, scheme, option):
    address, field, most = SERVICES[scheme]
    chance = random.Random(1)
    sizes = [*(chance.randint(2, 20) for _ in range(12)), most // 6]  # the last is too long for any message
    items = [Item(n, " ".join(f"w{n}x{k}z é<&" for k in range(size))) for n, size in enumerate(sizes)]
    requests = iter(range(1, 10_000))
    webhook.refuses = lambda body: next(requests) % 3 == 0
    results = [run(items, address + option) for _ in range(20)]
    assert not results[0] and results[-1]
    texts = [html.unescape(message[field]) for message in webhook.messages]
    assert max(map(len, texts)) <= most
    words = Counter(word for text in texts for word in re.findall(r"w\d+x\d+z", text))
    assert words == Counter(f"w{n}x{k}z" for n, size in enumerate(sizes) for k in range(size))
    if scheme != "twilio":
        assert all(sum(f"w{n}x" in text for text in texts) == 1 for n in range(12))


@pytest.mark.parametrize(
    "recipients",
    [
        "to=a@example.org,dead@example.org,b@example.org",
        "to=dead@example.org,a@example.org&cc=b@example.org",
        "to=a@example.org,b@example.org&bcc=dead@example.org&cc=a@example.org&optional=yes",
    ],
)
def test_a_dead_mailbox_neither_blocks_nor_repeats(mailbox, caplog, recipients):
    address = mailbox.address.replace("to=crew@example.org", recipients)
    mailbox.dead, items = {"dead@example.org"}, [Item(1, "first")]
    assert not run(items, address) and not run(items, address)
    items.append(Item(2, "second"))
    assert not run(items, address)
    assert Counter(mailbox.reached) == {"a@example.org": 2, "b@example.org": 2}
    assert "of 3 in address 1" in caplog.text and "example.org" not in caplog.text + repr(items)
    assert run(items, mailbox.address.replace("crew@example.org", "b@example.org,a@example.org"))
    assert len(mailbox.reached) == 4
    mailbox.dead = set()
    assert run(items, address)
    assert mailbox.reached[4:] == ["dead@example.org"]


@pytest.mark.parametrize(
    ("address", "field", "dead", "alive"),
    [
        (f"{TELEGRAM}/100/200", "chat_id", "100", "200"),
        (f"{TWILIO}/15551111111/15552222222", "To", "+15551111111", "+15552222222"),
        (f"{PUSHOVER}/phone/%23{'g' * 30}", "user", "g" * 30, "u" * 30),
    ],
)
def test_a_dead_chat_number_or_group_neither_blocks_nor_repeats(webhook, address, field, dead, alive):
    webhook.refuses, items = lambda body: str(body[field]) == dead, [Item(1, "first")]
    assert not run(items, address) and not run(items, address)
    webhook.refuses = lambda body: False
    assert run(items, address)
    assert [str(message[field]) for message in webhook.messages] == [alive, dead]


def test_addresses_joined_by_a_comma_and_a_mailbox_named_twice(webhook, mailbox):
    webhook.status, items = 500, [Item(1, "first")]
    for _ in range(2):
        assert not run(items, f"{webhook.address},{mailbox.address} {mailbox.address},b@example.org")
    assert mailbox.reached == ["crew@example.org", "b@example.org"]


def test_a_text_that_is_always_refused_blocks_no_later_one(webhook):
    webhook.refuses, items = lambda body: "spam" in body["message"], [Item(1, "spam")]
    run(items, webhook.address)
    run([*items, Item(2, "burst")], webhook.address)
    assert [message["message"] for message in webhook.messages] == ["burst"]


def test_a_slow_failure_leaves_the_rest_for_the_next_run_which_begins_with_it(webhook, monkeypatch):
    monkeypatch.setattr("pipeline.alerts.delivery.once._PATIENCE_S", 0)
    webhook.refuses, items = lambda body: "a" in body["message"], [Item(1, "a" * 900), Item(2, "b" * 900)]
    run(items, PUSHOVER)
    assert webhook.messages == []
    run(items, PUSHOVER)
    assert [message["message"] for message in webhook.messages] == ["b" * 900]


def test_an_address_may_ask_for_one_message_cut_short(webhook):
    assert run([Item(n, "word " * 50) for n in range(3)], f"{TWILIO}/15551111111?overflow=truncate")
    assert [len(message["Body"]) <= 160 for message in webhook.messages] == [True]


@pytest.mark.parametrize(
    ("address", "count"),
    [
        ("ntfy://127.0.0.1/north/south?mode=private", 2),
        ("slack://T1JJ3T3L2/A1BRTD4JD/TIiajkdnlazkcOXrIdevi7FQ/#north/#south", 2),
        ("mailgun://twin@example.org/key/a@example.org/b@example.org?batch=yes&cc=c@example.org", 3),
        ("sendgrid://key:twin@example.org/a@example.org?bcc=c@example.org", 2),
        ("rocket://user:password@127.0.0.1/#north/@ana?mode=basic", 2),
        ("nonsense://127.0.0.1", 0),
    ],
)
def test_the_recipients_of_other_services_are_told_apart(address, count):
    recipients, understood = find_recipients(address)
    assert [len(recipient.service) for recipient in recipients] == [1] * count
    assert understood == bool(count)
