"""The routes that expire, flush, compact, verify and back up."""

import os
from collections.abc import Callable
from datetime import datetime, timezone
from typing import Any

from fastapi import FastAPI, Request, Response

from .. import inputs
from ..messages import Option, flag, input_error
from . import decoding, messages, results
from .replies import Refusal, reply
from .served import Served

# The routes that take no options, and call the index's method of the same name.
_PLAIN_ROUTES = {
    "flush": "Write the memtable to a run, and wait for the merges that are due.",
    "compact": "Merge everything into as few runs as possible, and free all dead space.",
    "verify": "Check every stored byte. Damage gives 503, and names the file.",
}


def checked_folder(backups: Any, index: str) -> str:
    """Check the option --backups against the index's path, and return it as an absolute path."""
    folder = inputs.path(backups)
    if inputs.is_inside(folder, index):
        raise input_error(
            Option("backups"), f" is {folder}, which is inside the index. Put them elsewhere."
        )
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise input_error(Option("backups"), f" is {folder}, which is not a folder. Name a folder.")
    return folder


def add_routes(app: FastAPI, served: Served[Any]) -> None:
    index = served.index
    work = served.work
    settings = served.settings

    @app.post(
        "/expire",
        response_model=results.Deleted,
        openapi_extra=messages.openapi_body(messages.Expire, settings),
    )
    async def expire(request: Request) -> Response:
        """Delete every series, or sample, whose time is before a moment."""
        sent = await decoding.receive_body(request)
        deleted = work.write(
            lambda: index.expire(decoding.parse_body(*sent, messages.Expire).before)
        )
        return reply({"deleted": await deleted})

    def route_for(method: Callable[[], None]) -> Callable[..., Any]:
        async def route(request: Request) -> Response:
            sent = await decoding.receive_body(request)
            await work.read(lambda: decoding.parse_body(*sent, messages.Message))
            await work.maintain(method)
            return reply({"status": "ok"})

        return route

    for name, description in _PLAIN_ROUTES.items():
        app.post(
            f"/{name}",
            name=name,
            description=description,
            response_model=results.Health,
            openapi_extra=messages.openapi_body(messages.Message, settings),
        )(route_for(getattr(index, name)))

    def back_up(folder: str, name: str | None) -> str:
        name = name or f"{datetime.now(timezone.utc):%Y%m%dT%H%M%S.%fZ}"
        path = os.path.join(folder, name)
        if os.path.lexists(path):
            raise Refusal(409, f"there is a backup named {name} already. Choose another name.")
        index.backup(path)
        return name

    @app.post(
        "/backup",
        response_model=results.Backup,
        openapi_extra=messages.openapi_body(messages.Backup, settings),
    )
    async def backup(request: Request) -> Response:
        """Write a checked copy into the folder that `--backups` named. Writes may go on."""
        sent = await decoding.receive_body(request)
        folder = served.backups
        if folder is None:
            advice = f"Start it with {flag('backups')}."
            raise Refusal(409, f"the service has no folder for backups. {advice}")
        message = await work.read(lambda: decoding.parse_body(*sent, messages.Backup))
        return reply({"name": await work.maintain(lambda: back_up(folder, message.name))})
