"""Index and Snapshot: the public front of an index of series."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import inputs
from ..bulk import sources
from ..bulk.sources import Progress, Rows
from ..errors import InputError
from ..kernels.layout import Array
from ..readers import Batch
from ..search import fan_out, filters
from ..search.filters import Filter
from ..search.hits import Hits
from ..search.searchable import Searchable
from ..search.view import View
from ..storage import settings
from . import ingest, updates
from .catalog import Catalog
from .engine import Engine
from .handles import IndexHandle, SnapshotHandle
from .scan import scan


class _SeriesQueries(Searchable):
    def search(
        self,
        queries: ArrayLike,
        k: int = 1,
        *,
        since: Any = None,
        until: Any = None,
        last: int | None = None,
        among: Iterable[int] | None = None,
        label: str | Iterable[str] | None = None,
        dtw: float | None = None,
        leaves: int | None = None,
    ) -> Hits:
        """The exact k nearest series to one query, (length,), or to each of (queries, length).

        Only series that pass every filter count: a time from `since` and before `until`, being
        one of the `last` to arrive, an id `among` those given, and having a given `label`.
        `dtw` is a Sakoe-Chiba radius: an int in points, or a float share of the length.
        `leaves` asks for an approximate answer from that many leaves a run.
        """
        view = self._view()
        question = fan_out.nearest(view, queries, k, dtw, leaves)
        return self._nearest(view, filters.select(view, since, until, last, among, label), question)

    def search_within(
        self,
        queries: ArrayLike,
        radius: float,
        *,
        limit: int | None = None,
        since: Any = None,
        until: Any = None,
        last: int | None = None,
        among: Iterable[int] | None = None,
        label: str | Iterable[str] | None = None,
        dtw: float | None = None,
    ) -> Any:
        """Every series within `radius`, inclusive, nearest first; or the nearest `limit` of them.

        Returns Hits, or a list of Hits for 2-D queries. The other options are those of `search`.
        """
        view = self._view()
        question = fan_out.within(view, queries, radius, limit, dtw)
        return self._within(view, filters.select(view, since, until, last, among, label), question)

    def get(self, ids: ArrayLike | Iterable[int]) -> NDArray[Any]:
        """The values as they were given: (length,) for one id, or else (ids, length).

        Rows of different dtypes come in their common one. Raises KeyError for an unknown id.
        """
        view = self._view()
        found = view.series(_stored_ids(view, ids))
        return found[0] if np.ndim(ids) == 0 and not isinstance(ids, Iterable) else found  # type: ignore[arg-type]

    def __contains__(self, id: object) -> bool:
        view = self._view()
        try:
            ids = inputs.integers([id], "id")
        except InputError:
            return False
        return any(True for _ in view.find(ids))

    def ids(
        self,
        *,
        since: Any = None,
        until: Any = None,
        last: int | None = None,
        label: str | Iterable[str] | None = None,
    ) -> NDArray[np.int64]:
        """The ids of the series that pass every filter, in ascending order."""
        view = self._view()
        return Filter.checked(view, since, until, last, None, label).ids(view)

    def scan(self, ids: ArrayLike | Iterable[int] | None = None) -> Iterator[Batch]:
        """The series as they are now, in order of id, with their ids, times and labels."""
        view = self._view()
        if ids is None:
            return scan(view, None)
        view.require(wanted := np.unique(_stored_ids(view, ids)))
        return scan(view, wanted)


def _stored_ids(view: View, ids: Any) -> Array:
    """Of a range that is longer than the index, enough to show that one is unknown."""
    short_enough = isinstance(ids, range) and not ids[inputs.MAX_BATCH :]
    return inputs.integers(ids[: view.rows + 1] if short_enough else ids, "ids")


class Snapshot(_SeriesQueries, SnapshotHandle):
    """An index as it was at one moment, whatever is written later. From `Index.snapshot`."""


class Index(_SeriesQueries, IndexHandle):
    """Series on disk, searched exactly while new ones stream in. From `open`.

    One handle may be shared between threads.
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
        """Store (rows, length) or (length,) as one atomic batch, and return the ids.

        An id that exists is replaced. `times` are datetimes, ISO text or integers, and default
        to now. `times` and `labels` may be one value for the whole batch.
        """
        engine = self._engine
        return updates.add(
            engine.writer, Rows.checked(engine.settings.shape, series, ids, times, labels)
        )

    def ingest(self, iterable: Iterable[Any]) -> int:
        """Store a stream of series, arrays of them or `read` batches. Returns how many series.

        Small items are grouped for up to half a second. If the stream fails, all before it is kept.
        """
        if sources.is_path(iterable) or not isinstance(iterable, Iterable):
            raise InputError(
                f"ingest takes an iterable of series or batches, not {inputs.shown(iterable)}. "
                "For a file, use load()."
            )
        whole = hasattr(iterable, "columns")  # a data frame would yield its column names
        return ingest.ingest(self._engine.writer, [iterable] if whole else iterable)

    def load(self, source: Any, *, progress: Progress | None = None, **read_options: Any) -> int:
        """Bulk-load an array, a memmap, a file or an iterator of batches: all of it or nothing.

        Returns how many series. `progress` is called with (bytes read, bytes in all or None), and
        a file's `read_options` go to `read`. Other writes wait for the load; searches do not.
        """
        writer, shape = self._engine.writer, self._engine.settings.shape
        return updates.load(writer, sources.batches(source, shape, progress, read_options))[1]

    def delete(self, ids: ArrayLike | Iterable[int]) -> int:
        """Delete by id, atomically, and return how many series went. Unknown ids are ignored."""
        return updates.delete(self._engine.writer, inputs.integers(ids, "ids"))

    def expire(self, before: Any) -> int:
        """Delete every series whose time is before `before`, and return how many went."""
        return updates.expire(self._engine.writer, before)

    def snapshot(self) -> Snapshot:
        """A fixed view. Close it when done: until then, the space of its files is not freed."""
        return Snapshot(self._engine)


def open(
    path: str | os.PathLike[str] | None,
    length: int | None = None,
    *,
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
    """Open the index in the folder `path`, or create it if `length` is given.

    `length`, `normalize` (True), `layout` ("sketch", "summary" or "full"), `summary` ("sax" or
    "dft"), `segments` (16) and `leaf_size` (64) are stored at creation. Later they may be left
    out, and must agree if given. The other options are for this handle. With `sync`, a write
    that has returned survives power loss; without, it survives a killed process.
    """
    asked = settings.checked(
        length=length,
        normalize=normalize,
        layout=layout,
        summary=summary,
        segments=segments,
        leaf_size=leaf_size,
    )
    return Index(Engine(path, Catalog, asked, memory, threads, sync, read_only))
