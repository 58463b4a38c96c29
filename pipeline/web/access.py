"""Who may read and who may act."""

import secrets
from dataclasses import dataclass

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_COOKIE = "dmatwin_token"
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)


@dataclass(frozen=True)
class User:
    name: str
    may_act: bool


@dataclass(frozen=True)
class Access:
    token: str


class Guard:
    """Lets a request through only if it comes from a known user, whom it puts in `scope["user"]`."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return

        async def send_with_policy(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).setdefault("Content-Security-Policy", _POLICY)
            await send(message)

        request = Request(scope)
        answer: ASGIApp | Response = self._app
        if self._is_token(request.query_params.get("token", "")):
            answer = RedirectResponse(request.url.remove_query_params("token"), 303)
            answer.set_cookie(_COOKIE, self._access.token, httponly=True)
        elif not self._is_token(request.cookies.get(_COOKIE, "")):
            answer = PlainTextResponse("Open the address that `dmatwin serve` printed.", 403)
        scope["user"] = User("local", may_act=True)
        await answer(scope, receive, send_with_policy)

    def _is_token(self, given: str) -> bool:
        return secrets.compare_digest(given.encode(), self._access.token.encode())
