"""The methods that find neighbours, motifs and discords in an index of recordings."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, cast

from .. import inputs
from ..handles.searchable import Searchable
from ..messages import Option, input_error
from ..mining import operations
from ..mining.pairs import Pairs
from ..mining.profile import Progress
from ..results.hits import Hits
from ..search.options import SearchOptions
from .matching import Scope
from .query_checks import exclusion_for
from .view import RecordingView
from .windows import Windows


class RecordingMining(Searchable):
    _memory: int

    def neighbors(
        self,
        k: int = 1,
        *,
        length: int | None = None,
        exclusion: int | None = None,
        among: str | Iterable[str] | None = None,
        progress: Progress | None = None,
    ) -> Hits:
        """Find the k nearest neighbours of every window, exactly: the matrix profile.

        A window's neighbour lies in another recording, or starts more than `exclusion` samples
        away. Its k neighbours may overlap each other. The time grows with the square of the
        number of samples. Apart from the result, it stays within `memory`.

        Args:
            k: how many neighbours to give for each window.
            length: the samples in a window, from 2 to 65,536. The default is the index's; with
                "any" it must be given.
            exclusion: in samples. The default is a quarter of the length.
            among: a name or several names. Both ends of each pair lie in these recordings.
            progress: called periodically with the number of windows that are done, and their total.

        Returns:
            `Hits` of shape `(rows, k)`. Each recording, in the order of `recordings()`, has a row
            for each offset from 0 to its size minus the length. A missing neighbour has the
            distance infinity and the offset -1. A window that touches a gap, or does not start on
            the `stride`, has only missing neighbours. Columns with no neighbours are left out.

        Raises:
            InputError: `k` is less than 1, the length is longer than every recording, no two
                windows lie far enough apart, or the result is too large for memory.

        Example:
            >>> signals = coconut_lsm.open_recordings(None, length=4)
            >>> signals.append("a", [0, 1, 5, 2] * 2 + [0, np.nan])
            >>> signals.neighbors().offsets[:, 0].tolist()
            [4, 5, 5, 0, 0, 1, -1]
        """
        k = operations.check_arguments(k, progress)
        rows = self._windows(length, exclusion, among, skip_flat=False)
        return operations.neighbors(rows, k, progress)

    def motifs(
        self,
        k: int = 1,
        *,
        length: int | None = None,
        exclusion: int | None = None,
        among: str | Iterable[str] | None = None,
        progress: Progress | None = None,
    ) -> Pairs:
        """Find the k closest pairs of windows, exactly: what repeats.

        Each window is paired with its nearest neighbour. The pairs are sorted by rising distance,
        and a pair is skipped if either end is within `exclusion` of an end of an earlier motif.
        Windows with a flat channel are ignored. The arguments and errors are those of `neighbors`.

        Returns:
            `Pairs`, whose `first` is the earlier window. There may be fewer than k.

        Example:
            >>> signals = coconut_lsm.open_recordings(None, length=4)
            >>> signals.append("a", [7, 0, 1, 5, 2, 9, 3, 0, 2, 10, 4])
            >>> pairs = signals.motifs()
            >>> pairs.first.offsets.tolist(), pairs.second.offsets.tolist()
            ([1], [7])
        """
        k = operations.check_arguments(k, progress)
        rows = self._windows(length, exclusion, among, skip_flat=True)
        return operations.motifs(rows, k, progress, self._picture_source)

    def discords(
        self,
        k: int = 1,
        *,
        length: int | None = None,
        exclusion: int | None = None,
        among: str | Iterable[str] | None = None,
        progress: Progress | None = None,
    ) -> Pairs:
        """Find the k windows that lie farthest from their nearest neighbour: the anomalies.

        The result is exact. A window is skipped if it is within `exclusion` of an earlier discord,
        or has no neighbour. Windows with a flat channel are ignored. The arguments and errors are
        those of `neighbors`.

        Returns:
            `Pairs` by falling distance: `first` is the discord, and `second` its neighbour.

        Example:
            >>> signals = coconut_lsm.open_recordings(None, length="any")
            >>> signals.append("a", [0, 1, 2] * 5 + [1] + [0, 1, 2] * 5)
            >>> signals.discords(length=3).first.offsets.tolist()
            [14]
        """
        k = operations.check_arguments(k, progress)
        rows = self._windows(length, exclusion, among, skip_flat=True)
        return operations.discords(rows, k, progress, self._picture_source)

    def _windows(self, length: Any, exclusion: Any, among: Any, skip_flat: bool) -> Windows:
        """Check the arguments, and list the windows to mine."""
        view = cast(RecordingView, self._view())
        if length is None and not view.settings.length:
            raise input_error(
                "this index takes any length, so it needs ",
                Option("length"),
                ": the samples in a window.",
            )
        if length is None:
            length = view.settings.length
        length = inputs.whole("length", length, 2, inputs.MAX_LENGTH)
        scope = Scope.of(view, SearchOptions.checked(recordings=among))
        exclusion = exclusion_for(exclusion, length)
        return Windows(view, self._memory, skip_flat, length, exclusion, scope)
