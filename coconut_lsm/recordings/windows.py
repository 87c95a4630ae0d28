"""Presents the windows of recordings as rows to mine, and plans the join of all their pairs.

The join works on *stretches*: sequences of consecutive windows that share their samples. Mining
passes it two *blocks* of stretches at a time, so that it stays within the memory setting.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from ..kernels import is_compiled, spans
from ..kernels.layout import OFFSET_BITS, OFFSET_MASK, Array, Columns
from ..kernels.requests import JoinRequest
from ..messages import Message, Option, input_error
from ..mining.rows import NO_NEIGHBOR, MinedRows
from ..search.fan_out import RawHits, Search
from ..shape import Shape
from . import extents, matching
from .matching import Scope
from .query_checks import MAX_EXCLUSION
from .view import RecordingView

# The estimated costs of the join on one core, in seconds.
_SECONDS_PER_PAIR = 0.22e-9  # for windows of one normalised channel
_SECONDS_PER_PAIR_AND_CHANNEL = 0.6e-9  # for all other windows
_SECONDS_PER_DIAGONAL_POINT = 0.1e-9  # The first pair of a diagonal is measured point by point.
_SECONDS_PER_STRETCH_PAIR = 1e-6
_NUMPY_SECONDS_PER_POINT = 5e-9  # for each point of each pair, without the compiled kernels
# The kernel cuts a stretch after this many windows, or after 8 lengths if that is more.
_STRETCH_WINDOWS = 4096
_STRETCH_LENGTHS = 8
_STRETCH_PADDING_SAMPLES = 64
# Progress is reported after each pair of blocks, so a block is limited even with ample memory.
_MIN_BLOCK_SAMPLES = 1 << 10
_MAX_BLOCK_SAMPLES = 1 << 16
_MAX_SHIFT = 64


class Windows(MinedRows):
    """The windows of one length that start on the stride and touch no gap."""

    view: RecordingView

    def __init__(
        self,
        view: RecordingView,
        memory: int,
        skip_flat: bool,
        length: int,
        exclusion: int,
        scope: Scope,
    ) -> None:
        super().__init__(view, Shape(length, view.settings.channels), memory, skip_flat)
        stride = view.settings.stride
        self.exclusion = min(exclusion, MAX_EXCLUSION)
        self.indexed = self.shape == view.settings.shape
        self.max_shift = min(_MAX_SHIFT, length // 4 // stride)
        self._scope = scope
        self._numbers = sorted(view.recordings if scope.numbers is None else scope.numbers)
        # These are the ids of the first and the last window, even if those are skipped as flat.
        self._first_id: int | None = None
        self._last_id = 0
        starts = self._possible_starts()
        self._collect_rows(spans.size(starts) // stride + len(starts), self._list_windows(starts))
        self._require_a_pair()
        self._plan_join()

    def _possible_starts(self) -> Array:
        """Return the spans of ids at which a window would have all its samples stored."""
        per_run = [extents.id_spans(live.extents) for live in self.view.runs]
        stored = spans.united(np.concatenate([spans.NONE, *per_run]))
        chosen = stored[np.isin(stored[:, 0] >> OFFSET_BITS, self._numbers)]
        return spans.united(chosen - [0, self.shape.length - 1])

    def _list_windows(self, starts: Array) -> Iterator[tuple[Array, Array]]:
        """Yield batches of window ids, with a flag for each window that has a flat channel."""
        length = self.shape.length
        channels = self.shape.channels
        for first, end in starts.tolist():
            for batch in self.workspace.batches(end - first, 16 * channels):
                ids = np.arange(first + batch.start, first + batch.stop)
                samples = np.empty((len(ids) + length - 1, channels))
                wanted = np.array([[ids[0], len(samples), 0]])
                extents.read_into(self.view.runs, "samples", wanted, samples)
                has_gap = _sliding_counts(np.isnan(samples), length).sum(axis=1) > 0
                flat = _sliding_counts(samples[1:] != samples[:-1], length - 1).min(axis=1) == 0
                on_stride = (ids & OFFSET_MASK) % self.view.settings.stride == 0
                kept = on_stride & ~has_gap
                ids = ids[kept]
                if len(ids):
                    if self._first_id is None:
                        self._first_id = int(ids[0])
                    self._last_id = int(ids[-1])
                    yield ids, flat[kept]

    def _require_a_pair(self) -> None:
        """Raise an InputError that gives the cause, unless two windows can be neighbours."""
        if self._first_id is not None and self._last_id - self._first_id > self.exclusion:
            return
        if not self._numbers:
            raise input_error(
                "there are no recordings to mine. Add some, or name some with ",
                Option("among"),
                ".",
            )
        length = self.shape.length
        longest = max(self.view.recordings[number].size for number in self._numbers)
        shorten = Message("Give a shorter ", Option("length"))
        if length > longest:
            raise input_error(
                f"the length, {length:,}, is longer than every recording: the longest has "
                f"{longest:,} samples. ",
                shorten,
                ".",
            )
        if self._first_id is None:
            raise input_error(f"every window of {length:,} samples touches a gap. ", shorten, ".")
        raise input_error(
            f"no window has a neighbour: all start within the exclusion, {self.exclusion:,} "
            "samples, of each other. ",
            shorten,
            " or a smaller ",
            Option("exclusion"),
            ".",
        )

    def _join_steps(self) -> Iterator[tuple[Array, Array]]:
        """Describe, in batches, how the join moves from each window to the next.

        The first array has the number of samples that it steps over, since it visits every sample
        of a stretch whatever the stride. The second says whether a new stretch begins. Flat windows
        end a stretch, whether or not they take part.
        """
        length = self.shape.length
        for batch in self.workspace.batches(self.size, 32):
            with_next = slice(batch.start, batch.stop + 1)
            steps = np.diff(self.ids[with_next])
            new_stretch = steps > min(length - 1, self.view.settings.stride)
            new_stretch |= np.diff(self.flat[with_next])
            yield np.where(steps < length, steps, 1), new_stretch

    def _plan_join(self) -> None:
        """Set `join_seconds`."""
        shape = self.shape
        summarizer = self.view.summarizer
        if not is_compiled(summarizer.kernels):
            self.join_seconds = self.size**2 * shape.points * _NUMPY_SECONDS_PER_POINT
            return
        samples = 1
        stretches = 1
        for steps, new_stretch in self._join_steps():
            samples += int(steps.sum())
            stretches += int(new_stretch.sum())
        if shape.channels == 1 and summarizer.normalize:
            seconds_per_pair = _SECONDS_PER_PAIR
        else:
            seconds_per_pair = _SECONDS_PER_PAIR_AND_CHANNEL * shape.channels
        longest_stretch = max(_STRETCH_WINDOWS, _STRETCH_LENGTHS * shape.length)
        diagonals = samples * (stretches + samples / longest_stretch)
        seconds = (
            samples**2 / 2 * seconds_per_pair
            + diagonals * shape.points * _SECONDS_PER_DIAGONAL_POINT
            + stretches**2 * _SECONDS_PER_STRETCH_PAIR
        )
        self.join_seconds = seconds / summarizer.threads

    def _blocks(self, k: int) -> list[tuple[int, int]]:
        """Cut the positions into ranges, so that the join can hold any two of them in memory."""
        bytes_per_sample = 56 * self.shape.channels + 80 + 32 * k
        fitting = self.workspace.working_bytes // 2 // bytes_per_sample
        block_samples = min(max(fitting, _MIN_BLOCK_SAMPLES), _MAX_BLOCK_SAMPLES)
        extra_per_stretch = self.shape.length + _STRETCH_PADDING_SAMPLES
        edges = [0]
        position = 0
        samples = 0
        for steps, new_stretch in self._join_steps():
            totals = np.cumsum(np.append(samples, steps + new_stretch * extra_per_stretch))
            edges += (position + 1 + np.flatnonzero(np.diff(totals // block_samples))).tolist()
            position += len(steps)
            samples = totals[-1]
        return list(itertools.pairwise([*edges, self.size]))

    def join(self, distances: Array, neighbors: Array, report: Callable[[float], None]) -> None:
        view = self.view
        blocks = self._blocks(k=distances.shape[1])
        request = JoinRequest(
            view.samples_for_kernel,
            self.shape.length,
            self.ids,
            blocks[0],
            blocks[0],
            self.exclusion,
            distances,
            neighbors,
            view.summarizer.threads,
        )
        pairs_done = 0
        for rows, columns in itertools.combinations_with_replacement(blocks, 2):
            request.rows = rows
            request.columns = columns
            view.summarizer.kernels.join(request)
            pairs = (rows[1] - rows[0]) * (columns[1] - columns[0])
            # One call for two different blocks covers their pairs in both orders.
            pairs_done += pairs if rows == columns else 2 * pairs
            report(pairs_done / self.size**2)

    def values(self, positions: Array) -> Array:
        view = self.view
        out = np.empty((len(positions), self.shape.points))
        view.summarizer.kernels.read_windows(
            view.samples_for_kernel,
            self.ids[positions],
            self.shape.length,
            out,
            view.summarizer.threads,
        )
        return out

    def search(self, search: Search) -> RawHits:
        return matching.run(self.view, self._scope, search)

    def columns(self, ids: Array, exists: Array) -> Columns:
        names = np.empty(len(ids), object)
        numbers, which = np.unique(ids[exists] >> OFFSET_BITS, return_inverse=True)
        names[exists] = np.array([self.view.recordings[n].name for n in numbers], object)[which]
        offsets = np.where(exists, ids & OFFSET_MASK, NO_NEIGHBOR)
        columns = {"ids": ids, "recordings": names, "offsets": offsets}
        if self.view.time_kind:
            columns["times"] = np.full(len(ids), np.datetime64("NaT", "ns"))
            columns["times"][exists] = self.view.times_at(ids[exists])
        return columns

    def result_layout(self) -> tuple[int, Callable[[Array], Array]]:
        """Give every offset of every recording a row, including those that have no window."""
        numbers = np.array(self._numbers)
        sizes = np.array([self.view.recordings[number].size for number in self._numbers])
        row_counts = np.maximum(0, sizes - self.shape.length + 1)
        first_rows = np.cumsum(row_counts) - row_counts

        def result_rows(positions: Array) -> Array:
            ids = self.ids[positions]
            recordings = numbers.searchsorted(ids >> OFFSET_BITS)
            return np.asarray(first_rows[recordings] + (ids & OFFSET_MASK))

        return int(row_counts.sum()), result_rows


def _sliding_counts(flags: Array, length: int) -> Array:
    """Count the set flags in every `length` consecutive rows, separately for each column."""
    totals = np.zeros((len(flags) + 1, flags.shape[1]), np.int32)
    np.cumsum(flags, axis=0, out=totals[1:])
    return np.asarray(totals[length:] - totals[:-length])
