"""The routes that change recordings."""

import re
import threading
from collections.abc import Hashable, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from fastapi import FastAPI, Path, Request, Response

from .. import RecordingIndex, inputs, internal
from ..errors import InputError
from ..internal import Chunk
from ..kernels.layout import Array
from ..wire import Body
from . import decoding, limits, messages, results, uploads
from .recordings import RECORDING_PATH
from .replies import Refusal, reply
from .served import Served
from .uploads import JSON, NPY
from .work import Batcher

_OFFSET = re.compile(r" *\+?[0-9]{1,19} *")
_NPY_BODY = {NPY: "A flat .npy array, or one of shape (channels, samples)."}


class _Append(NamedTuple):
    """One checked request to append to one or more recordings."""

    chunks: list[Chunk]
    to_one: bool = False  # Whether the URL named the recording.
    expected_size: int | None = None  # If set, the size that this recording must have beforehand.

    @property
    def key(self) -> Hashable:
        """Requests share a write only if their dtypes agree, since a write has a single dtype."""
        return frozenset(chunk.values.dtype for chunk in self.chunks if len(chunk.values))


class _RecordingWriter:
    """Makes one change at a time, so that no size changes between its check and the append."""

    def __init__(self, served: Served[RecordingIndex]) -> None:
        self._index = served.index
        self._retention = served.retention
        self._added = served.metrics.added
        self._lock = threading.Lock()

    def append(self, appends: Sequence[_Append]) -> list[Response]:
        """Store several requests in one write, and return the reply to each."""
        chunks = [chunk for append in appends for chunk in append.chunks]
        names = [chunk.name for chunk in chunks]
        if len(set(names)) < len(names):
            # No caller sees this error. It makes the Batcher split the batch.
            raise InputError("one write takes one chunk per recording.")
        with self._lock:
            before = internal.sizes_of(self._index, names)
            for append in appends:
                _require_expected_size(append, before)
            self._require_times(chunks)
            internal.append_checked(self._index, chunks)
            after = internal.sizes_of(self._index, names)
        # The metric counts neither gaps nor samples that were sent a second time.
        self._added.inc(sum(min(len(c.values), after[c.name] - before[c.name]) for c in chunks))
        return [_append_reply(append, before, after) for append in appends]

    def load(self, chunks: Sequence[Chunk], diverted: dict[str, str]) -> Response:
        """Store one part of a load. `diverted` comes from the reply to the previous part."""
        with self._lock:
            self._require_times(chunks)
            diverted = {  # Either recording may have been deleted since the previous part.
                name: other
                for name, other in diverted.items()
                if internal.rate_of(self._index, name) and internal.rate_of(self._index, other)
            }
            kept = internal.load_chunks(self._index, chunks, diverted)
        self._added.inc(kept)
        return reply({"kept": kept, "diverted": diverted})

    def delete(self, name: str) -> int:
        with self._lock:
            return self._index.delete(name) if name in self._index else 0

    def _require_times(self, chunks: Sequence[Chunk]) -> None:
        """Under --keep, refuse samples that would have no true time.

        Samples with no time would never expire. Those with a rate and no start would count from
        1970, and expire at once.
        """
        if not self._retention:
            return
        started = set()
        for chunk in chunks:
            if chunk.start is not None:
                started.add(chunk.name)
            timed = chunk.times is not None or chunk.name in started or not len(chunk.values)
            if not timed and internal.rate_of(self._index, chunk.name) is None:
                raise self._retention.missing_times_error(chunk.name)


def _require_expected_size(append: _Append, sizes: dict[str, int]) -> None:
    if append.expected_size is None:
        return
    size = sizes[append.chunks[0].name]
    if size != append.expected_size:
        raise Refusal(
            409,
            f"start is {append.expected_size}, but the recording ends at {size}. Go on from there.",
        )


def _append_reply(append: _Append, before: dict[str, int], after: dict[str, int]) -> Response:
    if append.to_one:
        name = append.chunks[0].name
        return reply({"start": before[name], "stop": after[name]})
    return reply({"recordings": {chunk.name: after[chunk.name] for chunk in append.chunks}})


