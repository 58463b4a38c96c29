"""Stands before every address: checks the host, the origin and the user, and adds the headers that confine a page."""

from collections.abc import Sequence
from contextlib import suppress
from ipaddress import ip_address
from urllib.parse import quote, urlencode, urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from pipeline.web.pages.web_page import part
from pipeline.web.visits.access import Access, User, is_loopback
from pipeline.web.visits.visit import web_words

_READING_METHODS = ("GET", "HEAD")


def content_policy(image_hosts: Sequence[str] = ()) -> str:
    """A page takes scripts, styles and data from this server alone, and has none of them inline."""
    images = " ".join(["'self'", "data:", *image_hosts])
    return (
        f"default-src 'none'; script-src 'self'; style-src 'self'; img-src {images}; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    )


_HEADERS = {
    "Content-Security-Policy": content_policy(),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",  # with no referrer at all, a browser would send its forms with no origin
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "private, no-cache",
}


class Guard:
    """A request that it lets through has its user in `scope["user"]`."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_confined(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        if scope["type"] == "lifespan":
            await self._app(scope, receive, send)
        elif scope["type"] == "http":
            await (self._own_answer(Request(scope)) or self._app)(scope, receive, send_confined)

    def _own_answer(self, request: Request) -> Response | None:
        if not self._is_own_host(request.headers.get("host", "")):
            return _refusal(400, "host")
        if not self._is_from_own_page(request):
            return _refusal(403, "origin")
        if request.method in _READING_METHODS and self._access.holder_of(request.query_params.get("token", "")):
            return self._exchange_token(request)
        if user := self._user(request):
            request.scope["user"] = user
            return None
        if self._access.token:
            return _refusal(403, "token")
        if not any(login.password for login in self._access.logins.values()):
            return _refusal(403, "login")
        return _refusal(401, "login", {"WWW-Authenticate": 'Basic realm="dmatwin", charset="UTF-8"'})

    def _is_own_host(self, host: str) -> bool:
        """Another's page can reach this server under a name of its own, but never under a bare IP address."""
        if self._access.public_origin and host.lower() == urlsplit(self._access.public_origin).netloc:
            return True
        with suppress(ValueError):
            parts = urlsplit(f"//{host}")
            if parts.netloc == host and "@" not in host and parts.port != 0:
                name = parts.hostname or ""
                return is_loopback(name) or bool(self._access.logins and ip_address(name))
        return False

    def _is_from_own_page(self, request: Request) -> bool:
        """A link from anywhere may be followed. All else must come from the application's own pages."""
        headers = request.headers
        if origin := headers.get("origin"):
            return origin in (f"http://{headers['host']}", self._access.public_origin)
        is_own = headers.get("sec-fetch-site", "none") in ("none", "same-origin")
        return request.method in _READING_METHODS and (is_own or headers.get("sec-fetch-dest") == "document")

    def _user(self, request: Request) -> User | None:
        access, headers = self._access, request.headers
        proxy_name = headers.get("x-forwarded-user", "").encode("latin-1").decode(errors="replace")
        return (
            access.holder_of(request.cookies.get(_cookie_name(request), ""))
            or access.user_of_proxy(proxy_name, headers.get("x-dmatwin-proxy-secret", ""))
            or access.user_of_login(headers.get("authorization", ""))
        )

    def _exchange_token(self, request: Request) -> Response:
        """For a cookie, so that the token stays out of the addresses that users pass on."""
        path = quote("/" + request.scope["path"].lstrip("/"))
        query = urlencode([(key, value) for key, value in request.query_params.multi_items() if key != "token"])
        response = RedirectResponse(f"{path}?{query}" if query else path, 303)
        response.set_cookie(_cookie_name(request), self._access.token, httponly=True, samesite="lax")
        return response


def _cookie_name(request: Request) -> str:
    """A browser shares a host's cookies among its ports, and each port may serve another site."""
    return f"dmatwin_token_{request.scope['server'][1]}"


def _refusal(status: int, reason: str, headers: dict[str, str] | None = None) -> Response:
    """In both languages, as a stranger learns nothing of the site, its language included."""
    return HTMLResponse(part("frame.refusal", web_words()[f"refusal.{reason}"]), status, headers)
