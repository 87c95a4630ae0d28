"""Index and Snapshot: the public handles of an index of series."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import inputs
from ..handles.arrivals import SeriesArrivals
from ..handles.base import IndexHandle, SnapshotHandle
from ..handles.queries import prepare_search
from ..handles.watch import Watch
from ..lsm.catalog import Catalog
from ..lsm.engine import Engine, HandleOptions
from ..readers import as_series
from ..search.options import SearchOptions
from ..storage import settings
from . import ingest, sources, updates
from .mining import SeriesMining
from .queries import SeriesQueries
from .rows import Rows
from .sources import Progress


class Snapshot(SeriesQueries, SeriesMining, SnapshotHandle):
    """An index as it was at one moment, whatever is written later. From `Index.snapshot`.

    It has the reading methods of `Index`, with `len` and `in`, and works in a `with` block.
    """


class Index(SeriesQueries, SeriesMining, IndexHandle):
    """Series on disk, searched exactly while new ones stream in. From `open`.

    `len(index)` counts the series, and `id in index` tests for one. A `with` block closes the
    handle. One handle may be shared between threads.

    A write raises `InputError` on a closed or read-only handle, and `StorageError` if the disk
    refuses it.
    """

    _made_by = "coconut_lsm.open(path)"

    def add(
        self,
        series: ArrayLike,
        ids: ArrayLike | Iterable[int] | None = None,
        *,
        times: Any = None,
        labels: str | Iterable[str | None] | None = None,
    ) -> NDArray[np.int64]:
        """Store series as one atomic batch, which the next search sees.

        With `sync=True` a call waits for the disk, so one batch is much faster than many calls.

        Args:
            series: one series, `(length,)`, or several, `(rows, length)`, of real numbers. With
                channels, `(channels, length)` or `(rows, channels, length)`.
            ids: an int64 for each row. A stored series with the same id is replaced, with its
                time and label. By default, ids count up from above every id ever used.
            times: one for the batch, or one per row: dates (datetime, datetime64, ObsPy's
                UTCDateTime or ISO text; UTC if no zone is given) or integers. An index keeps to the
                kind that it is first given. The default is now.
            labels: one text for the batch, or a text or None for each row.

        Returns:
            The id of each row.

        Raises:
            InputError: a NaN, an infinity, a wrong shape or an id repeated in the batch. The
                message names the row, and nothing is stored.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> index.add([[1, 2, 3, 4], [4, 3, 2, 1]]).tolist()
            [0, 1]
            >>> index.add([1, 3, 2, 4], ids=[1], times="2024-03-01", labels="new").tolist()
            [1]
            >>> len(index)
            2
        """
        writer = self._engine.writer
        shape = writer.version.summarizer.shape
        if ids is not None or times is not None or labels is not None:
            given = {"ids": ids, "times": times, "labels": labels}
            return updates.add(writer, Rows.checked(shape, series, given))
        # The rest is a fast path for bare values, in which a single series needs no `Rows`.
        if type(series) is not np.ndarray:
            series = as_series(series, shape.channels)
        values, _ = inputs.rows(series, shape)
        if len(values) == 1:
            return updates.add_row(writer, values)
        return updates.add(writer, Rows(values, {}))

    def ingest(self, iterable: Iterable[Any]) -> int:
        """Store a stream as it arrives. Small items are grouped, for up to half a second.

        Args:
            iterable: yields series, arrays of several, or a `Batch` to give ids, times or labels.

        Returns:
            How many series were stored.

        Raises:
            InputError: an item cannot be stored. The items before it are kept. They are also kept
                if the stream itself raises.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> index.ingest([0, 1, 2, top] for top in range(100))
            100
        """
        return ingest.ingest(self._engine.writer, iterable)

    def load(self, source: Any, *, progress: Progress | None = None, **read_options: Any) -> int:
        """Bulk-load a source of any size, within `memory`: all of it or nothing.

        The rows are sorted straight into runs. Other writes wait for the load; searches do not.

        Args:
            source: an array, a memmap, the path of a file, a pandas or polars `DataFrame`, or an
                iterator of arrays or of `Batch`.
            progress: called with the bytes read so far, and their total or None.
            read_options: for a file or a frame, keywords of `read`.

        Returns:
            How many series were stored.

        Raises:
            InputError: as for `add` and `read`. Nothing is stored.

        Example:
            >>> np.save("rows.npy", np.eye(4))
            >>> index = coconut_lsm.open(None, length=4)
            >>> index.load("rows.npy")
            4
        """
        writer = self._engine.writer
        batches = sources.batches(source, self._engine.settings.shape, progress, read_options)
        _, count = updates.load(writer, batches)
        return count

    def delete(self, ids: ArrayLike | Iterable[int]) -> int:
        """Delete series by id, atomically. Merges free their space later.

        Args:
            ids: one id, or several. Those that are not stored are ignored.

        Returns:
            How many series were deleted.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add(np.eye(4))
            >>> index.delete([0, 1, 99]), len(index)
            (2, 2)
        """
        return updates.delete(self._engine.writer, inputs.integers(ids, "ids"))

    def expire(self, before: Any) -> int:
        """Delete every series whose time is before a moment, atomically.

        Series that are added later stay, whatever their times.

        Args:
            before: a date or an integer, as the index's times are. A series at that time stays.

        Returns:
            How many series were deleted.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add(np.eye(4), times=[10, 20, 30, 40])
            >>> index.expire(before=30)
            2
        """
        return updates.expire(self._engine.writer, before)

    def watch(
        self,
        patterns: ArrayLike,
        radius: float | None = None,
        *,
        correlation: float | None = None,
        cursor: str | None = None,
        among: Iterable[int] | None = None,
        label: str | Iterable[str] | None = None,
        dtw: float | None = None,
        skip_flat: bool = False,
    ) -> Watch:
        """Start a standing query: report each series that arrives and matches a pattern, once.

        A replacement is a new arrival. It works on a read-only handle too, while another process
        writes. The other arguments are as for `search_within`.

        Args:
            patterns: one query, or several.
            cursor: the `cursor` of an earlier watch, to go on from there. The default is now.

        Returns:
            A `Watch`, to poll or to loop over.

        Raises:
            InputError: as for `search_within`; or the cursor is malformed, is from another index,
                or covers writes that this one lacks.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> with index.watch([1, 2, 3, 4], correlation=0.9) as watch:
            ...     ids = index.add([[4, 3, 2, 1], [2, 4, 6, 9]])
            ...     watch.poll().ids.tolist(), watch.poll().ids.tolist()
            ([1], [])
        """
        view = self._view()
        options = SearchOptions.checked(
            radius=radius,
            correlation=correlation,
            among=among,
            label=label,
            dtw=dtw,
            skip_flat=skip_flat,
        )
        search = prepare_search(view, patterns, options)
        return Watch(self, SeriesArrivals(view, search), cursor)

    def snapshot(self) -> Snapshot:
        """Fix the index as it is now, for several reads that must agree. No file is copied.

        Returns:
            A `Snapshot`. Close it when done: until then, the space of its files is not freed.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add(np.eye(4))
            >>> with index.snapshot() as before:
            ...     index.delete(ids), len(index), len(before)
            (4, 0, 4)
        """
        return Snapshot(self._engine)


def open(
    path: str | os.PathLike[str] | None,
    length: int | None = None,
    *,
    channels: int | None = None,
    normalize: bool | None = None,
    layout: str | None = None,
    summary: str | None = None,
    segments: int | None = None,
    leaf_size: int | None = None,
    memory: int | str = "1GB",
    threads: int | None = None,
    sync: bool = True,
    read_only: bool = False,
) -> Index:
    """Open an index of series, or create it if `length` is given.

    The options from `length` to `leaf_size` are stored at creation. Later they may be left out, and
    must agree if given. The others are for this handle.

    Args:
        path: the index's folder. None makes a temporary index, which is removed on close.
        length: the points in a series, from 2 to 65,536.
        channels: from 1 (the default) to 256. A series is then `(channels, length)`, each channel
            is normalised by itself, and squared distances add up over the channels.
        normalize: True (the default) compares shapes, by z-normalising. With False, offset and
            amplitude count too.
        layout: what a run keeps for each row. "sketch" (the default) adds an 8-bit copy of the
            series to its summary; "summary" is smaller and slower; "full" adds the series too.
        summary: "sax" (the default) for segment means, or "dft" for the lowest Fourier terms.
        segments: the numbers in a summary for each channel, up to 64 in all. By default 16.
        leaf_size: the rows in a leaf, the unit of `search(leaves=...)`. The default is 64.
        memory: for memtables, sorts, merges and mining: bytes, or text such as "256MB".
        threads: for one search or batch. The default is every core, within a container's CPU quota.
        sync: if True, a write that has returned survives a power failure. If False, it survives a
            crash of the process, but may be lost in a power failure.
        read_only: take no lock and change no file. `refresh` catches up with the writer.

    Returns:
        An `Index`. Close it, or use it in a `with` block.

    Raises:
        InputError: there is no index and no `length`, or an option is bad or disagrees.
        LockedError: another handle has the index open for writing.
        CorruptionError: a file of the index is damaged or missing.
        FormatVersionError: a newer release wrote the index.

    Example:
        >>> with coconut_lsm.open("demo.coconut", length=4) as index:
        ...     ids = index.add([[1, 2, 3, 4], [4, 3, 2, 1]])
        >>> with coconut_lsm.open("demo.coconut", read_only=True) as index:
        ...     len(index)
        2
    """
    asked = settings.checked(
        length=length,
        channels=channels,
        normalize=normalize,
        layout=layout,
        summary=summary,
        segments=segments,
        leaf_size=leaf_size,
    )
    options = HandleOptions.checked(memory=memory, threads=threads, sync=sync, read_only=read_only)
    return Index(Engine(path, Catalog, asked, options))
