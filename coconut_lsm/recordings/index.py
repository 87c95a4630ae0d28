"""RecordingIndex and its snapshot: every window of long signals, with the samples stored once."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

from numpy.typing import ArrayLike

from ..handles.base import IndexHandle, SnapshotHandle
from ..handles.watch import Watch
from ..lsm.engine import Engine, HandleOptions
from ..readers import read_recordings
from ..search.options import SearchOptions
from ..series.sources import Progress
from ..storage import settings
from ..storage.folder import SourceFailed
from . import updates
from .arrivals import WindowArrivals
from .catalog import RecordingCatalog
from .chunks import Chunk
from .mining import RecordingMining
from .queries import RecordingQueries
from .query_checks import prepare_window_search


class RecordingSnapshot(RecordingQueries, RecordingMining, SnapshotHandle):
    """Recordings as they were at one moment. From `RecordingIndex.snapshot`.

    It has the reading methods of `RecordingIndex`, with `len` and `in`, and works in a `with`
    block.
    """


class RecordingIndex(RecordingQueries, RecordingMining, IndexHandle):
    """Long signals, searched at every offset. From `open_recordings`.

    `len(index)` counts windows, or with `length="any"` stored samples, and `name in index` tests
    for a recording. A `with` block closes the handle. One handle may be shared between threads.
    """

    _made_by = "coconut_lsm.open_recordings(path)"

    def append(
        self,
        name: str,
        samples: ArrayLike,
        *,
        start: Any = None,
        rate: float | None = None,
        times: Any = None,
    ) -> None:
        """Add samples to a recording, or start it, atomically. Windows span appends.

        To give the samples times, pass either `rate` and `start`, or `times`. With neither, they
        continue at the recording's rate if it has one, and otherwise their times are unknown.

        Args:
            name: the recording.
            samples: `(n,)`, or with channels `(channels, n)`. NaN and masked samples are gaps:
                windows that touch one are skipped. Channels are matched by position. For an ObsPy
                `Stream`, or a list of traces, use `load`.
            start: the time of the first sample; in UTC, if it has no zone. By default the chunk
                follows the last, or begins at 1970-01-01. A later time leaves a gap, which takes no
                space. Samples that are already stored at their times are dropped, so sending them
                again is safe.
            rate: samples per second. A recording keeps its first rate. A later rate is accepted if
                it is within a relative 1e-6 of that, or within 1e-4 if the chunk then drifts by
                less than half a sample.
            times: a date for each sample, or one for all. They imply no gaps and no order, so
                samples that are sent again are stored again.

        Raises:
            InputError: an infinity, a wrong number of channels or of times, a different rate,
                `times` for a recording with a rate or the reverse, or samples before the end that
                differ from those stored. Nothing is stored.

        Example:
            >>> signals = coconut_lsm.open_recordings(None, length=4)
            >>> signals.append("a", [1, 2, 3], start="2024-03-01T12:00:00", rate=1)
            >>> signals.append("a", [3, 4], start="2024-03-01T12:00:02")
            >>> signals.append("a", [7], start="2024-03-01T12:00:06")
            >>> signals.get("a").tolist()
            [1.0, 2.0, 3.0, 4.0, nan, nan, 7.0]
        """
        writer = self._engine.writer
        channels = self._engine.settings.channels
        updates.append(writer, [Chunk.checked(channels, name, samples, start, rate, times)])

    def append_many(
        self,
        chunks: Mapping[str, ArrayLike],
        *,
        start: Any = None,
        rate: Any = None,
        times: Any = None,
    ) -> None:
        """Add samples to many recordings in one atomic write, which is far faster than a loop.

        The chunks are stored in their common dtype.

        Args:
            chunks: the samples for each name, as for `append`.
            start: as for `append`. Give one value for all the chunks, or a mapping from names to
                values. A name that the mapping lacks gets no value.
            rate: as for `append`. It may also be one value or a mapping.
            times: as for `append`. It may also be one value or a mapping.

        Raises:
            InputError: as for `append`. Nothing is stored.

        Example:
            >>> hosts = coconut_lsm.open_recordings(None, length=4)
            >>> hosts.append_many({"web-1": [0.7], "web-2": [0.4]}, times="2024-03-01T12:00")
            >>> hosts.recordings()
            {'web-1': 1, 'web-2': 1}
        """
        writer = self._engine.writer
        channels = self._engine.settings.channels
        updates.append(writer, Chunk.many(channels, chunks, start=start, rate=rate, times=times))

    def load(self, source: Any, *, progress: Progress | None = None, **read_options: Any) -> int:
        """Append the recordings of a file, within `memory`: all of them or nothing.

        Files, and batches that have a `start`, are put in order of time. Such a batch is dropped if
        it is stored already. A batch with `times`, or with only a rate, is appended again. If
        `append` would refuse a batch for its time or rate, it starts a recording named `name@time`.

        An index knows its channels by position, and keeps no names. `channels=["MLII", "V1"]` picks
        them by name, in that order, so give the same list to every load. Without it, a sensor's
        components are stored as Z, N, E, and other channels as the first source has them; a later
        source of the same load that has them in another order is aligned, with a warning.

        Args:
            source: a file or a list of files, an ObsPy `Stream` or `Trace`, a pandas `Series` or
                `DataFrame`, or an iterable of `Batch` that name their `recording`.
            progress: called with the bytes read so far, and their total or None.
            read_options: for a file, keywords of `read`; and `name`, for a source of one recording.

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
        channels = self._engine.settings.channels

        def chunks() -> Iterator[Chunk]:
            try:
                for batch in read_recordings(source, channels, progress, read_options, self):
                    yield Chunk.of_batch(channels, batch)
            except OSError as error:
                raise SourceFailed(error) from None

        return updates.load(writer, chunks())

    def expire(self, before: Any) -> int:
        """Drop every sample whose time is before `before`, atomically. Merges free their space.

        Offsets never shift, and `get` gives NaN for what is gone. Samples of unknown time stay.

        Returns:
            How many samples were dropped.

        Example:
            >>> signals = coconut_lsm.open_recordings(None, length=4)
            >>> signals.append("a", [1.0, 2.0, 3.0], start="2024-03-01T12:00:00", rate=1)
            >>> signals.expire(before="2024-03-01T12:00:02"), signals.get("a").tolist()
            (2, [nan, nan, 3.0])
        """
        return updates.expire(self._engine.writer, before)

    def delete(self, name: str) -> int:
        """Delete a recording, atomically. Merges free its space later.

        Returns:
            The number by which `len(index)` decreased.

        Raises:
            KeyError: there is no such recording. It is an `InputError` too.

        Example:
            >>> signals = coconut_lsm.open_recordings(None, length=4)
            >>> signals.append("a", [1, 2, 3, 4, 5])
            >>> signals.delete("a")
            2
        """
        return updates.delete(self._engine.writer, name)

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
    ) -> Watch:
        """Start a standing query: report each match of a pattern in the samples that arrive, once.

        A window is reported if it is within the threshold, and is the best within `exclusion` on
        both sides; the earlier wins a tie. That is known `exclusion` samples after its end, or
        sooner at a gap. The other arguments are as for `search_within`, and the errors as for
        `Index.watch`.

        Args:
            patterns: one query of any length, or several of one length.
            cursor: the `cursor` of an earlier watch, to go on from there. The default is now: the
                windows that later samples complete.
            among: the name or names of the recordings to watch. They need not exist yet.

        Returns:
            A `Watch`, to poll or to loop over.

        Example:
            >>> hosts = coconut_lsm.open_recordings(None, length="any")
            >>> with hosts.watch([0, 1, 5, 2], correlation=0.99) as watch:
            ...     hosts.append("web-1", [3, 3, 0, 1])
            ...     hosts.append("web-1", [5, 2, 2])
            ...     hits = watch.poll()
            >>> hits.recordings.tolist(), hits.offsets.tolist()
            (['web-1'], [2])
        """
        view = self._recordings()
        options = SearchOptions.checked(
            radius=radius,
            correlation=correlation,
            exclusion=exclusion,
            recordings=among,
            dtw=dtw,
            channels=channels,
            skip_flat=skip_flat,
        )
        search = prepare_window_search(view, patterns, options)
        return Watch(self, WindowArrivals(search), cursor)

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
    length: int | Literal["any"] | None = None,
    *,
    channels: int | None = None,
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
        length: from 2 to 65,536. Queries of this length use an index of the windows. Other lengths
            use a slower exact scan. With "any", only the samples are stored, and all queries scan.
        stride: a window starts every `stride` samples, whatever its length. The default is 1. It
            is stored at creation.
        segments: the numbers in a summary for each channel, up to 64 in all. By default 32.

    Returns:
        A `RecordingIndex`. Close it, or use it in a `with` block.

    Example:
        >>> with coconut_lsm.open_recordings(None, length=4, stride=2) as signals:
        ...     signals.append("a", np.arange(10))
        ...     len(signals)
        4
    """
    any_length = isinstance(length, str) and length == "any"
    asked = settings.checked(
        length=None if any_length else length,
        channels=channels,
        stride=stride,
        normalize=normalize,
        summary=summary,
        segments=segments,
        leaf_size=leaf_size,
    )
    if any_length:
        asked["length"] = settings.ANY_LENGTH
    options = HandleOptions.checked(memory=memory, threads=threads, sync=sync, read_only=read_only)
    return RecordingIndex(Engine(path, RecordingCatalog, asked, options))
