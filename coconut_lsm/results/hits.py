"""`Hits`, which every search returns, and the one function that makes them."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .. import inputs, plot
from ..errors import InputError
from ..kernels.layout import Array, Columns
from ..plot import Panel
from ..search.fan_out import correlations
from ..shape import Shape
from . import pictures
from .columns import SERIES_COLUMNS, WINDOW_COLUMNS
from .source import PictureSource
from .table import Table

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


@dataclass(slots=True)
class Origin:
    """What `Hits.plot` needs: the queries, and a way to read the hits' series."""

    source: Callable[[], PictureSource]  # It reads the current index, so Hits hold no files open.
    queries: Array  # float64, of shape (queries, points).
    shape: Shape
    channels: list[int] | None = None  # The index's channels that the queries have, if not all.


@dataclass(eq=False, repr=False)
class Hits(Table):
    """What a search found, nearest first. Equal distances are in order of id.

    Each array is `(k,)` for one query, or else `(queries, k)`. With fewer than k matches there
    are fewer columns. To go through the hits, `zip` the arrays. `len(hits)` is `len(hits.ids)`.

    Attributes:
        ids: int64. Those of a recording index are opaque: they tell its windows apart, and may
            change in any release.
        distances: float64, not squared.
        times: `datetime64[ns]` in UTC, or int64 if the index was given integers; None where the
            index keeps no times. In a recording, that of the first sample, or NaT if unknown.
        labels: a str for each hit, or None for one with no label, as in recordings and trees.
        stats: `runs_visited`; and, over all queries of the call, `leaves_visited` and the rows that
            `passed_envelope`, `passed_summary`, `passed_sketch` and had their `series_read`.
            From a recording index, also `samples_scanned`, which is 0 if its index answered.
        recordings: from a recording index, the name of each hit's recording; or else None.
        offsets: from a recording index, the position of each hit's first sample; or else None.

    Example:
        >>> index = coconut_lsm.open(None, length=4)
        >>> ids = index.add([[1, 2, 3, 4], [4, 3, 2, 1]], labels=["up", "down"])
        >>> hits = index.search([8, 6, 4, 2], k=2)
        >>> list(zip(hits.ids.tolist(), hits.labels))
        [(1, 'down'), (0, 'up')]
    """

    ids: NDArray[np.int64]
    distances: NDArray[np.float64]
    times: NDArray[Any] | None
    labels: NDArray[np.object_]
    stats: dict[str, int]
    recordings: NDArray[np.object_] | None = None
    offsets: NDArray[np.int64] | None = None
    # Pickles of released versions hold the private fields too, so these names must stay.
    _origin: Origin | None = field(default=None, kw_only=True)
    _flat: Array | None = field(default=None, kw_only=True)  # As the column "flat" of `make_hits`.
    _uncorrelated: int = field(default=0, kw_only=True)  # The search's `correlation_scale`.

    @property
    def correlations(self) -> NDArray[np.float64] | None:
        """The Pearson correlation of each hit with its query, averaged over the channels.

        It is NaN where either has a flat channel, and None with `dtw` or `normalize=False`.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add([[1, 2, 3, 4], [4, 3, 2, 1], [5, 5, 5, 5]])
            >>> index.search([2, 4, 6, 8], k=3).correlations.round(3).tolist()
            [1.0, nan, -1.0]
        """
        if self._flat is None or not self._uncorrelated:
            return None
        return np.where(self._flat, np.nan, correlations(self.distances, self._uncorrelated))

    def __len__(self) -> int:
        return len(self.ids)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_origin": None}

    def _columns(self) -> Columns:
        queries, ranks = np.divmod(np.arange(self.ids.size), max(1, self.ids.shape[-1]))
        table = {"query": queries, "rank": ranks + 1}
        for column in SERIES_COLUMNS if self.recordings is None else WINDOW_COLUMNS:
            values = getattr(self, column.name)
            if values is not None:
                table[column.singular] = values.ravel()
        return table

    def to_pandas(self) -> "pandas.DataFrame":
        """Make a DataFrame with a row for each hit, with its query (from 0) and rank (from 1).

        Raises:
            ImportError: the extra `pandas` is not installed.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add(np.eye(4))
            >>> list(index.search([1, 2, 3, 4]).to_pandas().columns)
            ['query', 'rank', 'id', 'distance', 'time', 'label', 'correlation']
        """
        return self._frame()

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw each of the first 4 queries above its nearest matches, and mark every match's place.

        Each of the first 12 channels has a row, in which the matches are stacked, with the query
        in grey behind each: 10 matches with one or two channels, falling to 3 with five or more.
        Below, the 4 recordings with the best matches are outlined, and any others get a line each.
        Axes are in real time where the recordings have a clock.

        The series are read from the index as it is now, even if it was closed; a temporary index
        must still be open. It needs the extra `plot`.

        Args:
            path: the file to save to, such as "hits.png". With none, the figure is pyplot's.

        Returns:
            The matplotlib figure.

        Raises:
            InputError: a hit has been deleted, replaced or expired, or the hits were pickled or
                came from shards or a service.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> ids = index.add(np.eye(4))
            >>> figure = index.search([1, 2, 3, 4], k=2).plot("hits.png")
        """
        panels = self._panels()
        if not panels:
            raise InputError("these hits are for no queries, so there is nothing to draw.")
        return plot.draw(panels, None if path is None else inputs.path(path))

    def _panels(self, first_query: int = 0) -> list[Panel]:
        """Describe the picture of each query that is drawn. Titles count from `first_query`."""
        origin = self._origin
        if origin is None:
            raise InputError(
                "these hits are not tied to an index here, so their series cannot be read. "
                "Hits that were pickled, or came from shards or a service, never are: draw the "
                "rows of get()."
            )
        source = origin.source()
        table = self._columns() | {"id": self.ids.ravel()}
        per_query = self.ids.shape[-1]
        panels = []
        for row, query in enumerate(origin.queries[: plot.MOST_QUERIES]):
            hits = {name: column[row * per_query :][:per_query] for name, column in table.items()}
            query = query.reshape(-1, origin.shape.length)
            panels.append(pictures.panel(source, first_query + row, query, origin.channels, hits))
        return panels

    def _title(self) -> str:
        queries = "1 query" if self.ids.ndim == 1 or len(self) == 1 else f"{len(self):,} queries"
        return f"Hits: {self.ids.size:,} for {queries}"


# The public fields that Hits does not require. Setting them afterwards is faster than keywords.
_OTHER_COLUMNS = tuple(
    one.name for one in fields(Hits) if one.default is None and one.name[0] != "_"
)


def make_hits(
    columns: Columns, stats: dict[str, int], correlation_scale: int, origin: Origin | None = None
) -> Hits:
    """Make `Hits`. Local searches, watches, mining, the client and the shards all use this.

    Args:
        columns: arrays of one shape, named as the attributes of `Hits`. A column that the index
            lacks may be left out. One more, "flat", is true where the hit or its query has a flat
            channel.
        correlation_scale: as `fan_out.correlation_scale`. With 0, the hits have no correlations.
        origin: None for hits that cannot be plotted.
    """
    ids = columns["ids"]
    labels = columns["labels"] if "labels" in columns else np.empty(ids.shape, object)
    hits = Hits(ids, columns["distances"], columns.get("times"), labels, stats)
    for name in _OTHER_COLUMNS:
        if name in columns:
            setattr(hits, name, columns[name])
    hits._flat = columns["flat"]
    hits._uncorrelated = correlation_scale
    hits._origin = origin
    return hits
