"""One interface to the rows that are mined: the series of an index, or windows of recordings."""

import abc
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ..kernels.layout import Array, Columns
from ..search.fan_out import RawHits, Search
from ..search.view import View
from ..shape import Shape
from .workspace import Workspace

NO_NEIGHBOR = -1  # the position, id and offset of a neighbour that does not exist


class MinedRows(abc.ABC):
    """The rows that take part in one mining job. A row's *position* is its index in `ids`.

    Attributes:
        ids: the ids of the rows, in ascending order.
        flat: for each row, whether it has a flat channel.
        size: the number of rows.
        exclusion: two rows can be neighbours only if their ids differ by more than this.
        max_shift: if two rows are similar, the pair is likely to stay similar when both are shifted
            by up to this many positions. It is 0 for series, which share no samples.
        indexed: whether the view's runs hold these same rows, sorted by key.
        join_seconds: an estimate of the time that `join` takes, or infinity if there is no join.
    """

    exclusion = 0
    max_shift = 0
    indexed = True
    join_seconds = math.inf

    def __init__(self, view: View, shape: Shape, memory: int, skip_flat: bool) -> None:
        self.view = view
        self.shape = shape
        self.skip_flat = skip_flat
        self.workspace = Workspace(memory)

    def _collect_rows(self, max_rows: int, batches: Iterable[tuple[Array, Array]]) -> None:
        """Set `ids`, `flat` and `size` from batches of ascending ids and their flat flags."""
        ids = self.workspace.full(max_rows, 0)
        flat = self.workspace.full(max_rows, False)
        size = 0
        for batch_ids, batch_flat in batches:
            kept = ~(batch_flat & self.skip_flat)
            end = size + int(kept.sum())
            ids[size:end] = batch_ids[kept]
            flat[size:end] = batch_flat[kept]
            size = end
        self.ids = ids[:size]
        self.flat = flat[:size]
        self.size = size

    @abc.abstractmethod
    def values(self, positions: Array) -> Array:
        """Return the values of some rows, as float64 with the shape (rows, points)."""

    @abc.abstractmethod
    def search(self, search: Search) -> RawHits:
        """Run an ordinary search over the rows."""

    @abc.abstractmethod
    def columns(self, ids: Array, exists: Array) -> Columns:
        """Return the columns of hits with these ids. Where `exists` is False, there is no hit."""

    def join(self, distances: Array, neighbors: Array, report: Callable[[float], None]) -> None:
        """Compare all pairs of rows, and write each row's nearest neighbours into the two arrays.

        `report` is called with the fraction of the work that is done.
        """
        raise NotImplementedError

    def result_layout(self) -> tuple[int, Callable[[Array], Array]]:
        """Return how many rows the result of `neighbors` has, and a map from positions to them."""
        return self.size, lambda positions: positions

    @property
    def max_overlapping(self) -> int:
        """The largest number of rows that can overlap one row, counting the row itself."""
        return min(self.size, 2 * (self.exclusion // self.view.settings.stride) + 1)

    def overlap(self, positions: Array, others: Array) -> Array:
        """Return, for each pair of positions, whether its rows are too close to be neighbours."""
        ids = self.ids[positions]
        other_ids = self.ids[others]
        return np.asarray((ids - self.exclusion <= other_ids) & (other_ids <= ids + self.exclusion))

    def overlapping(self, position: int) -> slice:
        """Return the positions of the rows that overlap this row, including its own."""
        row_id = self.ids[position]
        start = self.ids.searchsorted(row_id - self.exclusion)
        stop = self.ids.searchsorted(row_id + self.exclusion, "right")
        return slice(start, stop)

    def in_key_order(self, batch_size: int) -> Iterator[Array]:
        """Yield every position, in batches of at most `batch_size`, with similar rows together.

        Rows that are not `indexed` have no keys, and come in order of position.
        """
        for positions in self._positions_in_key_order():
            for start in range(0, len(positions), batch_size):
                yield positions[start : start + batch_size]

    def _positions_in_key_order(self) -> Iterator[Array]:
        if not self.indexed:
            yield from map(positions_in, self.workspace.batches(self.size))
            return
        for live in self.view.runs:
            if not live.rows:
                continue
            for batch in self.workspace.batches(live.run.rows):
                ids = live.run.read("ids", batch.start, batch.stop)
                ids = ids[live.alive_between(batch.start, batch.stop)]
                # A run may have rows that take no part. Leaving the last id out of the search keeps
                # their positions in bounds, so that the comparison can drop them.
                positions = self.ids[:-1].searchsorted(ids)
                yield positions[self.ids[positions] == ids]


def positions_in(batch: slice) -> Array:
    return np.arange(batch.start, batch.stop)
