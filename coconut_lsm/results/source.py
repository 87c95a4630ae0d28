"""Reads from an index what the picture of some hits needs."""

import numpy as np

from ..kernels.layout import Array, Columns
from ..plot import OtherRecordings, Track
from ..search.view import View


class PictureSource:
    """Reads hits from a view of series or of a static tree. Recordings have a subclass.

    The methods take hits as the columns of their table, such as "id" and "time".
    """

    def __init__(self, view: View) -> None:
        self.view = view

    def values(self, hits: Columns, length: int, channels: list[int] | None) -> list[Array]:
        """Read the values of each hit, for a query of this length and these channels.

        With `channels=None`, all channels are read. Raises KeyError if a hit has been deleted, or
        has been replaced by a series with another time.
        """
        ids = hits["id"]
        if "time" not in hits:
            return self._values_in_static_tree(ids)
        for run, which, rows in self.view.find(ids):
            if (run.take("times", rows) != hits["time"][which].view(np.int64)).any():
                raise KeyError
        return list(self.view.series(ids))

    def _values_in_static_tree(self, ids: Array) -> list[Array]:
        """Scan the tree's only run for the ids, since a tree has no secondary index on them."""
        run = self.view.runs[0].run
        found: dict[int, Array] = {}
        for start, stored_ids in run.scan("ids"):
            rows = np.flatnonzero(np.isin(stored_ids, ids))
            for which, values in run.series(start + rows):
                found.update(zip(stored_ids[rows[which]].tolist(), values, strict=True))
        return [found[id_] for id_ in ids.tolist()]

    def tracks(self, hits: Columns, channel: int) -> tuple[list[Track], OtherRecordings | None]:
        """Return the overviews in which a picture marks every hit. Only recordings have any.

        Raises KeyError if a hit has been deleted or has expired.
        """
        return [], None

    def sample_seconds(self, ids: Array, length: int) -> float | None:
        """Return the time between two points of these hits, if it is known and the same for all."""
        return None
