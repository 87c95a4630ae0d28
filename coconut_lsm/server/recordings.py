"""The routes under /recordings."""

import math
import threading
from typing import Annotated

import numpy as np
from fastapi import FastAPI, Path, Query, Request, Response
from starlette.convertors import PathConvertor, register_url_convertor

from .. import RecordingIndex, internal
from ..errors import InputError
from ..kernels.layout import HIGHEST, Array
from . import decoding, limits, messages, uploads
from .metrics import Metrics
from .replies import Refusal, reply
from .uploads import JSON, NPY
from .work import Work


class _AnyText(PathConvertor):
    """With starlette's own, a name that ends in a newline would stand for the one without."""

    regex = r"[\s\S]*"


register_url_convertor("any_text", _AnyText())
_ONE = "/recordings/{name:any_text}"  # a name may hold slashes. It is never used as a file name
_POSITION = Query(ge=0, le=HIGHEST)


def add_routes(app: FastAPI, index: RecordingIndex, work: Work, metrics: Metrics) -> None:
    # A recording's size must hold from its check to the append. Others share the sync meanwhile.
    locks = [threading.Lock() for _ in range(64)]

    def append(name: str, media: str, body: Array, start: int | None) -> Response:
        if media == NPY:
            samples = decoding.from_npy(body)
        else:
            samples = np.array(
                decoding.from_json(body.tobytes(), messages.NewSamples).samples, np.float64
            )
        with locks[hash(name) % len(locks)]:
            size = internal.samples_in(index, name)
            if start not in (None, size):
                raise Refusal(
                    409, f"start is {start}, but the recording ends at {size}. Go on from there."
                )
            index.append(name, samples)
        metrics.added.inc(samples.size)
        return reply({"start": size, "stop": size + samples.size})

    def delete(name: str) -> int:
        with locks[hash(name) % len(locks)]:
            return index.delete(name) if name in index else 0

    @app.get("/recordings", response_model=messages.Recordings)
    async def list_recordings(request: Request) -> Response:
        """The name of each recording, and its number of samples."""
        uploads.check_url(request)
        return await work.look(lambda: reply({"recordings": index.recordings()}))

    @app.post(
        _ONE,
        response_model=messages.Appended,
        openapi_extra=messages.described(messages.NewSamples, others={NPY: "A flat .npy array."}),
    )
    async def append_samples(
        request: Request,
        name: Annotated[str, Path(max_length=limits.TEXT)],
        start: Annotated[int | None, _POSITION] = None,
    ) -> Response:
        """Append to a recording, or start it. With `start`, only if it now ends there."""
        media = uploads.accepted(request, JSON, NPY)
        uploads.check_url(request, "start")
        body = await uploads.whole(request)
        return await work.write(lambda: append(name, media, body, start))

    @app.get(_ONE, response_model=messages.Samples)
    async def get_samples(
        request: Request,
        name: str,
        start: Annotated[int, _POSITION] = 0,
        stop: Annotated[int | None, _POSITION] = None,
    ) -> Response:
        """The samples from `start` up to `stop`, with null for a gap."""
        uploads.check_url(request, "start", "stop")
        return await work.look(lambda: _samples(index, name, start, stop))

    @app.delete(_ONE, response_model=messages.Deleted)
    async def delete_recording(request: Request, name: str) -> Response:
        """Delete a whole recording. `deleted` counts its windows, and is 0 if there was none."""
        uploads.check_url(request)
        return reply({"deleted": await work.write(lambda: delete(name))})


def _samples(index: RecordingIndex, name: str, start: int, stop: int | None) -> Response:
    end = min(internal.samples_in(index, name), HIGHEST if stop is None else stop)
    if end - start > limits.VALUES:
        raise InputError(
            f"that is {end - start:,} samples, and a reply holds {limits.VALUES:,}. "
            "Ask for a part, with start and stop."
        )
    samples = index.get(name, start, end).tolist()
    return reply({"samples": [None if math.isnan(value) else value for value in samples]})
