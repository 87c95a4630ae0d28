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
        """Find the k best matches to each query, among the windows of every recording, exactly.

        Each match is the nearest window that starts more than `exclusion` samples from every better
        match in its recording. Distances, `dtw` and errors are as for `Index.search`.

        Args:
            queries: one query, `(length,)`, or several, `(queries, length)`.
            k: how many matches to give for each query.
            exclusion: in samples. The default is a quarter of the length, and 0 turns it off.
            among: only the recording with this name, or those with these. Each must exist.

        Returns:
            `Hits` with `recordings`, `offsets` and `distances`. If 2-D queries run out of matches,
            all get as many as the one with fewest.

        Example:
            >>> signals = coconut_lsm.open_recordings(None, length=4)
            >>> signals.append("a", [0, 1, 2, 3, 9, 2, 1, 0])
            >>> hits = signals.search([20, 30, 90, 20])
            >>> hits.recordings.tolist(), hits.offsets.tolist()
            (['a'], [2])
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
        """Find every match within a distance of each query, nearest first.

        `exclusion`, `among` and `dtw` are as for `search`. While it runs, a search holds about 100
        bytes for each window within the radius.

        Args:
            queries: one query, `(length,)`, or several, `(queries, length)`.
            radius: the greatest distance, inclusive.
            limit: give at most this many for each query: the nearest.

        Returns:
            `Hits` for one query, or a list with `Hits` for each row of 2-D queries.

        Example:
            >>> signals = coconut_lsm.open_recordings(None, length=4)
            >>> signals.append("a", [0, 1, 5, 2] * 3)
            >>> signals.search_within([0, 1, 5, 2], radius=0.1).offsets.tolist()
            [0, 4, 8]
        """
        view = self._recordings()
        question = fan_out.within(view, queries, radius, limit, dtw)
        return self._within(view, _narrowed(view, question, exclusion, among), question)

    def get(self, name: str, start: int = 0, stop: int | None = None) -> NDArray[Any]:
        """Read samples back, as they were given.

        Args:
            name: the recording.
            start: the offset of the first sample.
            stop: the offset after the last. The default, and the most, is the recording's end.

        Raises:
            KeyError: there is no such recording. It is an `InputError` too.

        Example:
            >>> signals = coconut_lsm.open_recordings(None, length=4)
            >>> signals.append("a", [5, 6, 7, 8, 9])
            >>> signals.get("a", 3, 100).tolist()
            [8, 9]
        """
        view, end = self._recordings(), HIGHEST if stop is None else inputs.whole("stop", stop, 0)
        return view.samples(view.number(name), inputs.whole("start", start, 0), end)

    def recordings(self) -> dict[str, int]:
        """List the recordings, oldest first.

        Returns:
            The number of samples under each name.

        Example:
            >>> signals = coconut_lsm.open_recordings(None, length=4)
            >>> signals.append("a", [5, 6, 7])
            >>> signals.recordings()
            {'a': 3}
        """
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
    """Recordings as they were at one moment. From `RecordingIndex.snapshot`.

    It has the reading methods of `RecordingIndex`, with `len` and `in`, and works in a `with`
    block.
    """


class RecordingIndex(_WindowQueries, IndexHandle):
    """Long signals, searched at every offset. From `open_recordings`.

    `len(index)` counts windows, and `name in index` tests for a recording. A `with` block closes
    the handle. One handle may be shared between threads.
    """

    _made_by = "coconut_lsm.open_recordings(path)"

    def append(self, name: str, samples: ArrayLike) -> None:
        """Add samples to the end of a recording, or start it, atomically. Windows span appends.

        Args:
            name: the recording.
            samples: a flat array of any size. NaN is a gap: windows that touch one are skipped.

        Raises:
            InputError: an infinity, more than one channel, or an empty name. Nothing is stored.

        Example:
            >>> signals = coconut_lsm.open_recordings(None, length=4)
            >>> signals.append("a", [1, 2, 3])
            >>> signals.append("a", [4, 5, np.nan, 7])
            >>> len(signals)
            2
        """
        updates.append(self._engine.writer, *_chunk(name, samples))

    def load(self, source: Any, *, progress: Progress | None = None, **read_options: Any) -> int:
        """Append the recordings of a file, within `memory`: all of them or nothing.

        Args:
            source: the path of a file, or an iterable of `Batch` that name their `recording`.
            progress: called with the bytes read so far, and their total or None.
            read_options: for a file, keywords of `read`.

        Returns:
            How many samples were stored.

        Raises:
            InputError: as for `append` and `read`. Nothing is stored.

        Example:
            >>> np.save("signal.npy", np.arange(100.0))
            >>> coconut_lsm.open_recordings(None, length=4).load("signal.npy")
            100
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
        """Delete a recording, atomically. Merges free its space later.

        Returns:
            How many windows were deleted.

        Raises:
            KeyError: there is no such recording. It is an `InputError` too.

        Example:
            >>> signals = coconut_lsm.open_recordings(None, length=4)
            >>> signals.append("a", [1, 2, 3, 4, 5])
            >>> signals.delete("a")
            2
        """
        return updates.delete(self._engine.writer, name)

    def snapshot(self) -> RecordingSnapshot:
        """Fix the recordings as they are now, for several reads that must agree.

        Returns:
            A `RecordingSnapshot`. Close it when done: until then, the space of its files is not
            freed.

        Example:
            >>> signals = coconut_lsm.open_recordings(None, length=4)
            >>> with signals.snapshot() as before:
            ...     signals.append("a", [1, 2, 3])
            ...     "a" in signals, "a" in before
            (True, False)
        """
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
    """Open an index of long signals, or create it if `length` is given.

    It searches every window of each recording, and stores each sample once. The other options, and
    the errors, are those of `open`.

    Args:
        path: the index's folder. None makes a temporary index, which is removed on close.
        length: the samples in a window, and so in a query, from 2 to 65,536.
        stride: a window starts every `stride` samples. The default is 1. Stored at creation.
        segments: the numbers in a summary, up to 64. The default is 32. Stored at creation.

    Returns:
        A `RecordingIndex`. Close it, or use it in a `with` block.

    Example:
        >>> with coconut_lsm.open_recordings(None, length=4, stride=2) as signals:
        ...     signals.append("a", np.arange(10))
        ...     len(signals)
        4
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
