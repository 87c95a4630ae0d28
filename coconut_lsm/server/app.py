"""The FastAPI application: the routes of one kind of index, its status, and one form of error."""

from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from .. import Index, RecordingIndex, __version__, inputs, internal
from ..errors import CoconutError
from . import decoding, messages, recordings, search, series, uploads
from .access import Access
from .gate import Gate
from .metrics import MEDIA_TYPE, Metrics
from .replies import Refusal, failure, reply
from .work import Work

_FAILURES: dict[int | str, dict[str, Any]] = {
    "4XX": {"model": messages.Failure, "description": "Refused. The message says why."},
    503: {"model": messages.Failure, "description": "Storage failed, or the service is stopping."},
}


def build(index: Index | RecordingIndex, work: Work, access: Access) -> ASGIApp:
    app = FastAPI(
        title="coconut-lsm",
        version=__version__,
        responses=_FAILURES,
        docs_url=None,  # these pages would run another site's scripts with our origin
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    metrics = Metrics()
    if isinstance(index, Index):
        series.add_routes(app, index, work, metrics)
    else:
        recordings.add_routes(app, index, work, metrics)
    search.add_routes(app, index, work)
    _add_status_routes(app, index, work, metrics)
    _word_errors(app, "series" if isinstance(index, Index) else "recordings")
    if access.needs_token:
        description = app.openapi()  # FastAPI keeps this very dict
        description["components"]["securitySchemes"] = {
            "token": {"type": "http", "scheme": "bearer"}
        }
        description["security"] = [{"token": []}]
        description["paths"]["/health"]["get"]["security"] = []
    return Gate(app, access, metrics)


def _add_status_routes(
    app: FastAPI, index: Index | RecordingIndex, work: Work, metrics: Metrics
) -> None:
    @app.get("/stats", response_model=dict[str, Any])
    async def stats(request: Request) -> Response:
        """The settings, counts, runs and sizes of the index."""
        uploads.check_url(request)
        return reply(await work.look(index.stats))

    @app.get("/health", response_model=messages.Health)
    async def health() -> Response:
        """200, or 503 while storage refuses writes."""
        if internal.refuses_writes(index):
            raise Refusal(503, "storage refuses writes. The reply to a write says why.")
        return reply({"status": "ok"})

    @app.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
    async def prometheus_metrics() -> Response:
        """Counts and timings, in Prometheus's text format."""
        return Response(await work.look(lambda: metrics.text(index.stats())), media_type=MEDIA_TYPE)


def _word_errors(app: FastAPI, kind: str) -> None:
    @app.exception_handler(CoconutError)
    async def ours(request: Request, error: CoconutError) -> Response:
        return failure(error)

    @app.exception_handler(RequestValidationError)
    async def bad_parameter(request: Request, error: RequestValidationError) -> Response:
        problems = [{**problem, "loc": problem["loc"][1:]} for problem in error.errors()]
        return failure(Refusal(422, decoding.explained(problems)))

    @app.exception_handler(HTTPException)
    async def no_route(request: Request, error: HTTPException) -> Response:
        asked = inputs.shown(f"{request.method} {request.scope['path']}")
        message = f"{asked} is not a route of an index of {kind}. GET /openapi.json lists them."
        if allowed := (error.headers or {}).get("Allow"):
            message += f" This path takes {allowed}."
        return failure(Refusal(error.status_code, message, dict(error.headers or {})))