def add_routes(app: FastAPI, served: Served[RecordingIndex]) -> None:
    settings = served.settings
    channels = settings.channels
    work = served.work
    writer = _RecordingWriter(served)
    batcher = Batcher(work.write, writer.append)
    one_form = messages.with_channels(messages.NewSamples, channels)
    many_form = messages.with_channels(messages.ManySamples, channels)
    load_form = messages.with_channels(messages.Pieces, channels)

    def parse_chunk(name: str, body: Body, media: str, url_timing: dict[str, Any]) -> Chunk:
        """`url_timing` holds the options start, rate and times, as the URL gave them."""
        if media == NPY:
            return Chunk.checked(channels, name, decoding.from_npy(body), **url_timing)
        new = decoding.from_json(bytes(body), one_form)
        timing = {}
        for option, in_url in url_timing.items():
            in_body = getattr(new, option)
            if in_url is not None and in_body is not None:
                raise InputError(f"{option} is in both the URL and the body. Give it once.")
            timing[option] = in_body if in_url is None else in_url
        return Chunk.checked(channels, name, _array(name, new.samples), **timing)

    @app.post(
        "/recordings",
        response_model=results.Recordings,
        openapi_extra=messages.openapi_body(many_form, settings),
    )
    async def append_many(request: Request) -> Response:
        """Append to many recordings in one atomic write. The reply has the end of each."""
        body, media = await decoding.receive_body(request)
        return await batcher.answer(
            len(body),
            lambda: _Append(_chunks(decoding.parse_body(body, media, many_form), channels)),
        )

    @app.post(
        RECORDING_PATH,
        response_model=results.Appended,
        openapi_extra=messages.openapi_body(one_form, settings, _NPY_BODY),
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
        media = uploads.require_media_type(request, JSON, NPY)
        uploads.check_url(request, "start", "rate", "times")
        offset = int(start) if start and _OFFSET.fullmatch(start) else None
        timing = {"start": start if offset is None else None, "rate": rate, "times": times}
        body = await uploads.read_body(request)
        return await batcher.answer(
            len(body), lambda: _Append([parse_chunk(name, body, media, timing)], True, offset)
        )

    @app.post(
        "/load",
        response_model=results.Loaded,
        openapi_extra=messages.openapi_body(load_form, settings),
    )
    async def load_pieces(request: Request) -> Response:
        """Append chunks in order, atomically.

        A chunk that does not fit its recording's timestamps starts a new recording, `name@time`.
        """
        sent = await decoding.receive_body(request)
        return await work.write(lambda: load(decoding.parse_body(*sent, load_form)))

    def load(new: messages.Pieces) -> Response:
        unknown = (new.names.keys() | new.offsets.keys()) - new.samples.keys()
        if unknown:
            raise InputError(
                f"names or offsets has {inputs.shown(unknown.pop())}, with no samples."
            )
        chunks = _chunks(new, channels)
        for chunk in chunks:
            chunk.offset = new.offsets.get(chunk.name)
            chunk.name = _checked_name(new.names.get(chunk.name, chunk.name))
        return writer.load(chunks, new.diverted)

    @app.delete(RECORDING_PATH, response_model=results.Deleted)
    async def delete_recording(request: Request, name: str) -> Response:
        """Delete a whole recording.

        `deleted` counts its windows, or its samples if the index's length is "any".
        """
        uploads.check_url(request)
        return reply({"deleted": await work.write(lambda: writer.delete(name))})


def _chunks(new: messages.ManySamples, channels: int) -> list[Chunk]:
    decoding.require_at_most(limits.RECORDINGS, len(new.samples), "recordings")
    samples = {_checked_name(name): _array(name, given) for name, given in new.samples.items()}
    return Chunk.many(channels, samples, start=new.start, rate=new.rate, times=new.times)


def _checked_name(name: str) -> str:
    if not 0 < len(name) <= limits.TEXT:
        raise InputError(
            f"the recording's name is {inputs.shown(name) if name else 'empty'}. Give one of 1 to "
            f"{limits.TEXT} characters."
        )
    return name


def _array(name: str, samples: Any) -> Array:
    try:
        return samples if isinstance(samples, np.ndarray) else np.array(samples, np.float64)
    except ValueError:
        raise InputError(
            f"the channels of {inputs.shown(name)} have different numbers of samples. Fill the "
            "shorter with null."
        ) from None
