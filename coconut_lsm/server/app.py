"""Builds the FastAPI application from the index's routes, the status routes and error handlers."""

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
from .replies import Refusal, error_reply, reply
from .served import Served

_LIMITS_FOR_CLIENTS = "JSON_BYTES NPY_BYTES VALUES ROWS RECORDINGS TEXT QUERIES K HITS"
_FAILURES: dict[int | str, dict[str, Any]] = {
    "4XX": {"model": results.Failure, "description": "Refused. The message says why."},
    503: {"model": results.Failure, "description": "Storage failed, or the service is stopping."},
}


def build(served: Served[Any], access: Access) -> ASGIApp:
    app = FastAPI(
        title="coconut-lsm",
        version=__version__,
        responses=_FAILURES,
        docs_url=None,  # Both documentation pages would run another site's scripts in our origin.
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    of_kind = (adding, series) if served.settings.kind == "series" else (appending, recordings)
    for routes in (*of_kind, search, watches, maintenance):
        routes.add_routes(app, served)
    _add_status_routes(app, served)
    page.add_route(app)
    _add_error_handlers(app, served.settings.kind)
    if access.needs_token:
        _describe_token(app)
    return Gate(app, access, served.metrics)


def _describe_token(app: FastAPI) -> None:
    """Add the token to the OpenAPI schema. FastAPI caches this dict, so the changes are served."""
    schema = app.openapi()
    schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    schema["security"] = [{"token": []}]
    for path in OPEN_PATHS:
        schema["paths"][path]["get"]["security"] = []


def _add_status_routes(app: FastAPI, served: Served[Any]) -> None:
    index = served.index
    work = served.work
    metrics = served.metrics

    @app.get("/settings", response_model=results.Settings)
    async def settings(request: Request) -> Response:
        """Get the index's options and the service's limits. They never change while it runs."""
        uploads.check_url(request)
        names = _LIMITS_FOR_CLIENTS.split()
        return reply(
            {
                "kind": served.settings.kind,
                "settings": dict(served.settings.options()),
                "keep": served.retention and served.retention.text,
                "limits": {name.lower(): getattr(limits, name) for name in names},
            }
        )

    @app.get("/stats", response_model=dict[str, Any])
    async def stats(request: Request) -> Response:
        """Get the settings, counts, runs and sizes of the index."""
        uploads.check_url(request)
        return reply(await work.read(index.stats))

    @app.get("/health", response_model=results.Health)
    async def health() -> Response:
        """Reply with 200, or with 503 while storage refuses writes."""
        if internal.refuses_writes(index):
            raise Refusal(503, "storage refuses writes. The reply to a write says why.")
        return reply({"status": "ok"})

    @app.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
    async def prometheus_metrics() -> Response:
        """Get counts and timings, in Prometheus's text format."""
        return Response(await work.read(lambda: metrics.text(index.stats())), media_type=MEDIA_TYPE)


def _add_error_handlers(app: FastAPI, kind: str) -> None:
    @app.exception_handler(CoconutError)
    async def coconut_error(request: Request, error: CoconutError) -> Response:
        return error_reply(error)

    @app.exception_handler(RequestValidationError)
    async def bad_parameter(request: Request, error: RequestValidationError) -> Response:
        problems = [{**problem, "loc": problem["loc"][1:]} for problem in error.errors()]
        return error_reply(Refusal(422, decoding.describe_problems(problems)))

    @app.exception_handler(HTTPException)
    async def no_route(request: Request, error: HTTPException) -> Response:
        route = inputs.shown(f"{request.method} {request.scope['path']}")
        message = f"{route} is not a route of an index of {kind}. GET /openapi.json lists them."
        if allowed := (error.headers or {}).get("Allow"):
            message += f" This path takes {allowed}."
        return error_reply(Refusal(error.status_code, message, dict(error.headers or {})))
