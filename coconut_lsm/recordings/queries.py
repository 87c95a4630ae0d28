"""The methods that read an index of recordings, which its snapshots have too."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import inputs
from ..handles.searchable import Searchable
from ..kernels.layout import OFFSET_BITS, OFFSET_MASK, Array, Columns
from ..results.columns import read_columns
from ..results.hits import Hits
from ..search.fan_out import RawHits, Search
from ..search.options import SearchOptions
from ..search.view import View
from ..storage.run import Run
from . import matching
from .matching import Scope
from .pictures import RecordingPictureSource
from .query_checks import prepare_window_search
from .view import RecordingView


class RecordingQueries(Searchable):
    _picture_source_type = RecordingPictureSource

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
        """Find the k best matches to each query, among the windows of every recording, exactly.

        A query may have any length from 2 to 65,536, the same for all in one call. Each match is
        the nearest window that starts more than `exclusion` samples from every better match in its
        recording. Distances, `dtw`, `skip_flat`, `epsilon` and errors are as for `Index.search`.

        Args:
            queries: one query, `(length,)`, or several, `(queries, length)`. With channels,
                `(channels, length)` or `(queries, channels, length)`. Channels are matched by
                position. An ObsPy `Stream`, a `Trace`, or a list with one Trace per channel is one
                query, ordered as `load` orders it by default: Z, N, E. Several stations take the
                order of the recording that is named after them. A list of Streams is several
                queries. On an index of one channel, each trace of a Stream is a query.
            k: how many matches to give for each query.
            exclusion: in samples. The default is a quarter of the query's length; 0 turns it off.
            among: the name or names of the recordings to search. Each must exist.
            since: only windows whose first sample has this time or a later one.
            until: only windows whose first sample has an earlier time than this.
            channels: the positions, from 0, of the channels that the query has; an index keeps no
                names for them. Gaps in the others do not matter.

        Returns:
            `Hits` with `recordings`, `offsets`, `times`, `distances` and `correlations`. If several
            queries run out of matches, all get as many as the one with fewest.

        Example:
            >>> signals = coconut_lsm.open_recordings(None, length=4)
            >>> signals.append("a", [0, 1, 2, 3, 9, 2, 1, 0])
            >>> hits = signals.search([20, 30, 90, 20])
            >>> hits.recordings.tolist(), hits.offsets.tolist()
            (['a'], [2])
        """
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
        return self._search_nearest(queries, options)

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
        """Find every match within a distance of each query, or above a correlation, nearest first.

        The other arguments are as for `search`. While it runs, a search holds about 100 bytes for
        each window within the radius.

        Args:
            queries: one query of any length, or several.
            radius: the greatest distance, inclusive.
            correlation: in place of `radius`, the least Pearson correlation, from -1 to 1, averaged
                over the channels. It implies `skip_flat`, and needs `normalize` and no `dtw`.
            limit: give at most this many for each query: the nearest.

        Returns:
            `Hits` for one query, or a list with `Hits` for each of several.

        Example:
            >>> signals = coconut_lsm.open_recordings(None, length=4)
            >>> signals.append("a", [0, 1, 5, 2] * 3)
            >>> signals.search_within([0, 1, 5, 2], radius=0.1).offsets.tolist()
            [0, 4, 8]
        """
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
        return self._search_within(queries, options)

    def get(self, name: str, start: int = 0, stop: int | None = None) -> NDArray[Any]:
        """Read samples back, as they were given.

        Args:
            name: the recording.
            start: the offset of the first sample. That of a time is
                `np.flatnonzero(index.times(name) >= np.datetime64(time))[0]`.
            stop: the offset after the last. It is limited to the recording's end, the default.

        Returns:
            `(samples,)`, or with channels `(channels, samples)`. Gaps and expired samples are NaN,
            and integers beside them become float64.

        Raises:
            KeyError: there is no such recording. It is an `InputError` too.
            InputError: the result is too large for memory, as a long gap can make it.

        Example:
            >>> signals = coconut_lsm.open_recordings(None, length=4)
            >>> signals.append("a", [5, 6, 7, 8, 9])
            >>> signals.get("a", 3, 100).tolist()
            [8, 9]
        """
        view = self._recordings()
        samples = view.samples(view.number(name), *inputs.offsets(start, stop))
        return np.ascontiguousarray(samples if len(samples) > 1 else samples[0])

    def times(self, name: str, start: int = 0, stop: int | None = None) -> NDArray[np.datetime64]:
        """Give the times of samples, in UTC. The arguments and errors are those of `get`.

        Returns:
            A `datetime64[ns]` for each sample, or NaT where its time is unknown.

        Example:
            >>> signals = coconut_lsm.open_recordings(None, length=4)
            >>> signals.append("a", [5, 6, 7], start="2024-03-01T12:00", rate=0.5)
            >>> signals.times("a", 1).astype("datetime64[s]").astype(str).tolist()
            ['2024-03-01T12:00:02', '2024-03-01T12:00:04']
        """
        view = self._recordings()
        return view.times(view.number(name), *inputs.offsets(start, stop))

    def recordings(self) -> dict[str, int]:
        """List the recordings, oldest first.

        Returns:
            For each name, the offset after its last sample. Gaps and expired samples count.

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

    def _find(self, view: View, queries: Any, options: SearchOptions) -> tuple[Search, RawHits]:
        assert isinstance(view, RecordingView)
        scope = Scope.of(view, options)
        search = prepare_window_search(view, queries, options)
        return search, matching.run(view, scope, search)

    @staticmethod
    def _read_columns(view: View, found: Array, runs: Sequence[Run]) -> Columns:
        assert isinstance(view, RecordingView)
        columns = read_columns(view, found, runs)
        ids = columns["ids"].ravel()
        names = [view.recordings[number].name for number in (ids >> OFFSET_BITS).tolist()]
        columns["recordings"] = np.array(names, object).reshape(found.shape)
        columns["offsets"] = columns["ids"] & OFFSET_MASK
        if view.time_kind:
            columns["times"] = view.times_at(ids).reshape(found.shape)
        return columns
