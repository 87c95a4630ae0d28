"""What is mined: the series of an index, or the windows of its recordings."""

import abc
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ..kernels.layout import Array, Columns
from ..search.fan_out import RawHits, Search
from ..search.view import View
from ..shape import Shape
from .workspace import Workspace

NOBODY = -1  # the place, id and offset of a neighbour that does not exist


class Population(abc.ABC):
    """Its members are called rows. A row's *place* is its rank by id."""

    exclusion = 0  # a neighbour's id differs by more
    reach = 0  # if two rows are alike, so are those up to this many places to one side of each
    indexed = True  # whether the rows of the view's runs are these, in key order
    join_seconds = math.inf  # about what `join` takes

    def __init__(self, view: View, shape: Shape, memory: int, skip_flat: bool) -> None:
        self.view, self.shape, self.skip_flat = view, shape, skip_flat
        self.workspace = Workspace(memory)

    def _enrol(self, most: int, listed: Iterable[tuple[Array, Array]]) -> None:
        """From pieces of ascending ids, with which of them have a flat channel."""
        ids, flat, size = self.workspace.full(most, 0), self.workspace.full(most, False), 0
        for some, some_flat in listed:
            kept = ~(some_flat & self.skip_flat)
            new = slice(size, size + int(kept.sum()))
            ids[new], flat[new], size = some[kept], some_flat[kept], new.stop
        self.ids, self.flat, self.size = ids[:size], flat[:size], size

    @abc.abstractmethod
    def values(self, places: Array) -> Array:
        """Float64, (rows, points)."""

    @abc.abstractmethod
    def search(self, search: Search) -> RawHits: ...

    @abc.abstractmethod
    def columns(self, ids: Array, known: Array) -> Columns:
        """Return the columns of hits with these ids. Only the `known` ids are those of rows."""

    def join(self, distances: Array, neighbors: Array, advance: Callable[[float], None]) -> None:
        """Find every row's neighbours from all pairs. `advance` takes the share that is done."""
        raise NotImplementedError

    def listing(self) -> tuple[int, Callable[[Array], Array]]:
        """How many rows `neighbors` gives, and which of them some places have."""
        return self.size, lambda places: places

    @property
    def overlapping(self) -> int:
        """The most rows that are too close to one to be its neighbour, itself included."""
        return min(self.size, 2 * (self.exclusion // self.view.settings.stride) + 1)

    def overlap(self, a: Array, b: Array) -> Array:
        """Whether the rows at these places are too close to be neighbours."""
        first, second = self.ids[a], self.ids[b]
        return np.asarray((first - self.exclusion <= second) & (second <= first + self.exclusion))

    def around(self, place: int) -> slice:
        """The places of the rows that overlap this one."""
        id_, ids = self.ids[place], self.ids
        return slice(
            ids.searchsorted(id_ - self.exclusion), ids.searchsorted(id_ + self.exclusion, "right")
        )

    def in_key_order(self, step: int) -> Iterator[Array]:
        """Every place, so that similar rows come together, at most `step` at a time."""
        for places in self._pieces_in_key_order():
            yield from (places[start : start + step] for start in range(0, len(places), step))

    def _pieces_in_key_order(self) -> Iterator[Array]:
        if not self.indexed:
            yield from map(places_in, self.workspace.slices(self.size))
            return
        for live in self.view.runs:
            for piece in self.workspace.slices(live.run.rows if live.rows else 0):
                ids = live.run.read("ids", piece.start, piece.stop)
                ids = ids[live.alive_between(piece.start, piece.stop)]
                places = self.ids[:-1].searchsorted(ids)
                yield places[self.ids[places] == ids]


def places_in(piece: slice) -> Array:
    return np.arange(piece.start, piece.stop)
