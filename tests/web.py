"""A served site, with a client and a browser's tab on it."""

import socket
import threading
from contextlib import contextmanager

import httpx
import uvicorn

from pipeline.web.app import build_app
from pipeline.web.server import server_config
from pipeline.web.visits.access import Access

TOKEN = "the-tests-token"
DESKTOP, PHONE = {"width": 1280, "height": 800}, {"width": 375, "height": 740}


@contextmanager
def serving(folder, access=None):
    """A real server on a free port of loopback, in this process. Gives its address."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = uvicorn.Server(server_config(build_app(folder, access or Access(TOKEN))))
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            thread.join()


@contextmanager
def client_on(address):
    """It has the token's cookie, sends its forms from the application's own origin, and follows redirections."""
    options = {"headers": {"Origin": address}, "follow_redirects": True, "timeout": 120, "trust_env": False}
    with httpx.Client(base_url=address, **options) as client:
        client.get("/", params={"token": TOKEN}, follow_redirects=False)
        yield client


@contextmanager
def tab_on(browser, address, viewport=DESKTOP):
    """It has the token's cookie. It fails on any console message, script error or request to another address."""
    trouble = []

    def refuse(route):
        trouble.append(route.request.url)
        route.abort()

    with browser.new_context(base_url=address, viewport=viewport) as context:
        context.route(lambda url: not url.startswith(f"{address}/"), refuse)
        context.request.get(f"/?token={TOKEN}", max_redirects=0)
        tab = context.new_page()
        tab.on("console", lambda message: trouble.append(message.text))
        tab.on("pageerror", trouble.append)
        yield tab
    assert trouble == []
