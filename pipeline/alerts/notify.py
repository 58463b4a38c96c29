"""Delivers notifications through Apprise. Addresses hold passwords, so they reach no log and no table."""

import hashlib
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager

from pipeline.alerts.outbox import RETRY_DAYS, group_notifications, pending_notifications
from pipeline.console import log
from pipeline.lake import read_lake, write_lake
from pipeline.site.folder import Site

ADDRESSES_VARIABLE = "DMATWIN_NOTIFY"


def send_notifications(site: Site) -> None:
    """Send each address the notifications that it does not have. What fails stays queued for the next run."""
    if not (urls := addresses()):
        return
    with read_lake(site) as lake:
        notifications = pending_notifications(lake)
    fingerprints = [_fingerprint(address) for address in urls] if notifications else []
    if not any(item.is_due_to(fingerprint) for item in notifications for fingerprint in fingerprints):
        return
    # The writer's lock keeps two runs from sending the same notifications.
    with write_lake(site) as writer:
        notifications = pending_notifications(writer)
        for place, (address, fingerprint) in enumerate(zip(urls, fingerprints, strict=True), 1):
            due = [item for item in notifications if item.is_due_to(fingerprint)]
            for message in group_notifications(site.settings, due):
                if not _deliver(place, address, message.title, message.body, message.urgent):
                    log.warning("Its alerts stay queued, and each run tries again for %d days.", RETRY_DAYS)
                    break
                sent = f"if(number IN (SELECT unnest({message.numbers})), trim(sent_to || ' {fingerprint}'), sent_to)"
                writer.replace("outbox", f"SELECT * REPLACE ({sent} AS sent_to) FROM {writer.table('outbox')}")
                writer.commit()


def notify_failure(site: Site, title: str, body: str) -> bool:
    """Send a notice to every address at once, with no queue. True if there is an address and all took it."""
    title = f"{site.settings.name}: {title}"
    sent = [_deliver(place, address, title, body, urgent=True) for place, address in enumerate(addresses(), 1)]
    return bool(sent) and all(sent)


def addresses() -> list[str]:
    return list(dict.fromkeys(os.environ.get(ADDRESSES_VARIABLE, "").split()))


def _fingerprint(address: str) -> str:
    """A slow hash, so that a weak password cannot be guessed from it."""
    return hashlib.pbkdf2_hmac("sha256", address.encode(errors="replace"), b"dmatwin", 100_000).hex()[:12]


def _deliver(place: int, address: str, title: str, body: str, urgent: bool) -> bool:
    import apprise

    where = f"address {place} of {ADDRESSES_VARIABLE}"
    try:
        with _quiet_apprise():
            service = apprise.Apprise()
            if not service.add(address):
                log.warning("Apprise does not understand %s. Check its form, and separate addresses by spaces.", where)
                return False
            result = service.notify(
                title=" ".join(title.split()),
                body=body,
                notify_type=apprise.NotifyType.WARNING if urgent else apprise.NotifyType.INFO,
                body_format=apprise.NotifyFormat.TEXT,
            )
        sent = bool(result)
    except Exception:  # a plug-in's own error, whose text may hold the address
        sent = False
    if not sent:
        log.warning("Nothing could be sent to %s. Check the server, the password and the network.", where)
    return sent


@contextmanager
def _quiet_apprise() -> Iterator[None]:
    """Its log lines quote addresses, and so do those of the HTTP library under it."""
    loggers = [logging.getLogger(name) for name in ("apprise", "urllib3")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
