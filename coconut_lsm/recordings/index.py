"""RecordingIndex and its snapshot: every window of long signals, with the samples stored once."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import inputs
from ..bulk import sources
from ..bulk.sources import Progress
from ..errors import InputError
from ..kernels.layout import HIGHEST, OFFSET_BITS, OFFSET_MASK, Array
from ..lsm.engine import Engine
from ..lsm.handles import IndexHandle, SnapshotHandle
from ..readers import Batch, read
from ..search import fan_out
from ..search.conditions import OfRecordings
from ..search.fan_out import Answer, Question
from ..search.filters import Filter
from ..search.hits import Hits
from ..search.searchable import Searchable
from ..search.view import Selection, View
from ..storage import settings
from . import updates
from .catalog import RecordingCatalog
from .view import RecordingView


class _WindowQueries(Searchable):
    def search(
        self,
        queries: ArrayLike,
        k: int = 1,
        *,
        exclusion: int | None = None,
        among: str | Iterable[str] | None = None,
        dtw: float | None = None,
    ) -> Hits:
        """The k best matches, as `recordings`, `offsets` and `distances`.

        Each match is the nearest window more than `exclusion` samples from all better ones in
        its recording. The default is a quarter of the length, and 0 turns it off. `among` names
        the recordings to search. If 2-D queries run out of matches, all get the fewest.
        """
        view = self._recordings()
        question = fan_out.nearest(view, queries, k, dtw)
        return self._nearest(view, _narrowed(view, question, exclusion, among), question)

    def search_within(
        self,
        queries: ArrayLike,
        radius: float,
        *,
        limit: int | None = None,
        exclusion: int | None = None,
        among: str | Iterable[str] | None = None,
        dtw: float | None = None,
    ) -> Any:
        """Every match within `radius`, nearest first: Hits, or a list of them for 2-D queries."""
        view = self._recordings()
        question = fan_out.within(view, queries, radius, limit, dtw)
        return self._within(view, _narrowed(view, question, exclusion, among), question)

    def get(self, name: str, start: int = 0, stop: int | None = None) -> NDArray[Any]:
        """The samples [start, stop) as they were given, cut short at the recording's end."""
        view, end = self._recordings(), HIGHEST if stop is None else inputs.whole("stop", stop, 0)
        return view.samples(view.number(name), inputs.whole("start", start, 0), end)

    def recordings(self) -> dict[str, int]:
        """The name of each recording, oldest first, and its number of samples."""
        return {
            recording.name: recording.size for recording in self._recordings().recordings.values()
        }

    def __contains__(self, name: object) -> bool:
        numbers = self._recordings().numbers
        return isinstance(name, str) and name in numbers

    def _recordings(self) -> RecordingView:
        return cast(RecordingView, self._view())

    def _hits(self, view: View, answer: Answer, found: Array, queries: Array) -> Hits:
        hits, known = (
            super()._hits(view, answer, found, queries),
            cast(RecordingView, view).recordings,
        )
        names = [known[number].name for number in (hits.ids >> OFFSET_BITS).ravel().tolist()]
        hits.recordings = np.array(names, object).reshape(hits.ids.shape)
        hits.offsets = hits.ids & OFFSET_MASK
        return hits


def exclusion_for(value: Any, length: int) -> int:
    return -(-length // 4) if value is None else inputs.whole("exclusion", value, 0)


def _narrowed(view: RecordingView, question: Question, exclusion: Any, among: Any) -> Selection:
    length = view.settings.length
    numbers = None if among is None else {view.number(name) for name in inputs.listed(among)}
    question.exclusion = min(exclusion_for(exclusion, length), OFFSET_MASK >> 1)
    if question.k * question.exclusion > 4096:
        # A search that waits for more matches than there can be would rule nothing out.
        sizes = [view.recordings[n].size for n in (view.recordings if numbers is None else numbers)]
        most = sum(
            (size - length) // (question.exclusion + 1) + 1 for size in sizes if size >= length
        )
        question.k = max(1, min(question.k, most))
    return view.unfiltered if numbers is None else Filter([OfRecordings(numbers)]).select(view)


def _chunk(name: Any, samples: Any) -> tuple[bytes, Array]:
    array = inputs.numbers(samples, "samples")
    if array.ndim > 1:
        raise InputError(f"samples has shape {array.shape}. Pass one channel, as a flat array.")
    if not (encoded := inputs.text(name, "the recording's name")):
        raise InputError("the recording's name is empty. Give it one.")
    return encoded, array.reshape(-1)


class RecordingSnapshot(_WindowQueries, SnapshotHandle):
    """Recordings as they were at one moment. From `RecordingIndex.snapshot`."""


class RecordingIndex(_WindowQueries, IndexHandle):
    """Long signals, searched at every offset. From `open_recordings`. `len` counts windows."""

    _made_by = "coconut_lsm.open_recordings(path)"

    def append(self, name: str, samples: ArrayLike) -> None:
        """Add samples, atomically, to the end of a recording, or start it. NaN is a gap."""
        updates.append(self._engine.writer, *_chunk(name, samples))

    def load(self, source: Any, *, progress: Progress | None = None, **read_options: Any) -> int:
        """Append a file's recordings, or `read` batches, all or nothing. Returns the samples.

        `progress` and `read_options` are as for `Index.load`.
        """
        writer = self._engine.writer
        if sources.is_path(source):
            source = read(source, recordings=True, progress=progress, **read_options)
            progress = None

        def chunks() -> Iterator[tuple[bytes, Array]]:
            done = 0
            for batch in source if isinstance(source, Iterable) else [source]:
                if not isinstance(batch, Batch) or batch.recording is None:
                    raise InputError(
                        "load takes a file, or batches of recordings. For an array, use append()."
                    )
                name, samples = _chunk(batch.recording, batch.values)
                yield name, samples
                if progress:
                    progress(done := done + samples.nbytes, None)

        return updates.append_all(writer, chunks())

    def delete(self, name: str) -> int:
        """Delete a recording, and return how many windows went."""
        return updates.delete(self._engine.writer, name)

    def snapshot(self) -> RecordingSnapshot:
        """A fixed view. Close it when done: until then, the space of its files is not freed."""
        return RecordingSnapshot(self._engine)


def open_recordings(
    path: str | os.PathLike[str] | None,
    length: int | None = None,
    *,
    stride: int | None = None,
    normalize: bool | None = None,
    summary: str | None = None,
    segments: int | None = None,
    leaf_size: int | None = None,
    memory: int | str = "1GB",
    threads: int | None = None,
    sync: bool = True,
    read_only: bool = False,
) -> RecordingIndex:
    """Open the recordings in the folder `path`, or create it if `length` is given.

    A window has `length` samples, and one starts every `stride` (1). `segments` defaults to 32.
    The rest is as for `open`.
    """
    asked = settings.checked(
        length=length,
        stride=stride,
        normalize=normalize,
        summary=summary,
        segments=segments,
        leaf_size=leaf_size,
    )
    return RecordingIndex(Engine(path, RecordingCatalog, asked, memory, threads, sync, read_only))
