"""The routes under /recordings."""

import re
import threading
from typing import Annotated, Any

import numpy as np
from fastapi import FastAPI, Path, Query, Request, Response
from starlette.convertors import PathConvertor, register_url_convertor

from .. import RecordingIndex, internal
from ..errors import InputError
from ..kernels.layout import HIGHEST, Array
from . import decoding, limits, messages, replies, uploads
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
_NPY_BODY = {NPY: "A flat .npy array, or one of shape (channels, samples)."}


def add_routes(app: FastAPI, index: RecordingIndex, work: Work, metrics: Metrics) -> None:
    # A recording's size must hold from its check to the append. Others share the sync meanwhile.
    locks = [threading.Lock() for _ in range(64)]

    stored = internal.view_of(index).settings
    form = messages.with_channels(messages.NewSamples, stored.channels)

    def append(
        name: str, media: str, body: Array, end: int | None, clock: dict[str, Any]
    ) -> Response:
        if media == NPY:
            samples = decoding.from_npy(body)
        else:
            samples, clock = _from_json(decoding.from_json(body.tobytes(), form), clock)
        with locks[hash(name) % len(locks)]:
            size = internal.samples_in(index, name)
            if end not in (None, size):
                raise Refusal(
                    409, f"start is {end}, but the recording ends at {size}. Go on from there."
                )
            index.append(name, samples, **clock)
            stop = internal.samples_in(index, name)
        metrics.added.inc(min(samples.size // stored.channels, stop - size))  # no gap, no resends
        return reply({"start": size, "stop": stop})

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
        openapi_extra=messages.described(form, stored, _NPY_BODY),
    )
    async def append_samples(
        request: Request,
        name: Annotated[str, Path(max_length=limits.TEXT)],
        start: str | None = None,
        rate: float | None = None,
        times: str | None = None,
    ) -> Response:
        """Append to a recording, or start it. The reply has its end before and after.

        If `start` is an offset, the recording must now end there. If it is a date, it is the time
        of the first sample, as in a JSON body. `times` is one date for all the samples.
        """
        media = uploads.accepted(request, JSON, NPY)
        uploads.check_url(request, "start", "rate", "times")
        end = int(start) if start and re.fullmatch(r" *\+?[0-9]{1,19} *", start) else None
        clock = {"start": start if end is None else None, "rate": rate, "times": times}
        body = await uploads.whole(request)
        return await work.write(lambda: append(name, media, body, end, clock))

    @app.get(_ONE, response_model=messages.Samples)
    async def get_samples(
        request: Request,
        name: str,
        start: Annotated[int, _POSITION] = 0,
        stop: Annotated[int | None, _POSITION] = None,
        times: bool = False,
    ) -> Response:
        """The samples from `start` up to `stop`, with null for a gap; with `times`, theirs too."""
        uploads.check_url(request, "start", "stop", "times")
        return await work.look(lambda: _samples(index, name, start, stop, times))

    @app.delete(_ONE, response_model=messages.Deleted)
    async def delete_recording(request: Request, name: str) -> Response:
        """Delete a whole recording. `deleted` counts its windows, or at any length its samples."""
        uploads.check_url(request)
        return reply({"deleted": await work.write(lambda: delete(name))})


def _from_json(new: messages.NewSamples, in_url: dict[str, Any]) -> tuple[Array, dict[str, Any]]:
    """The samples, and their clock from the body and the URL."""
    clock = {part: getattr(new, part) for part in in_url if getattr(new, part) is not None}
    for part in clock:
        if in_url[part] is not None:
            raise InputError(f"{part} is in both the URL and the body. Give it once.")
    try:
        return np.array(new.samples, np.float64), in_url | clock
    except ValueError:
        raise InputError(
            "the channels have different numbers of samples. Fill the shorter with null."
        ) from None


def _samples(
    index: RecordingIndex, name: str, start: int, stop: int | None, times: bool
) -> Response:
    with index.snapshot() as snapshot:
        end = min(internal.samples_in(snapshot, name), HIGHEST if stop is None else stop)
        if end - start > (most := limits.VALUES // (snapshot.settings["channels"] + times)):
            raise InputError(
                f"that is {end - start:,} samples, and a reply holds {most:,}. "
                "Ask for a part, with start and stop."
            )
        content = {"samples": replies.numbers(snapshot.get(name, start, end))}
        if times:
            content["times"] = replies.times(snapshot.times(name, start, end))
    return reply(content)
