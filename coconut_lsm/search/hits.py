"""What a search returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.layout import Array
from .view import View

if TYPE_CHECKING:
    import pandas

_SHOWN_ROWS = 20


@dataclass(frozen=True)
class Origin:
    """Where hits came from. It gives the index as it is now, so kept hits pin no files."""

    queries: Array
    view: Callable[[], View]


@dataclass(eq=False, repr=False)
class Hits:
    """The nearest series, nearest first; equal distances are in order of id.

    Each array is (k,) for one 1-D query, or else (queries, k). With fewer than k matches there
    are fewer columns. `times` are datetime64[ns] in UTC, or int64 if the index was given
    integers, or None where the index keeps no times. `labels` are str, or None for no label.
    `recordings` and `offsets` are set for a recording index. `stats` counts, over all queries
    of the call, the leaves visited and the rows that passed each stage.
    """

    ids: NDArray[np.int64]
    distances: NDArray[np.float64]
    times: NDArray[Any] | None
    labels: NDArray[np.object_]
    stats: dict[str, int]
    recordings: NDArray[np.object_] | None = None
    offsets: NDArray[np.int64] | None = None
    _origin: Origin | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.ids)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_origin": None}

    def _columns(self) -> dict[str, Array]:
        """One flat array a column, with an entry for each hit."""
        queries, ranks = np.divmod(np.arange(self.ids.size), max(1, self.ids.shape[-1]))
        columns: dict[str, Array | None] = {"query": queries, "rank": ranks + 1}
        if self.recordings is None:
            columns |= {"id": self.ids, "distance": self.distances}
            columns |= {"time": self.times, "label": self.labels}
        else:
            columns |= {"recording": self.recordings, "offset": self.offsets}
            columns |= {"distance": self.distances}
        return {name: column.ravel() for name, column in columns.items() if column is not None}

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each hit, with its query (from 0) and rank (from 1). Needs pandas."""
        try:
            import pandas
        except ImportError:
            raise ImportError(
                'to_pandas needs pandas. In the clone: pip install ".[pandas]"'
            ) from None
        return pandas.DataFrame(self._columns())

    def _cells(self) -> Iterator[list[str]]:
        """The heading and the first rows, as text."""
        columns = {name: column[:_SHOWN_ROWS] for name, column in self._columns().items()}
        if all(label is None for label in columns.get("label", ())):
            columns.pop("label", None)
        yield list(columns)
        for row in zip(*columns.values(), strict=True):
            yield [_cell(value) for value in row]

    def _title(self) -> str:
        queries = "1 query" if self.ids.ndim == 1 or len(self) == 1 else f"{len(self):,} queries"
        cut = f", the first {_SHOWN_ROWS} shown" if self.ids.size > _SHOWN_ROWS else ""
        return f"Hits: {self.ids.size:,} for {queries}{cut}"

    def __repr__(self) -> str:
        rows = list(self._cells())
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([self._title(), *(lines if self.ids.size else [])])


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return repr(value if len(value) <= 40 else value[:37] + "...")
    if isinstance(value, np.datetime64):
        return str(value.astype("datetime64[ms]"))
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
