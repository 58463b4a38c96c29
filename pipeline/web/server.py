"""Listens on a port, and runs the application until it is stopped."""

import os
import socket
import sys
from contextlib import suppress
from pathlib import Path

import uvicorn
from starlette.applications import Starlette

from pipeline.console import log
from pipeline.site.folder import SETTINGS_FILE
from pipeline.web.app import build_app
from pipeline.web.visits.access import ACTORS, PROXY_SECRET, READERS, Access, is_loopback, read_access
from pipeline.web.warming import warming
from schemas.errors import SettingsError

_USUAL_PORT = 8150
_ANY_FREE_PORT = 0
# A thread gives up the interpreter's lock for each query and file, and waits this long to get it back from a busy one.
_SWITCH_S = 0.0005
_MOST_STOPPING_S = 5  # for requests under way. A run is a process of its own, and goes on


def serve_site(folder: Path, host: str, port: int | None) -> None:
    """With no `port`, it takes the usual one, or else any that is free."""
    if folder.is_file() and folder.name != SETTINGS_FILE:
        raise SettingsError(f"{folder} is a file. Name a site folder, or an empty folder in which to start one.")
    access = read_access(os.environ, host)
    for variable in (ACTORS, READERS, PROXY_SECRET):  # so that no run, and no setting that names a variable, sees them
        os.environ.pop(variable, None)
    app = build_app(folder, access)
    with _listen(host, port) as listener:
        if not is_loopback(host) and not access.public_origin.startswith("https"):
            log.warning("Passwords cross the network unencrypted, unless a reverse proxy adds TLS.")
        log.info("Serving %s. Ctrl+C stops it.", app.state.served.folder)
        print(_address(listener, access), flush=True)
        sys.setswitchinterval(_SWITCH_S)
        with suppress(KeyboardInterrupt), warming(app):
            uvicorn.Server(server_config(app)).run([listener])


def server_config(app: Starlette) -> uvicorn.Config:
    """It logs no requests, as the first of them holds the token."""
    return uvicorn.Config(
        app,
        log_level="warning",
        access_log=False,
        ws="none",
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=_MOST_STOPPING_S,
    )


def _listen(host: str, port: int | None) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    if port is None:
        with suppress(OSError):
            return socket.create_server((host, _USUAL_PORT), family=family)
    try:
        return socket.create_server((host, port or _ANY_FREE_PORT), family=family)
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (")[0]
        raise SettingsError(f"Cannot listen on {host}, port {port}: {reason}. Give another --port or --host.") from None


def _address(listener: socket.socket, access: Access) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    own = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    return f"{own}/?token={access.token}" if access.token else f"{access.public_origin or own}/"
