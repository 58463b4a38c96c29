"""Listens on a port, and runs the application until it is stopped."""

import secrets
import socket
from pathlib import Path

import uvicorn

from pipeline.web.access import Access
from pipeline.web.app import build_app


def serve_site(folder: Path, port: int) -> None:
    with socket.create_server(("127.0.0.1", port)) as listener:
        access = Access(secrets.token_urlsafe(24))
        print(f"Open http://127.0.0.1:{listener.getsockname()[1]}/?token={access.token}", flush=True)
        uvicorn.Server(uvicorn.Config(build_app(folder, access), log_level="warning")).run([listener])
