"""The handle of a served index of recordings."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any
from urllib.parse import quote

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import inputs
from ..errors import InputError
from ..kernels.layout import Array
from ..readers import read_recordings
from ..recordings.chunks import Chunk
from ..recordings.query_checks import Rates, prepare_window_search
from ..recordings.rate import Rate
from ..recordings.view import MOST_GAP_BYTES, RecordingView, UnknownRecording
from ..results.hits import Hits
from ..search.options import SearchOptions
from ..series.sources import Progress
from ..timestamps import same_rate
from .fields import date_text, sendable
from .handle import RemoteHandle, reporting_earlier_parts
from .link import Link
from .search import RemoteSearch
from .watch import RemoteWatch

# Apart from its samples and its name, a chunk takes at most this much of a body.
_CHUNK_ARRAY_BYTES = 512  # The headers of its arrays.
_CHUNK_JSON_BYTES = 128  # Its start and its rate.


class RemoteRecordings(RemoteHandle):
    """A `RecordingIndex` behind a service. `connect` returns one."""

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._channels = self._settings.channels
        self._empty_view = RecordingView(self._settings, self._summarizer, ())

    def append(
        self,
        name: str,
        samples: ArrayLike,
        *,
        start: Any = None,
        rate: float | None = None,
        times: Any = None,
    ) -> None:
        self._append([Chunk.checked(self._channels, name, samples, start, rate, times)])

    def append_many(
        self,
        chunks: Mapping[str, ArrayLike],
        *,
        start: Any = None,
        rate: Any = None,
        times: Any = None,
    ) -> None:
        self._append(Chunk.many(self._channels, chunks, start=start, rate=rate, times=times))

    def _append(self, chunks: list[Chunk]) -> None:
        count = 0
        with reporting_earlier_parts(lambda: count, "samples were stored"):
            for request in self._requests(list(map(self._checked, chunks)), names_repeat=False):
                repeatable = all(chunk.start is not None for chunk in request)
                fields, arrays = _body({chunk.name: chunk for chunk in request})
                self._link.post("/recordings", fields, arrays, repeatable=repeatable)
                count += sum(len(chunk.values) for chunk in request)

    def load(self, source: Any, *, progress: Progress | None = None, **read_options: Any) -> int:
        """Read the source here, and send it. This is atomic only if it fits in one request."""
        batches = read_recordings(source, self._channels, progress, read_options)
        count = 0
        carried: dict[str, Any] = {}  # It makes the rest of a diverted chunk follow its first part.
        chunks = (Chunk.of_batch(self._channels, batch) for batch in batches)
        with reporting_earlier_parts(lambda: count, "samples were stored"):
            for request in self._requests(map(self._checked, chunks), names_repeat=True):
                keyed = {str(place): chunk for place, chunk in enumerate(request)}
                fields, arrays = _body(keyed)
                fields["names"] = {key: chunk.name for key, chunk in keyed.items()}
                fields["offsets"] = {k: c.offset for k, c in keyed.items() if c.offset is not None}
                reply = self._link.post("/load", fields | carried, arrays, repeatable=False)
                count += reply["kept"]
                carried = {"diverted": reply["diverted"]}
        return count

    def _checked(self, chunk: Chunk) -> Chunk:
        self._require_short(sendable(chunk.name), f"the name {inputs.shown(chunk.name)}")
        chunk.check_values(self._summarizer)
        return chunk

    def _requests(self, chunks: Iterable[Chunk], names_repeat: bool) -> Iterator[list[Chunk]]:
        """Group the chunks into requests that fit the limits, and split those that are too large.

        `names_repeat` says whether one request may have several chunks of one recording.
        """
        waiting: list[Chunk] = []
        used = 0
        for chunk in chunks:
            # The JSON has the name up to three times: for the samples, the start and the rate.
            json_bytes = 3 * len(json.dumps(chunk.name)) + _CHUNK_JSON_BYTES
            fixed = self._body_cost(_CHUNK_ARRAY_BYTES, json_bytes)
            sample_bytes = max(4, chunk.values.itemsize) * self._channels
            if chunk.times is not None and len(chunk.times) > 1:
                sample_bytes += chunk.times.itemsize
            for place, part in enumerate(
                self._parts(chunk, (self._body_budget - fixed) // sample_bytes)
            ):
                size = fixed + sample_bytes * len(part.values)
                full = used + size > self._body_budget or len(waiting) == self._limits.recordings
                if waiting and (full or (place and not names_repeat)):
                    yield waiting
                    waiting = []
                    used = 0
                waiting.append(part)
                used += size
        if waiting:
            yield waiting

    def _parts(self, chunk: Chunk, step: int) -> Iterator[Chunk]:
        """Split a chunk into parts of `step` samples.

        If the chunk has a start, each part gets its own, so that a part is safe to send again.
        """
        if len(chunk.values) <= step:
            yield chunk
            return
        hertz = chunk.rate
        if chunk.start is not None and chunk.name in self:
            # The stored rate places the samples, and may differ from the given one by rounding.
            stored = self._read(chunk.name, 0, 0)["rate"]
            if stored and (not hertz or same_rate(stored, hertz, len(chunk.values))):
                hertz = stored
        for at in range(0, len(chunk.values), step):
            part = replace(chunk, values=chunk.values[at : at + step])
            if chunk.start is not None and hertz:
                part.start = Rate(hertz, chunk.start, 0).time_of(at)
            if chunk.times is not None and len(chunk.times) > 1:
                part.times = chunk.times[at : at + step]
            if chunk.offset is not None:
                part.offset = chunk.offset + at
            yield part

    def delete(self, name: str) -> int:
        self._read(name, 0, 0)  # This raises for an unknown name, which DELETE would accept.
        return int(self._link.call("DELETE", _path(name), repeatable=False)["deleted"])

    def search(
        self,
        queries: ArrayLike,
        k: int = 1,
        *,
        exclusion: int | None = None,
        among: str | Iterable[str] | None = None,
        dtw: float | None = None,
        since: Any = None,
        until: Any = None,
        channels: Iterable[int] | None = None,
        skip_flat: bool = False,
        epsilon: float = 0,
    ) -> Hits:
        options = SearchOptions.checked(
            k=k,
            exclusion=exclusion,
            recordings=among,
            dtw=dtw,
            since=since,
            until=until,
            channels=channels,
            skip_flat=skip_flat,
            epsilon=epsilon,
        )
        return self._prepare(queries, options).nearest(lambda: self.stats()["samples"])

    def search_within(
        self,
        queries: ArrayLike,
        radius: float | None = None,
        *,
        limit: int | None = None,
        exclusion: int | None = None,
        among: str | Iterable[str] | None = None,
        dtw: float | None = None,
        since: Any = None,
        until: Any = None,
        channels: Iterable[int] | None = None,
        correlation: float | None = None,
        skip_flat: bool = False,
    ) -> Any:
        options = SearchOptions.checked(
            radius=radius,
            limit=limit,
            exclusion=exclusion,
            recordings=among,
            dtw=dtw,
            since=since,
            until=until,
            channels=channels,
            correlation=correlation,
            skip_flat=skip_flat,
        )
        return self._prepare(queries, options).within()

    def watch(
        self,
        patterns: ArrayLike,
        radius: float | None = None,
        *,
        correlation: float | None = None,
        cursor: str | None = None,
        exclusion: int | None = None,
        among: str | Iterable[str] | None = None,
        dtw: float | None = None,
        channels: Iterable[int] | None = None,
        skip_flat: bool = False,
    ) -> RemoteWatch:
        options = SearchOptions.checked(
            radius=radius,
            correlation=correlation,
            exclusion=exclusion,
            recordings=among,
            dtw=dtw,
            channels=channels,
            skip_flat=skip_flat,
        )
        return self._watch(self._prepare(patterns, options), cursor)

    def _prepare(self, queries: Any, options: SearchOptions) -> RemoteSearch:
        def rates() -> Rates:
            listing = self._link.get("/recordings", rates=True)
            of_all = dict.fromkeys(listing["recordings"]) | listing["rates"]
            names = options.recordings
            return {name: rate for name, rate in of_all.items() if names is None or name in names}

        search = prepare_window_search(self._empty_view, queries, options, rates)
        for name in options.recordings or ():
            self._checked_name(name)
        return RemoteSearch(self._link, search)

    def get(self, name: str, start: int = 0, stop: int | None = None) -> NDArray[Any]:
        return self._read_all("samples", name, start, stop)

    def times(self, name: str, start: int = 0, stop: int | None = None) -> NDArray[np.datetime64]:
        return self._read_all("times", name, start, stop)

    def _read_all(self, column: str, name: Any, start: Any, stop: Any) -> Array:
        """Read the "samples" or the "times" of a recording, in as many requests as that takes."""
        start, stop = inputs.offsets(start, stop)
        dated = column == "times"
        step = self._limits.values // (self._channels + dated)
        first = self._read(name, start, min(stop, start + step), dated)
        stop = min(stop, first["size"])
        rest = range(start + step, stop, step)
        sample_bytes = first[column].itemsize * (1 if dated else self._channels)
        if rest and (stop - start - self.stats()["samples"]) * sample_bytes > MOST_GAP_BYTES:
            raise InputError(
                f"that is {stop - start:,} samples of {inputs.shown(name)}, many in gaps or "
                "expired: too many for memory. Ask for a part, with start and stop."
            )
        parts = [first, *(self._read(name, at, min(stop, at + step), dated) for at in rest)]
        return np.concatenate([part[column] for part in parts], axis=-1)

    def _read(self, name: Any, start: int, stop: int, times: bool = False) -> dict[str, Any]:
        return self._link.get(_path(self._checked_name(name)), start=start, stop=stop, times=times)

    def _checked_name(self, name: Any) -> str:
        if not isinstance(name, str):
            self._empty_view.number(name)  # This raises the error that a local index would.
        return sendable(name)

    def recordings(self) -> dict[str, int]:
        return dict(self._link.get("/recordings")["recordings"])

    def __contains__(self, name: object) -> bool:
        try:
            self._read(name, 0, 0)
        except UnknownRecording:
            return False
        return True

    def __len__(self) -> int:
        return int(self.stats()["samples" if self.length == "any" else "windows"])


def _path(name: str) -> str:
    """Return a recording's path. Dots are escaped too, or the name ".." would mean the parent."""
    return "/recordings/" + quote(name, safe="").replace(".", "%2E")


def _body(chunks: Mapping[str, Chunk]) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the fields and arrays that carry these chunks, each under its key."""
    fields: dict[str, Any] = {"start": {}, "rate": {}, "times": {}}
    arrays = {}
    for key, chunk in chunks.items():
        arrays[f"samples/{key}"] = inputs.stored(chunk.values.T)
        if chunk.start is not None:
            fields["start"][key] = date_text(chunk.start)
        if chunk.rate is not None:
            fields["rate"][key] = chunk.rate
        if chunk.times is not None and len(chunk.times) == 1:
            fields["times"][key] = date_text(chunk.times[0])
        elif chunk.times is not None:
            arrays[f"times/{key}"] = chunk.times.view("datetime64[ns]")
    # A value that all the chunks share is sent once, so that the service parses it once.
    for name, by_key in fields.items():
        distinct = set(by_key.values())
        if len(by_key) == len(chunks) and len(distinct) == 1:
            fields[name] = distinct.pop()
    return fields, arrays
