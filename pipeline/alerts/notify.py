"""Sends a site's notifications and failure notices to the addresses in the environment, and keeps their receipts."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

from pipeline.alerts.composing import group_notifications
from pipeline.alerts.delivery.messages import Entry, Message
from pipeline.alerts.delivery.once import Store, deliver, is_due
from pipeline.alerts.outbox import RETRY_DAYS, Brief, Notification, pending_notifications, store_receipt
from pipeline.alerts.reminders import has_due_reminders, queue_reminders
from pipeline.alerts.routing import (
    ADDRESSES_VARIABLE,
    Router,
    addresses,
    all_addresses,
    empty_route_warnings,
    waits_for_morning,
)
from pipeline.console import log
from pipeline.lake import Lake, digest, read_lake, write_lake
from pipeline.site.folder import SETTINGS_FILE, Site
from schemas.errors import DmatwinError, SettingsError

_NOTICES = ".notices"  # a folder in the lake, with an empty file for each receipt
_QUIET_S = 23 * 3600  # under a day, so that each daily run tells of a fault that stays

Describe = Callable[[Site, Lake, Sequence[str]], Mapping[str, Brief]]  # where to look for the leaks with these ids


class _Notice(NamedTuple):
    receipts: frozenset[str]
    number: int = 0
    follows: None = None


def send_notifications(site: Site, describe: Describe | None = None) -> None:
    """Send each recipient the notifications that they do not have. What fails or waits stays queued for the next run.

    The clock alone can make one due, so every run calls this, with new data or none.
    """
    settings = site.settings
    for warning in empty_route_warnings(settings):
        log.warning("%s", warning)
    if not (named := all_addresses(settings)):
        return
    router = Router(settings)

    def due_in(lake: Lake) -> list[Notification]:
        now = datetime.now(UTC)
        return [
            item
            for item in pending_notifications(lake)
            if not waits_for_morning(settings, item, now)
            and any(is_due(item, address) and router.takes(item, address) for address in named.values())
        ]

    with read_lake(site) as lake:
        if not (due_in(lake) or has_due_reminders(settings.notifications, lake)):
            return
    # The writer's lock keeps two runs from sending the same notifications.
    with write_lake(site) as writer:
        queue_reminders(settings.notifications, writer)
        due = due_in(writer)
        leak_ids = [item.alert_id for item in due if item.is_open_leak]
        briefs = describe(site, writer, leak_ids) if describe and leak_ids else {}
        compose, store = partial(group_notifications, settings, briefs=briefs), partial(store_receipt, writer)
        if not deliver(due, named, compose, store, router.takes):
            log.warning("What was not sent stays queued, and each run tries again for %d days.", RETRY_DAYS)


def notify_failure(site: Site, title: str, body: str) -> bool:
    """Send a notice to those who have not had the same `body` within a day: a bad file fails every hourly run.

    It takes no lock and opens no table, and no error of the disk stops it, because that is when it matters most.
    True if there is an address, and every recipient has the notice.
    """
    folder, prefix = site.lake / _NOTICES, f"{digest(body)}."
    receipts = set()
    with suppress(OSError):
        for file in folder.iterdir():
            if time.time() - file.stat().st_mtime > _QUIET_S:
                file.unlink()
            elif file.name.startswith(prefix):
                receipts.add(file.name.removeprefix(prefix))

    def store(_: Sequence[int], receipt: str) -> None:
        with suppress(OSError):
            if (site.folder / SETTINGS_FILE).exists():
                folder.mkdir(parents=True, exist_ok=True)
                (folder / f"{prefix}{receipt}").touch()

    return _send_notice(site, addresses(), title, body, frozenset(receipts), store)


def send_test_message(site: Site) -> bool:
    """To the addresses of every route too, whatever the hour."""
    body, named = "Alerts for this site will arrive here.", all_addresses(site.settings)
    return _send_notice(site, named, "test message", body, frozenset(), lambda *_: None)


def send_test_to_all(site: Site) -> None:
    """Raises DmatwinError unless there are addresses, each route has some, and the test reached them all."""
    unset = empty_route_warnings(site.settings)
    if not all_addresses(site.settings):
        empty = f"{ADDRESSES_VARIABLE} is empty. Set it to Apprise addresses, separated by spaces."
        raise SettingsError("\n".join(unset or [empty]))
    if not send_test_message(site) or unset:
        raise DmatwinError("\n".join([*unset, "The test did not reach every address."]))


def _send_notice(
    site: Site, named: Mapping[str, str], title: str, body: str, receipts: frozenset[str], store: Store
) -> bool:
    def compose(notices: Sequence[_Notice]) -> list[Message]:
        return [Message(site.settings.name, [Entry(one.number, title, body)], urgent=True) for one in notices]

    return bool(named) and deliver([_Notice(receipts)], named, compose, store)
