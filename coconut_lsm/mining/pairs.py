"""Pairs, the result of `motifs` and `discords`."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .. import inputs, plot
from ..errors import InputError
from ..kernels.layout import Array, Columns
from ..results.hits import Hits
from ..results.source import PictureSource
from ..results.table import Table
from ..shape import Shape
from . import pictures

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

# These columns of `Hits` are not repeated for each end of a pair.
_NOT_PER_END = ("query", "rank", "distance", "correlation")


@dataclass(slots=True)
class PairOrigin:
    """What `Pairs.plot` needs. `source` reads the current index, so Pairs hold no files open."""

    noun: str  # "motif" or "discord"
    shape: Shape
    source: Callable[[], PictureSource]


@dataclass(eq=False, repr=False)
class Pairs(Table):
    """Motifs, closest first, or discords, farthest first. `len(pairs)` counts them.

    Attributes:
        first: `Hits` with one entry for each pair: the discord, or the motif's lower id or earlier
            window. Its `correlations` are those of the pairs.
        second: `Hits` for the other end of each pair, such as the discord's nearest neighbour.
        distances: the float64 distance between the two ends of each pair.

    Example:
        >>> index = coconut_lsm.open(None, length=4)
        >>> ids = index.add([[1, 2, 3, 4], [4, 3, 2, 1], [2, 4, 6, 8]], labels=["a", "b", "c"])
        >>> pairs = index.motifs()
        >>> list(zip(pairs.first.labels, pairs.second.labels, pairs.distances.tolist()))
        [('a', 'c', 0.0)]
    """

    first: Hits
    second: Hits
    distances: NDArray[np.float64]
    _origin: PairOrigin | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.distances)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_origin": None}

    def _columns(self) -> Columns:
        columns: dict[str, Array] = {"rank": np.arange(len(self)) + 1, "distance": self.distances}
        for end, hits in (("first", self.first), ("second", self.second)):
            for name, values in hits._columns().items():
                if name not in _NOT_PER_END:
                    columns[f"{end}_{name}"] = values
        if (correlations := self.first.correlations) is not None:
            columns["correlation"] = correlations
        return columns

    def _title(self) -> str:
        return f"Pairs: {len(self):,}"

    def to_pandas(self) -> "pandas.DataFrame":
        """Make a DataFrame with a row for each pair: its rank (from 1), distance and two ends.

        Raises:
            ImportError: the extra `pandas` is not installed.

        Example:
            >>> signals = coconut_lsm.open_recordings(None, length=4)
            >>> signals.append("a", [0, 1, 5, 2, 9, 0, 1, 5, 2])
            >>> signals.motifs().to_pandas()[["rank", "first_offset", "second_offset"]]
               rank  first_offset  second_offset
            0     1             0              5
        """
        return self._frame()

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the first pairs, with `second` in grey behind `first`, and mark where all lie.

        How much is drawn, the argument, the result and the errors are as for `Hits.plot`.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add(np.eye(4))
            >>> figure = index.discords(k=2).plot("discords.png")
        """
        origin = self._origin
        if origin is None:
            raise InputError(
                "these pairs were pickled, so their series cannot be read. Draw the rows of get()."
            )
        if not len(self):
            raise InputError(f"there are no {origin.noun}s, so there is nothing to draw.")
        first = self.first._columns() | {"id": self.first.ids}
        second = self.second._columns() | {"id": self.second.ids}
        panel = pictures.panel(origin.source(), origin.shape, origin.noun, first, second)
        return plot.draw([panel], None if path is None else inputs.path(path))
