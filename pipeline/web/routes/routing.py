"""How a view or an action gets its request, and how its result or its error becomes an answer."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import URL, ImmutableMultiDict
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response
from starlette.routing import Route

from pipeline.console import log
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.routes.action_log import append_action, require_writable
from pipeline.web.visits.visit import NotFoundError, Visit
from schemas.errors import BusyError, DmatwinError, LakeError

# Judgement: room for the first run's questions on some thousands of sensors.
_MOST_FORM_BYTES = 2_000_000
_MOST_FIELDS = 20_000


@dataclass(frozen=True)
class Done:
    """What an action did."""

    message: str  # shown on the next page, in the user's language
    address: str  # of the next page
    subject: str = ""  # for the record of actions: the ids and values concerned, in no language


def view(path: str, show: Callable[[Visit], WebPage | Response], *, needs_site: bool = True) -> Route:
    """For GET, which changes nothing. A folder with no settings leads to the first run instead."""

    def work(visit: Visit) -> Response:
        if needs_site and not visit.has_settings:
            return RedirectResponse("/setup", 303)
        with visit.served.turn():
            shown = show(visit)
            return shown.response() if isinstance(shown, WebPage) else shown

    return Route(path, lambda request: _answer(request, request.query_params, work), methods=["GET"])


def action(path: str, act: Callable[[Visit], Done | WebPage]) -> Route:
    """For POST, by a user who may act. A page in place of `Done`, such as a preview, says that nothing was changed."""

    def work(visit: Visit) -> Response:
        if not visit.user.may_act:
            return _error_page(visit, 403, "may_not_act")
        require_writable(visit.served.folder)
        done = act(visit)
        if isinstance(done, WebPage):
            return done.response()
        record(visit, done.subject)
        key = visit.served.leave_message(done.message)
        return RedirectResponse(URL(done.address).include_query_params(done=key), 303)

    return form_route(path, work)


def record(visit: Visit, subject: str) -> None:
    """Note who did this request's action. `action` does it by itself."""
    append_action(visit.served.folder, visit.user.name, visit.request.url.path, subject)


def form_route(path: str, work: Callable[[Visit], Response]) -> Route:
    async def endpoint(request: Request) -> Response:
        size = request.headers.get("content-length", "")
        if "transfer-encoding" in request.headers or int(size or 0) > _MOST_FORM_BYTES:
            raise HTTPException(413)
        async with request.form(max_files=0, max_fields=_MOST_FIELDS) as form:
            values = ImmutableMultiDict([(key, str(value)) for key, value in form.multi_items()])
        return await run_in_threadpool(_answer, request, values, work)

    return Route(path, endpoint, methods=["POST"])


def answer_unknown(request: Request, error: Exception) -> Response:
    """For an address, a method or a form that no route takes."""
    status = error.status_code if isinstance(error, HTTPException) else 400
    kind = "not_found" if status in (404, 405) else "unreadable"
    return _answer(request, ImmutableMultiDict(), lambda visit: _error_page(visit, status, kind))


def _answer(request: Request, values: ImmutableMultiDict[str, str], work: Callable[[Visit], Response]) -> Response:
    stack = ExitStack()
    visit = Visit(request, values, stack)
    try:
        with stack:
            return work(visit)
    except NotFoundError as error:
        return _error_page(visit, 404, "not_found", str(error))
    except BusyError:
        return _error_page(visit, 409, "busy")
    except LakeError as error:
        return _error_page(visit, 500, "lake", str(error))
    except DmatwinError as error:
        return _error_page(visit, 400, "refused", str(error))
    except Exception:
        log.exception("%s failed.", request.url.path)
        return _error_page(visit, 500, "fault")


def _error_page(visit: Visit, status: int, kind: str, detail: str = "") -> Response:
    page = WebPage(visit, visit.locale.text(f"error.{kind}"))
    if detail:
        page.note(detail)
    page.paragraph(visit.locale.text(f"error.{kind}_cure"))
    page.add(part("frame.ways_out", visit.locale))
    return HTMLResponse(page.html(), status)
