"""Mining an index of series."""

from __future__ import annotations

from collections.abc import Iterator

from ..errors import InputError
from ..handles.searchable import Searchable
from ..kernels.layout import Array, Columns
from ..mining import questions
from ..mining.pairs import Pairs
from ..mining.population import Population
from ..mining.profile import Progress
from ..results.hits import Hits
from ..search import fan_out
from ..search.conditions import walk
from ..search.fan_out import RawHits, Search
from ..search.view import View
from ..storage.run import show_columns


class StoredSeries(Population):
    def __init__(self, view: View, memory: int, skip_flat: bool) -> None:
        super().__init__(view, view.summarizer.shape, memory, skip_flat)
        if view.rows < 2:
            raise InputError(
                f"the index holds {view.rows} series, and a neighbour takes at least 2. Add more; "
                "or, to mine one long signal, store it as a recording."
            )
        self._enrol(view.rows, self._listed())

    def _listed(self) -> Iterator[tuple[Array, Array]]:
        for ids in walk(self.view.runs, "ids", self.workspace.step(8)):
            for some in self.workspace.slices(len(ids), 8 * self.shape.points):
                values = self._read(ids[some].copy()).reshape(
                    -1, self.shape.channels, self.shape.length
                )
                yield ids[some], (values == values[..., :1]).all(axis=2).any(axis=1)

    def _read(self, ids: Array) -> Array:
        return self.view.series(ids).reshape(len(ids), self.shape.points).astype(float, copy=False)

    def values(self, places: Array) -> Array:
        return self._read(self.ids[places])

    def search(self, search: Search) -> RawHits:
        return fan_out.run(self.view, self.view.unfiltered, search)

    def columns(self, ids: Array, known: Array) -> Columns:
        return show_columns(list(self.view.find(ids)), ids, self.view.clock)


class SeriesMining(Searchable):
    _memory: int

    def neighbors(self, k: int = 1, *, progress: Progress | None = None) -> Hits:
        """Find the k nearest other series to every stored series, exactly.

        It costs a search for each series. Apart from the result it works within `memory`.

        Args:
            k: how many neighbours to give for each.
            progress: called now and then with how many series are done, and their total.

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
        k = questions.checked(k, progress)
        return questions.neighbors(StoredSeries(self._view(), self._memory, False), k, progress)

    def motifs(self, k: int = 1, *, progress: Progress | None = None) -> Pairs:
        """Find the k closest pairs of series, exactly.

        Each series is paired with its nearest neighbour. Pairs go by rising distance, and one is
        skipped if either end is in an earlier motif. Series with a flat channel take no part.
        `progress` and the errors are as for `neighbors`.

        Returns:
            `Pairs`, whose `first` is the lower id. There may be fewer than k.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add([[1, 2, 3, 4], [4, 3, 2, 1], [1, 2, 3, 5], [8, 6, 4, 2]])
            >>> pairs = index.motifs(k=2)
            >>> pairs.first.ids.tolist(), pairs.second.ids.tolist()
            ([1, 0], [3, 2])
        """
        k, rows = questions.checked(k, progress), StoredSeries(self._view(), self._memory, True)
        return questions.motifs(rows, k, progress, self._picture_source)

    def discords(self, k: int = 1, *, progress: Progress | None = None) -> Pairs:
        """Find the k series that lie farthest from their nearest neighbour: the anomalies.

        It is exact, and the lower id wins a tie. Series with a flat channel take no part.
        `progress` and the errors are as for `neighbors`.

        Returns:
            `Pairs` by falling distance: `first` is the discord, and `second` its neighbour.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add([[1, 2, 3, 4], [4, 1, 4, 1], [1, 2, 3, 5], [2, 4, 6, 8]])
            >>> index.discords().first.ids.tolist()
            [1]
        """
        k, rows = questions.checked(k, progress), StoredSeries(self._view(), self._memory, True)
        return questions.discords(rows, k, progress, self._picture_source)
