"""The methods that find neighbours, motifs and discords in an index of series."""

from __future__ import annotations

from collections.abc import Iterator

from ..errors import InputError
from ..handles.searchable import Searchable
from ..kernels.layout import Array, Columns
from ..mining import operations
from ..mining.pairs import Pairs
from ..mining.profile import Progress
from ..mining.rows import MinedRows
from ..results.hits import Hits
from ..search import fan_out
from ..search.conditions import walk
from ..search.fan_out import RawHits, Search
from ..search.view import View
from ..storage.run import show_columns


class StoredSeries(MinedRows):
    """The live series of a view, as rows to mine."""

    def __init__(self, view: View, memory: int, skip_flat: bool) -> None:
        super().__init__(view, view.summarizer.shape, memory, skip_flat)
        if view.rows < 2:
            raise InputError(
                f"the index holds {view.rows} series, and a neighbour takes at least 2. Add more; "
                "or, to mine one long signal, store it as a recording."
            )
        self._collect_rows(view.rows, self._list_series())

    def _list_series(self) -> Iterator[tuple[Array, Array]]:
        """Yield batches of ascending ids, with a flag for each series that has a flat channel."""
        shape = self.shape
        for ids in walk(self.view.runs, "ids", self.workspace.batch_size(8)):
            for batch in self.workspace.batches(len(ids), 8 * shape.points):
                values = self._read(ids[batch].copy()).reshape(-1, shape.channels, shape.length)
                flat_channels = (values == values[..., :1]).all(axis=2)
                yield ids[batch], flat_channels.any(axis=1)

    def _read(self, ids: Array) -> Array:
        return self.view.series(ids).reshape(len(ids), self.shape.points).astype(float, copy=False)

    def values(self, positions: Array) -> Array:
        return self._read(self.ids[positions])

    def search(self, search: Search) -> RawHits:
        return fan_out.run(self.view, self.view.unfiltered, search)

    def columns(self, ids: Array, exists: Array) -> Columns:
        return show_columns(list(self.view.find(ids)), ids, self.view.time_kind)


class SeriesMining(Searchable):
    _memory: int

    def neighbors(self, k: int = 1, *, progress: Progress | None = None) -> Hits:
        """Find the k nearest other series to every stored series, exactly.

        It runs one search per series. Apart from the result, it stays within `memory`.

        Args:
            k: how many neighbours to give for each series.
            progress: called periodically with the number of series that are done, and their total.

        Returns:
            `Hits` of shape `(len(index), k)`, with a row for each of `index.ids()`. With fewer
            than k others there are fewer columns. Its `stats` is empty.

        Raises:
            InputError: `k` is less than 1, or the index has fewer than two series.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add([[1, 2, 3, 4], [4, 3, 2, 1], [1, 2, 3, 5], [5, 3, 2, 1]])
            >>> index.neighbors().ids.tolist()
            [[2], [3], [0], [1]]
        """
        k = operations.check_arguments(k, progress)
        rows = StoredSeries(self._view(), self._memory, skip_flat=False)
        return operations.neighbors(rows, k, progress)

    def motifs(self, k: int = 1, *, progress: Progress | None = None) -> Pairs:
        """Find the k closest pairs of series, exactly.

        Each series is paired with its nearest neighbour. The pairs are sorted by rising distance,
        and a pair is skipped if either end is in an earlier motif. Series with a flat channel are
        ignored. `progress` and the errors are the same as for `neighbors`.

        Returns:
            `Pairs`, whose `first` is the lower id. There may be fewer than k.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add([[1, 2, 3, 4], [4, 3, 2, 1], [1, 2, 3, 5], [8, 6, 4, 2]])
            >>> pairs = index.motifs(k=2)
            >>> pairs.first.ids.tolist(), pairs.second.ids.tolist()
            ([1, 0], [3, 2])
        """
        k = operations.check_arguments(k, progress)
        rows = StoredSeries(self._view(), self._memory, skip_flat=True)
        return operations.motifs(rows, k, progress, self._picture_source)

    def discords(self, k: int = 1, *, progress: Progress | None = None) -> Pairs:
        """Find the k series that lie farthest from their nearest neighbour: the anomalies.

        The result is exact, and the lower id wins a tie. Series with a flat channel are ignored.
        `progress` and the errors are the same as for `neighbors`.

        Returns:
            `Pairs` by falling distance: `first` is the discord, and `second` its neighbour.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add([[1, 2, 3, 4], [4, 1, 4, 1], [1, 2, 3, 5], [2, 4, 6, 8]])
            >>> index.discords().first.ids.tolist()
            [1]
        """
        k = operations.check_arguments(k, progress)
        rows = StoredSeries(self._view(), self._memory, skip_flat=True)
        return operations.discords(rows, k, progress, self._picture_source)
