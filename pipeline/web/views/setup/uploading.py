"""Takes a file as the body of a request, so that it streams into the site and through no other folder."""

from contextlib import ExitStack

from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from pipeline.orchestration.editing.uploads import Upload
from pipeline.web.routes.action_log import require_writable
from pipeline.web.routes.routing import record
from pipeline.web.visits.visit import Visit
from schemas.errors import DmatwinError


async def receive(request: Request) -> Response:
    with ExitStack() as stack:
        visit = Visit(request, request.query_params, stack)
        if not visit.user.may_act:
            return JSONResponse(
                {"problem": await run_in_threadpool(lambda: visit.locale.text("error.may_not_act"))}, 403
            )
        try:
            upload = await run_in_threadpool(_begin, visit)
            stack.callback(upload.discard)
            async for chunk in request.stream():
                await run_in_threadpool(upload.write, chunk)
            name = await run_in_threadpool(upload.finish)
            await run_in_threadpool(record, visit, name)
        except (DmatwinError, ClientDisconnect) as error:
            return JSONResponse({"problem": str(error)}, 400)
        return JSONResponse({"name": name})


def _begin(visit: Visit) -> Upload:
    require_writable(visit.served.folder)
    stated = visit.request.headers.get("content-length", "")
    return Upload(visit.served.folder, visit.text("name"), int(stated) if stated.isdecimal() else 0)


ROUTES = [Route("/setup/upload", receive, methods=["POST"])]
