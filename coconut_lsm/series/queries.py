"""The methods that read an index of series, which its snapshots have too."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import inputs
from ..errors import InputError
from ..handles.searchable import Searchable
from ..readers import Batch
from ..results.hits import Hits
from ..search.filters import Filter
from ..search.options import SearchOptions
from .scan import scan


class SeriesQueries(Searchable):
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
        skip_flat: bool = False,
        epsilon: float = 0,
    ) -> Hits:
        """Find the k nearest series to each query: the answer of a float64 scan.

        The distance is Euclidean, between z-normalised series unless the index was created with
        `normalize=False`. Only series that pass every filter count. Many queries in one call are
        faster than a loop.

        Args:
            queries: one query, `(length,)`, or several, `(queries, length)`. With channels,
                `(channels, length)` or `(queries, channels, length)`.
            k: how many hits to give for each query.
            since: only series with this time or a later one: a date, ISO text or an integer.
            until: only series with an earlier time than this.
            last: only the `last` live series to arrive, counted before the other filters apply.
            among: only these ids. A `range` may be of any size.
            label: only series with this label, or with one of these.
            dtw: use exact DTW, in a Sakoe-Chiba band of this radius: an int in points, or a float
                share of the length.
            leaves: give an approximate answer, from this many leaves of each run around the query's
                key, or more if it takes more to find k hits.
            skip_flat: leave out series that have a flat channel. They have no correlation, yet
                their distance equals that of a series with a correlation of 0.5.
            epsilon: give a faster, approximate answer, in which the ith distance is at most
                `1 + epsilon` times the true ith. Which hits it misses can vary from call to call.
                It cannot be given with `leaves`.

        Returns:
            `Hits`, sorted by distance and then id. Its arrays are `(k,)` for one query, or else
            `(queries, k)`. With fewer than k matches there are fewer columns.

        Raises:
            InputError: a query is empty, has the wrong length or holds a NaN or an infinity; or an
                option cannot be used.
            CorruptionError: stored bytes that the search needs are damaged.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add([[1, 2, 3, 4], [4, 3, 2, 1]], labels=["up", "down"])
            >>> hits = index.search([10, 20, 30, 40], k=2)
            >>> hits.ids.tolist(), hits.distances.round(6).tolist()
            ([0, 1], [0.0, 4.0])
            >>> index.search([10, 20, 30, 40], k=2, label="down").ids.tolist()
            [1]
        """
        options = SearchOptions.checked(
            k=k,
            since=since,
            until=until,
            last=last,
            among=among,
            label=label,
            dtw=dtw,
            leaves=leaves,
            skip_flat=skip_flat,
            epsilon=epsilon,
        )
        return self._search_nearest(queries, options)

    def search_within(
        self,
        queries: ArrayLike,
        radius: float | None = None,
        *,
        limit: int | None = None,
        since: Any = None,
        until: Any = None,
        last: int | None = None,
        among: Iterable[int] | None = None,
        label: str | Iterable[str] | None = None,
        dtw: float | None = None,
        correlation: float | None = None,
        skip_flat: bool = False,
    ) -> Any:
        """Find every series within a distance of each query, nearest first.

        `since`, `until`, `last`, `among`, `label`, `dtw` and `skip_flat` are as for `search`, and
        so are the errors.

        Args:
            queries: one query, `(length,)`, or several, `(queries, length)`. With channels,
                `(channels, length)` or `(queries, channels, length)`.
            radius: the greatest distance, inclusive.
            correlation: in place of `radius`, the least Pearson correlation, from -1 to 1, averaged
                over the channels. It implies `skip_flat`, and needs `normalize` and no `dtw`.
            limit: give at most this many for each query: the nearest.

        Returns:
            `Hits` for one query, or a list with `Hits` for each of several.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add([[1, 2, 3, 4], [4, 3, 2, 1], [1, 2, 3, 5]])
            >>> index.search_within([1, 2, 3, 4], radius=1.0).ids.tolist()
            [0, 2]
        """
        options = SearchOptions.checked(
            radius=radius,
            limit=limit,
            since=since,
            until=until,
            last=last,
            among=among,
            label=label,
            dtw=dtw,
            correlation=correlation,
            skip_flat=skip_flat,
        )
        return self._search_within(queries, options)

    def get(self, ids: ArrayLike | Iterable[int]) -> NDArray[Any]:
        """Read series back by id, with the values and dtype that they were given in.

        Args:
            ids: one id, or several.

        Returns:
            `(length,)` for one id, or else `(ids, length)` in the order asked for. With channels,
            each is `(channels, length)`. Rows of different dtypes come in their common one.

        Raises:
            KeyError: an id is not stored. `id in index` tests for one.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add([1, 2, 3, 4], ids=[7])
            >>> index.get(7).tolist(), 8 in index
            ([1, 2, 3, 4], False)
        """
        view = self._view()
        found = view.series(inputs.wanted_ids(ids, lambda: view.rows))
        return found[0] if inputs.is_one_id(ids) else found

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
        """List the ids of the stored series. It reads no values.

        `since`, `until`, `last` and `label` filter as for `search`.

        Returns:
            The ids that pass every filter, as int64 in ascending order.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add(np.eye(4), labels=["a", "b", "a", None])
            >>> index.ids(label="a").tolist(), index.ids(last=1).tolist()
            ([0, 2], [3])
        """
        view = self._view()
        options = SearchOptions.checked(since=since, until=until, last=last, label=label)
        return Filter.of(view, options).ids(view)

    def scan(self, ids: ArrayLike | Iterable[int] | None = None) -> Iterator[Batch]:
        """Read the series back in order of id, with their ids, times and labels.

        It gives the index as it was at the call, whatever is written meanwhile. Its memory does not
        grow with the index. `other.load(index.scan())` copies an index.

        Args:
            ids: the series to read, in any order. The default is all of them.

        Returns:
            An iterator of `Batch`, each with at most 8 MB of values.

        Raises:
            KeyError: one of `ids` is not stored.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add(np.eye(4)[:2], ids=[9, 5], labels=["a", "b"])
            >>> [(batch.ids.tolist(), batch.labels) for batch in index.scan()]
            [([5, 9], ['b', 'a'])]
        """
        view = self._view()
        if ids is None:
            return scan(view, None)
        wanted = np.unique(inputs.wanted_ids(ids, lambda: view.rows))
        view.require(wanted)  # An unknown id raises here, and not partway through the iteration.
        return scan(view, wanted)
