"""A hand-made district, and real mail and web servers on loopback."""

import email
import email.policy
import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl

import pytest

from pipeline import run_site
from tests.pipeline.alerts.street import BURST_DAY, write_street
from tests.support import copy_site


@pytest.fixture(autouse=True)
def alerts_alone(monkeypatch):
    """No report is written, which would take most of the time, and no real address is told."""
    monkeypatch.setattr("pipeline.orchestration.stages.report", lambda site: None)
    monkeypatch.delenv("DMATWIN_NOTIFY", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("apprise.url.URLBase.throttle", lambda *_, **__: None)  # its pauses between requests


@pytest.fixture(scope="session")
def _burst_morning(tmp_path_factory):
    folder = write_street(tmp_path_factory.mktemp("street"), 24 * (BURST_DAY + 1) + 6)
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("DMATWIN_NOTIFY", raising=False)
        patch.setattr("pipeline.orchestration.stages.report", lambda site: None)
        run_site(folder)
    return folder


@pytest.fixture
def burst_morning(_burst_morning, tmp_path):
    """The site as it stands at 06:00 after the burst, with nothing sent yet."""
    return copy_site(_burst_morning, tmp_path / "street")


@pytest.fixture
def webhook():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            text = self.rfile.read(int(self.headers["Content-Length"])).decode()
            body = json.loads(text) if text.startswith("{") else dict(parse_qsl(text))
            status = 400 if server.refuses(body) else server.status
            if status == 200:
                server.messages.append(body)
            self.send_response(status)
            self.end_headers()
            self.wfile.write(b"{}")

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.status, server.messages, server.refuses = 200, [], lambda body: False
        server.address = f"json://crew:hunter2@127.0.0.1:{server.server_port}/hook"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def mailbox():
    from aiosmtpd.controller import Controller

    class Mailbox:
        def __init__(self):
            self.messages, self.reached, self.dead = [], [], set()

        async def handle_RCPT(self, server, session, envelope, address, options):
            if address in self.dead:
                return "550 No such mailbox"
            envelope.rcpt_tos.append(address)
            return "250 OK"

        async def handle_DATA(self, server, session, envelope):
            self.reached += envelope.rcpt_tos
            self.messages.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
            return "250 OK"

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    box = Mailbox()
    box.address = f"mailto://127.0.0.1:{port}?from=twin@example.org&to=crew@example.org"
    controller = Controller(box, hostname="127.0.0.1", port=port)
    controller.start()
    yield box
    controller.stop()
