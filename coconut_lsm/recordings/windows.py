"""The windows of some recordings, as a population to mine."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from ..kernels import is_compiled, spans
from ..kernels.layout import OFFSET_BITS, OFFSET_MASK, Array, Columns
from ..kernels.requests import JoinRequest
from ..messages import Message, Option, input_error
from ..mining.population import NOBODY, Population
from ..search.fan_out import RawHits, Search
from ..shape import Shape
from . import extents, matching
from .matching import Scope
from .query_checks import MAX_EXCLUSION
from .view import RecordingView

# The join's costs on one core, in seconds: of a pair in one normalised channel, and in each channel
# otherwise; of a point in the first pair of a diagonal; of a pair of stretches; and in NumPy.
_PAIR, _CHANNEL, _POINT, _STRETCHES, _NUMPY_POINT = 0.22e-9, 0.6e-9, 0.1e-9, 1e-6, 5e-9
# Samples on one side of a call of the join, between reports of progress.
_LEAST_BLOCK, _MOST_BLOCK = 1 << 10, 1 << 16
_PADDING = 64  # around each stretch, in samples
_MOST_REACH = 64


class Windows(Population):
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
        self.exclusion, self._scope = min(exclusion, MAX_EXCLUSION), scope
        self._numbers = sorted(view.recordings if scope.numbers is None else scope.numbers)
        self.indexed = self.shape == view.settings.shape
        self.reach = min(_MOST_REACH, length // 4 // view.settings.stride)
        self._ends: list[int] = []  # the first and the last window, flat or not
        starts = self._starts()
        self._enrol(spans.size(starts) // view.settings.stride + len(starts), self._listed(starts))
        self._require_a_pair()
        self._plan_join()

    def _starts(self) -> Array:
        """The spans of ids from which a window's samples are all stored."""
        stored = [extents.id_spans(live.strips) for live in self.view.runs]
        whole = spans.united(np.concatenate([spans.NONE, *stored]))
        chosen = whole[np.isin(whole[:, 0] >> OFFSET_BITS, self._numbers)]
        return spans.united(chosen - [0, self.shape.length - 1])

    def _listed(self, starts: Array) -> Iterator[tuple[Array, Array]]:
        length, stride = self.shape.length, self.view.settings.stride
        for first, end in starts.tolist():
            for piece in self.workspace.slices(end - first, 16 * self.shape.channels):
                ids = np.arange(first + piece.start, first + piece.stop)
                samples = np.empty((len(ids) + length - 1, self.shape.channels))
                extents.read_into(
                    self.view.runs, "samples", np.array([[ids[0], len(samples), 0]]), samples
                )
                gaps = _counted(np.isnan(samples), length).sum(axis=1) > 0
                flat = _counted(samples[1:] != samples[:-1], length - 1).min(axis=1) == 0
                kept = ~gaps & ((ids & OFFSET_MASK) % stride == 0)
                if len(ids := ids[kept]):
                    self._ends = [*(self._ends or [int(ids[0])])[:1], int(ids[-1])]
                    yield ids, flat[kept]

    def _require_a_pair(self) -> None:
        if self._ends and self._ends[1] - self._ends[0] > self.exclusion:
            return
        length = self.shape.length
        longest = max((self.view.recordings[n].size for n in self._numbers), default=0)
        if not self._numbers:
            raise input_error(
                "there are no recordings to mine. Add some, or name some with ",
                Option("among"),
                ".",
            )
        shorten = Message("Give a shorter ", Option("length"))
        if length > longest:
            raise input_error(
                f"the length, {length:,}, is longer than every recording: the longest has "
                f"{longest:,} samples. ",
                shorten,
                ".",
            )
        if not self._ends:
            raise input_error(f"every window of {length:,} samples touches a gap. ", shorten, ".")
        raise input_error(
            f"no window has a neighbour: all start within the exclusion, {self.exclusion:,} "
            "samples, of each other. ",
            shorten,
            " or a smaller ",
            Option("exclusion"),
            ".",
        )

    def _steps(self) -> Iterator[tuple[Array, Array]]:
        """From each window to the next: the samples passed, and whether a new stretch begins.

        The join steps through each stretch a sample at a time, whatever the stride. Flat windows
        end a stretch, whether or not they take part.
        """
        for some in self.workspace.slices(self.size, 32):
            ends = slice(some.start, some.stop + 1)
            steps = np.diff(self.ids[ends])
            cuts = steps > min(self.shape.length - 1, self.view.settings.stride)
            cuts |= np.diff(self.flat[ends])
            yield np.where(steps < self.shape.length, steps, 1), cuts

    def _plan_join(self) -> None:
        (length, channels), summarizer = (
            (self.shape.length, self.shape.channels),
            self.view.summarizer,
        )
        samples = stretches = 1
        for steps, cuts in self._steps():
            samples, stretches = samples + int(steps.sum()), stretches + int(cuts.sum())
        if not is_compiled(summarizer.kernels):
            self.join_seconds = self.size**2 * self.shape.points * _NUMPY_POINT
        else:
            pair = _PAIR if channels == 1 and summarizer.normalize else _CHANNEL * channels
            beginnings = samples * (stretches + samples / max(4096, 8 * length))
            seconds = samples**2 / 2 * pair + beginnings * self.shape.points * _POINT
            self.join_seconds = (seconds + stretches**2 * _STRETCHES) / summarizer.threads

    def _blocks(self, k: int) -> list[tuple[int, int]]:
        """Ranges of places, any two of which the join can hold within memory."""
        fitting = self.workspace.half // 2 // (56 * self.shape.channels + 80 + 32 * k)
        most, edges, place, counted = min(max(fitting, _LEAST_BLOCK), _MOST_BLOCK), [0], 0, 0
        for steps, cuts in self._steps():
            totals = np.cumsum(np.append(counted, steps + cuts * (self.shape.length + _PADDING)))
            edges += (place + 1 + np.flatnonzero(np.diff(totals // most))).tolist()
            place, counted = place + len(steps), totals[-1]
        return list(itertools.pairwise([*edges, self.size]))

    def join(self, distances: Array, neighbors: Array, advance: Callable[[float], None]) -> None:
        view, blocks = self.view, self._blocks(distances.shape[1])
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
        done = 0
        for rows, columns in itertools.combinations_with_replacement(blocks, 2):
            request.rows, request.columns = rows, columns
            view.summarizer.kernels.join(request)
            done += (rows[1] - rows[0]) * (columns[1] - columns[0]) * (1 if rows == columns else 2)
            advance(done / self.size**2)

    def values(self, places: Array) -> Array:
        view, rows = self.view, np.empty((len(places), self.shape.points))
        view.summarizer.kernels.read_windows(
            view.samples_for_kernel,
            self.ids[places],
            self.shape.length,
            rows,
            view.summarizer.threads,
        )
        return rows

    def search(self, search: Search) -> RawHits:
        return matching.run(self.view, self._scope, search)

    def columns(self, ids: Array, known: Array) -> Columns:
        names = np.empty(len(ids), object)
        numbers, which = np.unique(ids[known] >> OFFSET_BITS, return_inverse=True)
        names[known] = np.array([self.view.recordings[n].name for n in numbers], object)[which]
        offsets = np.where(known, ids & OFFSET_MASK, NOBODY)
        columns = {"ids": ids, "recordings": names, "offsets": offsets}
        if self.view.clock:
            columns["times"] = np.full(len(ids), np.datetime64("NaT", "ns"))
            columns["times"][known] = self.view.times_at(ids[known])
        return columns

    def listing(self) -> tuple[int, Callable[[Array], Array]]:
        numbers, recordings = np.array(self._numbers), self.view.recordings
        counts = np.array([max(0, recordings[n].size - self.shape.length + 1) for n in numbers])
        firsts = np.cumsum(counts) - counts

        def rows_of(places: Array) -> Array:
            ids = self.ids[places]
            return np.asarray(
                firsts[numbers.searchsorted(ids >> OFFSET_BITS)] + (ids & OFFSET_MASK)
            )

        return int(counts.sum()), rows_of


def _counted(marks: Array, length: int) -> Array:
    """How many are set in each `length` rows that follow each other."""
    sums = np.zeros((len(marks) + 1, marks.shape[1]), np.int32)
    np.cumsum(marks, axis=0, out=sums[1:])
    return np.asarray(sums[length:] - sums[:-length])
