"""The FastAPI application: the routes of one kind of index, its status, and one form of error."""

from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from .. import __version__, inputs, internal
from ..errors import CoconutError
from . import (
    adding,
    appending,
    decoding,
    limits,
    maintenance,
    page,
    recordings,
    results,
    search,
    series,
    uploads,
    watches,
)
from .access import OPEN_PATHS, Access
from .gate import Gate
from .metrics import MEDIA_TYPE
from .replies import Refusal, failure, reply
from .served import Served

_FOR_CLIENTS = "JSON_BYTES NPY_BYTES VALUES ROWS RECORDINGS TEXT QUERIES K HITS"
_FAILURES: dict[int | str, dict[str, Any]] = {
    "4XX": {"model": results.Failure, "description": "Refused. The message says why."},
    503: {"model": results.Failure, "description": "Storage failed, or the service is stopping."},
}


def build(served: Served[Any], access: Access) -> ASGIApp:
    app = FastAPI(
        title="coconut-lsm",
        version=__version__,
        responses=_FAILURES,
        docs_url=None,  # these pages would run another site's scripts with our origin
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    own = (adding, series) if served.stored.kind == "series" else (appending, recordings)
    for routes in (*own, search, watches, maintenance):
        routes.add_routes(app, served)
    _add_status_routes(app, served)
    page.add_route(app)
    _word_errors(app, served.stored.kind)
    if access.needs_token:
        description = app.openapi()  # FastAPI keeps this very dict
        description["components"]["securitySchemes"] = {
            "token": {"type": "http", "scheme": "bearer"}
        }
        description["security"] = [{"token": []}]
        for path in OPEN_PATHS:
            description["paths"][path]["get"]["security"] = []
    return Gate(app, access, served.metrics)


def _add_status_routes(app: FastAPI, served: Served[Any]) -> None:
    index, work, metrics = served.index, served.work, served.metrics

    @app.get("/settings", response_model=results.Settings)
    async def settings(request: Request) -> Response:
        """What does not change while the service runs: the index's options, and the limits."""
        uploads.check_url(request)
        return reply(
            {
                "kind": served.stored.kind,
                "settings": dict(served.stored.options()),
                "keep": served.keep and served.keep.text,
                "limits": {name.lower(): getattr(limits, name) for name in _FOR_CLIENTS.split()},
            }
        )

    @app.get("/stats", response_model=dict[str, Any])
    async def stats(request: Request) -> Response:
        """The settings, counts, runs and sizes of the index."""
        uploads.check_url(request)
        return reply(await work.look(index.stats))

    @app.get("/health", response_model=results.Health)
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
